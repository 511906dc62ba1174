"""Rows on their way from a source to the state."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.errors import DataError
from streamssm.core.labels import column_names, index_of_rows, pandas_index, series_names
from streamssm.core.times import Times, Zone, is_date_index, read_times
from streamssm.core.types import Array, TimesLike
from streamssm.filters.banks.labels import in_order_of_keys
from streamssm.io.table import Chunk


@dataclass(frozen=True)
class Batch:
    """Some rows, in the order in which they are to be taken. `Batch.of` makes one from arrays.

    Attributes
    ----------
    rows : Chunk
        It has the arrays `y`, `time` and `keys`, the mapping `inputs`, and in `lines` each row's line in its file.
    zone : str, int or None
        The zone of dates, which `rows.time` then holds in UTC: its name, or an offset in microseconds.
    names : tuple of str, optional
        The names of the entries of a vector y.
    provisional : bool
        The batch is one row from a line that may still be being written.
    corrects : bool
        The first row takes the place of the provisional row that was taken last.
    """

    rows: Chunk
    zone: Zone = None
    names: tuple[str, ...] | None = None
    provisional: bool = False
    corrects: bool = False

    @classmethod
    def of(
        cls,
        y: ArrayLike | Mapping[str, ArrayLike],
        keys: Iterable[str] | None = None,
        time: TimesLike | Times | None = None,
        inputs: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        """A batch of n rows. Pandas objects are matched by their keys, dates and column names, as in a `Bank`.

        Parameters
        ----------
        y : (n,) or (n, dim) array, or mapping of names to (n,) arrays
            The observations, with NaN where one is missing.
        keys : n texts, optional
            The stream of each row.
        time : n numbers or dates, optional
        inputs : mapping of names to (n,) arrays, optional

        Examples
        --------
        >>> len(Batch.of([7.0, 3.0], keys=["web", "db"], time=["2024-01-01T00:00Z"] * 2))
        2
        """
        index, keys = pandas_index(keys), None if keys is None else list(keys)
        if is_date_index(dates := index_of_rows(y)) and time is None:
            time = dates
        y, time, inputs = in_order_of_keys(keys or [], index, y, time, inputs)
        metrics = tuple(y) if isinstance(y, Mapping) else series_names(column_names(y))
        y = np.column_stack(list(y.values())) if isinstance(y, Mapping) else y
        values, times = np.array(np.asarray(y, float), ndmin=1), None if time is None else read_times(time)
        stamps = None if times is None else times.values.astype("M8[us]" if times.dated else float)
        names = None if keys is None else np.fromiter(keys, object)
        columns = {name: np.array(column, float, ndmin=1) for name, column in (inputs or {}).items()}
        if any(column is not None and len(column) != len(values) for column in (stamps, names, *columns.values())):
            raise DataError(f"the keys, times and inputs must have one entry for each of the {len(values)} rows")
        if names is not None and not all(isinstance(key, str) for key in names):
            raise DataError("the keys of a batch must be text")
        return cls(
            Chunk(np.arange(1, len(values) + 1), values, stamps, names, columns), times.zone if times else None, metrics
        )

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> Self:
        """The rows of all the batches in turn.

        Parameters
        ----------
        batches : sequence of Batch
            At least one, all with the same columns.
        """
        return cls(Chunk.join([batch.rows for batch in batches]), batches[-1].zone, batches[-1].names)

    @property
    def times(self) -> Times | None:
        """The times, as `time=` takes them."""
        return None if self.rows.time is None else Times.of(self.rows.time, self.zone)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: slice | Array) -> Self:
        return replace(self, rows=self.rows[rows], corrects=False)


def time_numbers(rows: Chunk) -> Array:
    """The rows' times as floats; dates count microseconds. Without times, all are 0."""
    if rows.time is None:
        return np.zeros(len(rows))
    return (rows.time.astype(np.int64) if rows.time.dtype.kind == "M" else rows.time).astype(float)


def key_list(rows: Chunk) -> list[str]:
    """The rows' keys. Without keys, the one stream is called ""."""
    return [""] * len(rows) if rows.keys is None else rows.keys.tolist()
