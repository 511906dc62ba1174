"""The models that `auto` averages, each built from a decomposition of the series on one scale."""

from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.models.components.arima import ARIMA
from streamssm.models.components.base import Component
from streamssm.models.components.holidays import Holidays
from streamssm.models.components.seasonal import Seasonal
from streamssm.models.components.trends import Level, Trend
from streamssm.models.families import Gaussian
from streamssm.models.model import Model
from streamssm.offline.automatic.decomposition import Decomposition
from streamssm.offline.automatic.estimation import Variances, arma_coefficients, structural_variances

DAMPING = 0.9  # the middle of the range that serves in practice (Gardner and McKenzie 1985)
WIDE = 1e4  # a prior's variance over that of the data, where it should say nothing
X = {"season": 1.0}


class Built(NamedTuple):
    model: Model
    converged: bool = True


class Block(NamedTuple):
    """A component, with the mean and the variances (or covariance) of its start."""

    component: Component
    mean: Array
    var: Array


def _model(blocks: list[Block], noise: float) -> Model:
    mean = np.concatenate([block.mean for block in blocks])
    var = np.concatenate([np.diag(block.var) if block.var.ndim == 2 else block.var for block in blocks])
    if (first := blocks[0].var).ndim == 2:
        var = np.diag(var)
        var[: len(first), : len(first)] = first
    return Model(reduce(add, (block.component for block in blocks)), Gaussian(noise), initial=(mean, var))


def _spread(parts: Decomposition) -> float:
    """The variance of the series, or of a constant one a small share of its square."""
    return max(float(parts.core.var()), 1e-12 * float(np.mean(parts.core**2))) or 1e-12


def _wave_prior(coef: Array) -> Array:
    """Prior variances that shrink a season (Miller and Williams 2003): half each harmonic's power, half the mean."""
    own = np.repeat(np.add.reduceat(coef**2, np.arange(0, len(coef), 2)) / 2, 2)[: len(coef)]
    return (own * X.get("own", 0.5) + own.mean() * (1 - X.get("own", 0.5))) * X["season"]


def _effects(parts: Decomposition) -> tuple[list[Block], float]:
    """Their blocks, and the prior variance of the level that they are measured from."""
    blocks, spread = [], _spread(parts)
    level_var = WIDE * spread
    for (component, design), coef in zip(parts.effects, parts.coefs, strict=True):
        design = design[parts.seen]
        if isinstance(component, Seasonal):
            var = _wave_prior(coef)
        elif isinstance(component, Holidays):  # one that is yet to be seen is likely to be of the others' size
            met = design.any(axis=0)
            var = (coef**2 + (np.mean(coef[met] ** 2) if met.any() else spread)) / 2 + parts.step_var / 4
        else:
            varies, sizes = np.ptp(design, axis=0) > 0, np.maximum(abs(design).max(axis=0), 1.0)
            var = np.where(
                varies, 100 * (coef**2 + spread / np.where(varies, design.var(axis=0), 1)), spread / sizes**2
            )
            level_var += float(var @ design.mean(axis=0) ** 2) * 100
        blocks.append(Block(component, np.zeros(len(var)), var))
    return blocks, level_var


def _structural(parts: Decomposition, found: Variances, slope: tuple[float, float] | None, damping: float) -> Built:
    """`slope` is the mean and variance of the first slope, or None for a level alone."""
    effects, level_var = _effects(parts)
    if slope is None:
        blocks = [Block(Level(found.level), parts.rest[:1], np.array([level_var]))]
    else:
        trend = Trend(found.level, found.slope, damping)
        blocks = [Block(trend, np.array([parts.rest[0], slope[0]]), np.array([level_var, slope[1]]))]
    if parts.period > 1:
        season = Seasonal(parts.period, found.season, "trig")
        blocks.append(Block(season, np.zeros(parts.period - 1), _wave_prior(parts.season)))
    return Built(_model(blocks + effects, found.noise), found.converged)


def level(parts: Decomposition) -> Built:
    """Exponential smoothing. Where the series is too short or too regular to tell the variances, they are guessed."""
    if (found := structural_variances(parts.core, parts.period, None, False)) is None:
        # One or two values say nothing of their spread, so it is taken to be of their own size.
        size = float(np.mean(parts.core**2)) or 1.0
        var = max(float(np.mean(np.diff(parts.rest) ** 2)) if len(parts.rest) > 1 else 0.0, 1e-12 * size)
        var = max(var, size / 16) if len(parts.rest) < 3 else var
        effects, level_var = _effects(parts)
        found = Variances(var / 4, var / 2, 0.0, 0.0)
        if len(parts.rest) < 3:
            first = Block(Level(found.level), parts.rest[:1], np.array([max(level_var, WIDE * var)]))
            return Built(_model([first, *effects], found.noise))
    return _structural(parts, found, None, 1.0)


def exact(parts: Decomposition) -> Built:
    """For a series that a line, the season and the effects fit without error."""
    var = 1e-12 * _spread(parts)
    return _structural(parts, Variances(var, var, 0.0, 0.0), (parts.slope, var), 1.0)


def theta(parts: Decomposition) -> Built | None:
    """The theta method: a level whose drift is half the slope of a fitted line (Hyndman and Billah 2003)."""
    found = structural_variances(parts.core, parts.period, None, False)
    return found and _structural(parts, found, (parts.slope / 2, 0.0), 1.0)


def drift(parts: Decomposition) -> Built | None:
    """A level with a constant drift, whose prior is as wide as its estimate is large."""
    found = structural_variances(parts.core, parts.period, None, True)
    return found and _structural(parts, found, (0.0, parts.slope**2 + found.level / len(parts.core)), 1.0)


def damped(parts: Decomposition, damping: float = DAMPING) -> Built | None:
    """A trend whose slope dies away (Gardner and McKenzie 1985)."""
    found = structural_variances(parts.core, parts.period, damping, False)
    return found and _structural(parts, found, (0.0, parts.slope**2 + found.slope / (1 - damping**2)), damping)


def arima(parts: Decomposition, p: int, d: int, q: int, drifts: bool = False, lag: int = 0) -> Built | None:
    """ARIMA(p, d, q), and with a season (0, 1, 1) at its lag (Box and Jenkins 1970)."""
    period, w = lag or parts.period, parts.core
    if period == 1:
        d = 1
    else:
        w = w[period:] - w[:-period]
    w, lags = np.diff(w, d), d + period * (period > 1)
    drifts = drifts and lags in (1, period) and len(w) > 0
    if (
        len(w) < period
        or (found := arma_coefficients(w - w.mean() * drifts, [p, 0, q, int(period > 1)], period)) is None
    ):
        return None
    seasonal = (0, 1, 1, period) if period > 1 else None
    component = ARIMA((p, d, q), seasonal, **found, drift=w.mean() / lags if drifts else False)
    alone = Model(component, Gaussian(0.0))
    if not parts.effects:
        return Built(alone)
    (mean, cov), (effects, level_var) = alone.start(), _effects(parts)
    mean[:lags], cov[:lags, :lags] = parts.rest[0], WIDE * _spread(parts) * np.eye(lags) + level_var
    return Built(_model([Block(component, mean, cov), *effects], 0.0))


BUILDERS: dict[str, Callable[[Decomposition], Built | None]] = {
    "level": level,
    "theta": theta,
    "drift": drift,
    "damped trend": damped,
    "ARIMA(0,1,1)": partial(arima, p=0, d=1, q=1),
    "ARIMA(1,0,1)": partial(arima, p=1, d=0, q=1, drifts=True),
}
