"""Where to start the searches of a Gaussian likelihood, which often has several maxima.

A noise can be laid at the door of one component or another, AR and MA factors can all but cancel at any frequency, and
a cycle can take any peak of the spectrum. Each such reading is a group of trial points, and its best one a start.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from streamssm.core.types import Array
from streamssm.models.components.arima import ARIMA
from streamssm.models.components.autoregression import AR
from streamssm.models.components.cycle import Cycle
from streamssm.models.components.trends import Trend
from streamssm.models.model import Model
from streamssm.models.transforms import partial_autocorrelations
from streamssm.offline.fitting.gaussian.arma import NAMES, arma_peaks
from streamssm.offline.fitting.moments import spectral_peaks
from streamssm.offline.fitting.space import Values
from streamssm.offline.fitting.starts import Guesses, is_variance

if TYPE_CHECKING:
    from streamssm.offline.fitting.gaussian.objective import GaussianObjective

_LONGEST_WALK = 200
_CLOSE = 0.2  # in log-likelihood: the survey of ARMA peaks climbs only roughly
_HOPELESS = 0.5  # of the observations' count: a start this far below the best one is not worth a search


def candidates(objective: "GaussianObjective", method: str) -> list[Array]:
    """Coordinates to start from; the unknowns' current values come first, if they have any."""
    return _Candidates(objective, method).starts()


class _Candidates:
    def __init__(self, objective: "GaussianObjective", method: str) -> None:
        self.objective, self.space, self.model = objective, objective.space, objective.model
        self.scale_free = method != "map" and objective.is_scale_free
        self.heights = objective.surface(method == "map").heights
        self.warm = any(p.value is not None for p in self.space.parameters.values())
        if isinstance(self.model, Model):
            self.guesses = objective.guesses or Guesses(self.model, objective.series, None, {})
            self.guess = self.guesses.values

    def starts(self) -> list[Array]:
        first = self.space.coordinates(self.objective.first)
        if not isinstance(self.model, Model):
            scanned = self._scanned(first)
            found = [self._best([first])] * self.warm + [scanned] * int(not self.warm or (scanned[1] != first).any())
        else:
            found = [self._best([first])] * self.warm + [self._best(group) for group in self._groups()]
        highest, centre = max(found, key=lambda pair: pair[0])
        starts = [z for height, z in found if not height < highest - _HOPELESS * self.objective.n_obs]
        if count := self.objective.options["restarts"]:
            rng = np.random.default_rng(self.objective.options["seed"])
            starts += [self._best([self._random(centre, rng)])[1] for _ in range(count)]
        return starts

    def _best(self, points: list[Array]) -> tuple[float, Array]:
        if self.scale_free:
            return max(map(self.objective.concentrated, points), key=lambda pair: pair[0])
        heights = self.heights(np.array(points).T)
        return heights.max(), points[heights.argmax()]

    def _groups(self) -> Iterator[list[Array]]:
        centre, readings = self.space.coordinates(self.guess), list(self._readings())
        trends = [c for c in self.model.components if isinstance(c, Trend) and self._free(c, "level_var", "slope_var")]
        if trends:
            level, slope = (self.space.spans[f"{trends[0].name}.{key}"] for key in ("level_var", "slope_var"))
            yield [_scaled(_scaled(centre, level, a), slope, b) for a, b in [(0.2, 0.005), (1, 0.03), (4, 0.1)]]
            yield [_scaled(_scaled(centre, level, a), slope, b) for a, b in [(0.02, 0.1), (0.1, 1), (0.3, 8)]]
        elif not (readings and self._is_pure(self.model.components[0])):
            yield self._shares(centre)
        for changes in readings:
            yield self._shares(self.space.coordinates(self.guess | changes))

    def _free(self, part: Any, *arguments: str) -> bool:
        return all(f"{part.name}.{argument}" in self.space.parameters for argument in arguments)

    def _shares(self, z: Array) -> list[Array]:
        """The point, and others at which one variance has much less or much more of the noise."""
        spans = [span for span in self.space.spans.values() if self.objective.variances[span.start]]
        if self.scale_free and len(spans) <= 2:  # only their ratios count
            spans.pop()
        return [z] + [_scaled(z, span, factor) for span in spans for factor in (0.04, 0.25, 4)]

    def _readings(self) -> Iterator[Values]:
        for part in self.model.components:
            if isinstance(part, ARIMA):
                yield from self._arma_readings(part)
            elif isinstance(part, Cycle) and self._free(part, "period"):
                yield from self._cycle_readings(part)
            elif isinstance(part, AR) and self._free(part, "coef") and self.objective.variances.sum() > 1:
                yield from self._noisy_ar_readings(part)
            elif isinstance(part, Cycle | Trend) and self._free(part, "damping"):
                yield from (self._with(part, damping=damping) for damping in (0.5, 0.99))

    def _with(self, part: Any, share: float = 1.0, /, **guesses: Any) -> Values:
        """Those of a component's guesses that are of unknowns; its variance takes this share of the first guess."""
        if self._free(part, "var"):
            guesses["var"] = share * self.guess[f"{part.name}.var"]
        own = {key: p for key in guesses if (p := part.declared[key]).free}
        return {p.name: self.guesses.allowed(p, guesses[key]) for key, p in own.items()}

    def _cycle_readings(self, part: Cycle) -> Iterator[Values]:
        """Nearly fixed waves at the spectrum's sharp peaks, and a loose one in each of three bands of periods."""
        for period in spectral_peaks(self.guesses.left[:, 0], 3):
            yield self._with(part, 0.01, period=period, damping=0.99)
        for band in np.geomspace(2.5, max(len(self.objective.series) / 3, 8), 12).reshape(3, -1):
            trials = [self._with(part, period=period) for period in band]
            yield max(trials, key=lambda trial: self._best([self.space.coordinates(self.guess | trial)])[0])

    def _noisy_ar_readings(self, part: AR) -> Iterator[Values]:
        """An autoregression in white noise is an ARMA process with the same AR part."""
        order, y = part.order, self.guesses.left[:, 0]
        coefs = [root * np.eye(1, order)[0] for root in (0.9, -0.6, -0.98)]
        if order > 1 and not self._others and len(y) > 4 * order:
            peaks = arma_peaks(y - np.nanmean(y), [order, 0, order, 0], 2, np.zeros(2 * order))
            coefs[1:] = [found["ar"] * 0.99 ** np.arange(1, order + 1) for _, found in peaks]
        for coef in coefs:
            yield self._with(part, np.prod(1 - partial_autocorrelations(coef) ** 2), coef=coef)
        if self._others:  # a slow autoregression can stand in for a level, and a quick one for the noise
            others = [c for c in self.model.components if c is not part]
            for root, replaced in [(0.97, others), (0.1, [self.model.obs])]:
                variances = [p for c in replaced for p in c.declared.values() if p.free and is_variance(p)]
                quiet = {p.name: 1e-4 * self.guess[p.name] for p in variances}
                yield quiet | self._with(part, coef=root * np.eye(1, order)[0])

    def _arma_readings(self, part: ARIMA) -> list[Values]:
        """The highest peaks of the component's own likelihood, if it has unknown coefficients."""
        own = {key: p for key in NAMES if (p := part.declared.get(key))}
        if not any(p.free for p in own.values()):
            return []
        guess, y = self.guesses.arma(part), self.guesses.arma_series(part)
        if len(y) <= 2 * len(part.state_names) - 2 * part._lags:
            return []
        if self._others:
            y = y - np.nanmean(y)
        first = [partial_autocorrelations(guess[key] * (-1 if key.endswith("ma") else 1)) for key in own]
        counts = [len(guess.get(key, ())) for key in NAMES]
        peaks = arma_peaks(y, counts, part.seasonal_order[3], np.concatenate(first))
        margin = _CLOSE if self._is_pure(part) else math.inf
        return [self._with(part, **coefs) for height, coefs in peaks if height > peaks[0][0] - margin]

    @property
    def _others(self) -> bool:
        return sum(bool(part.state_names) for part in self.model.components) > 1

    def _is_pure(self, part: Any) -> bool:
        """Whether the model's likelihood is just this ARIMA component's, over a series without gaps."""
        series, noise = self.objective.series, self.model.obs.declared["var"]
        plain = all(p.free and p.free.bounds is None and p.free.mask is None for p in part.declared.values())
        whole = self.objective.n_obs == len(series) and (series.rows.dt[1:] == 1).all()
        alone = len(self.model.components) == 1 and not (noise.free or noise.input or noise.value.any())
        return isinstance(part, ARIMA) and self.scale_free and plain and whole and alone

    def _scanned(self, z: Array) -> tuple[float, Array]:
        """For parameters of unknown meaning and units: while it helps, rescales one, or all that have one limit."""
        unbounded = np.isinf(self.space.reach)
        positive = unbounded & (self.space.edges(z) == 0)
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
        reach = self.space.reach
        bounded = np.where(reach < 1, rng.uniform(0.05, 1.5, len(reach)), rng.normal(0, 1.5, len(reach)))
        spread = np.where(
            self.space.edges(centre) == 0, 10 ** rng.uniform(-1.5, 1, len(reach)), rng.normal(1, 0.5, len(reach))
        )
        return np.where(np.isfinite(reach), bounded, centre * spread)


def _scaled(z: Array, which: Any, factor: float) -> Array:
    z = z.copy()
    z[which] *= factor
    return z
