"""Results, as CSV rows or JSON lines. Text from the input stays text: no spreadsheet formulas, no escape codes."""

import json
import math
import os
import re
import stat
import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, tzinfo
from typing import IO

import numpy as np
import orjson

from streamssm.core.types import Array
from streamssm.io.errors import InputError
from streamssm.io.messages import log, printable
from streamssm.io.table.zones import offsets_at

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")
_HARMLESS = re.compile(r"(?:\w[\w .:/|-]*\0)*", re.ASCII)
_BINARY_ENDINGS = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".pq", ".feather", ".arrow", ".orc", ".avro"}
_BINARY_ENDINGS |= {".npy", ".npz", ".pkl", ".h5", ".nc", ".sqlite", ".gz", ".bz2", ".xz", ".zst", ".zip"}
_BINARY_ENDINGS |= {".png", ".pdf"}
_TEXT_ENDINGS = {".csv": "CSV", ".tsv": "TSV", ".json": "JSON", ".jsonl": "JSON", ".ndjson": "JSON", ".html": "HTML"}


def csv_text(text: str) -> str:
    """A cell that a spreadsheet shows, and never runs.

    >>> print(csv_text("=1+1"), csv_text("a,b"), csv_text("-5"))
    '=1+1 "a,b" -5
    """
    text = printable(text)
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    if re.search(r'[,";]', text):
        # Where the delimiter is a semicolon, a spreadsheet starts a new cell at one, inside our quotes or not.
        text = re.sub(rf';(?=[\s"]*{_FORMULA.pattern})', ";'", text)
        return '"' + text.replace('"', '""') + '"'
    return text


def csv_texts(texts: Iterable[str]) -> list[str]:
    """`csv_text` of many, quick for the usual keys."""
    texts = list(texts)
    joined = "\0".join(texts) + "\0"
    if joined.count("\0") == len(texts) and _HARMLESS.fullmatch(joined):
        return texts
    safe = {text: csv_text(text) for text in set(texts)}
    return [safe[text] for text in texts]


def number_rows(numbers: Array) -> list[str]:
    """Each row of a matrix as CSV, with the fewest digits that read back exactly. NaN is an empty cell."""
    numbers = np.ascontiguousarray(numbers, np.float64)
    if not len(numbers):
        return []
    rows = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].replace(b"null", b"").decode().split("],[")
    infinite = np.isinf(numbers)
    for row in np.flatnonzero(infinite.any(axis=1)).tolist() if infinite.any() else ():
        cells = rows[row].split(",")
        for column in np.flatnonzero(infinite[row]).tolist():
            cells[column] = repr(float(numbers[row, column]))
        rows[row] = ",".join(cells)
    return rows


def time_texts(times: Array, zone: tzinfo | None = None, dates_only: bool = False) -> list[str]:
    """Numbers as they are, and dates in ISO 8601. With a `zone` they are in UTC, and are shown with its offset.

    With `dates_only`, midnight is left out.
    """
    if not len(times):
        return []
    if times.dtype.kind != "M":
        text = orjson.dumps(np.ascontiguousarray(times, np.float64), option=orjson.OPT_SERIALIZE_NUMPY)
        return (text[1:-1] + b",").replace(b".0,", b",").decode().split(",")[:-1]
    times = times.astype("M8[us]")
    offsets = None if zone is None or zone is UTC else offsets_at(times, zone)
    wall = times if offsets is None else times + offsets
    try:
        text = orjson.dumps(np.ascontiguousarray(wall), option=orjson.OPT_SERIALIZE_NUMPY)
    except TypeError:  # it stops short of the last day of 9999, which stands for "never" in many tables
        text = orjson.dumps([stamp.removesuffix(".000000") for stamp in np.datetime_as_string(wall).tolist()])
    text = text[2:-1].replace(b"T", b" ")
    if dates_only and zone is None:
        text = text.replace(b' 00:00:00"', b'"')
    texts = text[:-1].decode().split('","')
    if offsets is None:
        return texts if zone is None else [stamp + "Z" for stamp in texts]
    minutes = offsets.astype("m8[m]").astype(int).tolist()
    endings = {m: f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in set(minutes)}
    return [stamp + endings[m] for stamp, m in zip(texts, minutes, strict=True)]


def write_text(text: str, file: IO[bytes]) -> None:
    """Writes UTF-8 whatever the locale, and flushes it."""
    data = memoryview(text.encode())
    while data:  # an unbuffered stream may take only a part
        data = data[file.write(data) :]
    file.flush()


def continue_output(file: IO[bytes]) -> bool:
    """Whether `file` holds earlier results, and so a header. Ends a line that a kill cut short."""
    try:
        status = os.fstat(file.fileno())
    except OSError:
        return False
    if not (stat.S_ISREG(status.st_mode) and status.st_size):
        return False
    try:
        with open(_path_of(file.fileno()), "rb") as written:
            is_ours = written.read(9).startswith((b"time,", b"key,time,", b"{"))
            written.seek(-1, os.SEEK_END)
            is_cut = written.read(1) != b"\n"
    except OSError:
        # An empty line is harmless, and a row joined to half of another is not.
        log.warning("the earlier output cannot be read back, so the rows go on from a new line, without a header")
        is_ours = is_cut = True
    write_text("\n" * is_cut, file)
    return is_ours


def _path_of(descriptor: int) -> str:
    """A name by which a file that is open for writing can be opened for reading."""
    if sys.platform == "darwin":  # there, /dev/fd gives the same descriptor again, still only for writing
        import fcntl

        return os.fsdecode(fcntl.fcntl(descriptor, fcntl.F_GETPATH, bytes(1024)).partition(b"\0")[0])
    return f"/proc/self/fd/{descriptor}"


def check_ending(path: str, written: str) -> None:
    """Refuses a name that promises a format other than text. `written` is the format it would get, such as "CSV"."""
    ending = os.path.splitext(path)[1].lower()
    if ending in _BINARY_ENDINGS:
        raise InputError(f"{path} would hold {written} text, which is no {ending} file; name it .{written.lower()}")
    if _TEXT_ENDINGS.get(ending, written) != written:
        log.warning(f"{path} is written as {written}, whatever its name")


def spread(name: str, values: Array, entries: list[str] | None = None) -> list[tuple[str, Array]]:
    """One column for each entry of a vector or a matrix."""
    if values[0].size == 1:
        return [(name, values.ravel())]
    entries = entries or [".".join(map(str, place)) for place in np.ndindex(values.shape[1:])]
    return [
        (f"{name}.{entry}", column) for entry, column in zip(entries, values.reshape(len(values), -1).T, strict=True)
    ]


def distinct(names: list[str]) -> list[str]:
    """The names of columns, with ".estimate" added to one that repeats an earlier one."""
    seen: set[str] = set()
    for i, name in enumerate(names):
        names[i] = f"{name}.estimate" if name in seen else name
        seen.add(name)
    return names


def csv_header(names: Sequence[str]) -> str:
    return ",".join(map(csv_text, names)) + "\n"


def csv_rows(labels: Sequence[Sequence[str]], numbers: Array) -> str:
    """CSV rows: first the columns of `labels`, from `time_texts` and `csv_texts`, then the (n, k) `numbers`."""
    return "\n".join(map(",".join, zip(*labels, number_rows(numbers), strict=True))) + "\n" if len(numbers) else ""


def json_lines(records: Iterable[Mapping[str, object]]) -> str:
    """One line of strict, pure ASCII JSON a record. What is not finite becomes null."""
    return "".join(json.dumps(_plain(record), allow_nan=False) + "\n" for record in records)


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
