"""Labelled windows: the start and end of each true incident."""

import json
import os
from collections.abc import Sequence
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.io.errors import InputError, RowError
from streamssm.io.messages import listed, option
from streamssm.io.table import Table
from streamssm.io.table.chunk import Faults
from streamssm.io.table.grid import read_small_table
from streamssm.io.table.keys import read_keys
from streamssm.io.table.layout import best_matches, column_kinds, plain_name
from streamssm.io.table.numbers import Numbers, Undecided
from streamssm.io.table.settings import given_mark
from streamssm.io.table.times import Times
from streamssm.io.table.zones import LocalClock

_STARTS, _ENDS = ("start", "begin", "from", "onset", "first"), ("end", "stop", "to", "until", "last")
_MOST_JSON = 2**26


class Windows(NamedTuple):
    """The starts and ends by turns, as times of the same kind as the table's; and each window's key, if any."""

    times: Array
    keys: list[str] | None

    def of(self, key: str | None) -> Array:
        """The times of the windows that hold for a key."""
        return self.times if self.keys is None else self.times[np.repeat([own == key for own in self.keys], 2)]


def read_windows(path: str, table: Table) -> Windows:
    """The windows in a file. If it has the columns of the table's key, each is for one key alone."""
    try:
        pairs = _from_json(path, table.path)
        if pairs is None:
            lines, pairs, delimiter, keys = _from_table(path, table)
        else:
            lines, delimiter, keys = None, ",", None
        return Windows(_as_times(pairs, lines, delimiter, table), keys or None)
    except InputError as error:
        raise InputError(f"{option('windows', path)}: {error}") from None


def _from_json(path: str, data_path: str | None) -> list[Sequence[str]] | None:
    """A list of pairs, or such lists by the name of the data's file. None for any other content."""
    if not os.path.isfile(path) or os.path.getsize(path) > _MOST_JSON:
        return None
    with open(path, "rb") as file:
        try:
            content = json.load(file)
        except (ValueError, RecursionError):
            return None
    if isinstance(content, dict) and all(isinstance(value, list) for value in content.values()):
        own = PurePath(os.path.abspath(data_path or "-")).parts
        names = [name for name in content if (parts := PurePath(name).parts) and own[-len(parts) :] == parts]
        names = names or [name for name in content if PurePath(name).name == own[-1]]
        if len(names) != 1 and list(content) != ["windows"]:
            raise InputError(f"it has windows for {listed(list(content))}, and not just one of those is the input")
        content = content[names[0] if names else "windows"]
    if not isinstance(content, list) or not all(isinstance(pair, list) for pair in content):
        return None
    if any(len(pair) != 2 for pair in content):
        raise InputError("each window must be a pair, [start, end]")
    return [[str(time) for time in pair] for pair in content]


def _from_table(path: str, table: Table) -> tuple[list[int], list[Sequence[str]], str | None, list[str] | None]:
    names, lines, cells, delimiter = read_small_table(path, table.settings.encoding)
    start, end = _columns(names, cells)
    keys, faults = None, Faults()
    places = [best_matches(names, name) for name in table.key_names]
    if any(places):
        if not all(places):
            raise InputError(f"it needs all of the key's columns, {listed(list(table.key_names))}, or none")
        columns = [[row[found[0]] for row in cells] for found in places]
        keys = read_keys(list(zip(table.key_names, columns, strict=True)), faults).tolist()
    if faults:
        raise RowError(lines[min(faults)], faults[min(faults)])
    return lines, [(row[start], row[end]) for row in cells], delimiter, keys


def _columns(names: list[str], cells: list[Sequence[str]]) -> list[int]:
    """The columns that are named as a start and an end, or else the only two that hold times."""
    kinds = column_kinds(cells[:50], len(names))
    if "clock" in kinds:
        raise InputError("a time of day must stand in the same cell as its date")
    timed = [i for i, kind in enumerate(kinds) if kind == "date"] or [
        i for i, kind in enumerate(kinds) if kind == "number"
    ]
    words = [plain_name(name).removeprefix("window") for name in names]
    for is_like in (
        lambda word, known: word in known,
        lambda word, known: word.startswith(known) or word.endswith(known),
    ):
        found = [[i for i, word in enumerate(words) if is_like(word, known)] for known in (_STARTS, _ENDS)]
        if list(map(len, found)) == [1, 1] and found[0] != found[1]:
            return [found[0][0], found[1][0]]
    if len(timed) == 2 and (kinds[timed[0]] == "date" or names[timed[0]].isdecimal()):
        return timed
    raise InputError(f"it needs the columns start and end, but has {listed(names)}")


def _as_times(pairs: list[Sequence[str]], lines: list[int] | None, delimiter: str | None, table: Table) -> Array:
    def refuse(place: int, reason: str) -> InputError:
        return RowError(lines[place // 2], reason) if lines else InputError(f"window {place // 2 + 1}: {reason}")

    cells, faults = [cell for pair in pairs for cell in pair], Faults()
    if not cells:
        return np.empty(0, "M8[us]" if table.has_dates else float)
    # The name lets numbers be read as a spreadsheet's dates where the data have dates.
    name, form = "start or end" + " date" * table.has_dates, table.settings.time_format if table.has_dates else "steps"
    try:
        numbers = Numbers(name, given_mark(table.settings), delimiter != ";", lambda: [cells])
        reader = Times(name, form, numbers, lambda: [cells])
        times, offsets = reader.read(cells, faults)
    except Undecided as undecided:
        raise refuse(undecided.row, undecided.reason) from None
    if faults:
        hint = "" if table.has_dates else "; the input has no dates, so windows are in its own numbers or steps"
        raise refuse(min(faults), faults[min(faults)] + hint)
    if reader.are_dates != table.has_dates:
        raise InputError("its times are numbers, but those of the input are dates")
    if table.has_dates:
        local = np.isnat(offsets)
        if table.zone is None and (local == table.zoned).any():
            reason = (
                "of the windows and the input, only one has offsets from UTC; "
                f"give the other's zone with {option('timezone')}"
            )
            raise refuse(int((local == table.zoned).argmax()), reason)
        times = np.where(local, times, times - offsets)
        if table.zone is not None:
            for place in np.flatnonzero(local).tolist():  # one by one, as windows need not be in order
                times[place] = LocalClock(table.zone).to_utc(times[place : place + 1], None, faults)[0]
                if faults:
                    raise refuse(place, faults[0])
    if (backwards := times[1::2] < times[::2]).any():
        raise refuse(2 * int(backwards.argmax()), "the window ends before it starts")
    return times
