"""Points, lines and bands over time. Long series are thinned to their extremes, so no spike is lost."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.series import Series
from streamssm.core.times import read_times
from streamssm.core.types import Array, TimesLike
from streamssm.filters.banks import clocks
from streamssm.filters.forecasts.base import normal_quantile, tails
from streamssm.integrations.plots.canvas import Style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK, ESTIMATE, ALERT, GUIDE = "0.2", "C0", "C3", "0.6"
_BINS = 3_000
_DOTTED = 400  # rows, up to which each observation gets a dot


def time_of(series: Series) -> Array:
    """The series' times, or the rising numbers, such as years, by which pandas indexed it."""
    labels = series.labels
    if labels is not None and labels.dtype.kind in "iuf" and labels.is_monotonic_increasing:
        return np.asarray(labels)
    return series.time


def as_axis(times: TimesLike) -> Array:
    """Times in any form that `time=` takes, as matplotlib reads them."""
    return clocks.shown(read_times(times))


def by_entry(values: Array) -> Array:
    """(n,) or (n, p) as (p, n)."""
    return values[None] if values.ndim == 1 else values.T


def normal_band(mean: Array, var: Array, level: float) -> tuple[Array, Array, Array]:
    """The mean and the ends of its interval; NaN where it is still diffuse."""
    known = np.isfinite(var)
    mean, var = np.where(known, mean, np.nan), np.where(known, np.maximum(var, 0), np.nan)
    low, high = tails(level)
    return mean, normal_quantile(mean, var, low), normal_quantile(mean, var, high)


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


def _thinned(time: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    low, high = (np.where(np.isfinite(values), values, np.nan) for values in (low, high))
    if len(time) <= 2 * _BINS:
        return time, low, high
    starts = np.linspace(0, len(time) - 1, _BINS).astype(int)
    return time[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def line(axes: Axes, time: Array, values: Array, **style: Style) -> None:
    shown, low, high = _thinned(time, values, values)
    if len(shown) < len(time):
        shown, low = shown.repeat(2), np.column_stack([low, high]).ravel()
    seen = np.pad(~np.isnan(low), 1)
    if (alone := seen[1:-1] & ~seen[:-2] & ~seen[2:]).any():  # a line alone would hide a value between two gaps
        style = {"marker": ".", "markersize": 3, "markevery": alone, **style}
    style = {"color": ESTIMATE, "linewidth": 1.4 if len(time) <= _DOTTED else 0.9, **style}
    axes.plot(shown, low, **style)


def observed(axes: Axes, time: Array, y: Array, label: str | None = "observed") -> None:
    dots = {"marker": ".", "markersize": 4, "markevery": None, "markerfacecolor": INK, "markeredgewidth": 0}
    style = dots | {"color": GUIDE} if len(y) <= _DOTTED else {"color": "0.4"}
    line(axes, time, y, linewidth=0.6, label=label, zorder=1.5, **style)


def band(axes: Axes, time: Array, lower: Array, upper: Array, **style: Style) -> None:
    style = {"color": ESTIMATE, "alpha": 0.22, "linewidth": 0, **style}
    axes.fill_between(*_thinned(time, lower, upper), **style)


def rings(axes: Axes, time: Array, values: Array, label: str, **style: Style) -> None:
    if len(time):
        style = {"marker": "o", "color": ALERT, "fillstyle": "none", "markersize": 8, **style}
        axes.plot(time, values, linestyle="none", label=label, zorder=4, **style)


def settled(lower: Array, upper: Array) -> Array:
    """The ends of a band, without an opening stretch that is far wider than the rest, as after a diffuse start."""
    ends = np.array([lower, upper])[:, np.isfinite(lower) & np.isfinite(upper)]
    if not ends.size:
        return ends
    width = ends[1] - ends[0]
    wide = np.flatnonzero(width[: (len(width) + 2) // 3] > 3 * np.quantile(width, 0.5, method="lower"))
    return ends[:, wide[-1] + 1 :] if len(wide) else ends


def frame(axes: Axes, *shown: Array) -> None:
    """Fits the vertical axis to these values alone."""
    values = np.concatenate([np.ravel(part) for part in shown])
    values = values[np.isfinite(values)]
    if len(values):
        low, high = values.min(), values.max()
        margin = 0.05 * (high - low if high - low > 1e-12 * abs(high) else abs(high) or 1.0)
        axes.set_ylim(low - margin, high + margin)


def estimate(
    axes: Axes, time: Array, ends: Sequence[Array] | Array, label: str, level: float, y: Array | None = None
) -> None:
    """A line in its band, from `ends` = (centre, lower, upper), over any observations."""
    centre, lower, upper = ends
    if y is not None:
        observed(axes, time, y)
    # One-step forecasts follow the data so closely that on a long series they would hide them.
    hides = label.endswith("forecast") and len(time) > _DOTTED
    line(axes, time, centre, label=label, zorder=1.2 if hides else 2)
    if (upper > lower).any():
        band(axes, time, lower, upper, label=f"{percent(level)} interval")
    frame(axes, settled(lower, upper), *([] if y is None else [y]))
