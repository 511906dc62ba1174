"""Regimes, segments and incidents."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from streamssm.core.types import Array
from streamssm.filters.output import RunResult
from streamssm.integrations.plots import marks
from streamssm.integrations.plots._states import draw_signal
from streamssm.integrations.plots.canvas import (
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
from streamssm.models.families import Poisson, Volatility
from streamssm.models.systems.base import bind
from streamssm.models.systems.linear import LinearSystem
from streamssm.monitoring.report import Reports

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from streamssm.offline.sampling.result import MCMCResult
    from streamssm.offline.segmentation.result import Segmentation
    from streamssm.offline.smoothing.result import SmoothResult

_MOST_NAMED = 12  # incidents, past which their kinds would overprint


def regimes(
    result: RunResult | SmoothResult | MCMCResult,
    *,
    labels: Sequence[str] | None = None,
    level: float = 0.95,
    names: Names = None,
    ax: Where = None,
) -> Figure:
    """The data, and below them the probability of each regime, or of a change.

    Parameters
    ----------
    result : RunResult, SmoothResult or MCMCResult
        What `run`, `offline.smooth` or `offline.mcmc` returned for a switching model, or `run` of a
        `ChangepointFilter`.
    labels : list of str, optional
        A name for each regime.
    level : float, default 0.95
        The probability of the bands.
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
    >>> model = ssm.Model(ssm.Level(var=0), ssm.Gaussian(var=1.0), initial=(0.0, 25.0))
    >>> len(ssm.plots.regimes(ssm.ChangepointFilter(model).run([0, 0, 0, 4])).axes)
    2
    """
    details = result.details if isinstance(result, RunResult) else getattr(result, "__dict__", {})
    if details.get("regime_probs") is None and "change_prob" not in details:
        raise TypeError(f"plots.regimes takes the result of a switching or change-point model, not {result!r:.100}")
    probs = marks.by_entry(details["regime_probs" if "regime_probs" in details else "change_prob"])
    if "regime_probs" not in details and not result.series.dropped:
        probs = probs * (np.arange(probs.shape[1]) > 0)  # the first row always opens a segment
    usual = [f"regime {k}" for k in range(len(probs))] if "regime_probs" in details else ["change"]
    if len(labels := usual if labels is None else list(labels)) != len(probs):
        raise ValueError(f"there are {len(probs)} regimes, but {len(labels)} labels")
    time, y = marks.time_of(result.series), marks.by_entry(result.series.y)
    all_axes = panels(ax, len(y) + len(probs), height=1.6)
    set_heights(ax, all_axes, [2.5] * len(y) + [1] * len(probs))
    if not hasattr(result, "signal"):
        for axes, name, values in zip(all_axes, entry_names(names, len(y), result.series.rows), y, strict=False):
            marks.observed(axes, time, values)
            name_panel(axes, name)
    else:
        entries = chosen_entries(None, names, len(y), result.series.rows)
        draw_signal(all_axes[: len(y)], cast("SmoothResult", result), level, entries)
    for k, axes in enumerate(all_axes[len(y) :]):
        marks.band(axes, time, np.zeros(len(time)), probs[k], color=f"C{k + 1}", alpha=0.6, step="mid")
        axes.set(ylim=(0, 1.02), yticks=[0, 0.5, 1])
        name_panel(axes, f"P({labels[k]})")
    return finish(all_axes)


def segments(result: Segmentation, *, names: Names = None, ax: Where = None) -> Figure:
    """The data with their breaks, levels, trends and outliers.

    Parameters
    ----------
    result : Segmentation
        What `offline.segment` returned.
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
    >>> len(ssm.plots.segments(ssm.offline.segment(ssm.datasets.nile().y)).axes)
    1
    """
    expect(result, "segments", "segments", "the result of offline.segment")
    series, system = result.series, cast(LinearSystem, bind(result.model))
    time, y = marks.time_of(series), series.y
    p = {} if system.is_gaussian else system.obs_arguments(system.values(), series.rows)
    label, curves = "level and trend", [result.fitted]
    if isinstance(system.obs, Poisson):
        label, curves = "typical count", [p["exposure"] * np.exp(result.fitted)]
    elif isinstance(system.obs, Volatility):
        label, curves = "±2 typical sd", [p["loc"] + side * np.exp(result.fitted / 2) for side in (2, -2)]
    (axes,) = panels(ax, 1)
    marks.observed(axes, time, y)
    for number, segment in enumerate(result.segments):
        rows = slice(segment.rows.start, segment.rows.stop)
        for curve in curves:
            marks.line(axes, time[rows], curve[rows], label=label, linewidth=1.8)
        if number:
            axes.axvline(time[rows.start], color=marks.INK, linewidth=0.9, linestyle="--", label="break")
    marks.rings(axes, time[result.outlier_rows], y[result.outlier_rows], "outlier")
    name_panel(axes, entry_names(names, 1)[0])
    return finish([axes])


def incidents(reports: Reports, *, names: Names = None, ax: Where = None) -> Figure:
    """The data in their ordinary range with each incident and its kind, above the score.

    Parameters
    ----------
    reports : Reports
        What a monitor's `run` returned.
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
    >>> len(ssm.plots.incidents(ssm.Monitor().run(ssm.datasets.nile().y)).axes)
    2
    """
    expect(reports, "event_rows", "incidents", "the result of a monitor's run")
    y = reports.y[np.arange(len(reports)), reports.leading] if reports.y.ndim > 1 else reports.y
    time = np.arange(len(y)) if reports.labels is None else marks.as_axis(reports.labels)
    top, below = all_axes = panels(ax, 2, height=2.3)
    set_heights(ax, all_axes, [3, 1])
    _draw_watched(top, (time, y, reports.lower, reports.upper), (time[reports.alarm], y[reports.alarm]))
    spans: dict[int, tuple[int, int, str]] = {}
    for event, row in zip(reports.events, reports.event_rows.tolist(), strict=True):
        spans[event.id] = spans.get(event.id, (row,))[0], row if event.status == "closed" else len(y) - 1, event.kind
    for first, last, kind in spans.values():
        top.axvspan(time[first], time[last], color=marks.ALERT, alpha=0.1, linewidth=0, label="incident open")
        if len(spans) <= _MOST_NAMED:
            where: dict[str, Style] = {
                "transform": top.get_xaxis_transform(),
                "rotation": 90,
                "ha": "right",
                "va": "top",
            }
            top.text(time[first], 0.99, kind, color=marks.ALERT, fontsize="small", **where)
    low, high = top.get_ylim()
    top.set_ylim(low, high + 0.2 * (high - low) * (0 < len(spans) <= _MOST_NAMED))  # room for their kinds
    marks.line(below, time, reports.score, color=marks.INK, linewidth=0.6)
    below.set_ylim(bottom=0)
    name_panel(top, entry_names(names, 1)[0])
    name_panel(below, "score")
    return finish(all_axes)


def watched(streams: list[tuple[str, tuple[Array, ...], tuple[Array, Array]]], ax: Where) -> Figure:
    """A panel for each (name, rows, alarms), for a monitor whose reports were not kept."""
    all_axes = panels(ax, len(streams))
    for axes, (name, rows, alarms) in zip(all_axes, streams, strict=True):
        _draw_watched(axes, rows, alarms)
        name_panel(axes, name)
    return finish(all_axes)


def _draw_watched(axes: Axes, rows: tuple[Array, ...], alarms: tuple[Array, Array]) -> None:
    """The axis fits the data, as a young monitor's range is very wide."""
    time, y, lower, upper = rows
    marks.rings(axes, *alarms, "incident opened")
    marks.observed(axes, time, y)
    marks.band(axes, time, lower, upper, label="ordinary range")
    ends = marks.settled(lower, upper)
    marks.frame(axes, y, *([np.median(ends, axis=1)] if ends.size else []))
