"""Tables of pandas, polars or Arrow, or mappings of columns: reading their columns, and making one of their kind."""

import datetime
import re
from collections.abc import Hashable, Mapping, Sequence, Sized
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats
from streamssm.core.frequency import Frequency, read_frequency
from streamssm.core.labels import column_names, pandas_index
from streamssm.core.times import Times, is_date_index, read_times
from streamssm.core.types import Array, Json
from streamssm.core.unread_dates import are_fiscal_years
from streamssm.filters.banks.clocks import shown

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

Frame: TypeAlias = Union["pd.DataFrame", "pl.DataFrame", Mapping[str, object]]


class Columns:
    """A table's columns by name, among them the named `levels` of a pandas index. `what` names it in errors."""

    def __init__(self, frame: Json, what: str) -> None:
        frame = frame.collect() if type(frame).__name__ == "LazyFrame" else frame
        self.levels: list[str] = []
        self._index: pd.Index | None = None
        if (index := pandas_index(frame)) is not None:
            frame = frame.to_frame("y" if frame.name is None else frame.name) if frame.ndim == 1 else frame
            if index.names == [None] and is_date_index(index):
                frame = frame.rename_axis("time")
            self._index = frame.index
            self.levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
            frame = frame.reset_index(self.levels) if self.levels else frame
        if (names := list(frame) if isinstance(frame, Mapping) else column_names(frame)) is None:
            raise DataError(f"{what} must be a data frame or a mapping of columns, not {type(frame).__name__}")
        self.frame, self.names, self.what = frame, names, what
        lengths = {len(frame[name]) if isinstance(frame[name], Sized) else -1 for name in names}
        if len(lengths) > 1 or -1 in lengths or len(set(names)) < len(names):
            raise DataError(f"the columns of {what} must have one length and distinct names")
        self.size = max(lengths, default=0)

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
            if are_fiscal_years(np.asarray(column)):
                raise DataError(f"the column {name!r} of {self.what} holds fiscal years; write each as one number")
            column = [f"{month}-01" for month in np.asarray(column)]
        try:
            return read_times(column), rows
        except DataError as error:
            where = "" if error.index is None else f", row {rows[error.index]}"
            raise DataError(f"the column {name!r} of {self.what}{where}: {error.reason}") from None

    def frequency(self, name: str | None) -> Frequency | None:
        """The step that a level of the pandas index carries, such as business hours. Its dates may not show it."""
        if (index := self._index) is None or name not in self.levels:
            return None
        dates = index.levels[index.names.index(name)] if index.nlevels > 1 else index
        freq = getattr(dates, "freq", None)
        # A level keeps the dates, and the step, of rows that have been dropped.
        if freq is None or not is_date_index(dates) or index.get_level_values(name).nunique() < len(dates):
            return None
        return read_frequency(freq if freq.n > 0 else -freq)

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
