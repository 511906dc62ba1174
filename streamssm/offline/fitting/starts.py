"""Starting values from the data, in whatever units they come."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from streamssm.core.rows import ONE
from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.models.components.arima import ARIMA
from streamssm.models.components.autoregression import AR
from streamssm.models.components.base import Component, stacked_inputs
from streamssm.models.components.cycle import Cycle
from streamssm.models.components.linear import Linear
from streamssm.models.components.regression import FixedEffects
from streamssm.models.components.seasonal import Seasonal
from streamssm.models.components.trends import Level, Trend
from streamssm.models.model import Model
from streamssm.models.parameter import Parameter
from streamssm.offline.fitting.charts import Box, chart_of
from streamssm.offline.fitting.moments import arma_estimates, differenced, spectral_peaks, step_variance
from streamssm.offline.fitting.space import Values, as_batch

# Each variance's first share of the variance of the series' steps.
_SHARES = {"slope_var": 0.003, "level_var": 0.1}
_SHARE, _SEASONAL_SHARE, _DRIFT_SHARE = 0.3, 0.01, 0.03
_HORIZON = 4  # steps within which a noise is taken to show in the signal


def rough_values(model: Any, series: Series, signal: Array | None = None, keep: bool = True) -> Values:
    """A value for each unknown: its current one if it has one and `keep` is set, else a guess.

    `signal` (n, signal_dim) is a rough estimate of the signal with NaN where there is none; by default the family's.
    Only a `Model` tells what its parameters mean; those of other kinds get typical values.
    """
    free = {name: p for name, p in model._parameters.items() if p.free}
    kept = {name: p.value for name, p in free.items() if p.value is not None and (keep or not isinstance(model, Model))}
    if len(kept) == len(free) or not isinstance(model, Model):
        return {name: p.typical() for name, p in free.items()}
    with np.errstate(all="ignore"):
        return Guesses(model, series, signal, kept).values


class Guesses:
    """Takes out the effects of inputs, and guesses the rest from what is left."""

    def __init__(self, model: Model, series: Series, signal: Array | None, kept: Values) -> None:
        self.model, self.rows, self.values = model, series.rows, dict(kept)
        self._armas: dict[str, Values] = {}
        self.left = _rough_signal(model, series) if signal is None else signal
        for term in model.components:
            if isinstance(term, FixedEffects | Linear) and term.regressors:
                self._regress(term, "coef" if isinstance(term, FixedEffects) else "obs_input_coef")
        self.steps = step_variance(self.left)
        for variances in (False, True):  # a variance's effect depends on the other values
            for part in model._parts:
                for argument, p in part.declared.items():
                    if p.free and p.name not in self.values and is_variance(p) == variances:
                        self._set(p, self._variance(part, argument) if variances else self._other(part, argument))
        for name in model.free:  # such as cross_cov, which belongs to no part
            if name not in self.values:
                self._set(model._parameters[name], 0.0)

    def _set(self, p: Parameter, guess: Any) -> None:
        self.values[p.name] = self.allowed(p, guess)

    @staticmethod
    def allowed(p: Parameter, guess: Any) -> Array:
        """The guess for the entries that are unknown, inside their limits."""
        if guess is None or not np.isfinite(guess).all():
            return p.typical()
        entries = p.transform.entries
        value = np.where(entries | entries.T if is_variance(p) else entries, guess, p.transform.base)
        assert p.free is not None
        if (p.free.bounds is not None or p.prior is not None) and isinstance(chart := chart_of(p), Box):
            value[entries] = list(map(_inside, chart.intervals, value[entries]))
        return value

    @cached_property
    def _wanders(self) -> bool:
        parts = self.model.components
        return any(isinstance(c, Level | Trend) or (isinstance(c, ARIMA) and c._lags) for c in parts)

    def _regress(self, part: Component, argument: str) -> None:
        p, x = part.declared[argument], stacked_inputs(part.regressors, self.rows).T
        if p.input:
            return
        if p.free and p.name not in self.values:
            centred = any(isinstance(c, AR) and (c.declared["mean"].free) for c in self.model.components)
            coef = [_least_squares(x, y, self._wanders, centred) for y in self.left.T]
            self._set(p, np.reshape(coef, p.shape))
        self.left = self.left - x @ np.asarray(self.values.get(p.name, p.value)).reshape(-1, x.shape[1]).T

    def _other(self, part: Any, argument: str) -> Any:
        p, y = part.declared[argument], self.left[:, 0]
        if isinstance(part, AR):
            if argument == "mean":
                return np.nanmean(y)
            if len(self.model.state_names) > part.order and self._wanders:
                return 0.5 * np.eye(1, part.order)[0]
            return arma_estimates(y, {"ar": np.arange(1, part.order + 1)})["ar"]
        if isinstance(part, ARIMA):
            return self.arma(part)[argument]
        if argument == "damping":
            return 0.9
        if isinstance(part, Cycle):
            return spectral_peaks(y, 1)[0]
        if argument == "loadings":
            return np.sqrt(self.steps / self.steps[0])[:, None] * (0.5 + 0.5 * np.eye(*p.shape))
        if isinstance(part, Linear):
            if argument in ("design", "selection"):
                return 0.5 + 0.5 * np.eye(*p.shape)
            if argument == "obs_intercept":
                return np.nanmean(self.left, axis=0)
            return np.diag(np.linspace(0.7, 0.3, p.shape[0])) if argument == "transition" else 0.0
        if part is self.model._initial:
            return self._first_state(p)
        return {"df": 8.0, "size": 5.0}.get(argument) if part is self.model.obs else None

    def arma_series(self, part: ARIMA) -> Array:
        """What is left of the series for the component's ARMA part."""
        d, (_, seasonal_d, _, period) = part.order[1], part.seasonal_order
        return differenced(self.left[:, 0], [1] * (d or (self._wanders and not seasonal_d)) + [period] * seasonal_d)

    def arma(self, part: ARIMA) -> Values:
        if part.name not in self._armas:
            steps = {"ar": 1, "ma": 1, "seasonal_ar": part.seasonal_order[3], "seasonal_ma": part.seasonal_order[3]}
            lags = {k: np.arange(1, p.shape[0] + 1) * steps[k] for k, p in part.declared.items() if k in steps}
            self._armas[part.name] = arma_estimates(self.arma_series(part), lags)
        return self._armas[part.name]

    def _so_far(self) -> Any:
        """The model's values, with 0 for those still to be guessed."""
        blank = {name: np.zeros(self.model._parameters[name].shape) for name in self.model.free}
        return self.model._known | as_batch(blank | self.values)

    def _first_state(self, p: Parameter) -> Any:
        t = int((~np.isnan(self.left)).any(axis=1).argmax())
        seen = ~np.isnan(self.left[t])
        design = self.model._measure(self._so_far(), self.rows.part(t, t + 1)).design[seen, : self.model.state_dim, 0]
        state = np.linalg.lstsq(design if p.shape else design.sum(axis=1, keepdims=True), self.left[t, seen])[0]
        return state.reshape(p.shape)

    def _variance(self, part: Any, argument: str) -> Array:
        p, share = part.declared[argument], _SHARES.get(argument, _SHARE)
        if isinstance(part, Seasonal):
            share = _SEASONAL_SHARE / (len(part.harmonics) if part.form == "trig" else 1)
        count = p.shape[0] if p.shape else 1
        plain = isinstance(part, Level | Trend | Seasonal | Cycle | AR | ARIMA) and "loadings" not in part.declared
        if plain or not isinstance(part, Component):
            each = self.steps if count == len(self.steps) else np.full(count, self.steps.mean())
        else:
            each = np.array([self._matching(part, argument, i) for i in range(count)])
            share = share if isinstance(part, Linear) or not part.regressors else _DRIFT_SHARE
        return share * (np.diag(each) if len(p.shape) == 2 else each.reshape(p.shape))

    def _matching(self, part: Component, argument: str, i: int) -> float:
        """The size of a variance's i-th entry at which its noise would move some series as much as the data move."""
        p, rows = part.declared[argument], self.rows.with_dt(ONE)
        unit = np.zeros(p.shape)
        unit[(i,) * len(p.shape)] = 1.0
        arguments = self.model._arguments_of(part, self._so_far(), rows)
        arguments |= {key: 0 * arguments[key] for key, q in part.declared.items() if is_variance(q)}
        arguments[argument] = unit[..., None]
        move, design = part.move(arguments, rows), part.measure(arguments, rows).design
        cov, transition, effect = move.cov.mean(axis=-1), move.transition.mean(axis=-1), np.zeros(len(design))
        for _ in range(_HORIZON):
            effect = np.maximum(effect, np.nanmean(np.einsum("pin,ij,pjn->pn", design, cov, design), axis=1))
            cov = transition @ cov @ transition.T
        return float((self.steps / effect).min() if effect.any() else self.steps.mean())


def is_variance(p: Parameter) -> bool:
    return p.constraint.kind in ("variance", "covariance")


def _rough_signal(model: Model, series: Series) -> Array:
    if model._is_gaussian:
        return series.observations
    typical = {p.name: p.typical() for p in model.obs.declared.values() if p.free}
    arguments = model._obs_arguments(model._known | as_batch(typical), series.rows)
    signal = model.obs.rough_signal(np.ascontiguousarray(series.observations.T), arguments).T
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


def _inside(interval: Any, value: float) -> float:
    low, high = interval.low, interval.high
    if low < value < high:
        return value
    limit, inwards = (low, 1) if value <= low else (high, -1)
    return limit + inwards * 0.1 * ((high - low) if math.isfinite(high - low) else abs(limit) or abs(value) or 1.0)
