"""The forecast that each row would have met, and its continuous ranked probability score."""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamssm.core.errors import DataError
from streamssm.core.rows import Rows
from streamssm.core.series import Series
from streamssm.core.types import Array, Seed
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import Forecast, GaussianForecast, tails
from streamssm.filters.gaussian.kalman import KalmanFilter
from streamssm.filters.handle import Handle
from streamssm.models.systems.base import System

DRAWS = 400  # of a forecast that is not normal, for its CRPS
RECENT, FEWEST = 500, 20  # errors that make up the forecast of a monitor without a filter
_BLOCK = 2_000


class Replayed(NamedTuple):
    """Each is (n, obs_dim), with NaN where there was no proper forecast."""

    forecast: Array
    lower: Array
    upper: Array
    crps: Array


def normal_crps(mean: Array, sd: Array, y: Array) -> Array:
    """Gneiting and Raftery (2007), equation 21, as a loss."""
    from scipy.special import erf

    with np.errstate(all="ignore"):
        z = (y - mean) / sd
        score = sd * (z * erf(z / np.sqrt(2)) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi))
        return np.where(sd == 0, abs(y - mean), score)


def sample_crps(ordered: Array, y: Array) -> Array:
    """E|X - y| - E|X - X'| / 2, without bias, from draws in order along the last axis."""
    n, errors = ordered.shape[-1], ordered - y[..., None]
    return abs(errors).mean(axis=-1) - errors @ (2 * np.arange(n) - n + 1.0) / (n * (n - 1))


def of_filter(
    f: Filter, series: Series, horizon: int, level: float, seed: Seed, tick: Callable[[int], None]
) -> Replayed:
    """The filter takes the rows. Each is forecast from those that end `horizon` rows before it."""
    y, rows = series.observations, series.rows
    out, rng = np.full((4, *y.shape), np.nan), np.random.default_rng(seed)
    handle, high = Handle(f), tails(level)[1]
    if horizon == 1 and type(f) is KalmanFilter:
        run = f.run(series, interval=level)
        out[:3] = np.reshape([run.forecast, run.lower, run.upper], (3, *y.shape))
        with np.errstate(invalid="ignore"):
            out[3] = normal_crps(out[0], (out[2] - out[1]) / (2 * NormalDist().inv_cdf(high)), y)
    else:
        for i, step in enumerate(rows):
            try:
                if (at := i + horizon - 1) < len(y) and not np.isnan(y[at]).all():
                    law = handle.forecast(handle.state_at(step), _looking_ahead(handle.system, series, i, at))
                    out[:3, at] = np.reshape([part[-1] for part in (law.mean, *law.interval(level))], (3, -1))
                    out[3, at] = _crps(law, y[at], rng) if np.isfinite(out[1:3, at]).all() else np.nan
                handle.accept(y[i].copy(), step)
            except DataError as error:
                raise error.at(i) from None
            tick(i + 1)
    out[:, ~np.isfinite(out[1:3]).all(axis=0)] = np.nan
    return Replayed(*out)


def _looking_ahead(system: System, series: Series, first: int, last: int) -> Rows:
    """The rows to forecast. One on the way whose y is missing may lack inputs, which then affect only itself."""
    rows = series.rows.part(first, last + 1)
    for name, spec in system.inputs.items():
        if not spec.moves and last > first:
            rows.inputs[name] = np.where(np.isnan(rows.inputs[name]), rows.inputs[name][..., -1:], rows.inputs[name])
    return rows


def _crps(law: Forecast, y: Array, rng: np.random.Generator) -> Array:
    if isinstance(law, GaussianForecast):
        return normal_crps(law.mean[-1], np.sqrt(law.var[-1]), y)
    return sample_crps(np.sort(law.sample(DRAWS, rng)[:, -1].reshape(DRAWS, -1).T), y)


def of_errors(expected: Array, y: Array, level: float, tick: Callable[[int], None]) -> Replayed:
    """Each forecast is the expected value plus any one of the latest errors before it."""
    out, rows = np.full((4, len(y)), np.nan), np.flatnonzero(np.isfinite(y - expected))
    errors, start = (y - expected)[rows], FEWEST
    while start < len(rows):
        size = min(start, RECENT)
        stop = min(start + (_BLOCK if size == RECENT else 1), len(rows))
        ordered, own = np.sort(sliding_window_view(errors[start - size : stop - 1], size)), rows[start:stop]
        # The next error falls below the k-th of n with probability k / (n + 1).
        ranks = np.clip(np.array(tails(level)) * (size + 1) - 1, 0, size - 1)
        below, above = ordered[:, np.floor(ranks).astype(int)], ordered[:, np.ceil(ranks).astype(int)]
        out[0, own] = expected[own]
        out[1:3, own] = expected[own] + (below + (above - below) * (ranks % 1)).T
        out[3, own] = sample_crps(ordered, errors[start:stop])
        start = stop
        tick(int(own[-1]) + 1)
    return Replayed(*out[..., None])
