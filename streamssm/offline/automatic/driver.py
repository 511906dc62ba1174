"""`auto`: reads a series and its options, and has a model chosen for it."""

from collections.abc import Sequence, Sized
from functools import lru_cache

import numpy as np

from streamssm.core.described import arguments_of
from streamssm.core.errors import Code, DataError, ModelError
from streamssm.core.labels import column_names, pandas_index
from streamssm.core.series import Series
from streamssm.core.times import Times, is_date_index, read_times
from streamssm.core.types import FrequencyLike, Inputs, Json, Observations, TimesLike
from streamssm.core.values import numbers
from streamssm.filters.combined.automatic import AutoFilter
from streamssm.filters.handle import Handle
from streamssm.filters.series import listed, whole_series
from streamssm.models.components.events import Events
from streamssm.models.components.holidays import Holidays
from streamssm.models.components.regression import Regression
from streamssm.models.components.trends import Level, Trend
from streamssm.models.model import Model
from streamssm.models.systems.base import System, bind
from streamssm.offline.automatic.choice import choose_models
from streamssm.offline.automatic.result import AutoFit
from streamssm.offline.refitting import kept_history


def auto(
    y: Observations,
    *,
    period: float | Sequence[float] | None = None,
    inputs: Inputs = None,
    time: TimesLike | None = None,
    holidays: Events | Holidays | None = None,
    freq: FrequencyLike = None,
    snap: bool | None = None,
) -> AutoFit:
    """Forecasts one series with no model given.

    It finds the periods, decides on a transform, notices counts and intermittent demand, sets outliers and level shifts
    apart, and averages a few fitted state-space models. A series with no negative value gets no negative forecast.

    Parameters
    ----------
    y : array of shape (n,), pandas Series, or a filter's history
        NaN is missing. One observed value is enough.
    period : float or list of float, optional
        The periods that the series may have, in steps, which need not be whole; 1 for none. One that the data do not
        show is left out. By default those of the calendar are tried, or without dates the data are searched.
    inputs : mapping or data frame, optional
        Regressors, of which every one is used. A forecast then needs their future values.
    time : array of shape (n,), optional
        Numbers or dates. By default they are y's index of dates, or the rows are one step apart.
    holidays : str, table of events or Holidays, optional
        A country's code such as "US", or anything else that `Holidays` takes. It needs dates.
    freq, snap : optional
        The length of a step, and whether times are rounded to steps, as for a filter. A lone date is taken as a day.

    Returns
    -------
    AutoFit

    Examples
    --------
    >>> import streamssm as ssm
    >>> fit = auto(ssm.datasets.nile().y)
    >>> fit.forecast(3).mean.round(-2)
    array([800., 800., 800.])
    >>> f = fit.filter()
    >>> _ = f.update(790.0)
    """
    given = read_periods(period)
    events = holidays if holidays is None or isinstance(holidays, Holidays) else Holidays(holidays)
    series = _read(listed(y), inputs, listed(time), freq, snap)
    if np.isnan(series.observations).all():
        raise DataError("every value of y is missing; auto needs at least one")
    choice = choose_models(series, given, events)
    return AutoFit(series, choice, {"period": given, "holidays": events and arguments_of(events)})


def read_periods(period: float | Sequence[float] | None) -> list[float] | None:
    if period is None:
        return None
    periods = np.atleast_1d(numbers(period, "period"))
    if periods.ndim > 1 or ((periods < 2) & (periods != 1)).any():
        raise ModelError(f"period must be 1 for none, or one or more numbers of at least 2, not {period!r}")
    return sorted({*periods.tolist()} - {1.0})


def refit_auto(live: AutoFilter, **options: Json) -> AutoFilter:
    """`options` replace the `period` and `holidays` that `auto` was given."""
    own = Handle(live).options
    choices = dict(own.get("choices") or {})
    choices["holidays"] = choices.get("holidays") and Holidays(**choices["holidays"])
    return auto(kept_history(live, needs_unknowns=False), **choices | options).filter(own.get("history"))


def _read(y: Observations, inputs: Json, time: TimesLike | None, freq: FrequencyLike, snap: bool | None) -> Series:
    """On a grid of whole steps if the times allow it, and otherwise at the times as they are."""
    given = y.inputs if isinstance(y, Series) else {} if inputs is None else inputs
    if (names := list(given.keys()) if hasattr(given, "keys") else column_names(given)) is None:
        raise DataError(f"inputs must be a mapping by name or a data frame, not {type(inputs).__name__}")
    regressors = tuple(name for name in names if np.asarray(given[name]).dtype.kind != "M")
    dates = pandas_index(y) if time is None else time
    if freq is None and _is_lone_date(dates):
        freq = "D"
    try:
        return whole_series(_reader(regressors, True), y, inputs, time, freq, snap)
    except DataError as error:
        if error.code is not Code.OFF_GRID:
            raise
    return whole_series(_reader(regressors, False), y, inputs, time, freq, snap)


def _is_lone_date(time: Json) -> bool:
    """Whether the times are one date, with nothing to tell the length of a step."""
    if not isinstance(time, Times):
        is_lone = isinstance(time, Sized) and getattr(time, "ndim", 1) == 1 and len(time) == 1
        if not is_lone or (hasattr(time, "inferred_type") and not is_date_index(time)):
            return False
    times = read_times(time)
    return len(times.values) == 1 and times.dated and times.freq is None


@lru_cache(64)
def _reader(regressors: tuple[str, ...], whole_steps: bool) -> System:
    """A system that reads a series as the candidates will."""
    state = Trend() if whole_steps else Level()
    return bind(Model(state + Regression(regressors) if regressors else state, initial=(0.0, 1.0)))
