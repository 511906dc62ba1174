"""A sheet of a workbook, as rows of text. A cell that holds an error, such as #DIV/0!, has that as its text."""

import inspect
import io
import re
import struct
import zipfile
from collections.abc import Callable, Iterable, Iterator
from datetime import date, time
from functools import partial, reduce
from itertools import islice
from typing import IO, NamedTuple

from streamssm.io import limits
from streamssm.io.errors import InputError
from streamssm.io.messages import listed, log, option, quoted
from streamssm.io.table.chunk import Rows
from streamssm.io.table.layout import best_matches, is_value, plain_name
from streamssm.io.table.packed import DAMAGE

MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_BATCH = 8192
_ODS_ERROR = re.compile(
    rb"<table:table-cell\b([^>]*)(?<!/)>(?=\s*<text:p>(?:#[A-Z/0]+[!?]|Err:\d+)</text:p>)"
    rb'|<table:table-cell\b([^>]*value-type="error"[^>]*)(?<!/)>'
)
_UNCALCULATED = re.compile(rb'<c (r="\w+")(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')

Cells = Callable[[], Iterable[Iterable[object]]]


class _Tab(NamedTuple):
    title: str
    is_visible: bool
    load: Callable[[], Cells]


class Sheet:
    """The sheet called `name`, or else the only one that holds a table, or a table with these `columns`."""

    def __init__(self, file: IO[bytes], name: str | None, columns: list[str]) -> None:
        from python_calamine import CalamineError

        try:
            content = file.read(limits.UNPACKED_BYTES + 1)
            _check_size(len(content))
            tabs = _zipped_tabs(content) if content.startswith(MARKS[0]) else _xls_tabs(content)
            titles = [tab.title for tab in tabs]
            tabs = [tabs[i] for i in best_matches(titles, name)] if name else [tab for tab in tabs if tab.is_visible]
            sheets = {tab.title: tab.load() for tab in tabs}
        except (CalamineError, *DAMAGE) as error:
            raise InputError(f"the file is not a workbook that can be read: {error}") from None
        if not sheets:
            raise InputError(f"{option('sheet')} must name one of the workbook's sheets: {listed(titles)}")
        tables = {title: sheet for title, sheet in sheets.items() if _holds(sheet, [])} or sheets
        tables = {title: sheet for title, sheet in tables.items() if _holds(sheet, columns)} or tables
        if len(tables) > 1:
            raise InputError(
                f"the workbook has several tables, {listed(list(tables))}; choose one with {option('sheet')}"
            )
        ((title, self._cells),) = tables.items()
        if len(titles) > 1 and not name:
            log.warning(f"reading the sheet {quoted(title)}, of the workbook's {len(titles)}")

    def rows(self) -> Iterator[Rows]:
        rows, number = _texts(self._cells), 1
        while batch := list(islice(rows, _BATCH)):
            yield Rows(range(number, number + len(batch)), batch)
            number += len(batch)


def _text(cell: object) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return text + "0" * (text[-4:-3] == ".")  # 1.2340 cannot be taken for a thousand and more
    return cell.isoformat() if isinstance(cell, date | time) else str(cell)


def _texts(cells: Cells) -> Iterator[list[str]]:
    return (list(map(_text, row)) for row in cells())


def _holds(cells: Cells, columns: list[str]) -> bool:
    top = list(islice(_texts(cells), 100))
    names = {plain_name(cell) for row in top for cell in row}
    wanted = (plain_name(name) for name in columns if "," not in name and "*" not in name)
    return sum(any(map(is_value, row)) for row in top) > 1 and names.issuperset(wanted)


def _check_size(size: int) -> None:
    if size > limits.UNPACKED_BYTES:
        raise InputError(f"the workbook unpacks to more than the limit of {limits.UNPACKED_BYTES:,} bytes")


def _zipped_tabs(content: bytes) -> list[_Tab]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    # Newer versions warn unless they are told whether to list the merged cells, and older ones cannot be told.
    can_be_told = "load_merged_cells" in inspect.signature(CalamineWorkbook.get_sheet_by_name).parameters

    def load(title: str) -> Cells:
        sheet = book.get_sheet_by_name(title, **{"load_merged_cells": False} if can_be_told else {})
        return sheet.iter_rows if sheet.height else list

    book = CalamineWorkbook.from_filelike(_with_errors_as_text(io.BytesIO(content)))
    return [
        _Tab(sheet.name, sheet.visible == SheetVisibleEnum.Visible, partial(load, sheet.name))
        for sheet in book.sheets_metadata
    ]


def _xls_tabs(content: bytes) -> list[_Tab]:
    """By xlrd, since calamine reads an error as an empty cell, and this binary format cannot be mended first."""
    import xlrd

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#ERROR!")
        if cell.ctype != xlrd.XL_CELL_DATE or not 0 <= cell.value < 2_957_000:  # the year 9999
            return cell.value
        moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
        return moment.time() if cell.value < 1 else moment.date() if cell.value.is_integer() else moment

    def load(sheet: xlrd.sheet.Sheet) -> Cells:
        return lambda: (map(value, row) for row in sheet.get_rows())

    damage = (xlrd.XLRDError, xlrd.compdoc.CompDocError, struct.error, AssertionError, LookupError, ValueError)
    try:
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
    except damage as error:
        raise InputError(f"the file is not a workbook that can be read, or it has a password: {error}") from None
    return [_Tab(sheet.name, not sheet.visibility, partial(load, sheet)) for sheet in book.sheets()]


def _with_errors_as_text(file: IO[bytes]) -> IO[bytes]:
    """Enforces the limits. Calamine reads an error as an empty cell, so a copy has any of them as text."""
    archive, mended = zipfile.ZipFile(file), {}
    _check_size(sum(item.file_size for item in archive.infolist()))
    if "xl/workbook.bin" in archive.namelist():
        log.warning("in an xlsb workbook, a cell that holds an error is read as missing; xlsx shows them")
    for name in archive.namelist():
        if name == "content.xml":
            changed = _ODS_ERROR.sub(_as_ods_text, sheet := archive.read(name))
        elif "/worksheets/" in name and name.endswith(".xml"):
            _check_extent(sheet := archive.read(name))
            changed = sheet.replace(b' t="e"', b' t="str"')
            changed = _UNCALCULATED.sub(rb'<c \1 t="str"><v>(a formula that was never calculated)</v></c>', changed)
        else:
            continue
        if changed != sheet:
            mended[name] = changed
    if mended:
        with zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
            for name in archive.namelist():
                copy.writestr(name, mended.get(name) or archive.read(name))
    file.seek(0)
    return file


def _as_ods_text(cell: re.Match[bytes]) -> bytes:
    """Programs give an error the value 0, or an empty text, and show the error only in the cell's paragraph."""
    spans = re.findall(rb' table:number-[\w-]+="\d+"', cell[1] or cell[2] or b"")
    return b'<table:table-cell office:value-type="string"' + b"".join(spans) + b">"


def _check_extent(sheet: bytes) -> None:
    """A sheet is held as a full rectangle, so one stray cell in the far corner would take all the memory there is."""
    letters = set(re.findall(rb'<(?:\w+:)?c [^>]*?r="([A-Z]+)\d+"[^>/]*>', sheet))
    last = re.findall(rb'<(?:\w+:)?c [^>]*?r="[A-Z]+(\d+)"[^>/]*>', sheet)
    width = max((reduce(lambda total, letter: total * 26 + letter - 64, name, 0) for name in letters), default=0)
    if width * max(map(int, last), default=0) > limits.SHEET_CELLS:
        raise InputError(f"a sheet spans more than the limit of {limits.SHEET_CELLS:,} cells; clear its stray cells")
