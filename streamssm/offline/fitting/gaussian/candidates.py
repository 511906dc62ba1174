"""Where to start the searches of a Gaussian likelihood, which often has several maxima.

A noise can be attributed to one component or another, AR and MA factors can all but cancel at any frequency, and
a cycle can take any peak of the spectrum. The components propose groups of trials; each one's best is a start.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.types import Array
from streamssm.models.components.base import Component
from streamssm.models.starting import Trial
from streamssm.models.systems.components import ComponentSystem
from streamssm.offline.fitting.starts import Guesses, is_variance

if TYPE_CHECKING:
    from streamssm.offline.fitting.gaussian.objective import GaussianObjective

SHARE_FACTORS = (0.04, 0.25, 4)  # on a standard deviation
_LONGEST_WALK = 200
_HOPELESS = 0.5  # of the observations' count: a start this far below the best one is not worth a search


def candidates(objective: "GaussianObjective", method: str) -> list[Array]:
    """Coordinates to start from; the unknowns' current values come first, if they have any."""
    return _Candidates(objective, method).starts()


class _Candidates:
    def __init__(self, objective: "GaussianObjective", method: str) -> None:
        self.objective, self.space, self.system = objective, objective.space, objective.system
        self.scale_free = method != "map" and objective.is_scale_free
        self.evaluate = objective.function(method == "map").evaluate
        self.warm = any(p.value is not None for p in self.space.parameters.values())
        if isinstance(self.system, ComponentSystem):
            self.guesses = objective.guesses or Guesses(self.system, objective.series, None, {})

    def starts(self) -> list[Array]:
        first = self.space.coordinates(self.objective.first)
        found = [self._best([first])] if self.warm else []
        if isinstance(self.system, ComponentSystem):
            found += [self._best(group) for group in self._groups()]
        else:
            scanned = self._scanned(first)
            if not self.warm or (scanned[1] != first).any():
                found.append(scanned)
        highest, centre = max(found, key=lambda pair: pair[0])
        starts = [z for loglik, z in found if not loglik < highest - _HOPELESS * self.objective.n_obs]
        if count := self.objective.restarts:
            rng = np.random.default_rng(self.objective.seed)
            starts += [self._best([self._random(centre, rng)])[1] for _ in range(count)]
        return starts

    def _best(self, points: list[Array]) -> tuple[float, Array]:
        if self.scale_free:
            return max(map(self.objective.concentrated, points), key=lambda pair: pair[0])
        logliks = self.evaluate(np.array(points).T)
        return logliks.max(), points[logliks.argmax()]

    def _groups(self) -> Iterator[list[Array]]:
        components = self.system.components
        splits = next(([(c, group) for group in own] for c in components if (own := c.variance_trials())), [])
        for part, group in splits:
            yield [self._point(part, trial) for trial in group]
        if not splits:
            yield self._shares(self.space.coordinates(self.guesses.values))
        for part in components:
            for group in part.further_trials(self.guesses.summary):
                points = [self._point(part, trial) for trial in group]
                yield self._shares(points[0] if len(points) == 1 else max(points, key=lambda z: self._best([z])[0]))

    def _point(self, part: Component, trial: Trial) -> Array:
        guess = self.guesses.values
        changes = {
            key: factor * guess[p.name] for key, factor in trial.factors.items() if (p := part.declared[key]).free
        }
        proposed = {part.declared[key]: value for key, value in {**changes, **trial.values}.items()}
        values = guess | {p.name: self.guesses.allowed(p, value) for p, value in proposed.items() if p.free}
        others = (
            [self.system.obs] if trial.replaces == "noise" else [c for c in self.system.components if c is not part]
        )
        for other in others if trial.replaces else ():
            values |= {p.name: 1e-4 * guess[p.name] for p in other.declared.values() if p.free and is_variance(p)}
        return self.space.coordinates(values)

    def _shares(self, z: Array) -> list[Array]:
        """The point, and others at which one variance has much less or much more of the noise."""
        spans = [span for span in self.space.spans.values() if self.objective.variances[span.start]]
        if self.scale_free and len(spans) <= 2:  # only their ratios count
            spans.pop()
        return [z] + [_scaled(z, span, factor) for span in spans for factor in SHARE_FACTORS]

    def _scanned(self, z: Array) -> tuple[float, Array]:
        """For parameters of unknown meaning and units: while it helps, rescales one, or all that have one limit."""
        unbounded = np.isinf(self.space.max_step)
        positive = unbounded & (self.space.nearest_limits(z) == 0)
        groups = [positive] * int(positive.sum() > 1) + list(np.eye(len(z), dtype=bool)[unbounded])
        best = self._best([z])
        for _ in range(2 * len(groups)):
            trial = max(
                (self._walked(best, g, factor) for g in groups for factor in (4, 0.25)), key=lambda pair: pair[0]
            )
            if not trial[0] > best[0] + 1:
                break
            best = trial
        return best

    def _walked(self, best: tuple[float, Array], group: Array, factor: float) -> tuple[float, Array]:
        for _ in range(_LONGEST_WALK):
            trial = self._best([_scaled(best[1], group, factor)])
            if not trial[0] > best[0] + 0.01:
                break
            best = trial
        return best

    def _random(self, centre: Array, rng: np.random.Generator) -> Array:
        max_step = self.space.max_step
        bounded = np.where(max_step < 1, rng.uniform(0.05, 1.5, len(max_step)), rng.normal(0, 1.5, len(max_step)))
        spread = np.where(
            self.space.nearest_limits(centre) == 0,
            10 ** rng.uniform(-1.5, 1, len(max_step)),
            rng.normal(1, 0.5, len(max_step)),
        )
        return np.where(np.isfinite(max_step), bounded, centre * spread)


def _scaled(z: Array, which: slice | Array, factor: float) -> Array:
    z = z.copy()
    z[which] *= factor
    return z
