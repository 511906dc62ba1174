"""Dates that would pass for something else: for labels, for numbers of steps, or for months."""

import datetime
import re
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.times import is_date_index
from streamssm.core.types import Array

if TYPE_CHECKING:
    import pandas as pd

_DAYS = ["%m/%d/%Y", "%d/%m/%Y", "%m/%d/%y", "%d/%m/%y", "%m-%d-%Y", "%d-%m-%Y", "%d.%m.%Y", "%Y/%m/%d"]
_DAYS += ["%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y"]
_FORMATS = (*(day + clock for day in _DAYS for clock in ("", " %H:%M", " %H:%M:%S")), "%b %Y", "%b-%y", "%m/%Y")
_OPENS_A_DATE = re.compile(r"\d+[-/. ]\w|[A-Z][a-z]+[- ]\d\d")
_TO_DATES = "convert it with pandas.to_datetime, or with parse_dates in read_csv, and sort it"


def warn_of_unread_dates(index: "pd.Index | None", what: str = "y", wanted: Array | None = None) -> None:
    """Warns if an index that only labels its rows holds dates, and rows one step apart contradict them.

    `wanted` are the local times, as `datetime64`, that the rows are paired with by position.
    """
    if index is None or len(index) < (2 if wanted is None else 1):
        return
    if index.nlevels > 1:
        levels = [index.get_level_values(i) for i, values in enumerate(index.levels) if len(values) > 1]
        varying = [level for level in levels if (level != level[0]).any()]
        if len(varying) != 1:  # the other levels may tell a row's time, or its key
            return
        readings, remedy = _readings(varying[0]), "make the dates the only level, and sort it"
    else:
        readings, remedy = _readings(index), _TO_DATES
    if not readings:
        return
    if readings[0].dtype == "M8[Y]":
        remedy = "sort it, and pass it as time="
    if wanted is not None:
        is_right = any(np.array_equal(dates[: len(wanted)], wanted) for dates in readings)
        fault = None if is_right else "other than those of its rows"
    elif not (ordered := [dates for dates in readings if (dates[1:] >= dates[:-1]).all()]):
        fault = "that are out of order"
    else:
        fault = None if any(map(_are_even, ordered)) else "that are unevenly spaced"
    if fault:
        message = f"the index of {what} holds dates {fault}, but it is not an index of dates"
        warnings.warn(f"{message}, so its rows are taken as they stand, one step each; {remedy}", stacklevel=3)


def _readings(index: "pd.Index") -> list[Array]:
    """Each way to read all of the index as `datetime64`: the order of day and month may be open."""
    if index.dtype.kind in "iu":
        is_years = str(index.name).lower() == "year"
        return [(np.asarray(index, np.int64) - 1970).astype("M8[Y]")] if is_years and not index.hasnans else []
    import pandas as pd

    first = index[0]
    if is_date_index(index):
        found = [index.to_timestamp() if isinstance(index, pd.PeriodIndex) else pd.to_datetime(index, utc=True)]
    elif isinstance(first, str) and _OPENS_A_DATE.match(first):
        forms = ["ISO8601"] if re.match(r"\d{4}-\d\d", first) else [form for form in _FORMATS if _fits(first, form)]
        found = [pd.to_datetime(index, format=form, errors="coerce", utc=True) for form in forms]
    else:
        return []
    readings = [np.asarray(dates.tz_localize(None), "M8[us]") for dates in found if not dates.hasnans]
    return [] if readings and isinstance(first, str) and are_fiscal_years(map(str, index)) else readings


def _fits(text: str, form: str) -> bool:
    try:
        datetime.datetime.strptime(text, form)
    except ValueError:
        return False
    return True


def _are_even(dates: Array) -> bool:
    """Whether they are a fixed time apart, or a fixed number of days, weekdays or months."""
    days = dates.astype("M8[D]")
    nearest = (dates + np.timedelta64(12, "h")).astype("M8[D]")  # local midnights in UTC move with the clocks
    gaps = [np.diff(own).astype(np.int64) for own in (dates, days, nearest, dates.astype("M8[M]"))]
    gaps.append(np.busday_count(days[:-1], days[1:]))
    return any(gap.min() == gap.max() > 0 for gap in gaps)


def are_fiscal_years(texts: Iterable[str]) -> bool:
    """Whether the texts are several years that each reach into the next, as 2001-02 and 2002/03 do."""
    years = set()
    for text in texts:
        match = re.fullmatch(r"(\d{4})[-/](\d\d)", text.strip())
        if not match or (int(match[1]) + 1) % 100 != int(match[2]):
            return False
        years.add(match[1])
    return len(years) > 1


def are_digits_of_dates(numbers: Array) -> bool:
    """Whether all could be a year with a month or a week, as 202401, or a year, a month and a day, as 20240131."""
    year, part = np.divmod(numbers // 100 if numbers.min() >= 1e7 else numbers, 100)
    return bool(((numbers % 1 == 0) & (year >= 1900) & (year < 2100) & (part >= 1) & (part <= 53)).all())
