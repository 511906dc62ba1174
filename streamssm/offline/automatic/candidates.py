"""The models that `auto` averages, each built from a decomposition of the series on one scale."""

import math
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


class Built(NamedTuple):
    """`spread` is roughly the standard deviation of a forecast `usual_horizon` steps ahead."""

    model: Model
    spread: float
    converged: bool = True


class Block(NamedTuple):
    """A component, with the mean and the variances (or covariance) of its start."""

    component: Component
    mean: Array
    var: Array


def usual_horizon(period: int) -> int:
    """A cycle and a half, and at least 6 steps."""
    return max(6, 3 * period // 2)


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
    return (own + own.mean()) / 2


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
    steps = usual_horizon(parts.period)
    reach = np.cumsum(damping ** np.arange(steps))  # what a change of the slope has added to the level
    var = found.noise + steps * found.level + found.slope * (reach @ reach)
    return Built(_model(blocks + effects, found.noise), math.sqrt(var), found.converged)


def _variances(parts: Decomposition, damping: float | None = None, drifts: bool = False) -> Variances | None:
    found = structural_variances(parts.core, parts.period, damping, drifts)
    return found and found.per_step(parts.stride)


def level(parts: Decomposition) -> Built | None:
    """Exponential smoothing."""
    found = _variances(parts)
    return found and _structural(parts, found, None, 1.0)


def guessed(parts: Decomposition, counts: bool) -> Built:
    """A level for a series too short or too regular to tell its variances.

    One or two values are taken to vary by a quarter of their size, and `counts` at least as much as Poisson counts.
    """
    size = float(np.mean(parts.core**2)) or 1.0
    var = float(np.mean(np.diff(parts.rest) ** 2)) if len(parts.rest) > 1 else 0.0
    var = max(var, max(size / 16, counts * math.sqrt(size)) if len(parts.rest) < 3 else 1e-12 * size)
    effects, level_var = _effects(parts)
    first = Block(Level(var / 2), parts.rest[:1], np.array([max(level_var, WIDE * var)]))
    return Built(_model([first, *effects], var / 4), math.sqrt(var))


def exact(parts: Decomposition) -> Built:
    """For a series that a line, the season and the effects fit without error, which in a few values may be chance."""
    var = max(1e-12 * _spread(parts), parts.slope**2 / 4 * (parts.n_free < 4))
    return _structural(parts, Variances(var, var, 0.0, 0.0), (parts.slope, 0.0), 1.0)


def theta(parts: Decomposition, logs: bool = False) -> Built | None:
    """The theta method: a level whose drift is half the slope of a fitted line (Hyndman and Billah 2003).

    On `logs`, each step of a random walk raises the mean of its exponential. The drift is lowered to undo that.
    """
    found = _variances(parts)
    return found and _structural(parts, found, (parts.slope / 2 - logs * found.level / 2, 0.0), 1.0)


def drift(parts: Decomposition) -> Built | None:
    """A level with a constant drift, whose prior is as wide as its estimate is large."""
    found, steps = _variances(parts, drifts=True), len(parts.core) * parts.stride
    return found and _structural(parts, found, (0.0, parts.slope**2 + found.level / steps), 1.0)


def damped(parts: Decomposition) -> Built | None:
    """A trend whose slope dies away (Gardner and McKenzie 1985)."""
    found, damping = _variances(parts, DAMPING), DAMPING ** (1 / parts.stride)
    return found and _structural(parts, found, (0.0, parts.slope**2 + found.slope / (1 - damping**2)), damping)


def arima(parts: Decomposition, p: int, d: int, drifts: bool = False) -> Built | None:
    """ARIMA(p, d, 1)(0, 1, 1) at the period (Box and Jenkins 1970), or without a season ARIMA(p, 1, 1)."""
    period, is_seasonal = parts.period, parts.period > 1
    d = d if is_seasonal else 1
    w, lags = np.diff(parts.core[period:] - parts.core[:-period], d * is_seasonal), d + period * is_seasonal
    if len(w) < period or not (found := arma_coefficients(w - w.mean() * drifts, [p, 0, 1, int(is_seasonal)], period)):
        return None
    seasonal = (0, 1, 1, period) if is_seasonal else None
    coefs = found.get("ar"), found["ma"], None, found.get("seasonal_ma")
    component = ARIMA((p, d, 1), seasonal, *coefs, found["var"], drift=drifts and w.mean() / lags / parts.stride)
    model = Model(component, Gaussian(0.0))
    response = [1.0, found["ma"].item()] + [0.0] * (usual_horizon(period) - 2)  # to one shock, at each step ahead
    for t in range(1, len(response)):
        response[t] += sum(coef * response[t - k] for k, coef in enumerate(found.get("ar", ()), 1) if k <= t)
    spread = math.sqrt(found["var"]) * float(np.linalg.norm(np.cumsum(response) if d else response))
    if parts.effects or (np.diff(parts.index) != 1).any():  # after gaps, a diffuse start may never be resolved
        (mean, cov), (effects, level_var) = model.start(), _effects(parts)
        mean[:lags], cov[:lags, :lags] = parts.rest[0], WIDE * _spread(parts) * np.eye(lags) + level_var
        model = _model([Block(component, mean, cov), *effects], 0.0)
    return Built(model, spread)


Builder = Callable[[Decomposition], Built | None]


def builders(
    parts: Decomposition, logs: bool, falls_to_zero: bool, is_long: bool, noiseless: bool
) -> dict[str, Builder]:
    """The models to try, by name.

    A straight line cannot describe a series that `falls_to_zero`. A long series can afford more models, since its
    errors tell them apart. ARIMA models have no noise of measurement, and are tried only if `noiseless` ones may be.
    They do not suit a patchy series either. Their coefficients are of consecutive steps, and they know nothing of a
    point of the season that has had no value, so that on the log its forecast would have no bound.
    """
    found: dict[str, Builder] = {"theta": partial(theta, logs=logs), "damped trend": damped}
    if not falls_to_zero:
        found["drift"] = drift
    if not noiseless or parts.is_patchy:
        return found
    orders = [] if falls_to_zero else [(1, 0, True)]
    if is_long:
        orders += [(0, 1, False), (2, 0, False)]
    for p, d, drifts in orders:
        name = f"ARIMA({p},{d},1)(0,1,1)" if parts.period > 1 else f"ARIMA({p},1,1)"
        found[name + " with drift" * drifts] = partial(arima, p=p, d=d, drifts=drifts)
    return found
