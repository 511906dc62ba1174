"""The forecast that each row would have met, and its continuous ranked probability score."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamssm.core.errors import DataError
from streamssm.core.rows import Rows
from streamssm.core.series import Series
from streamssm.core.types import Array, Seed
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import Forecast, GaussianForecast, tails
from streamssm.filters.gaussian.kalman import REFUSED, KalmanFilter
from streamssm.filters.gaussian.laplace.filter import LaplaceFilter
from streamssm.filters.gaussian.laplace.mixture import MixtureForecast
from streamssm.filters.handle import Handle
from streamssm.filters.output import ForecastReader
from streamssm.kernels.kalman.lookahead import look_ahead
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.models.families.compiled import compiled_density
from streamssm.models.systems.base import System
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.tables import chunks, system_tables

Tick = Callable[[int], None]  # is told how many rows are done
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


def of_filter(f: Filter, series: Series, horizon: int, level: float, seed: Seed, tick: Tick) -> Replayed:
    """The filter takes the rows. Each is forecast from those that end `horizon` rows before it."""
    y, handle = series.observations, Handle(f)
    out, rng = np.full((4, *y.shape), np.nan), np.random.default_rng(seed)

    def score(start: int, law: Forecast) -> None:
        own = out[:, start : start + len(law.rows)]
        seen = y[start : start + len(law.rows)]
        with np.errstate(invalid="ignore"):
            own[:3] = np.reshape([law.mean, *law.interval(level)], own[:3].shape)
        if isinstance(law, MixtureForecast):
            for part, draws in law.marginal_draws(DRAWS, rng):
                own[3, part] = sample_crps(np.sort(draws), seen[part])
        else:
            own[3] = normal_crps(own[0], np.sqrt(law.var).reshape(seen.shape), seen)

    if horizon == 1 and _forecasts_in_blocks(f):
        done, reader = 0, ForecastReader(len(y), handle.system.state_dim, y.shape[1], score)
        try:
            for done in handle.take_rows(y, series.rows, reader):
                tick(done)
        except DataError as error:
            raise error.at(done) from None
    elif type(f) is KalmanFilter:
        for start, law in _kalman_ahead(handle, series, horizon):
            score(start, law)
            tick(start + len(law.rows))
    else:
        _row_by_row(handle, series, horizon, level, rng, out, tick)
    out[:, ~np.isfinite(out[1:3]).all(axis=0)] = np.nan
    return Replayed(*out)


def _forecasts_in_blocks(f: Filter) -> bool:
    """Whether its one-step forecasts come many at a time, and each entry of them can be drawn on its own."""
    if type(f) is LaplaceFilter:
        return compiled_density(cast(LinearSystem, Handle(f).system).obs) is not None
    return type(f) is KalmanFilter


def _kalman_ahead(handle: Handle[Workspace], series: Series, horizon: int) -> Iterator[tuple[int, Forecast]]:
    """Blocks of forecasts, each with the number of its first row."""
    system, y, rows = cast(LinearSystem, handle.system.concrete()), series.observations, series.rows
    work = handle.state_at(rows.step(0)).copy()
    for start, stop in chunks(system, max(len(y) - horizon + 1, 0)):
        own, (mean, var) = y[start : stop + horizon - 1], np.empty((2, stop - start, y.shape[1]))
        tables = tuple(system_tables(system, system.values(), rows.part(start, start + len(own))))
        done = look_ahead(work.buffer, work.copy().buffer, tables, own, np.full(own.shape, np.nan), horizon, mean, var)
        if start + done < stop:
            raise DataError(REFUSED, start + done)
        first = start + horizon - 1
        yield first, GaussianForecast(mean, var, rows.part(first, first + len(mean)), None)


def _row_by_row(
    handle: Handle, series: Series, horizon: int, level: float, rng: np.random.Generator, out: Array, tick: Tick
) -> None:
    y = series.observations
    for i, step in enumerate(series.rows):
        try:
            if (at := i + horizon - 1) < len(y) and not np.isnan(y[at]).all():
                law = handle.forecast(handle.state_at(step), _looking_ahead(handle.system, series, i, at))
                out[:3, at] = np.reshape([part[-1] for part in (law.mean, *law.interval(level))], (3, -1))
                out[3, at] = _crps(law, y[at], rng) if np.isfinite(out[1:3, at]).all() else np.nan
            handle.accept(y[i].copy(), step)
        except DataError as error:
            raise error.at(i) from None
        tick(i + 1)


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


def of_errors(expected: Array, y: Array, level: float, tick: Tick) -> Replayed:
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
