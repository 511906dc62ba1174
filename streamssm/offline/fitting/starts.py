"""Starting values from the data, in whatever units they come."""

import math

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.rows import ONE
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.models.components.base import VARIANCE_SHARE, Component, stacked_inputs
from streamssm.models.components.loadings import Loaded
from streamssm.models.moments import step_variance
from streamssm.models.parameter import Parameter
from streamssm.models.part import Part
from streamssm.models.starting import SignalSummary
from streamssm.models.systems.base import System
from streamssm.models.systems.components import ComponentSystem
from streamssm.offline.fitting.reparameterisation import Box, Interval, reparameterisation_of
from streamssm.offline.fitting.space import Values, as_batch

_HORIZON = 4  # steps within which a noise is taken to show in the signal


def rough_values(system: System, series: Series, signal: Array | None = None) -> Values:
    """A value for each unknown: its current one if it has one, and otherwise a guess.

    `signal` (n, signal_dim) is a rough estimate of the signal with NaN where there is none; by default the family's.
    Only components and families tell what their parameters mean; those of other systems get typical values.
    """
    free = {name: p for name, p in system.parameters.items() if p.free}
    kept = {name: p.value for name, p in free.items() if p.value is not None}
    if len(kept) == len(free) or not isinstance(system, ComponentSystem):
        return {name: p.typical() for name, p in free.items()}
    with np.errstate(all="ignore"):
        return Guesses(system, series, signal, kept).values


class Guesses:
    """Takes out the effects of inputs, and asks each part to guess its unknowns from what is left, the `summary`."""

    def __init__(self, system: ComponentSystem, series: Series, signal: Array | None, kept: Values) -> None:
        self.system, self.rows, self.values = system, series.rows, dict(kept)
        left, components = rough_signal(system, series) if signal is None else signal, system.components
        integrated = any(part.integrated for part in components)
        for term in components:
            if term.effects_argument and term.regressors:
                left = left - self._effects(term, term.declared[term.effects_argument], left, integrated)
        n_variances = sum(p.transform.size for p in system.parameters.values() if p.free and is_variance(p))
        n_processes = sum(bool(part.state_names) for part in components)
        self.summary = SignalSummary(left, step_variance(left), integrated, n_processes, n_variances)
        for variances in (False, True):  # a variance's effect depends on the other values
            for part in system.parts:
                for argument, p in part.declared.items():
                    if p.free and p.name not in self.values and is_variance(p) == variances:
                        self._set(p, self._variance(part, argument) if variances else self._other(part, argument))
        for name in system.free:  # such as cross_cov, which belongs to no part
            if name not in self.values:
                self._set(system.parameters[name], 0.0)

    def _set(self, p: Parameter, guess: ArrayLike | None) -> None:
        self.values[p.name] = self.allowed(p, guess)

    @staticmethod
    def allowed(p: Parameter, guess: ArrayLike | None) -> Array:
        """The guess for the entries that are unknown, inside their limits."""
        if guess is None or not np.isfinite(guess).all():
            return p.typical()
        entries = p.transform.entries
        value = np.where(entries | entries.T if is_variance(p) else entries, guess, p.transform.base)
        assert p.free is not None
        if (p.free.bounds is not None or p.prior is not None) and isinstance(mapping := reparameterisation_of(p), Box):
            value[entries] = list(map(_inside, mapping.intervals, value[entries]))
        return value

    def _effects(self, part: Component, p: Parameter, signal: Array, integrated: bool) -> Array | float:
        """What the part's regressors add to the signal; unknown coefficients are set by least squares."""
        if p.input:
            return 0.0
        x = stacked_inputs(part.regressors, self.rows).T
        loadings = self._loadings(part, signal)
        if p.free and p.name not in self.values:
            centred = any(c.mean_argument and c.are_unknown(c.mean_argument) for c in self.system.components)
            coef = np.array([_least_squares(x, y, integrated, centred) for y in signal.T])
            self._set(p, np.reshape(coef if loadings is None else np.linalg.lstsq(loadings, coef)[0], p.shape))
        effects = x @ np.asarray(self.values.get(p.name, p.value)).reshape(-1, x.shape[1]).T
        return effects if loadings is None else effects @ loadings.T

    def _loadings(self, part: Component, signal: Array) -> Array | None:
        """Those through which the series see the part's effects, if it has any."""
        if not isinstance(part, Loaded) or (p := part.declared.get("loadings")) is None:
            return None
        if p.free and p.name not in self.values:
            self._set(p, part.starting_value("loadings", SignalSummary(signal, step_variance(signal), False, 0, 0)))
        return self.values.get(p.name, p.value)

    def _other(self, part: Part, argument: str) -> ArrayLike | None:
        if part is self.system.initial:
            return self._first_state(part.declared[argument])
        return part.starting_value(argument, self.summary)

    def _so_far(self) -> Batch:
        """The model's values, with 0 for those still to be guessed."""
        blank = {name: np.zeros(self.system.parameters[name].shape) for name in self.system.free}
        return self.system.known | as_batch(blank | self.values)

    def _first_state(self, p: Parameter) -> Array:
        t = int((~np.isnan(self.summary.signal)).any(axis=1).argmax())
        seen = ~np.isnan(self.summary.signal[t])
        design = self.system.measure(self._so_far(), self.rows.part(t, t + 1)).design[seen, : self.system.state_dim, 0]
        if not p.shape:  # one value for all states
            design = design.sum(axis=1, keepdims=True)
        return np.linalg.lstsq(design, self.summary.signal[t, seen])[0].reshape(p.shape)

    def _variance(self, part: Part, argument: str) -> Array:
        p, steps = part.declared[argument], self.summary.step_variance
        count = p.shape[0] if p.shape else 1
        share = part.variance_share(argument) if isinstance(part, Component) else VARIANCE_SHARE
        if isinstance(part, Component) and not part.noise_enters_signal:
            each = np.array([self._matching(part, argument, i) for i in range(count)])
        else:
            each = steps if count == len(steps) else np.full(count, steps.mean())
        return share * (np.diag(each) if len(p.shape) == 2 else each.reshape(p.shape))

    def _matching(self, part: Component, argument: str, i: int) -> float:
        """The size of a variance's i-th entry at which its noise would move some series as much as the data move."""
        p, rows = part.declared[argument], self.rows.with_dt(ONE)
        unit = np.zeros(p.shape)
        unit[(i,) * len(p.shape)] = 1.0
        arguments = self.system.arguments_of(part, self._so_far(), rows)
        arguments |= {key: 0 * arguments[key] for key, q in part.declared.items() if is_variance(q)}
        arguments[argument] = unit[..., None]
        move, design = part.move(arguments, rows), part.measure(arguments, rows).design
        cov, transition, effect = move.cov.mean(axis=-1), move.transition.mean(axis=-1), np.zeros(len(design))
        for _ in range(_HORIZON):
            effect = np.maximum(effect, np.nanmean(np.einsum("pin,ij,pjn->pn", design, cov, design), axis=1))
            cov = transition @ cov @ transition.T
        return float((self.summary.step_variance / effect).min() if effect.any() else self.summary.step_variance.mean())


def is_variance(p: Parameter) -> bool:
    return p.constraint.kind in ("variance", "covariance")


def rough_signal(system: ComponentSystem, series: Series) -> Array:
    if system.is_gaussian:
        return series.observations
    typical = {p.name: p.typical() for p in system.obs.declared.values() if p.free}
    arguments = system.obs_arguments(system.known | as_batch(typical), series.rows)
    signal = system.obs.rough_signal(np.ascontiguousarray(series.observations.T), arguments).T
    return np.where(np.isfinite(signal), signal, np.nan)


def _least_squares(x: Array, y: Array, in_steps: bool, centred: bool) -> Array:
    seen = ~np.isnan(y)
    x, y = x[seen], y[seen]
    if in_steps:
        x, y = np.diff(x, axis=0), np.diff(y)
    if not len(y):
        return np.zeros(x.shape[1])
    if centred:
        x, y = x - x.mean(axis=0), y - y.mean()
    sizes = np.linalg.norm(x, axis=0)
    sizes[sizes == 0] = 1.0
    return np.linalg.lstsq(x / sizes, y)[0] / sizes


def _inside(interval: Interval, value: float) -> float:
    low, high = interval.low, interval.high
    if low < value < high:
        return value
    limit, inwards = (low, 1) if value <= low else (high, -1)
    return limit + inwards * 0.1 * ((high - low) if math.isfinite(high - low) else abs(limit) or abs(value) or 1.0)
