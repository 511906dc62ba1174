"""JSON Lines, and one JSON array of records, as rows of text under a header."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from streamssm.io import limits
from streamssm.io.errors import InputError, RowError
from streamssm.io.messages import log, quoted
from streamssm.io.table.chunk import ABSENT, Faults, Rows
from streamssm.io.table.layout import is_comment

# Numbers stay text, so that they are read as in every other format, and a long id keeps its digits.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_NEXT_RECORD = re.compile(r"[^\s,]")


class Records(NamedTuple):
    """Flat records with their line numbers, as in `Rows`. `labels` are the fields that a format marks as labels."""

    lines: list[int]
    records: list[dict[str, str]]
    faults: Faults
    passed: Counter[str]
    labels: set[str]


def is_json(line: str) -> bool:
    return re.match(r'\s*(\{\s*("|\}|$)|\[\s*(\{|\[|$|(-?\d|")[^\]]*(,\s*|\]\s*)$))', line) is not None


def is_array(first: str, has_more: bool) -> bool:
    """Whether JSON that starts with this line is one array, and not a list of values on each line."""
    is_list = first.rstrip().endswith("]") and "{" not in first and not re.match(r"\s*\[\s*\[", first)
    return first.lstrip().startswith("[") and not (is_list and has_more)


class Fields:
    """The `names` of the fields in the `top` records, and any records as rows under them.

    Each spelling is a field of its own. Only names that differ in case alone are one, and only if no record has both
    and neither was asked for exactly, among the `wanted`.
    """

    def __init__(self, top: list[dict[str, str]], wanted: list[str]) -> None:
        shapes = [set(shape) for shape in {tuple(record) for record in top}]
        self.names: list[str] = []
        self._folded: dict[str, str] = {}
        self._said = set[str]()
        for name in dict.fromkeys(chain.from_iterable(top)):
            first = self._folded.setdefault(name.casefold(), name)
            if first == name or name in wanted or first in wanted or any({name, first} <= shape for shape in shapes):
                self.names.append(name)
        cases = Counter(name.casefold() for name in self.names)
        self._folded = {fold: name for fold, name in self._folded.items() if cases[fold] == 1 and name not in wanted}

    def rows(self, batch: Records, is_quiet: bool) -> Rows:
        records, known = batch.records, set(self.names)
        new = sorted(set(chain.from_iterable(records)) - known)
        cased = {name: usual for name in new if (usual := self._folded.get(name.casefold()))}
        # A field that holds a list or an object where a value was expected is bad, and not missing.
        nested = {name: head for name in new if (head := name.rpartition(".")[0]) in known}
        if cased or nested:
            records = [
                {usual: record[name] for name, usual in cased.items() if name in record}
                | {head: "[...]" for name, head in nested.items() if name in record}
                | record
                for record in records
            ]
        for name in sorted(cased.keys() - self._said) if not is_quiet else ():
            self._said.add(name)
            log.warning(f"the field {quoted(name)} is read as {quoted(cased[name])} in records that lack that")
        cells = [[record.get(name, ABSENT) for name in self.names] for record in records]
        return Rows(batch.lines, cells, batch.faults, batch.passed, [name for name in new if name not in cased])


def _flat(value: object, prefix: str = "") -> dict[str, str]:
    """Nested fields are named like `tags.host`, and the items of a list by their position."""
    if not isinstance(value, dict | list):
        value = {"value": value}
    flat = {}
    for name, item in value.items() if isinstance(value, dict) else enumerate(value, 1):
        if isinstance(item, str):
            flat[f"{prefix}{name}"] = item
        elif isinstance(item, dict | list):
            flat.update(_flat(item, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = json.dumps(item)
    return flat


def _reason(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return f"not valid JSON: {error.msg.removesuffix(' at').lower()} at character {error.colno}"
    return "the JSON is nested too deeply"


def read_lines(texts: Iterable[str | None]) -> Iterator[Records | None]:
    number = 0
    for text in texts:
        if text is None:
            yield None
            continue
        lines, records, faults, passed = [], [], {}, Counter[str]()
        for line in text[:-1].split("\n"):
            number += 1
            try:
                records.append(_flat(_DECODER.decode(line.rstrip(", \t"))))
                lines.append(number)
            except (ValueError, RecursionError) as error:
                if line.strip() and not is_comment(line):
                    faults[number] = _reason(error)
                else:
                    passed["comment" if line.strip() else "empty row"] += 1
        yield Records(lines, records, faults, passed, set())


def read_array(texts: Iterable[str | None], has_brackets: bool = True) -> Iterator[Records | None]:
    """A record's number is that of its first line. Records that share a line are numbered on from it."""
    text, line, number, opened, closed = "", 1, 0, not has_brackets, False
    failure: Exception | None = None
    for more in texts:
        if more is None:
            yield None
            continue
        text, at, lines, records = text + more, 0, [], []
        if not opened and "[" in text:
            opened, at = True, text.index("[") + 1
            line += text.count("\n", 0, at)
        while opened and not closed:
            start = found.start() if (found := _NEXT_RECORD.search(text, at)) else len(text)
            line, at, failure = line + text.count("\n", at, start), start, None
            closed = text.startswith("]", start)
            if closed or start == len(text):
                at += closed
                break
            try:
                value, at = _DECODER.raw_decode(text, start)
                records.append(_flat(value))
            except (ValueError, RecursionError) as error:
                failure = error  # perhaps only cut short by the end of the batch
                break
            lines.append(number := max(line, number + 1))
            line += text.count("\n", start, at)
        text = text[at:]
        yield Records(lines, records, {}, Counter(), set())
        if closed and not all(is_comment(rest) for rest in text.split()):
            raise InputError("more text follows the JSON array; give one array, or one record a line")
        if len(text) > limits.LINE_LENGTH:
            reason = f"the record is not valid JSON, or is longer than the limit of {limits.LINE_LENGTH:,} characters"
            raise RowError(max(line, number + 1), reason)
    if failure is not None:
        raise RowError(max(line, number + 1), _reason(failure))
    if has_brackets and not closed:
        raise RowError(line, "the JSON array is not closed")
