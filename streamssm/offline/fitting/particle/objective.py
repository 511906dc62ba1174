"""Fitting by particles: iterated filtering finds the peak's neighbourhood, and a response surface its top."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.core.values import whole_number
from streamssm.filters.smc.dynamics import dynamics_of
from streamssm.models.parametric import Parametric
from streamssm.models.systems.tables import is_linear
from streamssm.offline.fitting.information import Spread
from streamssm.offline.fitting.objective import Estimate, Objective
from streamssm.offline.fitting.particle.iterated import filter_swarm
from streamssm.offline.fitting.particle.response import Heights, Level, lengths_at, level_at, survey, wanted_bend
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


class ParticleObjective(Objective):
    """Without `n_draws`, the particles are raised until one filter's log-likelihood has an sd of about 0.4."""

    def __init__(
        self, model: Any, series: Series, *, n_draws: int | None = None, seed: Any = None, proposal: str = "auto"
    ) -> None:
        super().__init__(model, series, n_draws=n_draws, seed=whole_seed(seed), proposal=proposal)
        self._n = PARTICLES if n_draws is None else whole_number(n_draws, "n_draws", 2, ValueError)
        self._proposal, self._rng = chosen_proposal(model, proposal), np.random.default_rng(self.options["seed"])

    @cached_property
    def n_diffuse(self) -> int:  # type: ignore[override]
        return count_diffuse(self.model_at(self.batch(self.starts()[0])), self.series)

    def loglik(self, values: Batch) -> float:
        """From several filters; `details` reports the error of the last call."""
        logliks = np.array([self._tried(self._one, values, -math.inf) for _ in range(REPLICATES)])
        value, self._last_se = pooled(logliks) if logliks.max() > -math.inf else (-math.inf, math.nan)
        return value

    def logliks(self, values: Batch, n: int) -> Array:
        """From one filter each, with its own random numbers."""
        return np.array([self._tried(self._one, column(values, i), -math.inf) for i in range(n)])

    def details(self, values: Batch) -> dict[str, Any]:
        return {"loglik_se": self._last_se, "particles": self._n}

    def _one(self, values: Batch) -> float:
        return one_loglik(self.model_at(values), self.series, self._n, self._rng, self._proposal)

    def _tried(self, function: Any, argument: Any, otherwise: Any) -> Any:
        """As `guarded`. A user's function may also refuse values, as NumPy does a negative scale."""
        try:
            return self.guarded(function, argument, otherwise)
        except ValueError as error:
            self.refusal = str(error)
            return otherwise

    def estimate(self, method: str, max_iter: int | None, tol: float | None, starts: list[Values]) -> Estimate:
        heights, z = self.surface(method == "map").heights, self.space.coordinates(starts[0])
        require_proper(self.model_at(self.space.batch(z[:, None])), self.series)
        if (level := level_at(heights, z)).height == -math.inf:
            raise self.no_start(starts[0])
        budget = _MOST_PASSES + _MOST_SURVEYS if max_iter is None else max_iter
        most_passes = budget - min(budget // 3, _MOST_SURVEYS)
        most_passes = most_passes if tol == 0 else min(most_passes, _MOST_PASSES)
        z, level, lengths, passes = self._iterate(heights, z, level, most_passes, method == "map", tol == 0)
        level = self._quieten(heights, z, level)
        most_surveys = budget - passes if max_iter is not None else _MOST_SURVEYS
        z, surveys, failure = self._climb(heights, z, level, lengths, most_surveys, _TOLERANCE if tol is None else tol)
        values = self.space.values(z)
        details = {"log_prior": float(self.space.log_prior(self.batch(values))[0])} if method == "map" else {}
        return Estimate(values, self.loglik(self.batch(values)), passes + surveys, failure, details)

    def _lengths(self, heights: Heights, z: Array, level: Level, guesses: Array | None = None) -> Array:
        guesses = np.where(z != 0, abs(z), 1.0) / 10 if guesses is None else guesses
        return lengths_at(heights, z, level, guesses, self.space.reach)

    def _iterate(
        self, heights: Heights, z: Array, level: Level, most: int, with_prior: bool, to_the_end: bool
    ) -> tuple[Array, Level, Array, int]:
        """Rounds of iterated filtering, while they gain. The walk is scaled anew for each, so units do not matter."""
        lengths, passes, boldness = self._lengths(heights, z, level), 0, 1.0
        # A Parametric would have to build a model for every particle at every step.
        while passes < most and not isinstance(self.model, Parametric):
            walks = np.minimum(boldness * np.outer(_WALKS[: most - passes], lengths), self.space.reach / 2)
            found = self._tried(lambda given: self._round(*given), (z, walks, with_prior), None)
            passes += len(walks)
            reached = Level(-math.inf, 0.0) if found is None else level_at(heights, found)
            gained, lost = reached.is_above(level, 1 + len(z) / 2), level.is_above(reached, 1 + len(z) / 2)
            if reached.height > level.height:
                z, level, lengths = found, reached, self._lengths(heights, found, reached, lengths)
            boldness = boldness / 3 if lost else boldness
            if not (to_the_end or gained or (lost and boldness > 0.05)):
                break
        return z, level, lengths, passes

    def _round(self, z: Array, walks: Array, with_prior: bool) -> Array:
        dynamics, swarm = dynamics_of(self.model, self.space.batch(z[:, None])), z[:, None].repeat(self._n, axis=1)
        guided = self._proposal == "guided"
        for walk in walks:
            swarm = filter_swarm(dynamics, self.space, self.series, swarm, walk, guided, with_prior, self._rng)
        # A limit is a fold of the coordinates, and the swarm may lie on both sides of it; so its values are averaged.
        values = self.space.batch(swarm)
        return self.space.coordinates({name: values[name].mean(axis=-1) for name in self.space.parameters})

    def _quieten(self, heights: Heights, z: Array, level: Level) -> Level:
        if self.options["n_draws"] is not None or level.noise <= _WANTED_NOISE:
            return level
        self._n = int(min(self._n * (level.noise / _WANTED_NOISE) ** 2, _MOST_PARTICLES))
        return level_at(heights, z)

    def _climb(
        self, heights: Heights, z: Array, level: Level, lengths: Array, most: int, tol: float
    ) -> tuple[Array, int, str]:
        """Newton steps on fitted quadratics. Returns the peak, the number of surveys, and why it failed, if it did."""
        axes = np.diag(lengths) * math.sqrt(wanted_bend(level.noise))
        failure = "max_iter left no iteration in which to check the peak"
        for count in range(1, most + 1):
            if (fitted := survey(heights, z, level, axes, self.space.reach, self._rng)) is None:
                axes, failure = axes / 3, f"there is no likelihood at many values near the estimates ({self.refusal})"
                continue
            axes, reached = fitted.better_axes(), level_at(heights, z + fitted.step)
            if level.is_above(reached, 0.25):
                axes, failure = axes / 2, "the likelihood is too far from quadratic near the estimates to find its peak"
                continue
            z, level = z + fitted.step, reached
            failure = f"the likelihood was still rising after {count} steps from where iterated filtering ended"
            if tol and fitted.gain < tol and not fitted.is_saddle and (fitted.is_matched or count > _SHAPING_SURVEYS):
                if fitted.imprecision < _MOST_IMPRECISION:
                    return self._on_limits(heights, z, level, lengths), count, ""
                return z, count, (
                    f"with {self._n:,} particles the likelihood is too noisy (sd {level.noise:.2g}) to place its peak; "
                    "raise n_draws, or check the data for outliers"
                )  # fmt: skip
        return z, most, failure

    def _on_limits(self, heights: Heights, z: Array, level: Level, lengths: Array) -> Array:
        """Noise never lands on a limit, such as a variance of 0; an estimate that is as good as there is put there."""
        edges = self.space.edges(z)
        if not (near := abs(z - edges) < 0.3 * lengths).any():
            return z
        return z if level.is_above(level_at(heights, np.where(near, edges, z)), 0.1) else np.where(near, edges, z)

    def spread(self, z: Array, method: str) -> Spread:
        heights, reach = self.surface(method == "map").heights, self.space.reach
        level = self._quieten(heights, z, level_at(heights, z))
        lengths = self._lengths(heights, z, level)
        axes, settled = np.diag(lengths) * math.sqrt(wanted_bend(level.noise)), False
        for count in range(_SHAPING_SURVEYS + 1):
            last = settled or count == _SHAPING_SURVEYS
            fitted = survey(heights, z, level, axes, reach, self._rng, effort=3 if last else 1)
            # A slight survey can match by chance, and a design that is too narrow sees no bend; a full one checks it.
            if fitted is not None and last and (fitted.is_matched or count == _SHAPING_SURVEYS):
                return fitted.spread(lengths)
            axes, settled = (axes / 3, False) if fitted is None else (fitted.better_axes(), fitted.is_matched)
        return Spread(np.empty((len(z), 0)), np.diag(lengths), lengths)


def refit_particles(live: Any, **options: Any) -> Any:
    """A model made of functions is refitted with the filter's own likelihood and seed, unless others are given."""
    if options.setdefault("likelihood", "auto" if is_linear(live.model) else "particle") == "particle":
        options.setdefault("seed", live._options["seed"])
    return refit_filter(live, **options)
