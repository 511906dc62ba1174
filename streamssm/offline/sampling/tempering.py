"""Draws from a posterior, and its evidence, by tempering from a rough guess at it (Del Moral, Doucet and Jasra 2006).

The points follow guess ** (1 - power) * (prior * likelihood) ** power as the power rises from 0 to 1, with Metropolis
moves after each rise. The likelihood may be an unbiased estimate, which each point keeps. A good guess needs one rise.
"""

import math
from collections.abc import Callable

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.types import Array, Batch
from streamssm.filters.learning.population import Population, bearable_rise
from streamssm.filters.learning.unknowns import Unknowns, chosen
from streamssm.models.systems.base import System
from streamssm.offline.sampling.student import Student
from streamssm.particles._random import root_key

# From all the values of n points: their log-likelihoods (n,), and arrays for them to carry.
Likelihood = Callable[[Batch, int], tuple[Array, Batch]]

_MOST_RISES, _MOST_MOVES = 40, 6
_KEPT = 0.25  # the share of the effective size that a rise must keep
_DISTINCT_BETWEEN, _DISTINCT_AT_LAST = 0.4, 0.6  # the share of the points that they must be worth after the moves
_POOR = 0.12  # below this acceptance rate, independent proposals take turns with a random walk
_PRIOR_DRAWS = 8_000


class Tempering:
    """`points` carries each point's `z` and what the likelihood gave, and `gap` = log(prior * likelihood / guess)."""

    def __init__(self, unknowns: Unknowns, likelihood: Likelihood, guess: Student, rng: np.random.Generator) -> None:
        self._unknowns, self._likelihood, self._guess, self._rng = unknowns, likelihood, guess, rng

    def run(self, n: int) -> tuple[Population, float]:
        """Points of equal weight, and the log of the integral of `Unknowns.log_prior` times the likelihood."""
        points, power, log_evidence = Population(0, n, {}), 0.0, 0.0
        points.each = self._evaluated(self._guess.draw(n, self._rng))
        for _ in range(_MOST_RISES):
            rise = bearable_rise(points, points.each["gap"], 1 - power, _KEPT)
            log_evidence += points.weigh(rise * points.each["gap"])
            power = 1.0 if rise == 1 - power else power + rise
            law = Student.fitted(points.each["z"], points.weights()).towards(self._guess, 1 / points.ess**2)
            points.resample("systematic", root_key(self._rng))
            self._move(points, law, power)
            if power == 1:
                return points, log_evidence
        raise DataError("the posterior lies too far from the cloud")

    def _evaluated(self, z: Array) -> Batch:
        values = self._unknowns.values(z)
        priors = self._unknowns.log_prior(z, values)
        if not (inside := priors > -np.inf).all():
            values = chosen(inside, values, self._unknowns.draw(1, self._rng))
        logliks, carried = self._likelihood(self._unknowns.known | values, z.shape[1])
        gap = priors + logliks - self._guess.log_density(z)
        return carried | {"z": z, "gap": np.where(gap < np.inf, gap, -np.inf)}

    def _move(self, points: Population, law: Student, power: float) -> None:
        rng, n, walks = self._rng, points.n, False
        for _ in range(_MOST_MOVES):
            old = points.each["z"]
            if walks:
                z = old + law.factor @ rng.standard_normal(old.shape) * (2.38 / math.sqrt(len(old)) * rng.random(n))
            else:
                z = law.draw(n, rng)
            trial = self._evaluated(z)
            odds = power * (trial["gap"] - points.each["gap"]) + self._guess.log_density(z)
            odds -= self._guess.log_density(old) + (0 if walks else law.log_density(z) - law.log_density(old))
            taken = np.log(rng.random(n)) < odds
            points.each = chosen(taken, trial, points.each)
            worth = n / np.square(np.unique(points.each["z"][0], return_counts=True)[1]).sum()
            if worth >= (_DISTINCT_AT_LAST if power == 1 else _DISTINCT_BETWEEN):
                break
            walks = not walks and taken.mean() < _POOR


def log_prior_mass(system: System) -> float:
    """The log of the integral of `Unknowns.log_prior`, which is not 0 where a constraint cuts a prior."""
    total, rng = 0.0, np.random.default_rng(0)
    for name in system.free:
        own = Unknowns(system, "refit", [name])
        law = prior_law(own, rng)
        z = law.draw(_PRIOR_DRAWS, rng)
        total += math.log(np.exp(own.log_prior(z, own.values(z)) - law.log_density(z)).mean())
    return total + Unknowns(system, "refit").log_share_in_order(rng)


def prior_law(unknowns: Unknowns, rng: np.random.Generator) -> Student:
    """Roughly the priors on the unconstrained scale. They may have no variance, so their tails are cut first."""
    z = unknowns.points(unknowns.draw(1_000, rng), 1_000)
    return Student.fitted(np.clip(z, *np.quantile(z, [0.005, 0.995], axis=1, keepdims=True)), np.ones(1_000))
