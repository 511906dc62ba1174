"""The filter of intermittent demand."""

import math
from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np

from streamssm._jit.as_written import kernel, long_kernel
from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, FrequencyLike, Late
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.output import RunOutput
from streamssm.models.base import BaseModel
from streamssm.models.intermittent import IntermittentSystem
from streamssm.models.methods import concrete_as

_LEAST_RATE = 1e-3  # so that demand stays possible after any run of zeros
_LEAST_WEIGHT = 1e-3  # of the past, so that the forecast stays proper after any gap
_LARGEST = 2.0**53

Params = tuple[float, float, float]  # the discount, the dispersion and the damping


@kernel
def _step(state: Array, params: Params, dt: float, y: float) -> float:
    """Takes y into state = (rate, weight), and returns log p(y | the past); or NaN, changing nothing, if y is no count.

    weight *= discount^dt and rate *= damping^dt; y is negative binomial with the mean `rate` and the variance
    rate (1 + dispersion) (1 + 1 / weight); then weight += 1 and rate += (y - rate) / weight.
    """
    if y < 0 or y > _LARGEST or y > np.floor(y):
        return math.nan
    discount, dispersion, damping = params
    state[0] *= damping**dt
    weight, logp = max(state[1] * discount**dt, _LEAST_WEIGHT) if state[1] else 0.0, 0.0
    if not math.isnan(y):
        if weight:
            excess = dispersion + (1 + dispersion) / weight
            size = max(state[0], _LEAST_RATE) / excess
            logp = math.lgamma(y + size) - math.lgamma(size) - math.lgamma(y + 1)
            logp += y * math.log(excess) - (size + y) * math.log1p(excess)
        weight += 1
        state[0] += (y - state[0]) / weight
    state[1] = weight
    return logp


@long_kernel
def take_demand(state: Array, params: Params, dt: Array, y: Array, out: Array) -> float:
    """`_step` for each row. Fills out (n, 3) with log p, the rate and the weight, and returns the sum of log p."""
    total = 0.0
    for t in range(y.size):
        out[t, 0] = _step(state, params, dt[t], y[t])
        out[t, 1], out[t, 2] = state[0], state[1]
        total += out[t, 0]
    return total


class IntermittentFilter(Filter[dict[str, Array]], tag="IntermittentFilter"):
    """Streams an `Intermittent` model. `mean` is the rate of demand.

    The forecast is exact one step ahead. Further on it is the negative binomial law with the exact mean and variance.

    Parameters
    ----------
    model : Intermittent
        Every parameter needs a value.
    history, freq, snap, late
        As for every `Filter`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> f = ssm.IntermittentFilter(ssm.Intermittent(discount=0.5, dispersion=0.0))
    >>> _ = f.run([0, 3])
    >>> f.mean
    array([2.])
    """

    def __init__(
        self,
        model: BaseModel,
        *,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
        late: Late = None,
    ) -> None:
        super().__init__(model, history=history, freq=freq, snap=snap, late=late)
        values = concrete_as(self._bound, IntermittentSystem, "IntermittentFilter").values()
        self._params = cast(Params, tuple(value.item() for value in values.values()))

    def _start(self, step: Step) -> dict[str, Array]:
        return {"demand": np.zeros(2)}

    def _advance(self, state: dict[str, Array], y: Array, step: Step) -> tuple[dict[str, Array], float]:
        demand = state["demand"].copy()
        return {"demand": demand}, _step(demand, self._params, step.dt, y.item())

    def _take(self, y: Array, step: Step) -> float:
        logp = super()._take(y, step)
        advance = partial(_step, self._current["demand"], self._params, 1.0)
        self._shortcut = lambda value: advance(float(value))
        return logp

    def _take_rows(self, y: Array, rows: Rows, out: RunOutput) -> Iterator[int]:
        demand, found = self._current["demand"].copy(), np.empty((len(y), 3))
        total = take_demand(demand, self._params, rows.dt, y[:, 0].copy(), found)
        if out.level or not len(y) or math.isnan(total):
            yield from super()._take_rows(y, rows, out)
            return
        self._state = {"demand": demand}
        n = len(y)
        out.logp[:n], out.mean[:n, 0], out.var[:n, 0] = found[:, 0], found[:, 1], self._rate_var(*found.T[1:])
        yield len(y)

    def _rate_var(self, rate: Array, weight: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.maximum(rate, _LEAST_RATE) * (1 + self._params[1]) / weight

    def _moments(self, state: dict[str, Array]) -> tuple[Array, Array]:
        rate, weight = state["demand"][:, None]
        return rate, self._rate_var(rate, weight)[None]

    def _forecast(self, state: dict[str, Array], rows: Rows) -> Forecast:
        rate, weight = state["demand"].tolist()
        weights = np.zeros(len(rows))
        for h, dt in enumerate(rows.dt.tolist() if weight else ()):
            weights[h] = max(weight * self._params[0] ** dt, _LEAST_WEIGHT)
            weight = weights[h] + 1
        return _DemandForecast(rate, weights, self._params, rows)


class _DemandForecast(Forecast):
    """`weights` are those of the past at each step, if every step before it is observed; all 0 before any data."""

    def __init__(self, rate: float, weights: Array, params: Params, rows: Rows) -> None:
        _, dispersion, damping = params
        self._rate, self._gains, self._decays = rate, 1 / (weights + 1), damping**rows.dt
        with np.errstate(divide="ignore"):
            self._excess = dispersion + (1 + dispersion) / weights
        mean = rate * self._decays.cumprod()
        var, of_rate = np.maximum(mean, _LEAST_RATE) * (1 + self._excess), 0.0
        for h in range(1, len(rows) if weights.all() else 0):
            of_rate = (of_rate + (var[h - 1] - of_rate) * self._gains[h - 1] ** 2) * self._decays[h] ** 2
            var[h] += of_rate
        super().__init__(mean[:, None], var[:, None], rows, discrete=True)

    def _cdf(self, y: Array) -> Array:
        from scipy.special import betainc

        if np.isinf(self._var).any():
            return np.where(y < 0, 0.0, np.where(y < np.inf, 0.5, 1.0))
        mean = np.maximum(self._mean, _LEAST_RATE)
        p = mean / self._var
        found = betainc(mean * p / (1 - p), np.floor(y.clip(0, _LARGEST)) + 1, p)
        return np.where(y < 0, 0.0, found)

    def _quantile(self, q: float) -> Array:
        if q in (0, 1) or np.isinf(self._var).any():
            return np.full(self._mean.shape, np.inf if q > 0.5 else 0.0)
        return super()._quantile(q)

    def _paths(self, n: int, rng: np.random.Generator) -> Array:
        if np.isinf(self._var).any():
            raise ModelError("the forecast is still diffuse, so it has no paths; take more data first")
        rate, paths = np.full(n, self._rate), np.empty((n, len(self._gains), 1))
        for h, (gain, excess) in enumerate(zip(self._gains, self._excess, strict=True)):
            rate *= self._decays[h]
            paths[:, h, 0] = rng.poisson(rng.gamma(np.maximum(rate, _LEAST_RATE) / excess, excess))
            rate += gain * (paths[:, h, 0] - rate)
        return paths
