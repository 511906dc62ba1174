"""Checks of a fitted model: its residuals, and the calibration of its forecasts."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from streamssm.core.types import Array
from streamssm.integrations.plots import marks
from streamssm.integrations.plots.canvas import Names, Where, entry_names, expect, finish, panels, title
from streamssm.offline.diagnostics.result import Diagnostics

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from streamssm.offline.diagnostics.quantile import QuantileDiagnostics
    from streamssm.offline.fitting.result import FitResult

Checks: TypeAlias = "Diagnostics | QuantileDiagnostics"
_KIND = "a fit, or the result of its diagnostics() or of offline.diagnose"
_MOST_POINTS = 2_000


def diagnostics(checks: Checks | FitResult, *, entry: int | str = 0, names: Names = None, ax: Where = None) -> Figure:
    """The checks of a fit.

    A Gaussian model gets its standardised innovations with their autocorrelations, histogram and normal quantiles, and
    the auxiliary residuals, where rings mark the outliers and breaks that the report lists. Another model gets its
    quantile residuals with theirs, and the PIT histogram.

    Parameters
    ----------
    checks : FitResult, Diagnostics or QuantileDiagnostics
        A fit, or the result of its `diagnostics` or of `offline.diagnose`.
    entry : int or str, default 0
        Which of several series to draw, by its index or name.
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
    >>> len(ssm.plots.diagnostics(ssm.offline.diagnose(model, y)).axes)
    6
    """
    checks = _checks(checks)
    is_gaussian = isinstance(checks, Diagnostics)
    if not is_gaussian:
        expect(checks, "pit", "diagnostics", _KIND)
    all_axes = panels(ax, 2 + is_gaussian, 2, height=2.6, in_time=False)
    entry = _index_of(entry, checks)
    residuals = _draw_residuals(all_axes[:3], checks, entry, names)
    if isinstance(checks, Diagnostics):
        _draw_histogram(all_axes[3], residuals)
        _draw_auxiliary(all_axes[4:], checks, entry)
    else:
        _draw_pit(all_axes[3], checks, entry)
    return finish(all_axes, legend=False)


def pit(checks: Checks | FitResult, *, entry: int | str = 0, ax: Where = None) -> Figure:
    """The PIT histogram (Czado, Gneiting and Held 2009): flat for right forecasts, and a U for too narrow ones.

    Parameters
    ----------
    checks : FitResult, Diagnostics or QuantileDiagnostics
        A fit, or the result of its `diagnostics` or of `offline.diagnose`.
    entry : int or str, default 0
        Which of several series to draw, by its index or name.
    ax : figure or axes, optional
        An empty figure to fill, or an axes for each panel. By default pyplot makes a figure.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import streamssm as ssm
    >>> model, y = ssm.Model(ssm.Level(1469.0), ssm.Gaussian(15099.0)), ssm.datasets.nile().y
    >>> len(ssm.plots.pit(ssm.offline.diagnose(model, y)).axes)
    1
    """
    checks = _checks(checks)
    expect(checks, "innovations" if hasattr(checks, "innovations") else "pit", "pit", _KIND)
    (axes,) = panels(ax, 1, in_time=False)
    _draw_pit(axes, checks, _index_of(entry, checks))
    return finish([axes], legend=False)


def quantile_residuals(
    checks: Checks | FitResult, *, entry: int | str = 0, names: Names = None, ax: Where = None
) -> Figure:
    """Randomised quantile residuals (Dunn and Smyth 1996) in time, with autocorrelations and normal quantiles.

    Parameters
    ----------
    checks : FitResult, Diagnostics or QuantileDiagnostics
        A fit, or the result of its `diagnostics` or of `offline.diagnose`.
    entry : int or str, default 0
        Which of several series to draw, by its index or name.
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
    >>> len(ssm.plots.quantile_residuals(ssm.offline.diagnose(model, y)).axes)
    3
    """
    checks = _checks(checks)
    expect(checks, "acf", "quantile_residuals", _KIND)
    all_axes = panels(ax, 1, 3, in_time=False)
    _draw_residuals(all_axes, checks, _index_of(entry, checks), names)
    return finish(all_axes, legend=False)


def _checks(given: Checks | FitResult) -> Checks:
    return given.diagnostics() if hasattr(given, "diagnostics") else given


def _index_of(entry: int | str, checks: Checks) -> int:
    names, count = checks.series.names or (), len(_residuals(checks))
    if isinstance(entry, str) and entry in names:
        return names.index(entry)
    if isinstance(entry, str) or not 0 <= entry < count:
        by_name = f" or one of {', '.join(names)}" * bool(names)
        raise ValueError(f"entry must be from 0 to {count - 1}{by_name}, not {entry!r}")
    return entry


def _residuals(checks: Checks) -> Array:
    return marks.by_entry(checks.innovations if isinstance(checks, Diagnostics) else checks.residuals)


def _draw_residuals(all_axes: list[Axes], checks: Checks, entry: int, names: Names) -> Array:
    """Returns those that are not missing."""
    in_time, by_lag, by_rank = all_axes
    every = _residuals(checks)
    _draw_scores(in_time, marks.time_of(checks.series), every[entry], 1.96)
    kind = "Standardised innovations" if isinstance(checks, Diagnostics) else "Quantile residuals"
    title(in_time, kind + f" of {entry_names(names, len(every), checks.series.rows)[entry]}" * (len(every) > 1))
    _draw_acf(by_lag, marks.by_entry(checks.acf)[entry], np.atleast_1d(checks.acf_band)[entry])
    title(by_lag, "Autocorrelations" + _p_value(checks, "ljung_box", "Ljung-Box", entry))
    seen = every[entry][np.isfinite(every[entry])]
    _draw_quantiles(by_rank, seen)
    title(by_rank, "Normal quantiles" + _p_value(checks, "normality", "normality", entry))
    return seen


def _p_value(checks: Checks, test: str, name: str, entry: int) -> str:
    p = np.atleast_1d(getattr(checks, test).pvalue)[entry]
    return "" if np.isnan(p) else f" ({name} p {'< 0.001' if p < 0.001 else f'= {p:.2g}'})"


def _guides(axes: Axes, limit: float) -> None:
    axes.axhline(0, color=marks.GUIDE, linewidth=0.6)
    for side in (limit, -limit):
        axes.axhline(side, color=marks.ESTIMATE, linewidth=0.8, linestyle="--")


def _draw_scores(axes: Axes, time: Array, scores: Array, limit: float) -> None:
    marks.observed(axes, time, scores, None)
    _guides(axes, limit)
    axes.set_ymargin(0.08)


def _draw_acf(axes: Axes, acf: Array, limit: float) -> None:
    axes.vlines(np.arange(1, len(acf) + 1), 0, acf, color=marks.INK, linewidth=2)
    _guides(axes, limit)
    axes.set(xlabel="lag", xlim=(0.3, len(acf) + 0.7))
    axes.locator_params("x", integer=True)


def _draw_quantiles(axes: Axes, values: Array) -> None:
    """In the pointwise 95% band of a standard normal sample's order statistics."""
    from scipy.special import betaincinv, ndtri

    n = len(values)
    ranks = np.arange(1, n + 1)
    if n > _MOST_POINTS:  # the tails are kept whole
        ranks = ranks[(np.minimum(ranks, n + 1 - ranks) <= _MOST_POINTS // 4) | (ranks % (n // _MOST_POINTS) == 0)]
    expected = ndtri((ranks - 0.375) / (n + 0.25))
    marks.band(axes, expected, *(ndtri(betaincinv(ranks, n + 1 - ranks, q)) for q in (0.025, 0.975)))
    axes.axline((0, 0), slope=1, color=marks.ESTIMATE, linewidth=0.8)
    axes.plot(expected, np.sort(values)[ranks - 1], ".", color=marks.INK, markersize=3)
    axes.set(xlabel="standard normal", ylabel="observed")


def _draw_histogram(axes: Axes, values: Array) -> None:
    reach = max(3.5, abs(values).max(initial=0))
    if len(values):
        edges = np.linspace(-reach, reach, int(np.clip(0.6 * reach * len(values) ** (1 / 3) + 6, 8, 80)))
        axes.hist(values, edges.tolist(), density=True, color="0.75", edgecolor="white")
    grid = np.linspace(-reach, reach, 400)
    axes.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color=marks.ESTIMATE)
    title(axes, "Histogram, and the standard normal density")


def _draw_auxiliary(all_axes: list[Axes], checks: Diagnostics, entry: int) -> None:
    """The outlier scores, and the break scores of the state that has the largest. The report's findings get rings."""
    time, outliers = marks.time_of(checks.series), marks.by_entry(checks.outlier_scores)[entry]
    peaks = {name: np.nan_to_num(abs(checks.break_scores[name])).max() for name in checks.watched}
    state = max(peaks, key=peaks.__getitem__, default=None)
    breaks = np.full(len(time), np.nan) if state is None else checks.break_scores[state]
    headings = "Outlier scores", "Break scores" + f" of {state}" * (state is not None)
    flagged = (
        np.flatnonzero(abs(outliers) > checks.threshold),
        np.array([f.row for f in checks.breaks if f.name == state], int),
    )
    for axes, scores, beyond, heading in zip(all_axes, (outliers, breaks), flagged, headings, strict=True):
        title(axes, heading)
        if np.isnan(scores).all():
            axes.text(0.5, 0.5, "the model has no such noise", ha="center", color="0.4", transform=axes.transAxes)
            axes.set(xticks=[], yticks=[])
            continue
        _draw_scores(axes, time, scores, checks.threshold)
        marks.rings(axes, time[beyond], scores[beyond], "beyond the threshold", markersize=6)


def _draw_pit(axes: Axes, checks: Checks, entry: int) -> None:
    """With the range that holds 95% of the bars of a uniform sample."""
    from scipy.special import bdtrik, ndtr

    # The histogram of a model that is not Gaussian is of all entries together.
    residuals = _residuals(checks) if hasattr(checks, "pit") else _residuals(checks)[entry]
    residuals = residuals[~np.isnan(residuals)]
    n = max(len(residuals), 1)
    heights = checks.pit if hasattr(checks, "pit") else np.histogram(ndtr(residuals), 10, (0, 1))[0] * 10 / n
    bins = len(heights)
    axes.bar((np.arange(bins) + 0.5) / bins, heights, 1 / bins, color="0.75", edgecolor="white")
    axes.axhline(1, color=marks.ESTIMATE, linewidth=1)
    for q in (0.025, 0.975):
        axes.axhline(np.ceil(bdtrik(q, n, 1 / bins)) * bins / n, color=marks.ESTIMATE, linewidth=0.8, linestyle="--")
    axes.set(xlim=(0, 1), xlabel="probability integral transform", ylabel="relative frequency")
    title(axes, "PIT histogram")
