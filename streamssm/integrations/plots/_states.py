"""Filtered and smoothed states, the signal, and its components."""

from __future__ import annotations

import re
from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING, cast

import numpy as np

from streamssm.core.aliases import Aliased, aliases_of, subscript
from streamssm.core.types import Array
from streamssm.filters.forecasts.base import tails
from streamssm.filters.output import RunResult
from streamssm.integrations.plots import marks
from streamssm.integrations.plots.canvas import (
    MOST_PANELS,
    Entries,
    Names,
    Where,
    chosen,
    chosen_entries,
    expect,
    finish,
    name_panel,
    panels,
)
from streamssm.models.base import BaseModel
from streamssm.models.families import Family, Gaussian, GaussianMixture, Multinomial, StudentT, Volatility
from streamssm.models.systems.base import bind
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.switching import SwitchingSystem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from streamssm.offline.smoothing.result import SmoothResult
    from streamssm.offline.smoothing.switching.smoothing import SwitchingSmoothResult

Band = tuple[Array, Array, Array]  # the estimate, and the ends of its interval
BandRule = Callable[[Array, Array, float], Band]  # from the mean, the variance and the level
_SMOOTHED = "the result of offline.smooth, for a model made of components"
_HELPER = re.compile(r"\.(lag\d+|past\d+|cos\d+|sin\d+|arma[1-9]\d*|quadrature)(\[.*\])?$")


def states(result: RunResult | SmoothResult, names: Names = None, *, level: float = 0.95, ax: Where = None) -> Figure:
    """A panel for each state, with its mean in a normal band.

    Parameters
    ----------
    result : RunResult or SmoothResult
        What a filter's `run` or `offline.smooth` returned.
    names : str or list of str, optional
        The states to draw or, for a learning filter, parameters. The default is up to 12, without lags and harmonics.
    level : float, default 0.95
        The probability of the bands.
    ax : figure or axes, optional
        An empty figure to fill, or an axes for each panel. By default pyplot makes a figure.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import streamssm as ssm
    >>> model, y = ssm.Model(ssm.Level(1469.0), ssm.Gaussian(15099.0)), ssm.datasets.nile().y
    >>> len(ssm.plots.states(ssm.offline.smooth(model, y)).axes)
    1
    """
    expect(result, "state_names", "states", "the result of a filter's run or of offline.smooth")
    laws = {name: (result.mean[:, i], result.var[:, i]) for i, name in enumerate(result.state_names)}
    usual = [name for name in laws if not _HELPER.search(name)] or list(laws)
    details = result.details if isinstance(result, RunResult) else {}
    bands: dict[str, BandRule] = dict.fromkeys(laws, marks.normal_band)
    aliases = dict(aliases_of(result.state_names))
    for name in [name for name in details if f"{name}.sd" in details]:
        means, sds = details[name], details[f"{name}.sd"]
        for flat, place in enumerate(np.ndindex(means.shape[1:])):
            entry = name + subscript(place) if means[0].size > 1 else name
            laws[entry], bands[entry] = (means[:, *place], sds[:, *place] ** 2), _band_for(name, means)
            usual.append(entry)
            if len(place) > 1:
                aliases[f"{name}[{flat}]"] = entry
    names = chosen(names, Aliased(list(laws), aliases), usual[:MOST_PANELS], "state")
    all_axes, time = panels(ax, len(names)), marks.time_of(result.series)
    label = "filtered" if isinstance(result, RunResult) else "smoothed"
    for axes, name in zip(all_axes, names, strict=True):
        marks.estimate(axes, time, bands[name](*laws[name], level), label, level)
        name_panel(axes, name)
    return finish(all_axes)


def _band_for(name: str, means: Array) -> BandRule:
    """A band that stays within the range of the parameter with these posterior means."""
    if means.ndim > 1 and means.shape[-1] > 1 and (means >= 0).all() and np.allclose(means.sum(axis=-1), 1):
        return _beta_band
    return _lognormal_band if name.endswith("var") else marks.normal_band


def _beta_band(mean: Array, var: Array, level: float) -> Band:
    """With these moments, and between 0 and 1."""
    from scipy.special import betaincinv

    with np.errstate(all="ignore"):
        size = mean * (1 - mean) / var - 1
        low, high = (betaincinv(size * mean, size * (1 - mean), q) for q in tails(level))
    return mean, np.fmin(low, mean), np.fmax(high, mean)


def _lognormal_band(mean: Array, var: Array, level: float) -> Band:
    """With these moments, and never below 0."""
    with np.errstate(all="ignore"):
        spread = np.log1p(var / mean**2)
        _, low, high = marks.normal_band(np.log(mean) - spread / 2, spread, level)
        return mean, np.exp(low), np.exp(high)


def filtered(result: RunResult, *, series: Entries = None, names: Names = None, ax: Where = None) -> Figure:
    """The data with their one-step forecasts and intervals.

    Parameters
    ----------
    result : RunResult
        What `run(..., interval=0.95)` returned.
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
    >>> model, y = ssm.Model(ssm.Level(1469.0), ssm.Gaussian(15099.0)), ssm.datasets.nile().y
    >>> len(ssm.plots.filtered(ssm.KalmanFilter(model).run(y, interval=0.95)).axes)
    1
    """
    expect(result, "logp", "filtered", "the result of a filter's run")
    ends = np.array([marks.by_entry(part) for part in (result.forecast, result.lower, result.upper)])
    ends[0, ~np.isfinite(ends[2])] = np.nan
    y, time = marks.by_entry(result.y), marks.time_of(result.series)
    entries = chosen_entries(series, names, len(y), result.series.rows)
    all_axes = panels(ax, len(entries))
    for axes, (j, name) in zip(all_axes, entries.items(), strict=True):
        marks.estimate(axes, time, ends[:, j], "one-step forecast", cast(float, result.level), y[j])
        name_panel(axes, name)
    return finish(all_axes)


def signal(
    result: SmoothResult, *, level: float = 0.95, series: Entries = None, names: Names = None, ax: Where = None
) -> Figure:
    """The data with their smoothed signal, in their own units: for counts the mean, and for returns the volatility.

    Parameters
    ----------
    result : SmoothResult
        What `offline.smooth` returned, for a model made of components.
    level : float, default 0.95
        The probability of the bands.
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
    >>> model, y = ssm.Model(ssm.Level(1469.0), ssm.Gaussian(15099.0)), ssm.datasets.nile().y
    >>> len(ssm.plots.signal(ssm.offline.smooth(model, y)).axes)
    1
    """
    expect(result, "signal", "signal", _SMOOTHED)
    entries = chosen_entries(series, names, len(marks.by_entry(result.y)), result.series.rows)
    all_axes = panels(ax, len(entries))
    draw_signal(all_axes, result, level, entries)
    return finish(all_axes)


def components(
    result: SmoothResult,
    which: Names = None,
    *,
    level: float = 0.95,
    series: Entries = None,
    names: Names = None,
    ax: Where = None,
) -> Figure:
    """The signal over the data, then each smoothed component, and what they leave of y.

    A vector has a column for each entry. With a link, as for counts, the components are on the scale of the signal.

    Parameters
    ----------
    result : SmoothResult
        What `offline.smooth` returned, for a model made of components.
    which : str or list of str, optional
        The components to draw; by default, all.
    level : float, default 0.95
        The probability of the bands.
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
    >>> model, y = ssm.Model(ssm.Level(1469.0), ssm.Gaussian(15099.0)), ssm.datasets.nile().y
    >>> len(ssm.plots.components(ssm.offline.smooth(model, y)).axes)
    3
    """
    expect(result, "components", "components", _SMOOTHED)
    shares, variances = result.components, result.components_var
    which = chosen(which, list(shares), list(shares), "component")
    time, y = marks.time_of(result.series), marks.by_entry(result.y)
    fitted = marks.by_entry(result.signal)
    rest = y - fitted if _is_additive(result.model) else None
    if rest is not None:  # a series without noise leaves only rounding
        is_noisy = (abs(rest) > 1e-7 * np.ptp(fitted, axis=1, keepdims=True)).any(axis=1, keepdims=True)
        rest = rest * is_noisy if np.any(is_noisy) else None
    entries = chosen_entries(series, names, len(y), result.series.rows)
    width, rows = len(entries), 1 + len(which) + (rest is not None)
    all_axes = panels(ax, rows, width, height=1.6)
    draw_signal(all_axes[:width], result, level, entries)
    for row, name in enumerate(which, 1):
        mean, var = marks.by_entry(shares[name]), marks.by_entry(variances[name])
        for axes, j in zip(all_axes[row * width :], entries, strict=False):
            if j < len(mean):
                marks.estimate(axes, time, marks.normal_band(mean[j], var[j], level), "smoothed", level)
            else:  # a multinomial's last category has none
                axes.set_axis_off()
        name_panel(all_axes[row * width], name)
    if rest is not None:
        for axes, values in zip(all_axes[-width:], rest[list(entries)], strict=True):
            axes.axhline(0, color=marks.GUIDE, linewidth=0.6)
            marks.observed(axes, time, values, None)
        name_panel(all_axes[-width], "irregular")
    return finish(all_axes, legend=width == 1)


def _is_additive(model: BaseModel) -> bool:
    """Whether y is the signal plus noise."""
    return all(isinstance(family, Gaussian | StudentT | None) for family in _families(model))


def _families(model: BaseModel) -> list[Family | None]:
    """The model's family, or that of each regime."""
    system = bind(model)
    return [getattr(own, "obs", None) for own in (system.regimes if isinstance(system, SwitchingSystem) else [system])]


def draw_signal(all_axes: list[Axes], result: SmoothResult, level: float, entries: dict[int, str]) -> None:
    time, y = marks.time_of(result.series), marks.by_entry(result.y)
    ends = marks.normal_band(marks.by_entry(result.signal), marks.by_entry(result.signal_var), level)
    families = _families(result.model)
    is_mixture = isinstance(families[0], GaussianMixture) and len(families) == 1
    if not _is_additive(result.model) and not is_mixture:
        means, variances = _banded_moments(result, level)
        if len(y) > len(ends[0]):  # each mean rests on several signals, so the ends of theirs give no interval
            means[1:] = means[0]
        ends = means[0], np.fmin(means[1], means[2]), np.fmax(means[1], means[2])
    for axes, (j, name) in zip(all_axes, entries.items(), strict=True):
        if all(isinstance(family, Volatility) for family in families):
            _draw_volatility(axes, time, y[j], means[0, j], np.sqrt(variances[:, j]), level)
        else:
            marks.estimate(axes, time, [part[j] for part in ends], "smoothed", level, y[j])
        name_panel(axes, name)


def _banded_moments(result: SmoothResult, level: float) -> Array:
    """The mean and the variance of y given the signal, each at the signal's estimate and at the ends of its band."""
    if not isinstance(bind(result.model), SwitchingSystem):
        ends = marks.normal_band(marks.by_entry(result.signal), marks.by_entry(result.signal_var), level)
        return np.array([_moments_of_y(result, part) for part in ends]).swapaxes(0, 1)
    # Each regime has its own family, so the regimes are mixed in the units of y.
    switching = cast("SwitchingSmoothResult", result)
    centres, lows, highs = np.moveaxis(np.array([_banded_moments(own, level) for own in switching.by_regime]), 2, 0)
    weights, width = switching.regime_probs.T[:, None, None], 2 * NormalDist().inv_cdf(tails(level)[1])
    mean = (weights * centres).sum(axis=0)
    var = (weights * (((highs - lows) / width) ** 2 + (centres - mean) ** 2)).sum(axis=0)
    positive = (lows > 0).all(axis=0)
    return np.where(positive, _lognormal_band(mean, var, level), marks.normal_band(mean, var, level)).swapaxes(0, 1)


def _moments_of_y(result: SmoothResult, signal: Array) -> Array:
    system, rows = cast(LinearSystem, bind(result.model)), result.series.rows
    with np.errstate(all="ignore"):
        p = system.obs_arguments(system.values(), rows)
        if isinstance(system.obs, Multinomial):
            shares = np.array(system.obs.moments(signal, p))
            return shares / shares[0].sum(axis=0) * result.series.observations.sum(axis=1)
        return np.array(system.obs.moments(signal, p))


def _draw_volatility(axes: Axes, time: Array, y: Array, centre: Array, sds: Array, level: float) -> None:
    marks.observed(axes, time, y)
    for side in (2, -2):
        middle, *ends = centre + side * sds
        marks.line(axes, time, middle, label="±2 smoothed sd")
        marks.band(axes, time, np.fmin(*ends), np.fmax(*ends), label=f"{marks.percent(level)} interval")
    marks.frame(axes, y, centre + 2 * sds[0], centre - 2 * sds[0])
