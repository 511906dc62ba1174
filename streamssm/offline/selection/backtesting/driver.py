"""`backtest`."""

from collections.abc import Callable, Sequence, Sized
from typing import Unpack, cast

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.labels import column_names, pandas_index, series_names
from streamssm.core.times import Times, is_date_index, read_times
from streamssm.core.types import Inputs, Observations, Seed, Time, TimesLike
from streamssm.core.values import whole_number
from streamssm.filters.banks.clocks import shown
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import tails
from streamssm.filters.handle import Handle
from streamssm.filters.series import listed
from streamssm.monitoring.monitor import Monitor
from streamssm.monitoring.options import Options
from streamssm.offline.selection.backtesting import forecasts
from streamssm.offline.selection.backtesting.result import Backtest, Settings, Window

Windows = Sequence[tuple[Time, Time]] | Times


def backtest(
    filter: Filter | None,
    y: Observations,
    *,
    inputs: Inputs = None,
    time: TimesLike | None = None,
    horizon: int = 1,
    level: float = 0.95,
    train: int = 0,
    windows: Windows | None = None,
    false_alarm_every: float | str = 5_000,
    seed: Seed = 0,
    progress: Callable[[int, int], object] | None = None,
    **options: Unpack[Options],
) -> Backtest:
    """Replays a series through a copy of a filter, and scores its forecasts and a monitor's alarms.

    The CRPS (Gneiting and Raftery 2007) is exact for a normal forecast, and otherwise comes from draws.

    Parameters
    ----------
    filter : Filter or None
        None tries the monitor that tunes itself. Its forecast is the expected value plus any of its last 500 errors.
    y, inputs, time
        As for `Filter.run`.
    horizon : int, default 1
        How many rows ahead each forecast looks.
    level : float, default 0.95
        The probability of the intervals.
    train : int, default 0
        The number of first rows that are taken but not scored.
    windows : list of (start, end), optional
        The times of true incidents, ends included.
    false_alarm_every : float or duration, default 5000
        The monitor's budget.
    seed : int or Generator, default 0
        Fixes the draws for the CRPS.
    progress : callable, optional
        It is called with the number of rows done and the number of all rows.
    **options
        Further arguments of `Monitor`.

    Returns
    -------
    Backtest

    Examples
    --------
    >>> import streamssm as ssm
    >>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=1469.1), ssm.Gaussian(var=15099)))
    >>> scores = backtest(f, ssm.datasets.nile().y).scores
    >>> scores["scored"], round(scores["rmse"]), round(scores["coverage"], 2)
    (99, 144, 0.96)
    """
    if filter is not None and not isinstance(filter, Filter):
        raise ModelError(f"backtest takes a filter first, such as KalmanFilter(model), or None; not {filter!r:.200}")
    tails(level)
    horizon, train = whole_number(horizon, "horizon", 1, ValueError), whole_number(train, "train", 0, ValueError)
    if filter is None and horizon > 1:
        raise ModelError("the monitor that tunes itself forecasts only one row ahead; a longer horizon needs a model")
    y, time = listed(y), listed(time)
    if train >= (n := len(cast(Sized, y))):
        raise DataError(f"all {n:,} rows are among the first {train:,}, which are not scored")
    monitor = Monitor(filter and filter.copy(), false_alarm_every, **options)

    def tick(done: int) -> None:
        if progress is not None:
            progress(done, n)

    if filter is None:
        reports = monitor.run(y, inputs, time)
        names, labels = series_names(column_names(y)), pandas_index(y) if time is None else None
        time = pandas_index(y) if time is None and is_date_index(pandas_index(y)) else time
        times = Times(np.arange(n)) if time is None else read_times(time)
        values = reports.y.reshape(n, -1)
        each = [
            forecasts.of_errors(*pair, level, tick) for pair in zip(reports.bands.expected.T, values.T, strict=True)
        ]
        replayed = forecasts.Replayed(*np.concatenate(each, axis=2))
    else:
        series, error = Handle(filter).read_until_bad(y, inputs, time)
        if error is not None:
            raise error
        values, times = series.observations, read_times(series.time)
        names, labels = series.rows.timeline.names.columns, series.labels
        replayed = forecasts.of_filter(filter.copy(), series, horizon, level, seed, tick)
        reports = monitor.run(y, inputs, time)
    labelled = None if windows is None else _labelled(windows, times, train)
    return Backtest(shown(times), values, replayed, reports, labelled, Settings(level, horizon, train, names, labels))


def _labelled(windows: Windows, times: Times, train: int) -> list[Window]:
    """Each window that holds a scored row, with those rows."""
    if not isinstance(windows, Times):
        if any(isinstance(pair, str) or np.array(pair, object).shape != (2,) for pair in windows):
            raise DataError("windows must be pairs of times, (start, end)")
        windows = read_times([end for pair in windows for end in pair])
    if len(windows.values) and _kind(windows) != _kind(times):
        raise DataError(f"the windows are in {_kind(windows)}, but the series' times are {_kind(times)}")
    spans, found = shown(windows._replace(zone=times.zone)).reshape(-1, 2), []
    for (start, end), span in zip(windows.values.reshape(-1, 2), spans, strict=True):
        if end < start:
            raise DataError(f"the window from {span[0]} to {span[1]} ends before it starts")
        rows = train + np.flatnonzero((start <= times.values[train:]) & (times.values[train:] <= end))
        if len(rows):
            found.append((tuple(span), rows))
    return found


def _kind(times: Times) -> str:
    return "numbers" if not times.dated else f"dates {'without' if times.zone is None else 'with'} a time zone"
