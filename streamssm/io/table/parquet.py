"""A Parquet file, as rows of text."""

import json
import re
import uuid
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING

import numpy as np

from streamssm.core.extras import needing
from streamssm.io.errors import InputError
from streamssm.io.messages import listed, log, quoted
from streamssm.io.table.chunk import Rows

if TYPE_CHECKING:
    import pyarrow

_BATCH = 8192
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_OLD_PERIODS = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}  # before pandas 2.2


class Parquet:
    """Read a batch at a time, with rows numbered from 1.

    `zones` has the zone of each column of times that names one. The columns in `durations` are given in seconds.
    """

    def __init__(self, file: IO[bytes]) -> None:
        with needing("parquet", "reading Parquet", InputError):
            import pyarrow.parquet
        try:
            self._file = pyarrow.parquet.ParquetFile(file, pre_buffer=False)
            fields = list(self._file.schema_arrow)
        except (pyarrow.ArrowException, OSError, ValueError) as error:
            raise InputError(f"the Parquet file cannot be read: {error}") from None
        nested = [f.name for f in fields if pyarrow.types.is_nested(getattr(f.type, "storage_type", f.type))]
        if nested:
            log.warning(f"passed over the nested column{'s' * (len(nested) > 1)} {listed(nested)}")
        fields = [field for field in fields if field.name not in nested]
        self.names = [field.name for field in fields]
        self.zones: dict[str, str] = {field.name: field.type.tz for field in fields if getattr(field.type, "tz", None)}
        self.durations = [field.name for field in fields if pyarrow.types.is_duration(field.type)]
        # The index of a data frame that has no name is stored under this one.
        self.index = next((name for name in self.durations if name == "__index_level_0__"), None)

    def rows(self) -> Iterator[Rows]:
        import pyarrow

        number = 1
        try:
            for batch in self._file.iter_batches(_BATCH, columns=self.names, use_threads=False):
                cells = list(zip(*map(_texts, batch.schema, batch.columns), strict=True))
                yield Rows(range(number, number + len(cells)), cells)
                number += len(cells)
        except (pyarrow.ArrowException, OSError, ValueError) as error:
            raise InputError(f"the Parquet file cannot be read from row {number} on: {error}") from None


def _extension(field: "pyarrow.Field") -> tuple[str, bytes]:
    """The name and details of a type that Arrow lacks. They stay in the metadata until its library is imported."""
    if hasattr(field.type, "__arrow_ext_serialize__"):
        return field.type.extension_name, field.type.__arrow_ext_serialize__()
    metadata = field.metadata or {}
    name = getattr(field.type, "extension_name", None) or metadata.get(b"ARROW:extension:name", b"").decode()
    return name, metadata.get(b"ARROW:extension:metadata", b"")


def _texts(field: "pyarrow.Field", column: "pyarrow.Array") -> list[str]:
    import pyarrow
    from pyarrow import types

    extension, details = _extension(field)
    column = getattr(column, "storage", column)
    if types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if extension == "pandas.period":
        return _periods(column.to_pylist(), json.loads(details)["freq"], field.name)
    if types.is_duration(column.type):
        ticks = _PER_SECOND[column.type.unit]
        return ["null" if n is None else repr(n / ticks) for n in column.cast(pyarrow.int64()).to_pylist()]
    if types.is_binary(column.type) or types.is_large_binary(column.type) or types.is_fixed_size_binary(column.type):
        return [_of_bytes(cell, extension == "arrow.uuid") for cell in column.to_pylist()]
    if getattr(column.type, "tz", None):
        column = column.cast(pyarrow.timestamp(column.type.unit, "UTC"))
    return column.cast(pyarrow.string(), safe=False).fill_null("null").to_pylist()


def _of_bytes(cell: bytes | None, is_uuid: bool) -> str:
    try:
        return "null" if cell is None else str(uuid.UUID(bytes=cell)) if is_uuid else cell.decode()
    except UnicodeError:
        return "0x" + (cell or b"").hex()


def _periods(ordinals: list[int | None], freq: str, name: str) -> list[str]:
    """The first moment of each period."""
    with needing("pandas", f"the column of periods {quoted(name)}", InputError):
        import pandas as pd
    freq = re.sub(r"(?<![A-Za-z-])[AHTSLUN]\b", lambda unit: _OLD_PERIODS[unit[0]], freq)
    numbers = np.array([pd.NaT.value if ordinal is None else ordinal for ordinal in ordinals], np.int64)
    starts = pd.PeriodIndex.from_ordinals(numbers, freq=freq).start_time.to_numpy()
    return np.datetime_as_string(starts.astype("M8[us]")).tolist()
