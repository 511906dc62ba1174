"""The effects of holidays and other dated events."""

import datetime
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Self

import numpy as np

from streamssm.core.described import Arguments
from streamssm.core.errors import DataError, ModelError
from streamssm.core.extras import needing
from streamssm.core.frequency import DAY
from streamssm.core.labels import column_names
from streamssm.core.rows import Rows
from streamssm.core.times import read_times
from streamssm.core.types import Array, Batch, Json, Time
from streamssm.core.values import whole_number
from streamssm.models.components.base import Nonstationary
from streamssm.models.components.loadings import Loadings
from streamssm.models.components.panel import Panel
from streamssm.models.matrices import Measure, Move, constant
from streamssm.models.part import check_state_count

Events = str | Mapping[str, Iterable[Time]] | Mapping[datetime.date, str] | Iterable[Time]
Only = Sequence[str] | Mapping[str, str]

_NAMED_YEARS = range(2010, 2031)  # a country's holidays are those that it has in these years
_KNOWN_YEARS = range(1950, 2101)
_DATE_COLUMNS, _NAME_COLUMNS = ("date", "ds", "day", "time"), ("name", "holiday", "event")


class Holidays(Panel, Nonstationary):
    """The effect of each holiday or event. The effects are constant states, which start diffuse.

    The observations need dates. A step shorter than a day has the effects of its local day, and a longer one those
    of all the days from its date up to the next step's.

    Parameters
    ----------
    events : str, mapping, data frame or list of dates
        A country's code, such as "US", or with a region "AU-VIC"; this needs the `holidays` package. A day off in
        place of a holiday shares its effect. Your own events are a mapping from each name to its dates, or from each
        date to its name; a table with the columns `date` and `name` (or `ds` and `holiday`); or the dates of one event.
    before, after : int, default 0
        So many days before and after each holiday have effects of their own.
    only : list of str, optional
        The names of the holidays to use, in place of all. A saved model lists a country's holidays here, each mapped
        to one of its dates, so that it keeps its states when the `holidays` package adds or renames one.
    dim : int, optional
        The number of copies, each with effects of its own. By default 1, or what the loadings tell.
    loadings : array of shape (series,) or (series, dim), or names of series, optional
        The weights with which several series share the copies. A list of names gives the series that see each copy,
        and a mapping gives each named series' weights.
    name : str, default "holidays"
        The prefix of its states.

    Examples
    --------
    >>> Holidays({"sale": ["2024-11-29", "2025-11-28"]}, after=1).state_names
    ('holidays.sale', 'holidays.sale+1')
    """

    continuous = True
    timed = True
    is_calendar = True

    def __new__(cls, events: Events, *args: object, **options: object) -> Self:
        return super().__new__(cls, _as_saved(events), *args, **options)

    def __init__(
        self,
        events: Events,
        before: int = 0,
        after: int = 0,
        *,
        only: Only | None = None,
        dim: int | None = None,
        loadings: Loadings = None,
        name: str = "holidays",
    ) -> None:
        super().__init__(name, dim, loadings)
        table = self._given[0][0]
        days = _days_of_country(table) if isinstance(table, str) else _days_of_table(table)
        days = days if only is None else _chosen(days, only)
        self._found = {"only": {event: _anchor(own) for event, own in days.items()}} if isinstance(table, str) else {}
        shifts = range(-whole_number(before, f"before of {name}"), whole_number(after, f"after of {name}") + 1)
        check_state_count(size := len(days) * len(shifts), name)
        self._set_states([f"{name}.{event}" + f"{k:+d}" * (k != 0) for event in days for k in shifts], np.zeros(size))
        shifted = [own + k for own in days.values() for k in shifts]
        order = np.concatenate(shifted).argsort()
        self._days = np.concatenate(shifted)[order]
        self._effects = np.repeat(np.arange(size), [len(own) for own in shifted])[order]
        identity = constant(np.eye(size * self.dim))
        self._still = Move(identity, 0 * identity)

    def _looked_up(self) -> Arguments:
        return dict(self._found)

    def move(self, p: Batch, rows: Rows) -> Move:
        return self._still

    def measure(self, p: Batch, rows: Rows) -> Measure:
        freq = rows.timeline.freq
        if not rows.timeline.dated or freq is None:
            raise ModelError(f"{self.name} needs the dates of the observations; give time=, or an index of dates")
        first = _local_days(rows.timeline.labels(rows.index))
        is_short = freq.size <= {"us": DAY, "day": 1, "weekday": 1}.get(freq.unit, 0)
        end = first + 1 if is_short else np.maximum(_local_days(rows.timeline.labels(rows.index + 1)), first + 1)
        low, high = self._days.searchsorted(first), self._days.searchsorted(end)
        design = np.zeros((1, len(self.state_names) // self.dim, len(rows)))
        for k in range(int((high - low).max(initial=0))):
            within = np.flatnonzero(low + k < high)
            design[0, self._effects[low[within] + k], within] += 1
        return self._spread(p, design)


def _chosen(days: dict[str, Array], only: Only) -> dict[str, Array]:
    if isinstance(only, Mapping):
        return {name: _found_again(days, name, date) for name, date in only.items()}
    names = [only] if isinstance(only, str) else list(only)
    if not names or any(name not in days for name in names):
        raise ModelError(f"only must name one or more of {', '.join(days)}; not {names!r}")
    return {name: days[name] for name in names}


def _anchor(days: Array) -> str:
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


def _local_days(dates: Array) -> Array:
    """Days since 1970, on the dates' own clock."""
    dates = np.array([date.replace(tzinfo=None) for date in dates]) if dates.dtype == object else dates
    return dates.astype("datetime64[D]").astype(np.int64)


def _as_saved(events: Json) -> str | dict[str, list[str]]:
    """A country's code, or each event's dates as text: a form that a model file can hold."""
    if isinstance(events, str):
        return events
    if getattr(events, "country", None) and isinstance(events, dict) and not events:  # a calendar that fills itself
        return "-".join(filter(None, [getattr(events, key) for key in ("country", "subdiv")]))
    if (columns := column_names(events)) is not None and not isinstance(events, Mapping):
        events = {str(column): list(np.asarray(events[column])) for column in columns}
        if not any(column.lower() in _DATE_COLUMNS for column in events) or {"lower_window", "upper_window"} & {
            *events
        }:
            raise ModelError(
                f"a table of events needs the columns date and name, and takes windows as before= and after=; "
                f"this one has {', '.join(events)}"
            )
    if not isinstance(events, Mapping):
        events = {"event": events}
    by_key = {str(key).lower(): value for key, value in events.items()}
    if (dates := next((by_key[key] for key in _DATE_COLUMNS if key in by_key), None)) is not None:
        names = next((by_key[key] for key in _NAME_COLUMNS if key in by_key), ["event"] * len(dates))
        pairs = list(zip(names, dates, strict=True))
    elif all(isinstance(v, str) and not re.match(r"\d{4}-\d\d", v) for v in events.values()):
        pairs = [(name, date) for date, name in events.items()]
    else:
        listed = {name: own if np.iterable(own) and not isinstance(own, str) else [own] for name, own in events.items()}
        pairs = [(name, date) for name, own in listed.items() for date in own]
    table: dict[str, list[str]] = {}
    for (name, _), day in zip(pairs, _read_days([date for _, date in pairs]), strict=True):
        table.setdefault(str(name), []).append(day)
    return table


def _read_days(dates: list[Time]) -> list[str]:
    try:
        times = read_times(dates) if dates else None
    except DataError as error:
        raise ModelError(f"the events' dates cannot be read: {error.reason}") from None
    if times is None or not times.dated:
        raise ModelError(f"the events need dates, such as '2024-12-25', not {dates!r:.100}")
    return (times.wall(times.zone) // DAY).astype("datetime64[D]").astype(str).tolist()


def _days_of_table(table: Json) -> dict[str, Array]:
    return {name: np.unique(np.array(dates, "datetime64[D]")).astype(np.int64) for name, dates in table.items()}


@cache
def _days_of_country(code: str) -> dict[str, Array]:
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
    return _days_of_table(
        {name: table[name] for name in sorted(table) if any(d.year in _NAMED_YEARS for d in table[name])}
    )
