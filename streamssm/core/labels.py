"""The labels of a stream's tables, beside its dates: the names of its series, and an index that is not of dates."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.types import Array, Json

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Labels:
    """`columns` name the entries of y. With a `dtype`, the label at position i is `first` + i `step`, in that type."""

    columns: tuple[str, ...] | None = None
    dtype: str | None = None
    first: float = 0
    step: float = 1

    def with_columns(self, names: tuple[str, ...] | None) -> "Labels":
        """The first names are kept. Names that repeat cannot tell the series apart, so those stay numbered."""
        if names is None or self.columns is not None or len(set(names)) < len(names):
            return self
        return replace(self, columns=names)

    def order_of(self, names: tuple[str, ...] | None) -> list[int] | None:
        """Where each of the stream's series stands among these names; None if they need no reordering."""
        if names is None or self.columns is None or names == self.columns:
            return None
        if sorted(names) != sorted(self.columns) or len(set(names)) < len(names):
            raise DataError(_mismatch(names, self.columns))
        places = {name: i for i, name in enumerate(names)}
        return [places[name] for name in self.columns]

    def with_index(self, index: "pd.Index | None", positions: Array, is_first: bool) -> "Labels":
        """After rows with this index. Its labels go on for as long as they keep to one step."""
        if index is None or not len(index) or (self.dtype is None and not is_first):
            return self
        dtype = np.asarray(index[:1]).dtype
        if index.nlevels > 1 or dtype.kind not in "iufmM":
            return replace(self, dtype=None)
        values, labels = np.asarray(index).astype(float if dtype.kind == "f" else np.int64), self
        if is_first:
            step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else getattr(index, "step", 1)
            step = float(step) if dtype.kind == "f" else int(step)
            labels = replace(self, dtype=dtype.str, first=values[0].item(), step=step)
        expected = labels.numbers_at(positions)
        keeps_step = (
            labels.dtype == dtype.str and labels.step and abs(values - expected).max() <= 1e-6 * abs(labels.step)
        )
        return labels if keeps_step else replace(self, dtype=None)

    def index_at(self, positions: Array) -> Array | None:
        """The index's labels at these positions, if it keeps to a step and they are whole."""
        if self.dtype is None or (positions % 1).any():
            return None
        return self.numbers_at(positions).astype(self.dtype)

    def check_is_position(self, time: float, latest: float) -> None:
        """Refuses a label, such as a year, in place of a position, if no position so far could be taken for a label."""
        if self.dtype is not None and self.step > 0 and latest < self.first <= time:
            raise DataError(
                f"the time counts steps from 0, but {time:.15g} looks like a label of the data's index, which began at "
                f"{self.first:.15g}; give {(time - self.first) / self.step:.15g}, or pass the index to run as time="
            )

    def numbers_at(self, positions: Array) -> Array:
        return self.first + positions.astype(np.int64) * self.step

    def export(self) -> Json:
        return astuple(self)

    @classmethod
    def restore(cls, saved: Json) -> "Labels":
        columns, dtype, first, step = saved
        return cls(columns and tuple(map(str, columns)), dtype and np.dtype(dtype).str, first + 0, step + 0)


def series_names(names: Sequence[object] | None) -> tuple[str, ...] | None:
    """The names of several series. A single series needs none, and 0, 1, 2, ... are only positions."""
    if names is None or len(names) < 2 or list(names) == list(range(len(names))):
        return None
    return tuple(map(str, names))


def read_series_names(series: Json) -> tuple[str, ...]:
    """The names that a model is given for its series."""
    ordered = np.iterable(series) and not isinstance(series, str | set | frozenset) and column_names(series) is None
    names = tuple(map(str, series)) if ordered else ()
    if not names or len(set(names)) < len(names):
        raise ModelError(f"series must be a list of different names, such as frame.columns, not {series!r:.200}")
    return names


def _mismatch(names: tuple[str, ...], expected: tuple[str, ...]) -> str:
    message = f"y has the series {list(names)!r:.300}, but this stream's are {list(expected)!r:.300}"
    lacking, extra = [name for name in expected if name not in names], [name for name in names if name not in expected]
    if lacking and extra:
        return f"{message}; rename {extra[0]!r}, or pass an array to take the columns in their order"
    if lacking:
        return f"{message}; give NaN for {lacking[0]!r} if it is missing"
    return f"{message}; leave out {extra[0]!r}" if extra else f"{message}; each must come once"


def column_names(table: object) -> list[str] | None:
    """Of a pandas, polars or Arrow table; None for anything else."""
    names = getattr(table, "column_names", None) if hasattr(table, "schema") else None
    names = getattr(table, "columns", None) if names is None else names
    return None if names is None else list(names)


def pandas_index(data: object) -> "pd.Index | None":
    return getattr(data, "index", None) if hasattr(data, "iloc") else None


def index_of_rows(y: object) -> "pd.Index | None":
    """The pandas index of y or, if y maps names to columns, the one that they share."""
    if not isinstance(y, Mapping):
        return pandas_index(y)
    indexes = [index for column in y.values() if (index := pandas_index(column)) is not None]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError("the series have different indexes; join them in a data frame")
    return indexes[0] if indexes else None
