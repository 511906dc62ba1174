"""Fitting by particles: iterated filtering finds the peak's neighbourhood, and a response surface its top."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from streamssm.core.series import Series
from streamssm.core.types import Array, Batch, Seed
from streamssm.core.values import whole_number
from streamssm.filters.base import Filter
from streamssm.filters.handle import Handle
from streamssm.filters.smc.binding import dynamics_of
from streamssm.models.systems.base import Kind, System
from streamssm.offline.fitting.information import Covariance
from streamssm.offline.fitting.objective import Details, Estimate, Found, Given, Objective
from streamssm.offline.fitting.particle.iterated import filter_swarm
from streamssm.offline.fitting.particle.response import (
    Evaluate,
    NoisyLoglik,
    loglik_at,
    scales_at,
    survey,
    wanted_curvature,
)
from streamssm.offline.fitting.space import Values, column
from streamssm.offline.refitting import refit_filter
from streamssm.offline.smoothing.particle.forward import chosen_proposal, count_diffuse, require_proper
from streamssm.offline.smoothing.particle.likelihood import PARTICLES, REPLICATES, one_loglik, pooled
from streamssm.particles._random import whole_seed

# The walk of each pass in a round of iterated filtering, in standard errors.
_WALKS = np.geomspace(4.0, 0.7, 8)
_MOST_PASSES, _MOST_SURVEYS = 64, 16
_SHAPING_SURVEYS = 4  # after these, a direction that shows no curvature is taken to have none
_TOLERANCE = 0.05
_WANTED_NOISE, _MOST_PARTICLES = 0.4, 32_000
_MOST_IMPRECISION = 1 / 3


class ParticleObjective(Objective[System]):
    """Without `n_draws`, the particles are raised until one filter's log-likelihood has an sd of about 0.4."""

    def __init__(
        self, system: System, series: Series, *, n_draws: int | None = None, seed: Seed = None, proposal: str = "auto"
    ) -> None:
        seed = whole_seed(seed)
        super().__init__(system, series, n_draws=n_draws, seed=seed, proposal=proposal)
        self._n = PARTICLES if n_draws is None else whole_number(n_draws, "n_draws", 2, ValueError)
        self._proposal, self._rng = chosen_proposal(system, proposal), np.random.default_rng(seed)

    @cached_property
    def n_diffuse(self) -> int:
        return count_diffuse(self.system_at(self.batch(self.starts()[0])), self.series)

    def loglik(self, values: Batch) -> float:
        """From several filters; `details` reports the error of the last call."""
        logliks = np.array([self._tried(self._one, values, -math.inf) for _ in range(REPLICATES)])
        value, self._last_se = pooled(logliks) if logliks.max() > -math.inf else (-math.inf, math.nan)
        return value

    def logliks(self, values: Batch, n: int) -> Array:
        """From one filter each, with its own random numbers."""
        return np.array([self._tried(self._one, column(values, i), -math.inf) for i in range(n)])

    def details(self, values: Batch) -> Details:
        return {"loglik_se": self._last_se, "particles": self._n}

    def _one(self, values: Batch) -> float:
        return one_loglik(self.system_at(values), self.series, self._n, self._rng, self._proposal)

    def _tried(self, function: Callable[[Given], Found], argument: Given, otherwise: Found) -> Found:
        """As `guarded`. A user's function may also refuse values, as NumPy does a negative scale."""
        try:
            return self.guarded(function, argument, otherwise)
        except ValueError as error:
            self.refusal = str(error)
            return otherwise

    def estimate(self, method: str, max_iter: int | None, tol: float | None, starts: list[Values]) -> Estimate:
        evaluate, z = self.function(method == "map").evaluate, self.space.coordinates(starts[0])
        require_proper(self.system_at(self.space.batch(z[:, None])), self.series)
        if (current := loglik_at(evaluate, z)).mean == -math.inf:
            raise self.no_start(starts[0])
        budget = _MOST_PASSES + _MOST_SURVEYS if max_iter is None else max_iter
        most_passes = budget - min(budget // 3, _MOST_SURVEYS)
        most_passes = most_passes if tol == 0 else min(most_passes, _MOST_PASSES)
        z, current, scales, passes = self._iterate(evaluate, z, current, most_passes, method == "map", tol == 0)
        current = self._reduce_noise(evaluate, z, current)
        most_surveys = budget - passes if max_iter is not None else _MOST_SURVEYS
        z, surveys, failure = self._ascend(
            evaluate, z, current, scales, most_surveys, _TOLERANCE if tol is None else tol
        )
        values = self.space.values(z)
        details: Details = {"log_prior": float(self.space.log_prior(self.batch(values))[0])} if method == "map" else {}
        return Estimate(values, self.loglik(self.batch(values)), passes + surveys, failure, details)

    def _scales(self, evaluate: Evaluate, z: Array, current: NoisyLoglik, guesses: Array | None = None) -> Array:
        guesses = np.where(z != 0, abs(z), 1.0) / 10 if guesses is None else guesses
        return scales_at(evaluate, z, current, guesses, self.space.max_step)

    def _iterate(
        self, evaluate: Evaluate, z: Array, current: NoisyLoglik, most: int, with_prior: bool, to_the_end: bool
    ) -> tuple[Array, NoisyLoglik, Array, int]:
        """Rounds of iterated filtering, while they gain. The walk is scaled anew for each, so units do not matter."""
        scales, passes, walk_scale = self._scales(evaluate, z, current), 0, 1.0
        # A Parametric would have to build a model for every particle at every step.
        while passes < most and not self.system.is_built:
            walks = np.minimum(walk_scale * np.outer(_WALKS[: most - passes], scales), self.space.max_step / 2)
            found = self._tried(lambda given: self._round(*given), (z, walks, with_prior), None)
            passes += len(walks)
            reached = NoisyLoglik(-math.inf, 0.0) if found is None else loglik_at(evaluate, found)
            gained, lost = reached.is_above(current, 1 + len(z) / 2), current.is_above(reached, 1 + len(z) / 2)
            if found is not None and reached.mean > current.mean:
                z, current, scales = found, reached, self._scales(evaluate, found, reached, scales)
            walk_scale = walk_scale / 3 if lost else walk_scale
            if not (to_the_end or gained or (lost and walk_scale > 0.05)):
                break
        return z, current, scales, passes

    def _round(self, z: Array, walks: Array, with_prior: bool) -> Array:
        dynamics = dynamics_of(self.system, self.space.batch(z[:, None]))
        swarm, guided = z[:, None].repeat(self._n, axis=1), self._proposal == "guided"
        for walk in walks:
            swarm = filter_swarm(dynamics, self.space, self.series, swarm, walk, guided, with_prior, self._rng)
        # A limit is a fold of the coordinates, and the swarm may lie on both sides of it; so its values are averaged.
        values = self.space.batch(swarm)
        return self.space.coordinates({name: values[name].mean(axis=-1) for name in self.space.parameters})

    def _reduce_noise(self, evaluate: Evaluate, z: Array, current: NoisyLoglik) -> NoisyLoglik:
        if self.options["n_draws"] is not None or current.noise <= _WANTED_NOISE:
            return current
        self._n = int(min(self._n * (current.noise / _WANTED_NOISE) ** 2, _MOST_PARTICLES))
        return loglik_at(evaluate, z)

    def _ascend(
        self, evaluate: Evaluate, z: Array, current: NoisyLoglik, scales: Array, most: int, tol: float
    ) -> tuple[Array, int, str]:
        """Newton steps on fitted quadratics. Returns the peak, the number of surveys, and why it failed, if it did."""
        axes = np.diag(scales) * math.sqrt(wanted_curvature(current.noise))
        failure = "max_iter left no iteration in which to check the peak"
        for count in range(1, most + 1):
            if (fitted := survey(evaluate, z, current, axes, self.space.max_step, self._rng)) is None:
                axes, failure = axes / 3, f"there is no likelihood at many values near the estimates ({self.refusal})"
                continue
            axes, reached = fitted.better_axes(), loglik_at(evaluate, z + fitted.step)
            if current.is_above(reached, 0.25):
                axes, failure = axes / 2, "the likelihood is too far from quadratic near the estimates to find its peak"
                continue
            z, current = z + fitted.step, reached
            failure = f"the likelihood was still rising after {count} steps from where iterated filtering ended"
            if tol and fitted.gain < tol and not fitted.is_saddle and (fitted.is_matched or count > _SHAPING_SURVEYS):
                if fitted.imprecision < _MOST_IMPRECISION:
                    return self._on_limits(evaluate, z, current, scales), count, ""
                return z, count, (
                    f"with {self._n:,} particles the likelihood is too noisy (sd {current.noise:.2g}) to place its "
                    "peak; raise n_draws, or check the data for outliers"
                )  # fmt: skip
        return z, most, failure

    def _on_limits(self, evaluate: Evaluate, z: Array, current: NoisyLoglik, scales: Array) -> Array:
        """Noise never lands on a limit, such as a variance of 0; an estimate that is as good as there is put there."""
        nearest_limits = self.space.nearest_limits(z)
        if not (near := abs(z - nearest_limits) < 0.3 * scales).any():
            return z
        moved = np.where(near, nearest_limits, z)
        return z if current.is_above(loglik_at(evaluate, moved), 0.1) else moved

    def covariance(self, z: Array, method: str) -> Covariance:
        evaluate, max_step = self.function(method == "map").evaluate, self.space.max_step
        current = self._reduce_noise(evaluate, z, loglik_at(evaluate, z))
        scales = self._scales(evaluate, z, current)
        axes, settled = np.diag(scales) * math.sqrt(wanted_curvature(current.noise)), False
        for count in range(_SHAPING_SURVEYS + 1):
            last = settled or count == _SHAPING_SURVEYS
            fitted = survey(evaluate, z, current, axes, max_step, self._rng, effort=3 if last else 1)
            # A slight survey can match by chance, and a design that is too narrow sees no curvature.
            if fitted is not None and last and (fitted.is_matched or count == _SHAPING_SURVEYS):
                return fitted.covariance(scales)
            axes, settled = (axes / 3, False) if fitted is None else (fitted.better_axes(), fitted.is_matched)
        return Covariance(np.empty((len(z), 0)), np.diag(scales), scales)


def refit_particles(live: Filter, **options: object) -> Filter:
    """A model made of functions is refitted with the filter's own likelihood and seed, unless others are given."""
    has_matrices = Handle(live).system.kind in Kind.LINEAR | Kind.SWITCHING
    if options.setdefault("likelihood", "auto" if has_matrices else "particle") == "particle":
        options.setdefault("seed", Handle(live).options["seed"])
    return refit_filter(live, **options)
