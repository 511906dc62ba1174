"""A long table, which has a row for each key and time, as one stream for each key."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.frequency import Frequency, read_frequency, step_advice
from streamssm.core.labels import pandas_index
from streamssm.core.timeline import usual_step
from streamssm.core.times import Times
from streamssm.core.types import Array, FrequencyLike
from streamssm.core.unread_dates import are_digits_of_dates, warn_of_unread_dates
from streamssm.filters.banks.clocks import pick_times, shown
from streamssm.offline.forecasting.columns import Columns, Frame
from streamssm.offline.forecasting.streams import NO_TOTALS, Stream, crowds_its_steps, tidied

Names: TypeAlias = str | Sequence[str] | None

_LONGEST = 20  # streams that show the length of a step


def as_names(names: Names) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str | int) else list(names)


class LongTable:
    """The `streams` of a table in the order in which their `keys` first come, and the length of a step as `freq`."""

    def __init__(
        self,
        columns: Columns,
        key: Names,
        time: str | None,
        column: str | None,
        inputs: Sequence[str],
        freq: FrequencyLike,
        duplicates: str | None,
    ) -> None:
        if not isinstance(time, Hashable) or not isinstance(column, Hashable):
            raise DataError("time= and column= each name one column of the table")
        self.columns, self.key_names = columns, as_names(key)
        self.time_name = _time_column(columns, key) if time is None else time
        keys, rows, times = columns.keys(self.key_names), np.arange(columns.size), None
        if self.time_name is not None:
            times, rows = columns.times(self.time_name)
        if not len(rows):
            raise DataError(f"{columns.what} has no rows{' with a time' * bool(columns.size)}")
        if len(rows) < columns.size:
            _warn(f"{columns.size - len(rows):,} of the rows have no time, and are left out")
        self.column = _value_column(columns, [*self.key_names, self.time_name, *inputs]) if column is None else column
        unused = [name for name in columns.names if name not in (*self.key_names, self.column, *inputs)]
        if times is None and unused:
            _warn(f"no column has dates, so each row is one step; if {unused[0]!r} holds the times, name it with time=")
        if times is None and not self.key_names:
            warn_of_unread_dates(pandas_index(columns.frame), columns.what)
        places: dict[tuple[Hashable, ...], int] = {}
        codes = np.array([places.setdefault(keys[row], len(places)) for row in rows.tolist()])
        self.keys, y = list(places), columns.floats(self.column)[rows]
        tidy = tidied(codes, times and times.values, y, duplicates)
        if len(tidy.repeats) and duplicates is None and times is not None:
            first = tidy.repeats[:1]
            where = f"{self.of(codes[first[0]])} at {shown(pick_times(times, first)).tolist()[0]}"
            _warn(
                f"{len(tidy.repeats):,} of the rows repeat the key and time of another, the first{where}. They are "
                "taken as further readings of one value; if no key column is missing, say what they mean with "
                "duplicates='sum', 'mean', 'last' or 'keep'"
            )
        given = {name: columns.floats(name)[rows[tidy.rows]] for name in inputs}
        whole = Stream(tidy.y, given, times and pick_times(times, tidy.rows))
        ends = np.bincount(codes[tidy.rows]).cumsum()
        self.streams = [whole.take(own) for own in np.split(np.arange(ends[-1]), ends[:-1])]
        self._examples = rows[tidy.rows[ends - 1]]
        self.freq = read_frequency(freq) or columns.frequency(self.time_name) or _step(self.streams, times)
        if times is not None and self.freq and times.dated == (self.freq.unit == "number"):
            raise DataError(f"freq={self.freq} does not suit times that are {'dates' if times.dated else 'numbers'}")
        if duplicates == "sum" and crowds_its_steps(max(self.streams, key=lambda own: len(own.y)), self.freq):
            _warn(NO_TOTALS)

    def key(self, place: int) -> Hashable:
        """The key's one value, or a tuple of several."""
        own = self.keys[place]
        return own[0] if len(own) == 1 else own or None

    def of(self, place: int) -> str:
        """The end of a message about one stream."""
        return f" for the key {self.key(place)!r:.80}" if self.key_names else ""

    def table(self, places: Array | None, times: Mapping[str, Array], figures: Mapping[str, Array]) -> Frame:
        """A table of the same kind, with the keys at these `places`, columns of times, and others."""
        columns, source, names = self.columns, self.time_name, [] if places is None else self.key_names
        if clash := sorted({*names} & {*times, *figures} | {*times} & {*figures}):
            raise DataError(f"the result has a column {clash[0]!r} of its own; rename the table's")
        made = {name: columns.taken(name, self._examples[places]) for name in names}
        for name, labels in times.items():
            made[name] = labels if source is None else columns.as_times(source, self._examples[0], labels)
        return columns.like(made | dict(figures))


def _time_column(columns: Columns, key: Names) -> str | None:
    """The one column of dates, if there is one."""

    def holds_dates(name: str) -> bool:
        try:
            return np.asarray(columns[name]).dtype.kind in "MOU" and columns.times(name)[0].dated
        except DataError:
            return False

    dated = [name for name in columns.names if name not in as_names(key) and holds_dates(name)]
    if len(dated) > 1:
        raise DataError(f"{columns.what} has dates in {dated[0]!r} and {dated[1]!r}; name one with time=")
    return dated[0] if dated else None


def _value_column(columns: Columns, used: Sequence[str | None]) -> str:
    if len(others := [name for name in columns.names if name not in (*used, *columns.levels)]) != 1:
        raise DataError(f"name the column to forecast with column=; there are {', '.join(map(repr, columns.names))}")
    return others[0]


def _step(streams: Sequence[Stream], times: Times | None) -> Frequency | None:
    """One step for all keys, since a short series may not show it."""
    if times is None:
        return None
    if not times.dated:
        gaps = np.concatenate([np.diff(own.time.values) for own in streams if own.time is not None])
        if are_digits_of_dates(times.values):
            _warn(f"times such as {times.values[0]:.0f} count steps; if they are dates, convert the column to dates", 5)
        elif advice := step_advice(gaps):
            remedy = f"say what one step is, as {advice.keywords}"
            _warn(f"times count steps, so rows are {advice.freq} steps apart; {remedy}", 5)
        return None
    if times.periods:
        return read_frequency(times.freq)
    dated = [own.time for own in streams if own.time is not None and np.ptp(own.time.values)]
    return usual_step(sorted(dated, key=lambda own: -len(own.values))[:_LONGEST] or [times])


def _warn(message: str, depth: int = 4) -> None:
    warnings.warn(message, stacklevel=depth)
