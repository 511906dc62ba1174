"""Diagnostics of a linear Gaussian model."""

import re

import numpy as np

from streamssm.core.aliases import aliased, keyed
from streamssm.core.errors import ModelError
from streamssm.core.floats import user_shape
from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.core.values import whole_number
from streamssm.kernels.kalman.tables import noise_variances
from streamssm.kernels.smoothing.record import Record, record
from streamssm.kernels.smoothing.smoother import smooth_back
from streamssm.models.components.aggregate import unwrapped
from streamssm.models.components.arima import ARIMA
from streamssm.models.components.seasonal import Seasonal
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.tables import start_workspace, system_tables
from streamssm.offline.diagnostics.result import Diagnostics, Flag, flag

_NO_INFORMATION = 1e-9  # of the most that the data hold on a shock at any row: less is rounding
_NEIGHBOURS = 3  # one break raises the scores of the rows around it too
_MEANS = (".mean", "intercept", "input_coef")


def gaussian_diagnostics(
    system: LinearSystem, series: Series, lags: int | None = None, threshold: float = 3.0
) -> Diagnostics:
    """The score of a shock, over its standard deviation, is its t statistic (de Jong and Penzer 1998)."""
    if not threshold > 0:
        raise ValueError(f"threshold must be above 0, not {threshold!r}")
    concrete = system.concrete()
    filtered = filtered_record(concrete, series)
    innovations = standardised(filtered)
    fitted = max(_dynamic_parameters(system) // innovations.shape[1] - 1, 0)
    lags = _default_lags(concrete, len(series), fitted) if lags is None else whole_number(lags, "lags", 1, ValueError)
    found = Diagnostics(series, innovations, lags, fitted, threshold)
    scores = smooth_back(filtered, scores="shocks").scores
    t, sizes = _shocks(scores.offset, noise_variances(scores.noise))
    names = series.entry_names()
    found.outlier_scores = user_shape(t)
    found.outliers = _largest_first(
        [flag(series, i, names[j], t[i, j], sizes[i, j]) for i, j in np.argwhere(abs(t) > threshold)]
    )
    t, sizes = _shocks(scores.intercept, scores.cov[:, 0])
    shown = concrete.shown_states(series.names)
    states = {name: j for j, name in enumerate(concrete.state_names) if not _is_lag(name)}
    found.break_scores = keyed(aliased([shown[j] for j in states.values()], list(states)), t.T[list(states.values())])
    seasonal = {n for part in concrete.components if isinstance(unwrapped(part), Seasonal) for n in part.state_names}
    watched = [j for name, j in states.items() if name not in seasonal]
    found.watched = [shown[j] for j in watched]
    peaks = _peaks(abs(np.nan_to_num(t[:, watched])), threshold)
    found.breaks = _largest_first(
        [flag(series, i, shown[watched[j]], t[i, watched[j]], sizes[i, watched[j]]) for i, j in peaks]
    )
    return found


def filtered_record(system: LinearSystem, series: Series) -> Record:
    values, rows = system.values(), series.rows
    tables = system_tables(system, values, rows)
    for table in tables.design, tables.offset, tables.noise:  # inputs may be missing where y is
        np.nan_to_num(table, copy=False)
    filtered = record(start_workspace(system, values, rows), tables, series.observations, False)
    if filtered.done < len(series):
        raise ModelError(
            f"the model has no innovations at its current values: the observation at index {filtered.done} is "
            "impossible there (is a variance 0?)"
        )
    return filtered


def scalar_places(y: Array) -> tuple[Array, Array]:
    """Where y is observed, and where a record holds those entries: first in each row."""
    seen = ~np.isnan(y)
    return seen, np.arange(y.shape[1]) < seen.sum(axis=1, keepdims=True)


def standardised(filtered: Record) -> Array:
    """Each entry's error given all before it, in standard deviations; NaN where missing, diffuse or known exactly."""
    kept, found = filtered.kept, np.full(filtered.y.shape, np.nan)
    seen, held = scalar_places(filtered.y)
    precision = filtered.precision[held]
    found[seen] = kept.innovation[held] * np.sqrt(np.where((precision > 0) & (precision < np.inf), precision, np.nan))
    return found


def _shocks(score: Array, var_score: Array) -> tuple[Array, Array]:
    """The t statistic and the estimate of a shock to each entry at each row."""
    information = -2 * var_score
    information = np.where(information > _NO_INFORMATION * information.max(axis=0).clip(0), information, np.nan)
    return score / np.sqrt(information), score / information


def _peaks(scores: Array, threshold: float) -> list[tuple[int, int]]:
    """The rows, each with its highest column, that stand above the threshold and above their neighbours."""
    highest = scores.max(axis=1, initial=0)
    return [
        (i, int(scores[i].argmax()))
        for i in np.flatnonzero(highest > threshold).tolist()
        if (first := max(i - _NEIGHBOURS, 0)) + highest[first : i + _NEIGHBOURS + 1].argmax() == i
    ]


def _largest_first(flags: list[Flag]) -> list[Flag]:
    return sorted(flags, key=lambda found: -abs(found.score))


def _is_lag(state: str) -> bool:
    return bool(re.search(r"\.(lag\d+|past\d+|arma[1-9]\d*)(\[\d+\])?$", state))


def _dynamic_parameters(system: LinearSystem) -> int:
    """The estimated numbers that shape the autocorrelations: all but those of means and of the start."""
    effects = {f"{part.name}.coef" for part in system.components if not part.state_names}
    return sum(
        p.transform.size
        for name, p in system.parameters.items()
        if p.free and not (name in effects or name.endswith(_MEANS) or name.startswith("initial."))
    )


def _default_lags(system: LinearSystem, n: int, fitted: int) -> int:
    """Ten, or two seasons, but few beside the series' length."""
    periods = [part.period for part in map(unwrapped, system.components) if isinstance(part, Seasonal)]
    periods += [part.seasonal_order[3] for part in map(unwrapped, system.components) if isinstance(part, ARIMA)]
    return max(int(min(max(10, 2 * min(periods, default=0)), n / 5)), fitted + 1)
