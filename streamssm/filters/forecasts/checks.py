"""A warning for forecasts whose mean has exploded."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from streamssm.core.errors import ForecastWarning
from streamssm.core.types import Array
from streamssm.filters.forecasts.base import Forecast
from streamssm.models.families import Gamma, NegativeBinomial, Poisson
from streamssm.models.systems.base import System

_QUANTILE = 0.99
_FAR = 20  # times the largest value seen


def can_explode(system: System) -> bool:
    """Whether y's mean is the exponential of the signal, so that a wide signal sends it far above the median."""
    return isinstance(getattr(system.template, "obs", None), Poisson | NegativeBinomial | Gamma)


def suspect_means(mean: Array, var: Array, largest: float | Array, discrete: bool) -> tuple[Array, Array]:
    """Which means lie far outside the data, and which are spread widely enough to lie beyond their 99% quantile.

    A mean below one count is that of rare events, and is always in order.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        counted = np.isfinite(mean) & (mean >= discrete) & np.isfinite(var) | np.isposinf(mean)
        return counted & (mean > _FAR * np.maximum(largest, discrete)), counted & ~(var < np.square(mean))


def check_mean(
    forecast: Forecast, system: System, largest: float | Array = math.inf, keys: Sequence[object] = ()
) -> Forecast:
    """Warns if a mean lies beyond its own 99% quantile, or far above the `largest` value seen. Returns the forecast.

    A bank's forecast has `keys`, and a largest value for each.
    """
    if not can_explode(system):
        return forecast
    mean, discrete = forecast.mean, getattr(system.template, "obs").discrete  # noqa: B009
    seen = np.broadcast_to(np.where(largest, largest, math.inf), mean.T.shape).T
    far, beyond = suspect_means(mean, forecast.var, seen, discrete)
    if beyond.any():
        beyond &= forecast.cdf(np.where(beyond, mean, 0.0)) > _QUANTILE
    if (far | beyond).any():
        at = tuple(np.argwhere(far | beyond)[0])
        where = "beyond its own 99% quantile" if beyond[at] else f"far above the largest value seen, {seen[at]:.4g}"
        step = f"{at[1] + 1} of the key {keys[at[0]]!r:.60}" if keys else at[0] + 1
        warnings.warn(
            f"the forecast's mean at step {step} is {mean[at]:.4g}, which lies {where}; its median is "
            f"{forecast.quantile(0.5)[at]:.4g}. The mean is the exponential of a signal that spreads without end. "
            "Use the median and the interval, or a model that suits: a stationary signal such as AR(1, mean=None), "
            "or for sparse counts NegativeBinomial() around a fixed level, Level(var=0)",
            ForecastWarning,
            stacklevel=3,
        )
    return forecast
