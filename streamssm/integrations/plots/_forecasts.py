"""Forecast fans, and how past forecasts fared."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.floats import as_floats
from streamssm.core.labels import column_names, pandas_index, series_names
from streamssm.core.series import Series
from streamssm.core.times import is_date_index
from streamssm.core.types import Array, Observations
from streamssm.filters.forecasts.base import Forecast, tails
from streamssm.filters.series import by_name
from streamssm.integrations.plots import marks
from streamssm.integrations.plots.canvas import (
    Entries,
    Names,
    Style,
    Where,
    chosen_entries,
    entry_names,
    expect,
    finish,
    name_panel,
    panels,
    set_heights,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from streamssm.filters.output import RunResult
    from streamssm.offline.selection.backtesting.result import Backtest

_LEAST_PAST = 100


def forecast(
    result: Forecast,
    past: Observations | RunResult | None = None,
    *,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    last: int | None = None,
    series: Entries = None,
    names: Names = None,
    ax: Where = None,
) -> Figure:
    """A fan of central intervals about the median, after the last rows of the past.

    Parameters
    ----------
    result : Forecast
        One filter's forecast.
    past : history, RunResult, pandas object or array, optional
        The observations so far. Those without times are taken to end where the filter did.
    levels : list of float, default (0.5, 0.8, 0.95)
        The probabilities of the intervals.
    last : int, optional
        How many rows of the past to show; by default five horizons, and at least 100.
    series : str, int or list of them, optional
        The series to draw, by name or index; by default, all.
    names : str or list of str, optional
        A label for each series that is drawn; by default, the names that they came with.
    ax : figure or axes, optional
        An empty figure to fill, or an axes for each panel. By default pyplot makes a figure.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import streamssm as ssm
    >>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(1469.0), ssm.Gaussian(15099.0)))
    >>> past = f.run(ssm.datasets.nile().y)
    >>> len(ssm.plots.forecast(f.forecast(10), past).axes)
    1
    """
    expect(result, "rows", "forecast", "one filter's forecast; of a bank, take bank[key].forecast(...)")
    time, levels = result.time, sorted(np.atleast_1d(levels).tolist(), reverse=True)
    median = marks.by_entry(result.quantile(0.5))
    fans = [[marks.by_entry(result.quantile(q)) for q in tails(level)] for level in levels]
    before, y = _past(result, past, max(5 * len(time), _LEAST_PAST) if last is None else last)
    if len(y) != len(median):
        raise ValueError(f"the past has {len(y)} entries a row, but the forecast has {len(median)}")
    entries = chosen_entries(series, names, len(median), result.rows)
    all_axes = panels(ax, len(entries))
    drawn: dict[str, object] = {"drawstyle": "steps-mid" if result.discrete else "default", "markersize": 12}
    for axes, (j, name) in zip(all_axes, entries.items(), strict=True):
        if len(before):
            marks.observed(axes, before, y[j])
        known = np.isfinite(fans[0][1][j]) if fans else True
        marks.line(axes, time, np.where(known, median[j], np.nan), label="median", zorder=3, **drawn)
        for depth, (level, (lower, upper)) in enumerate(zip(levels, fans, strict=True), 1):
            style: dict[str, Style] = {
                "color": _tint(0.05 + 0.5 * depth / max(len(levels), 2)),
                "label": marks.percent(level),
            }
            if len(time) > 1:
                marks.band(axes, time, lower[j], upper[j], alpha=1, step="mid" if result.discrete else None, **style)
            elif np.all(known):
                axes.vlines(time, lower[j], upper[j], linewidth=8, **style)
        marks.frame(axes, y[j], *(end[j] for fan in fans for end in fan), median[j])
        name_panel(axes, name)
    return finish(all_axes)


def _tint(strength: float) -> tuple[float, ...]:
    """Opaque, so that each band has the colour that its legend shows."""
    from matplotlib.colors import to_rgb

    return tuple(1 - strength * (1 - np.array(to_rgb(marks.ESTIMATE))))


def _past(result: Forecast, past: Observations | RunResult | None, last: int) -> tuple[Array, Array]:
    rows, past = result.rows, getattr(past, "series", past) if pandas_index(past) is None else past
    if past is None:
        return np.empty(0), np.empty((len(marks.by_entry(result.mean)), 0))
    y = past.y if isinstance(past, Series) else as_floats(past, "the past", many=True)
    columns = past.rows.timeline.names.columns if isinstance(past, Series) else series_names(column_names(past))
    y, start = by_name(y, columns, rows.timeline)[0], max(len(y) - last, 0)
    if isinstance(past, Series):
        time = past.time[start:]
    elif (index := pandas_index(past)) is not None and is_date_index(index) and rows.timeline.dated:
        time = marks.as_axis(index[start:])
    else:
        time = rows.timeline.labels(rows.index[0] - rows.dt[0] - np.arange(len(y) - start)[::-1])
    return time, marks.by_entry(y[start:])


def backtest(result: Backtest, *, names: Names = None, ax: Where = None) -> Figure:
    """A replay's forecasts over the data, its alarms and windows, and the coverage and CRPS so far.

    Parameters
    ----------
    result : Backtest
        What `offline.backtest` returned.
    names : str or list of str, optional
        A label for each entry of y; by default, the names that the series came with.
    ax : figure or axes, optional
        An empty figure to fill, or an axes for each panel. By default pyplot makes a figure.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import streamssm as ssm
    >>> model, y = ssm.Model(ssm.Level(1469.0), ssm.Gaussian(15099.0)), ssm.datasets.nile().y
    >>> len(ssm.plots.backtest(ssm.offline.backtest(ssm.KalmanFilter(model), y)).axes)
    3
    """
    expect(result, "covered", "backtest", "the result of offline.backtest")
    time, y = result.time, marks.by_entry(result.y)
    ends = np.array([marks.by_entry(part) for part in (result.forecast, result.lower, result.upper)])
    all_axes = panels(ax, len(y) + 2, height=1.9)
    set_heights(ax, all_axes, [2.4] * len(y) + [1, 1])
    *tops, coverage, errors = all_axes
    for j, (axes, name) in enumerate(zip(tops, entry_names(names or result.names, len(y)), strict=True)):
        marks.estimate(axes, time, ends[:, j], "forecast", result.level, y[j])
        for start, end in np.array(result.windows or ()):
            axes.axvspan(start, end, color="C1", alpha=0.2, linewidth=0, label="labelled window")
        marks.rings(axes, time[result.alarm], y[j, result.alarm], "alarm")
        if result.train:
            axes.axvline(time[result.train], color=marks.INK, linewidth=0.8, linestyle=":", label="scoring starts")
        name_panel(axes, name)
        style = {"color": f"C{j}", "label": name if len(y) > 1 else None}
        marks.line(coverage, time, 100 * _mean_so_far(marks.by_entry(result.covered)[j]), **style)
        marks.line(errors, time, _mean_so_far(marks.by_entry(result.crps)[j]), color=f"C{j}")
    coverage.axhline(100 * result.level, color=marks.INK, linewidth=0.8, linestyle="--")
    name_panel(coverage, "coverage\nso far, %")
    name_panel(errors, "mean CRPS\nso far")
    errors.set_ylim(bottom=0)
    return finish(all_axes)


def _mean_so_far(values: Array) -> Array:
    """It starts once enough values have come for it to mean something."""
    counts = np.cumsum(~np.isnan(values))
    return np.where(counts > min(counts[-1] // 10, 100), np.nancumsum(values) / np.maximum(counts, 1), np.nan)
