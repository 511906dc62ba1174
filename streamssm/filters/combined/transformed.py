"""The filter of a transformed model."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, FrequencyLike, Json, Late
from streamssm.filters.base import Filter
from streamssm.filters.combined.forecasts import TransformedForecast
from streamssm.filters.default import default_filter
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.handle import Handle
from streamssm.filters.output import ForecastReader, RunOutput
from streamssm.models.base import BaseModel
from streamssm.models.methods import concrete_as
from streamssm.models.systems.base import Kind
from streamssm.models.systems.combined import BoxCox, TransformedSystem


class TransformedFilter(Filter[object], tag="TransformedFilter"):
    """Streams a `Transformed` model through the inner model's default filter.

    `update` and `forecast` are on the data's scale. `mean` and `cov` are those of the inner model's states.

    Parameters
    ----------
    model : Transformed
        Every parameter needs a value.
    history, freq, snap, late
        As for every `Filter`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> f = ssm.TransformedFilter(ssm.Transformed(ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0)), "log"))
    >>> _ = f.update(100.0)
    >>> f.mean.round(4)
    array([4.6052])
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
        system = concrete_as(self._bound, TransformedSystem, "TransformedFilter")
        self._transform, self._inner = system.transform, Handle(default_filter(system.members[0]))

    def _start(self, step: Step) -> object:
        return self._inner.start(step)

    def _advance(self, state: object, y: Array, step: Step) -> tuple[object, float]:
        z, log_jacobian = _one_value(self._transform, y.item())
        state, logp = self._inner.advance(state, np.array([z]), step)
        return state, logp + log_jacobian

    def _take(self, y: Array, step: Step) -> float:
        z, log_jacobian = _one_value(self._transform, y.item())
        logp = self._inner.holding(self._state).accept(np.array([z]), step)
        self._state = self._inner.state
        if self._inner.shortcut is not None and self._inner.system.kind is Kind.GAUSSIAN:
            self._shortcut, inner = self._through(self._inner.shortcut), self._inner.outlook
            power, scale = self._transform
            self._outlook = partial(_lognormal, inner, scale) if inner and not power else None
        return logp + log_jacobian

    def _through(self, shortcut: Callable[[float], float]) -> Callable[[float], float]:
        transform = self._transform

        def take(y: float) -> float:
            if y <= 0:
                return math.nan
            z, log_jacobian = _one_value(transform, float(y))
            return shortcut(z) + log_jacobian

        return take

    def _take_rows(self, y: Array, rows: Rows, out: RunOutput) -> Iterator[int]:
        def keep(start: int, forecast: Forecast) -> None:
            out.keep_forecast(start, TransformedForecast(forecast, self._transform))

        n, size = out.mean.shape
        own = ForecastReader(n, size, 1, keep) if out.level else RunOutput(n, size, 1)
        own.mean, own.var, out.details = out.mean, out.var, own.details
        log_jacobians, start = self._transform.log_jacobian(y[:, 0]), 0
        for done in self._inner.holding(self._state).take_many(self._transform.forward(y), rows, own):
            out.logp[start:done] = own.logp[start:done] + log_jacobians[start:done]
            self._state, start = self._inner.state, done
            yield done

    def _moments(self, state: object) -> tuple[Array, Array]:
        return self._inner.moments(state)

    def _forecast(self, state: object, rows: Rows) -> Forecast:
        return TransformedForecast(self._inner.forecast(state, rows), self._transform)

    def _export(self, state: object) -> Json:
        return self._inner.export(state)

    def _restore(self, saved: Json) -> object:
        return self._inner.restore(saved)


def _lognormal(outlook: Callable[[], tuple[float, float]], scale: float) -> tuple[float, float]:
    """The mean and variance of the next value, from those of its logarithm."""
    centre, spread = outlook()
    if not abs(centre) + spread < 300:
        return math.nan, math.inf
    mean = scale * math.exp(centre + spread / 2)
    return mean, mean * mean * math.expm1(spread)


def _one_value(transform: BoxCox, y: float) -> tuple[float, float]:
    """`forward` and `log_jacobian` of one value that the transform takes, without the cost of arrays."""
    power, scale = transform
    if y != y:
        return y, 0.0
    if not y / scale > 0:
        return (y / scale - 1) / power if power else -math.inf, -math.log(scale)
    log = math.log(y / scale)
    z = ((y / scale) ** power - 1) / power if power > 0 and power * log < 700 else math.inf if power else log
    return z, (power - 1) * log - math.log(scale)
