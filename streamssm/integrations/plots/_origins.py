"""Forecasts from rolling origins, and their scores by step."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.types import Array
from streamssm.integrations.plots import marks
from streamssm.integrations.plots.canvas import Style, Where, expect, finish, name_panel, panels, title

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from streamssm.offline.forecasting.scores import RollingBacktest

_KEYS, _ORIGINS, _LEAST_PAST = 3, 12, 24
_NAIVE: dict[str, Style] = {"color": "C1", "linewidth": 1.0, "linestyle": "--", "label": "seasonal naive"}


def rolling_backtest(
    result: RollingBacktest, keys: Sequence[Hashable] | None = None, *, name: str = "y", ax: Where = None
) -> Figure:
    """Some series with the forecasts from their origins, above the scores of all series by steps ahead.

    Where forecasts overlap, only some origins are drawn.

    Parameters
    ----------
    result : RollingBacktest
        What `offline.rolling_backtest` returned.
    keys : list, optional
        The series to draw; by default the first three.
    name : str, default "y"
        What to call the values.
    ax : figure or axes, optional
        An empty figure to fill, or an axes for each key and three more. By default pyplot makes a figure.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import streamssm as ssm
    >>> result = ssm.offline.rolling_backtest(ssm.datasets.nile().y, horizon=4, model=ssm.Model(ssm.Level()))
    >>> len(ssm.plots.rolling_backtest(result).axes)
    4
    """
    from matplotlib.ticker import MaxNLocator

    expect(result, "by_step", "rolling_backtest", "the result of offline.rolling_backtest")
    keys = result.keys[:_KEYS] if keys is None else list(keys)
    all_axes = _panels(ax, len(keys))
    for axes, key in zip(all_axes, keys, strict=False):
        _draw_origins(axes, *result.series(key), result.level)
        name_panel(axes, name)
        if key is not None:
            title(axes, ", ".join(map(str, key)) if isinstance(key, tuple) else str(key))
    table: Style = result.by_step
    steps, texts = np.asarray(table["step"]), ("MASE", "scaled pinball loss", "coverage, %")
    for axes, score, text in zip(all_axes[-3:], ("mase", "scaled_pinball", "coverage"), texts, strict=True):
        unit, marker = 100 if score == "coverage" else 1, "." if len(steps) <= 30 else ""
        axes.plot(steps, unit * np.asarray(table[score]), color=marks.ESTIMATE, marker=marker)
        axes.plot(steps, unit * np.asarray(table[f"naive_{score}"]), marker=marker, **_NAIVE)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.set_xlabel("steps ahead")
        title(axes, text + f" ({len(result.keys):,} series)" * (len(result.keys) > 1))
        if score == "coverage":
            axes.axhline(100 * result.level, color=marks.INK, linewidth=0.8, linestyle=":")
        else:
            axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    return finish(all_axes)


def _panels(ax: Where, count: int) -> list[Axes]:
    """A row for each key, above three small panels."""
    if ax is not None and not hasattr(ax, "subplots"):
        return panels(ax, count + 3)
    *wide, last = panels(ax, count + 1, 3, height=2.2, in_time=False)
    figure, grid = last.figure, last.get_gridspec()
    assert grid is not None
    for axes in wide[:-2]:
        axes.remove()
    return [*(figure.add_subplot(grid[row, :]) for row in range(count)), *wide[-2:], last]


def _draw_origins(axes: Axes, time: Array, y: Array, rows: dict[str, Array], level: float) -> None:
    first = int(np.searchsorted(time, rows["time"][0]))
    start = max(first - max(len(time) - first, _LEAST_PAST), 0)
    marks.observed(axes, time[start:], y[start:])
    groups = np.split(np.arange(len(rows["y"])), np.flatnonzero(rows["origin"][1:] != rows["origin"][:-1]) + 1)
    drawn = [groups[-1]]
    for own in groups[-2::-1]:
        if rows["time"][own[-1]] < rows["time"][drawn[-1][0]]:
            drawn.append(own)
    if len(drawn) > _ORIGINS or max(map(len, drawn)) == 1:  # too many to tell apart
        drawn = [np.concatenate(drawn[::-1])]
    else:
        for own in drawn:
            axes.axvline(rows["origin"][own[0]], color=marks.GUIDE, linewidth=0.8, linestyle=":", label="origin")
    for own in drawn:
        when = rows["time"][own]
        marks.line(axes, when, rows["forecast"][own], label="forecast", zorder=3)
        marks.line(axes, when, rows["naive_forecast"][own], **_NAIVE)
        marks.band(axes, when, rows["lower"][own], rows["upper"][own], label=f"{marks.percent(level)} interval")
    marks.frame(axes, y[start:], rows["lower"], rows["upper"])
