"""Inputs that carry labels are matched to their rows by those labels, or refused."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.labels import column_names, pandas_index
from streamssm.core.tabulation import time_text
from streamssm.core.timeline import Timeline
from streamssm.core.times import Times, as_date, is_date_index, read_times
from streamssm.core.types import Array, Inputs, Json
from streamssm.core.unread_dates import warn_of_unread_dates
from streamssm.models.inputs import Columns

if TYPE_CHECKING:
    import pandas as pd

_TIME_COLUMNS = {"time", "date", "timestamp", "datetime", "ds"}


def matched_inputs(
    inputs: Inputs, timeline: Timeline, positions: Array, times: Times | None = None, index: "pd.Index | None" = None
) -> Inputs:
    """The inputs' rows for these positions of a stream, whose own `times` or pandas `index` may be given too."""
    if isinstance(inputs, Mapping):
        return {name: _matched(column, timeline, positions, times, index) for name, column in inputs.items()}
    return _matched(inputs, timeline, positions, times, index)


def _matched(table: Json, timeline: Timeline, positions: Array, times: Times | None, index: "pd.Index | None") -> Json:
    own, dates = pandas_index(table), dates_of(table)
    if dates is not None and timeline.dated:
        rows = rows_by_date(dates, timeline, positions, times)
    elif own is None:
        return table
    elif index is not None:
        if len(index) == len(own) and not index.equals(own) and set(index) == set(own):
            raise DataError("y and the inputs have the same index in different orders; align them first")
        if not index.equals(own):
            _warn_of_labels(own, timeline, positions)
        return table
    elif is_date_index(own) and not own.is_monotonic_increasing:
        raise DataError("the inputs' dates are not in order, and the observations have no dates to match them to")
    elif (
        (wanted := timeline.names.index_at(positions)) is None
        or not own.is_unique
        or ((rows := own.get_indexer(wanted)) < 0).any()
    ):
        _warn_of_labels(own, timeline, positions)
        return table
    if own is not None:
        return table.iloc[rows]
    return Columns({name: np.asarray(table[name])[rows] for name in column_names(table) or ()})


def _warn_of_labels(own: "pd.Index", timeline: Timeline, positions: Array) -> None:
    """The inputs are paired with their rows by position, which is wrong if their labels are the dates of others."""
    if own.dtype.kind in "iufmM" or is_date_index(own):
        return
    is_local = timeline.dated and timeline.zone is None and not np.isnan(positions).any()
    warn_of_unread_dates(own, "the inputs", timeline.labels(positions) if is_local else None)


def dates_of(table: Json) -> Json:
    """Its index of dates, or else a column of dates that is called time, date or the like."""
    if is_date_index(index := pandas_index(table)):
        return index
    for name in column_names(table) or ():
        if str(name).lower() in _TIME_COLUMNS and np.asarray(table[name]).dtype.kind in "MO":
            try:
                if read_times(table[name]).dated:
                    return table[name]
            except DataError:
                continue
    return None


def rows_by_date(dates: Json, timeline: Timeline, positions: Array, times: Times | None) -> Array:
    given, n = read_times(dates), len(positions)
    wanted = read_times(timeline.labels(positions)) if times is None else times
    on_one_clock = (given.zone is None) == (wanted.zone is None)
    have, need = (t.values if on_one_clock else t.wall(t.zone) for t in (given, wanted))
    if np.array_equal(have[:n], need):  # also where a date repeats
        return np.arange(n)
    if not len(have):
        raise DataError("the inputs have no rows")
    order = np.argsort(have, kind="stable")
    rows = order[(np.searchsorted(have[order], need, "right") - 1).clip(0)]
    ends = read_times([period + 1 for period in dates]).values if given.periods else have + 1
    found = (have[rows] <= need) & (need < ends[rows])
    if found.all():
        if (repeated := np.isin(have[rows], have[order][1:][np.diff(have[order]) == 0])).any():
            raise DataError(f"the inputs have several rows for {_shown(wanted, repeated)}; keep one")
        return rows
    if len(have) == n and on_one_clock and _round_to(given, timeline, positions):
        return np.arange(n)
    raise DataError(
        f"the inputs are indexed by different dates than their rows, and lack {_shown(wanted, ~found)}; "
        "give them those dates, or pass plain arrays"
    )


def _round_to(given: Times, timeline: Timeline, positions: Array) -> bool:
    """Whether the dates are those of these steps, but for a jitter that the stream rounds away."""
    try:
        return np.array_equal(timeline.positions(given), positions)
    except DataError:
        return False


def _shown(times: Times, marked: Array) -> str:
    return time_text(as_date(int(times.values[marked.argmax()]), times.zone))
