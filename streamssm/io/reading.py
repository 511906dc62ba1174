"""A whole table in memory, for use from Python."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import IO, TYPE_CHECKING, Literal, cast

import numpy as np

from streamssm.core.errors import Code
from streamssm.core.extras import needing
from streamssm.core.types import Array, Path
from streamssm.io.errors import InputError
from streamssm.io.table import Chunk, Settings, Table
from streamssm.io.table.keys import split_key
from streamssm.io.table.settings import Names, as_texts

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class TableData:
    """The n rows that `read_table` read, in the forms that filters, banks and offline functions take.

    Attributes
    ----------
    y : ndarray, shape (n,) or (n, columns)
        The observations, with NaN where one is missing.
    time : ndarray, shape (n,), or None
        Numbers of steps, or `datetime64[us]` as written or in UTC. In any other zone they are `datetime` objects, so
        that the zone stays with them.
    keys : ndarray of str, shape (n,), or None
        Each row's stream. A key of several columns is their cells joined by `|`.
    inputs : dict of ndarray, each of shape (n,)
        The columns that were asked for as `inputs`.
    lines : ndarray of int, shape (n,)
        Each row's line in the file, from 1.
    columns, time_columns, key_columns : tuple of str
        The names of the columns that `y`, `time` and `keys` came from.
    zone : tzinfo or None
        The zone of the dates, if they have one.
    passed_over : dict of int
        How many rows were left out, by what they were, such as `{"comment": 2, "bad row": 1}`.
    """

    y: Array = field(repr=False)
    time: Array | None = field(repr=False)
    keys: Array | None = field(repr=False)
    inputs: dict[str, Array] = field(repr=False)
    lines: Array = field(repr=False)
    columns: tuple[str, ...]
    time_columns: tuple[str, ...]
    key_columns: tuple[str, ...]
    zone: tzinfo | None
    passed_over: dict[str, int]

    def __len__(self) -> int:
        return len(self.y)

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame indexed by time, with the columns of the key, the observations and the inputs. Needs pandas."""
        with needing("pandas", "to_pandas()"):
            import pandas as pd

        columns: list[tuple[str, object]] = []
        if self.keys is not None:
            parts = [self.keys] if len(self.key_columns) == 1 else zip(*map(split_key, self.keys), strict=True)
            columns += zip(self.key_columns, map(list, parts), strict=True)
        columns += [*zip(self.columns, self.y.reshape(len(self), -1).T, strict=True), *self.inputs.items()]
        index = None if self.time is None else pd.Index(self.time, name=" ".join(self.time_columns))
        if index is not None and self.zone is UTC:
            index = index.tz_localize(UTC)
        frame = pd.DataFrame(dict(enumerate(values for _, values in columns)), index=index)
        return frame.set_axis([name for name, _ in columns], axis="columns")


def read_table(
    source: Path | IO[bytes] | IO[str],
    column: Names = None,
    *,
    time: Names = None,
    key: Names = None,
    inputs: Names = None,
    no_time: bool = False,
    na: str | float | Sequence[str | float] | None = None,
    errors: Literal["stop", "skip"] = "stop",
    timezone: str | None = None,
    time_format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    names: Sequence[str] | None = None,
    sheet: str | None = None,
) -> TableData:
    r"""Reads a time series from a file, as the commands do.

    The file may be CSV or other delimited text, JSON Lines, a JSON array, InfluxDB's line protocol, a reply of
    Prometheus, a workbook or Parquet, and may be compressed. Whatever is not given is worked out from the content.
    Where that has two readings, the error names the argument that settles it. All that is passed over is logged as a
    warning of the logger `streamssm.io`. A file with its newest row first is turned round.

    Parameters
    ----------
    source : path or file object
        The file, or "-" for standard input. A file object is left open.
    column : str, int or a sequence of them, optional
        The columns of the observation, by name or by number from 1. A star stands for any text, so "*" takes every
        column of numbers. By default, the column `y` or `value`, or else the only numbers that are left.
    time : str, int or a sequence of them, optional
        The column of times, or the columns of a date in parts, such as `["year", "month"]`.
    key : str, int or a sequence of them, optional
        The columns that say which stream a row belongs to. Line protocol and Prometheus' replies have the key "series".
    inputs : str, int or a sequence of them, optional
        Further columns of numbers, for a model's inputs.
    no_time : bool, default False
        Reads no times, whatever the table holds.
    na : str, float or a sequence of them, optional
        Codes for a missing value, such as -999, beside the usual "NA", "null" and empty cells.
    errors : {"stop", "skip"}, default "stop"
        Whether a row that cannot be read is an error, or is counted and left out.
    timezone : str, optional
        The zone of local times, such as "Europe/Berlin".
    time_format : str, optional
        "dmy", "mdy", "ymd", "epoch-s", "epoch-ms", "epoch-us", "epoch-ns", "excel", "yyyymm", "steps", or a pattern
        of `strptime`.
    delimiter : str, optional
        One character, or "tab", "space" or "none".
    decimal : {"point", "comma"}, optional
        The decimal mark.
    encoding : str, optional
        The encoding of text that is not Unicode or Windows-1252.
    header : int, optional
        The line that names the columns, from 1, or 0 if none does.
    names : sequence of str, optional
        The names of all the columns, for a table without a header.
    sheet : str, optional
        The sheet of a workbook.

    Returns
    -------
    TableData
        The observations `y`, with their `time`, `keys` and `inputs`.

    Raises
    ------
    streamssm.io.InputError
        If the table cannot be read. A bad row gives its subclass `RowError`, which has the `line`.

    Examples
    --------
    >>> import io
    >>> import streamssm as ssm
    >>> data = ssm.read_table(io.StringIO("Datum;Umsatz\n31.01.2024;1.234,5\n01.02.2024;NA\n"))
    >>> data.y.tolist(), str(data.time[0])
    ([1234.5, nan], '2024-01-31T00:00:00.000000')
    """
    if isinstance(source, io.TextIOBase):
        source, encoding = io.BytesIO(source.read().encode()), "utf-8"
    settings = Settings(
        column=column,
        time=time,
        key=key,
        no_time=no_time,
        na=na,
        errors=errors,
        timezone=timezone,
        time_format=time_format,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header=header,
        names=names,
        sheet=sheet,
    )
    with Table(cast(Path | IO[bytes], source), settings, as_texts(inputs)) as table:
        chunks = list(filter(None, table))
    if not chunks:
        raise InputError("the input has no row that can be read", code=Code.NO_ROWS)
    rows = Chunk.join(chunks)
    zone = (table.zone or UTC) if table.has_dates and table.zoned else None
    times = rows.time
    if times is not None and zone not in (None, UTC):
        times = np.array([moment.replace(tzinfo=UTC).astimezone(zone) for moment in times.tolist()], object)
    return TableData(
        rows.y,
        times,
        rows.keys,
        rows.inputs,
        rows.lines,
        tuple(table.value_names),
        table.time_names,
        table.key_names,
        zone,
        table.tally.counts(),
    )
