"""Long tables of pandas, polars or Arrow, or mappings of columns: reading them, and making one of their kind."""

import datetime
import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats
from streamssm.core.frequency import Frequency, read_frequency
from streamssm.core.labels import column_names, pandas_index
from streamssm.core.timeline import usual_step
from streamssm.core.times import Times, is_date_index, read_times
from streamssm.core.types import Array, FrequencyLike, Json
from streamssm.filters.banks.clocks import pick_times, shown
from streamssm.offline.forecasting.streams import Stream, tidied

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

Frame: TypeAlias = Union["pd.DataFrame", "pl.DataFrame", Mapping[str, object]]
Names: TypeAlias = str | Sequence[str] | None

_LONGEST = 20  # streams that show the length of a step


def as_names(names: Names) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str | int) else list(names)


class Columns:
    """A table's columns by name, among them the named levels of a pandas index. `what` names it in errors."""

    def __init__(self, frame: Json, what: str) -> None:
        frame = frame.collect() if type(frame).__name__ == "LazyFrame" else frame
        if (index := pandas_index(frame)) is not None:
            frame = frame.to_frame("y" if frame.name is None else frame.name) if frame.ndim == 1 else frame
            if index.names == [None] and is_date_index(index):
                frame = frame.rename_axis("time")
            if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
                frame = frame.reset_index(levels)
        if (names := list(frame) if isinstance(frame, Mapping) else column_names(frame)) is None:
            raise DataError(f"{what} must be a data frame or a mapping of columns, not {type(frame).__name__}")
        self.frame, self.names, self.what = frame, names, what
        if len({len(frame[name]) for name in names}) > 1 or len(set(names)) < len(names):
            raise DataError(f"the columns of {what} must have one length and distinct names")
        self.size = len(frame[names[0]]) if names else 0

    def __getitem__(self, name: str) -> Json:
        if name not in self.names:
            raise DataError(f"{self.what} has no column {name!r}; it has {', '.join(map(repr, self.names))}")
        return self.frame[name]

    def items(self, name: str) -> list[Hashable]:
        """The column as Python objects, with None for each that is missing."""
        column = self[name]
        if hasattr(column, "iloc"):
            return column.astype(object).where(column.notna(), None).tolist()
        method = next((way for way in ("to_list", "to_pylist", "tolist") if hasattr(column, way)), None)
        return [item if item == item else None for item in (getattr(column, method)() if method else column)]

    def keys(self, names: Sequence[str]) -> list[tuple[Hashable, ...]]:
        return list(zip(*map(self.items, names), strict=True)) if names else [()] * self.size

    def floats(self, name: str) -> Array:
        return as_floats(self[name], f"the column {name!r} of {self.what}", many=True)

    def times(self, name: str) -> tuple[Times, Array]:
        """The times of the rows that have one, and those rows."""
        column = self[name]
        if hasattr(column, "iloc"):
            rows = np.flatnonzero(column.notna())
        else:
            values = np.asarray(column)
            rows = np.flatnonzero((values == values) & np.not_equal(values, np.array(None)))
        column = column if len(rows) == self.size else self.taken(name, rows)
        if len(rows) and np.asarray(column).dtype.kind in "OU" and all(map(_is_month, np.asarray(column))):
            column = [f"{month}-01" for month in np.asarray(column)]
        try:
            return read_times(column), rows
        except DataError as error:
            where = "" if error.index is None else f", row {rows[error.index]}"
            raise DataError(f"the column {name!r} of {self.what}{where}: {error.reason}") from None

    def taken(self, name: str, rows: Array) -> Json:
        """These rows of a column, in its own type."""
        column = self[name]
        if hasattr(column, "iloc"):
            return column.iloc[rows].reset_index(drop=True)
        if hasattr(column, "gather"):
            return column.gather(rows)
        return (column if hasattr(column, "take") else np.asarray(column)).take(rows)

    def like(self, columns: Mapping[str, Json]) -> Frame:
        """A table of the same library."""
        kind = type(self.frame)
        if isinstance(self.frame, Mapping):
            return dict(columns)
        return kind.from_pydict(columns) if hasattr(kind, "from_pydict") else kind(dict(columns))

    def as_times(self, name: str, row: int, labels: Array) -> Json:
        """Times in the type of the column, of which `row` is an example."""
        column, times = self[name], read_times(labels)
        example = Columns(self.like({name: self.taken(name, np.array([row]))}), "").items(name)[0]
        values: Json = times.values.astype("M8[us]") if times.dated else labels
        if isinstance(example, str):
            dates = shown(times).tolist()
            is_day = len(example) <= len("2000-01-01") and all(date.time() == datetime.time() for date in dates)
            texts = np.array([d.date().isoformat() if is_day else d.isoformat(" T"["T" in example]) for d in dates])
            return texts.astype("U7") if _is_month(example) and all(date.day == 1 for date in dates) else texts
        if not times.dated and (labels.dtype.kind == "f" or not _holds(np.asarray(column).dtype, labels)):
            return labels
        if hasattr(column, "iloc"):
            return _as_pandas(values, times, column, example)
        if hasattr(column, "gather"):
            made = type(column)(name, values)
            return (made if times.zone is None else made.dt.replace_time_zone("UTC")).cast(column.dtype)
        if hasattr(column, "to_pylist"):
            import pyarrow

            return pyarrow.array(values).cast(column.type)
        return shown(times) if times.zone is not None else values


def _is_month(item: object) -> bool:
    return isinstance(item, str) and re.fullmatch(r"\d{4}-\d\d", item) is not None


def _holds(dtype: np.dtype, numbers: Array) -> bool:
    return dtype.kind not in "iu" or bool((numbers.astype(dtype) == numbers).all())


def _as_pandas(values: Array, times: Times, column: "pd.Series", example: object) -> "pd.Series":
    import pandas as pd

    made = pd.Series(values)
    if times.zone is not None:
        made = made.dt.tz_localize("UTC").dt.tz_convert(getattr(example, "tzinfo", None))
    if isinstance(example, pd.Period):
        made = made.dt.to_period(example.freq)
    elif type(example) is datetime.date:
        made = made.dt.date
    return made if isinstance(column.dtype, pd.CategoricalDtype) else made.astype(column.dtype)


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
        self.columns, self.key_names, self.time_name = columns, as_names(key), time or _time_column(columns, key)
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
        whole, ends = (
            Stream(tidy.y, given, times and pick_times(times, tidy.rows)),
            np.bincount(codes[tidy.rows]).cumsum(),
        )
        self.streams = [whole.take(own) for own in np.split(np.arange(ends[-1]), ends[:-1])]
        self._examples = rows[tidy.rows[ends - 1]]
        self.freq = read_frequency(freq) or _step(self.streams, times)
        if times is not None and self.freq and times.dated == (self.freq.unit == "number"):
            raise DataError(f"freq={self.freq} does not suit times that are {'dates' if times.dated else 'numbers'}")

    def key(self, place: int) -> Hashable:
        """The key's one value, or a tuple of several."""
        own = self.keys[place]
        return own[0] if len(own) == 1 else own or None

    def of(self, place: int) -> str:
        """The end of a message about one stream."""
        return f" for the key {self.key(place)!r:.80}" if self.key_names else ""

    def table(self, places: Array | None, times: Mapping[str, Array], figures: Mapping[str, Array]) -> Frame:
        """A table of the same kind, with the keys at these `places`, columns of times, and others."""
        columns, names = self.columns, [] if places is None else self.key_names
        if clash := sorted({*names} & {*times, *figures} | {*times} & {*figures}):
            raise DataError(f"the result has a column {clash[0]!r} of its own; rename the table's")
        made = {name: columns.taken(name, self._examples[places]) for name in names}
        for name, labels in times.items():
            made[name] = columns.as_times(self.time_name, self._examples[0], labels) if self.time_name else labels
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
    if len(others := [name for name in columns.names if name not in used]) != 1:
        raise DataError(f"name the column to forecast with column=; there are {', '.join(map(repr, columns.names))}")
    return others[0]


def _step(streams: Sequence[Stream], times: Times | None) -> Frequency | None:
    """One step for all keys, since a short series may not show it."""
    if times is None:
        return None
    if not times.dated:
        gaps = np.concatenate([np.diff(own.time.values) for own in streams if own.time is not None])
        if (gaps > 0).sum() > 4 and abs((usual := np.median(gaps[gaps > 0])) - 1) > 0.1:
            _warn(
                f"times count steps, so rows are {usual:.6g} steps apart; say what one step is, as freq={usual:.6g}", 5
            )
        return None
    if times.periods:
        return read_frequency(times.freq)
    dated = [own.time for own in streams if own.time is not None and np.ptp(own.time.values)]
    return usual_step(sorted(dated, key=lambda own: -len(own.values))[:_LONGEST] or [times])


def _warn(message: str, depth: int = 4) -> None:
    warnings.warn(message, stacklevel=depth)
