"""Random-walk Metropolis on the unconstrained scale, which tunes itself during the warm-up and never after."""

import math
from collections.abc import Callable

import numpy as np

from streamssm.core.types import Array, Batch
from streamssm.filters.learning.batched import lane
from streamssm.filters.learning.unknowns import Unknowns, chosen
from streamssm.models.matrices import noise_factor

# The log-likelihood of n sets of all the model's values.
Target = Callable[[Batch, int], Array]

_SINGLY = 0.25  # the share of the warm-up in which coordinates move one at a time, each finding its own scale
_REFIT_EVERY = 25


class Walk:
    """Each step weighs several `tries` at once, drawn about a common centre (Tjelmeland 2004).

    With one try it is plain Metropolis. A `noisy` target is an unbiased estimate, which the current point keeps.
    """

    def __init__(
        self, unknowns: Unknowns, rng: np.random.Generator, warmup: int, tries: int, noisy: bool = False
    ) -> None:
        self.unknowns, self._rng, self._warmup, self._tries, self._noisy = unknowns, rng, warmup, tries, noisy
        low, high = np.quantile(unknowns.points(unknowns.draw(64, rng), 64), [0.25, 0.75], axis=1)
        self._factor, self._log_scale = np.diag(np.maximum(high - low, 1e-300) / 3), 0.0
        self._wanted = 0.15 if noisy else 0.3 if tries == 1 else 0.5 if tries < 8 else 0.7
        self._visited: list[Array] = []
        self._z: Array | None = None
        self._prior, self._loglik = 0.0, math.nan
        self.steps = self.moves = 0

    @property
    def is_rough(self) -> bool:
        """Whether the first part of the warm-up is still on."""
        return self.steps < _SINGLY * self._warmup

    def forget(self) -> None:
        """The target has changed, so its value at the current point is no longer known."""
        self._loglik = math.nan

    def settle(self, loglik: float) -> None:
        """Takes this as the target's value at the current point."""
        self._loglik = loglik

    def step(self, values: Batch, target: Target) -> tuple[Batch, bool]:
        """From all of the model's values: the next ones, and whether they are new."""
        unknowns, rng, tries, size = self.unknowns, self._rng, self._tries, self.unknowns.size
        if self._z is None:
            self._z = unknowns.points(values, 1)
            self._prior = unknowns.log_prior(self._z, values)[0]
        normals = (rng.standard_normal((size, 1)) + rng.standard_normal((size, tries))) * math.sqrt(0.5)
        if self.is_rough:
            normals[np.arange(size) != self.steps % size] = 0
        z = self._z + math.exp(self._log_scale) * (self._factor @ normals)
        if stale := math.isnan(self._loglik):
            z = np.hstack([self._z, z])
        tried = unknowns.values(z)
        priors = unknowns.log_prior(z, tried)
        if priors.min() == -np.inf:
            tried = chosen(priors > -np.inf, tried, values)
        logliks = target(values | tried, z.shape[1])
        logliks = np.where(logliks < np.inf, logliks, -np.inf)
        if stale:
            self._loglik = logliks[0]
        pick, chance = _choose(self._prior + self._loglik, (priors + logliks)[stale:], rng)
        if moved := rng.random() < chance:
            pick += stale
            self._z, self._prior, self._loglik = z[:, pick : pick + 1], priors[pick], logliks[pick]
            values = values | {name: value.copy() for name, value in lane(tried, pick).items()}
        if self.steps < self._warmup:
            self._tune(chance)
        else:
            self.moves += moved
        self.steps += 1
        return values, bool(moved)

    @property
    def acceptance(self) -> float:
        return self.moves / max(self.steps - self._warmup, 1)

    def _tune(self, chance: float) -> None:
        """Scales by stochastic approximation, and shapes by the later half of the visits (Andrieu and Thoms 2008)."""
        size, t = self.unknowns.size, self.steps
        assert self._z is not None
        self._visited.append(self._z[:, 0])
        if self.is_rough:
            self._factor[t % size] *= math.exp(3 * (chance - max(self._wanted, 0.3)) / math.sqrt(1 + t // size / 4))
            if t + 1 >= _SINGLY * self._warmup:
                self._factor /= 2.38
                self._log_scale = math.log(2.38 / math.sqrt(size))
            return
        self._log_scale += (chance - self._wanted) / math.sqrt(10 + t - _SINGLY * self._warmup)
        if self._noisy:  # refusals may be the estimate's fault, which no shorter step mends
            self._log_scale = max(self._log_scale, math.log(1.2 / math.sqrt(size)))
        if t % _REFIT_EVERY == 0 and t < 0.85 * self._warmup:
            visits = np.array(self._visited[t // 2 :])
            moves = np.diff(visits, axis=0).any(axis=1).sum()
            if moves > 2 * size:
                old = np.diag(np.square(self._factor).sum(axis=1))
                cov = np.atleast_2d(np.cov(visits.T))
                old = np.sqrt(old * np.diag(cov.diagonal()))
                self._factor = noise_factor(((moves * cov + size * old) / (moves + size))[..., None])[..., 0]


def _choose(here: float, log_densities: Array, rng: np.random.Generator) -> tuple[int, float]:
    """One of the tries in proportion to its density, and the chance of moving there (Liu 1996)."""
    if (peak := log_densities.max()) == -np.inf:
        return 0, 0.0
    weights = np.exp(log_densities - peak)
    totals = weights.cumsum()
    pick = int(totals.searchsorted(rng.random() * totals[-1], side="right"))
    others = totals[-1] - weights[pick] + math.exp(min(here - peak, 700))
    return pick, 1.0 if others <= totals[-1] else float(totals[-1] / others)
