"""The Gaussian regressions inside a model. Each says which features of the states it needs, and draws its unknowns.

In `start`, `move` and `observe` the values have a last axis of length 1, and those that an equation draws do not
matter. In `draw` the unknown ones have a last axis of length n.
"""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.filters.learning.conditionals import Guard, InverseGamma, Normal
from streamssm.filters.learning.statistics import Features, Statistics, gram_size
from streamssm.filters.smc.algebra import plain, whitening
from streamssm.kernels.kalman.tables import STILL
from streamssm.models.components.base import Component, stacked_inputs
from streamssm.models.components.regression import FixedEffects
from streamssm.models.matrices import FullMove, Start, apply, product
from streamssm.models.parameter import Parameter
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.tables import by_row, distinct_moves
from streamssm.models.transforms import partial_autocorrelations
from streamssm.particles import log

Law = TypeVar("Law", bound=FullMove | Start)


class Equation:
    """It owns `size` statistics from the number `at` on."""

    size = 1
    at = 0

    def start(self, values: Batch, rows: Rows) -> list[Features]:
        """Of the state before the first row's move, where its law depends on the unknowns."""
        return []

    def move(self, values: Batch, rows: Rows) -> list[Features]:
        return []

    def observe(self, values: Batch, rows: Rows) -> list[tuple[Features, Array]]:
        """Features that still lack y, each with the weights (1 or r, f, obs_dim) that y has in it."""
        return []

    def draw(self, values: Batch, statistics: Statistics, rng: np.random.Generator, guard: Guard) -> Batch:
        """A Gibbs step for each of its unknowns."""
        raise NotImplementedError


def _times(matrix: Array, vector: Array) -> Array:
    return np.einsum("ijn,jn->in", matrix, vector)


class StateVariance(Equation):
    """A variance that scales the noise of some states, and their start if that is stationary."""

    def __init__(self, system: ComponentSystem, variance: InverseGamma) -> None:
        self.system, self.variance = system, variance

    def _probed(self, law: Callable[[Batch, Rows], Law], values: Batch, rows: Rows, variance: float) -> Law:
        return law(self.variance.set(values, variance), rows)

    def is_separate(self, part: Component, values: Batch, rows: Rows) -> bool:
        """Whether the variance only multiplies noise that reaches states which no other noise does."""
        for law in (self.system.move, self.system.initial_law):
            without, unit, larger = (self._probed(law, values, rows, variance) for variance in (0.0, 1.0, 4.0))
            own = unit.cov - without.cov
            reached = np.diagonal(own).any(axis=0)
            if without.cov[reached].any() or not np.allclose(larger.cov - without.cov, 4 * own, rtol=1e-9, atol=0):
                return False
            if not all(np.array_equal(a, b) for a, b in zip(unit, larger, strict=True) if a is not unit.cov):
                return False
        arguments = (self.system.arguments_of(part, self.variance.set(values, v), rows) for v in (1.0, 4.0))
        return all(map(np.array_equal, *(part.measure(p, rows) for p in arguments)))

    def _whitened(self, cov: Array, transition: Array, intercept: Array) -> tuple[Array, Array]:
        """Loads and shifts for each of k moves, with a feature for each independent noise."""
        reached = np.flatnonzero(np.diagonal(cov).any(axis=0))
        inverse = whitening(cov[np.ix_(reached, reached)])[0]
        inverse = inverse[inverse.any(axis=(1, 2))]
        new, old = product(inverse, np.eye(len(cov))[reached, :, None]), product(inverse, transition[reached])
        shifts = np.where(inverse.any(axis=1), -apply(inverse, intercept[reached]), np.nan)
        return by_row(np.concatenate(np.broadcast_arrays(new, -old), axis=1)), by_row(shifts)

    def start(self, values: Batch, rows: Rows) -> list[Features]:
        without, unit = (self._probed(self.system.initial_law, values, rows, variance) for variance in (0.0, 1.0))
        if not (own := unit.cov - without.cov).any():
            return []
        return [Features(*self._whitened(own, 0 * own, unit.mean), self.at, False)]

    def move(self, values: Batch, rows: Rows) -> list[Features]:
        distinct, moves = distinct_moves(self.system, rows)
        without, unit = (self._probed(self.system.move, values, distinct, variance) for variance in (0.0, 1.0))
        if not (own := unit.cov - without.cov).any():
            return []
        loads, shifts = self._whitened(own, unit.transition, unit.intercept)
        shifts = np.where((moves == STILL)[:, None], np.nan, shifts.take(moves, axis=0, mode="clip"))
        return [Features(loads if len(loads) == 1 else loads.take(moves, axis=0, mode="clip"), shifts, self.at, False)]

    def draw(self, values: Batch, statistics: Statistics, rng: np.random.Generator, guard: Guard) -> Batch:
        return self.variance.draw(values, statistics.sums[self.at], statistics.counts[self.at], rng, guard)


class Autoregression(Equation):
    """An `AR` whose coefficients or mean are unknown. Its features are x, its lags and 1, about the mean's prior mean.

    Each draw is from the law given the moves, and is kept with the ratio of the densities of a stationary start.
    """

    def __init__(
        self, system: ComponentSystem, span: slice, parameters: Mapping[str, Parameter], stationary: bool
    ) -> None:
        self.names = {key: p.name for key, p in parameters.items()}
        self.coef, self.mean = Normal.of(parameters["coef"]), Normal.of(parameters["mean"])
        self.variance = next(iter(InverseGamma.entries_of(parameters["var"])), None)
        self.order, self.stationary = span.stop - span.start, stationary
        self._moving, self._starting = (self.order + lags + bool(self.mean) for lags in (1, 0))
        self.size = gram_size(self._moving) + stationary * gram_size(self._starting)
        states = np.eye(2 * system.size)
        self._loads = np.vstack([states[span.start], states[system.size :][span], 0 * states[0]])[None, : self._moving]
        self._start_loads = np.vstack([states[span], 0 * states[0]])[None, : self._starting]

    def _shifts(self, values: Batch, loads: Array) -> Array:
        return np.where(loads.any(axis=2), -(self.mean.centre if self.mean else values[self.names["mean"]]), 1.0)

    def start(self, values: Batch, rows: Rows) -> list[Features]:
        loads, at = self._start_loads, self.at + gram_size(self._moving)
        return [Features(loads, self._shifts(values, loads), at, True)] * self.stationary

    def move(self, values: Batch, rows: Rows) -> list[Features]:
        shifts = np.where((rows.dt == 0)[:, None], np.nan, self._shifts(values, self._loads))
        return [Features(self._loads, shifts, self.at, True)]

    def draw(self, values: Batch, statistics: Statistics, rng: np.random.Generator, guard: Guard) -> Batch:
        coef, mean, var = (values[self.names[key]] for key in ("coef", "mean", "var"))
        gram, count = statistics.gram(self.at, self._moving), statistics.counts[self.at]
        at = self.at + gram_size(self._moving)
        weight = statistics.counts[at] if self.stationary else 0.0
        starts = np.any(weight)
        first = statistics.gram(at, self._starting) if starts else gram
        if self.mean:
            # The moves' noise is u - gain * (mean - centre), with u = x - coef @ lags.
            level, gain = mean - self.mean.centre, 1 - coef.sum(axis=0)
            excess = gram[0, -1] - (coef * gram[1:-1, -1]).sum(axis=0) - count * gain * level
            precision, slope = count * gain * gain, gain * excess
            if starts:
                pull = _start_precision(coef).sum(axis=0)
                precision = precision + weight * pull.sum(axis=0)
                slope += (pull * (first[:-1, -1] - weight * level)).sum(axis=0)
            new = self.mean.draw(mean, (precision / var)[None, None], (slope / var)[None], rng)
            mean = guard(self.mean.name, new, mean)
            gram, first = _about(gram, mean - self.mean.centre), _about(first, mean - self.mean.centre)
        if starts:
            squares, log_det = _start_terms(coef, first)
        if self.coef:
            free, slope = self.coef.free, gram[1:, 0] - _times(gram[1:, 1:], coef)
            new = self.coef.draw(coef, gram[1:, 1:][np.ix_(free, free)] / var, slope[free] / var, rng)
            new = guard(self.coef.name, new, coef)
            if starts:
                new_squares, new_log_det = _start_terms(new, first)
                twice_log_ratio = weight * (new_log_det - log_det) - (new_squares - squares) / var
                kept = 2 * log(rng.random(slope.shape[1])) < twice_log_ratio
                new, squares = np.where(kept, new, coef), np.where(kept, new_squares, squares)
            coef = new
        values = values | {self.names["coef"]: coef, self.names["mean"]: mean}
        if self.variance is None:
            return values
        moved = gram[0, 0] + (coef * (_times(gram[1:, 1:], coef) - 2 * gram[1:, 0])).sum(axis=0)
        return self.variance.draw(values, moved + squares if starts else moved, count + weight * self.order, rng, guard)


def _about(gram: Array, level: Array) -> Array:
    """From the products of (x, 1), those of x - level."""
    halfway = level * (gram[:-1, -1] - 0.5 * level * gram[-1, -1])
    return gram[:-1, :-1] - halfway - halfway[:, None]


def _start_precision(coef: Array) -> Array:
    """The inverse covariance of `order` stationary values at unit noise (Galbraith and Galbraith 1974)."""
    order = len(coef)
    a, precision = [-1.0, *coef], np.empty((order, *coef.shape))
    for i, j in np.ndindex(order, order):
        precision[i, j] = a[i] * a[j] - a[order - i] * a[order - j] + (precision[i - 1, j - 1] if i and j else 0)
    return precision


def _start_terms(coef: Array, products: Array) -> tuple[Array, Array | float]:
    """A stationary start's sum of squares, and the log determinant of its precision: NaN if there is no such start."""
    logs = log(1 - np.square(partial_autocorrelations(coef)))
    return (_start_precision(coef) * products).sum(axis=(0, 1)), sum(k * row for k, row in enumerate(logs, 1))


class Observation(Equation):
    """The noise of some `entries` of y, with its `variance` and the coefficients of fixed `effects` where unknown."""

    def __init__(
        self,
        system: ComponentSystem,
        entries: Array,
        variance: InverseGamma | None,
        effects: list[tuple[FixedEffects, Normal]],
    ) -> None:
        self.system, self.entries, self.variance, self.effects = system, entries, variance, effects
        self._noise, self._weights = system.obs.declared["var"], np.eye(system.signal_dim)[None, entries]
        self._features = 1 + sum(len(coef.free) for _, coef in effects)
        self.size = gram_size(self._features)

    def observe(self, values: Batch, rows: Rows) -> list[tuple[Features, Array]]:
        design, offset = self.system.measure(values | {coef.name: coef.centre for _, coef in self.effects}, rows)
        loads, shifts = np.zeros((design.shape[2], len(self.entries), 2 * design.shape[1])), -offset[self.entries].T
        loads[..., : design.shape[1]], weights = -design[self.entries].transpose(2, 0, 1), self._weights
        shifts = shifts + np.zeros((len(rows), 1))
        if self.effects:
            regressors = [stacked_inputs(part.regressors, rows)[coef.free].T for part, coef in self.effects]
            extra = ((0, 0), (0, self._features - 1), (0, 0))
            loads, shifts, weights = np.pad(loads, extra), np.hstack([shifts, *regressors]), np.pad(weights, extra)
        if self._noise.input:
            scale = rows.inputs[self._noise.input].reshape(-1, 1, 1) ** -0.5
            loads, shifts, weights = loads * scale, shifts * scale[..., 0], weights * scale
        return [(Features(plain(loads), shifts, self.at, bool(self.effects)), weights)]

    def draw(self, values: Batch, statistics: Statistics, rng: np.random.Generator, guard: Guard) -> Batch:
        gram = statistics.gram(self.at, self._features)
        var = 1.0 if self._noise.input else values[self._noise.name].reshape(-1)
        changes, at = [(values[coef.name] - coef.centre)[coef.free] for _, coef in self.effects], 1
        for i, (_, coef) in enumerate(self.effects):
            own, at = slice(at, at + len(coef.free)), at + len(coef.free)
            slope = gram[own, 0] - _times(gram[own, 1:], np.concatenate(changes))
            new = coef.draw(values[coef.name], gram[own, own] / var, slope / var, rng)
            values = values | {coef.name: guard(coef.name, new, values[coef.name])}
            changes[i] = (values[coef.name] - coef.centre)[coef.free]
        if self.variance is None:
            return values
        squares = gram[0, 0]
        if changes:
            change = np.concatenate(changes)
            squares = np.maximum(squares + (change * (_times(gram[1:, 1:], change) - 2 * gram[1:, 0])).sum(axis=0), 0)
        return self.variance.draw(values, squares, statistics.counts[self.at], rng, guard)
