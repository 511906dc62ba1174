"""Workbooks and Parquet files, as rows of text."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from datetime import date, time
from functools import reduce
from itertools import islice
from typing import IO, Any

from streamssm.io import limits
from streamssm.io.errors import InputError
from streamssm.io.messages import listed, log, quoted
from streamssm.io.table.chunk import Rows
from streamssm.io.table.layout import is_value, plain_name

_BATCH = 8192


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return text + "0" * (text[-4:-3] == ".")  # 1.2340 cannot be taken for a thousand and more
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)


class Sheet:
    """The sheet called `name`, or else the only one that holds a table."""

    def __init__(self, file: IO[bytes], name: str | None, columns: list[str]) -> None:
        from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

        try:
            if zipfile.is_zipfile(file):
                file = _checked(zipfile.ZipFile(file)) or file
            file.seek(0)
            book = CalamineWorkbook.from_filelike(file)
            shown = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
            names = shown if name is None else [n for n in book.sheet_names if plain_name(n) == plain_name(name)]
            sheets = {title: book.get_sheet_by_name(title) for title in names}
        except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
            raise InputError(f"the file is not a workbook that can be read: {error}") from None
        if not sheets:
            raise InputError(f"--sheet must name one of the workbook's sheets: {listed(book.sheet_names)}")
        tables = {title: sheet for title, sheet in sheets.items() if _holds(sheet, [])} or sheets
        tables = {title: sheet for title, sheet in tables.items() if _holds(sheet, columns)} or tables
        if len(tables) > 1:
            raise InputError(f"the workbook has several tables, {listed(list(tables))}; choose one with --sheet")
        ((title, self._sheet),) = tables.items()
        if len(sheets) > 1:
            log.warning(f"reading the sheet {quoted(title)}")

    def rows(self) -> Iterator[Rows]:
        rows, number = _cells(self._sheet), 1
        while batch := list(islice(rows, _BATCH)):
            yield Rows(range(number, number + len(batch)), batch)
            number += len(batch)


def _cells(sheet: Any) -> Iterator[list[str]]:
    return (list(map(_text, row)) for row in (sheet.iter_rows() if sheet.height else ()))


def _holds(sheet: Any, columns: list[str]) -> bool:
    top = list(islice(_cells(sheet), 100))
    names = {plain_name(cell) for row in top for cell in row}
    return sum(any(map(is_value, row)) for row in top) > 1 and names.issuperset(map(plain_name, columns))


def _checked(archive: zipfile.ZipFile) -> IO[bytes] | None:
    """Enforces the limits. Calamine reads an error such as #DIV/0! as empty, so a copy has any of them as text."""
    if sum(item.file_size for item in archive.infolist()) > limits.UNPACKED_BYTES:
        raise InputError(f"the workbook unpacks to more than the limit of {limits.UNPACKED_BYTES:,} bytes")
    mended = {}
    for name in archive.namelist():
        if "/worksheets/" in name and name.endswith(".xml"):
            _check_extent(sheet := archive.read(name))
            if b' t="e"' in sheet:
                mended[name] = sheet.replace(b' t="e"', b' t="str"')
    if not mended:
        return None
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as other:
        for name in archive.namelist():
            other.writestr(name, mended.get(name) or archive.read(name))
    return copy


def _check_extent(sheet: bytes) -> None:
    """A sheet is held as a full rectangle, so one stray cell in the far corner would take all the memory there is."""
    letters = set(re.findall(rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)\d+"[^>/]*>', sheet))
    last = re.findall(rb'<(?:\w+:)?c [^>]*?r="[A-Z]+(\d+)"[^>/]*>', sheet)
    width = max((reduce(lambda total, letter: total * 26 + letter - 64, name, 0) for name in letters), default=0)
    if width * max(map(int, last), default=0) > limits.SHEET_CELLS:
        raise InputError(f"a sheet spans more than the limit of {limits.SHEET_CELLS:,} cells; clear its stray cells")


class Parquet:
    """A Parquet file, read a batch at a time. Its rows are numbered from 1."""

    def __init__(self, file: IO[bytes]) -> None:
        try:
            import pyarrow.parquet
        except ImportError:
            raise InputError("Parquet files need pyarrow: pip install 'streamssm[parquet]'") from None
        try:
            self._file = pyarrow.parquet.ParquetFile(file, pre_buffer=False)
        except (pyarrow.ArrowException, OSError, ValueError) as error:
            raise InputError(f"the Parquet file cannot be read: {error}") from None
        self.names = [field.name for field in self._file.schema_arrow if not pyarrow.types.is_nested(field.type)]

    def rows(self) -> Iterator[Rows]:
        import pyarrow

        number = 1
        try:
            for batch in self._file.iter_batches(_BATCH, columns=self.names, use_threads=False):
                columns = [column.cast(pyarrow.string(), safe=False).fill_null("null") for column in batch.columns]
                cells = list(zip(*(column.to_pylist() for column in columns), strict=True))
                yield Rows(range(number, number + len(cells)), cells)
                number += len(cells)
        except (pyarrow.ArrowException, OSError, ValueError) as error:
            raise InputError(f"the Parquet file cannot be read from row {number} on: {error}") from None
