"""The days of named events: from the tables that users give, or from a country's calendar."""

import datetime
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cache

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.extras import needing
from streamssm.core.frequency import DAY
from streamssm.core.labels import column_names, pandas_index
from streamssm.core.times import read_times
from streamssm.core.types import Array, Json, Time

Events = str | Mapping[str, Iterable[Time]] | Mapping[datetime.date, str] | Iterable[Time]
Only = Sequence[str] | Mapping[str, str]

_NAMED_YEARS = range(2010, 2031)  # a country's holidays are those that it has in these years
_KNOWN_YEARS = range(1950, 2101)
_DATE_COLUMNS, _NAME_COLUMNS = ("date", "ds", "day", "time"), ("name", "holiday", "event")
_WINDOW_COLUMNS = "lower_window", "upper_window"


def as_saved(events: Json) -> str | dict[str, list[str]]:
    """A country's code, or each event's dates as text: a form that a model file can hold."""
    if isinstance(events, str):
        return events
    if getattr(events, "country", None) and isinstance(events, dict) and not events:  # a calendar that fills itself
        return "-".join(filter(None, [getattr(events, key) for key in ("country", "subdiv")]))
    pairs, table = _names_and_dates(events), dict[str, list[str]]()
    for (name, _), day in zip(pairs, _read_days([date for _, date in pairs]), strict=True):
        if name is None or str(name) in ("", "nan", "<NA>"):
            raise ModelError(f"the event of {day} has no name")
        table.setdefault(str(name), []).append(day)
    return table


def _names_and_dates(events: Json) -> list[tuple[object, Time]]:
    if not isinstance(events, Mapping):
        if (columns := column_names(events)) is not None:
            return _rows_of({str(column): np.asarray(events[column]) for column in columns})
        if (index := pandas_index(events)) is not None and all(isinstance(label, str) for label in index):
            return list(zip(index, events, strict=True))
        return [("event", date) for date in _listed(events)]
    keys = {str(key).lower(): key for key in events}
    names = [name for key in _NAME_COLUMNS if key in keys for name in _listed(events[keys[key]])]
    if not keys.keys().isdisjoint(_DATE_COLUMNS) and any(map(_is_name, names)):  # else "day" is an event's name
        return _rows_of({str(key): column for key, column in events.items()})
    if all(map(_is_name, events.values())):
        return [(name, date) for date, name in events.items()]
    dates = {name: _listed(own) for name, own in events.items()}
    if empty := [name for name, own in dates.items() if not own]:
        raise ModelError(f"the event {empty[0]!r} has no dates")
    return [(name, date) for name, own in dates.items() for date in own]


def _rows_of(table: Mapping[str, object]) -> list[tuple[object, Time]]:
    """The names and dates in a table's columns. A column of dates alone is one event."""
    columns = {key.lower(): _listed(column) for key, column in table.items()}
    dates = next((columns[key] for key in _DATE_COLUMNS if key in columns), None)
    names = next((columns[key] for key in _NAME_COLUMNS if key in columns), ["event"] if len(columns) == 1 else None)
    if dates is None or names is None or any(key in columns for key in _WINDOW_COLUMNS):
        raise ModelError(
            "a table of events needs the columns date and name, and takes windows as before= and after=; "
            f"this one has {', '.join(table)}"
        )
    if len(names) not in (1, len(dates)):
        raise ModelError(f"the table of events has {len(dates)} dates, but {len(names)} names")
    return list(zip(names * len(dates) if len(names) == 1 else names, dates, strict=True))


def _is_name(value: object) -> bool:
    return isinstance(value, str) and not re.match(r"\d{4}-\d\d", value)


def _listed(given: Json) -> list[Json]:
    return list(given) if np.iterable(given) and not isinstance(given, str) else [given]


def _read_days(dates: list[Time]) -> list[str]:
    try:
        times = read_times(dates) if dates else None
    except DataError as error:
        raise ModelError(f"the events' dates cannot be read: {error.reason}") from None
    if times is None or not times.dated:
        raise ModelError(f"the events need dates, such as '2024-12-25', not {dates!r:.100}")
    return (times.wall(times.zone) // DAY).astype("datetime64[D]").astype(str).tolist()


def days_of_table(table: Mapping[str, Sequence[str | datetime.date]]) -> dict[str, Array]:
    """Each event's days since 1970, in order."""
    return {name: np.unique(np.array(dates, "datetime64[D]")).astype(np.int64) for name, dates in table.items()}


@cache
def days_of_country(code: str) -> dict[str, Array]:
    with needing("holidays", "looking up a country's holidays"):
        import holidays
    country, _, region = code.partition("-")
    try:
        calendar = holidays.country_holidays(country.upper(), region or None, _KNOWN_YEARS, language="en_US")
    except NotImplementedError as error:
        raise ModelError(
            f"there are no holidays for {code!r} ({error}); give a code such as 'US' or 'AU-VIC'"
        ) from None
    table: dict[str, list[datetime.date]] = {}
    for date in sorted(calendar):
        for name in calendar.get_list(date):
            table.setdefault(re.sub(r" \(.*", "", name), []).append(date)
    current = [name for name in sorted(table) if any(date.year in _NAMED_YEARS for date in table[name])]
    return days_of_table({name: table[name] for name in current})


def chosen(days: dict[str, Array], only: Only) -> dict[str, Array]:
    """The days of the events that `only` names."""
    if isinstance(only, Mapping) and only:
        return {name: _found_again(days, name, date) for name, date in only.items()}
    names = [only] if isinstance(only, str) else list(only)
    if not names or any(name not in days for name in names):
        raise ModelError(f"only must name one or more of {', '.join(days)}; not {names!r}")
    return {name: days[name] for name in names}


def anchor(days: Array) -> str:
    """One date of a holiday, from the years that are least likely to be corrected."""
    start = np.datetime64(f"{_NAMED_YEARS.start}-01-01").astype(np.int64)
    return str(days[min(int(days.searchsorted(start)), len(days) - 1)].astype("datetime64[D]"))


def _found_again(days: dict[str, Array], name: str, date: str) -> Array:
    """The days of a saved holiday, which may have another name by now."""
    if name in days:
        return days[name]
    day = np.array(_read_days([date]), "datetime64[D]").astype(np.int64)
    if (renamed := next((own for own in days.values() if day[0] in own), None)) is not None:
        return renamed
    warnings.warn(f"the calendar no longer has {name}, so its effect applies on no later day", stacklevel=2)
    return day
