"""JSON Lines, and one JSON array of records, as rows of text under a header."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from streamssm.io import limits
from streamssm.io.errors import InputError, RowError
from streamssm.io.table.chunk import Faults, Rows
from streamssm.io.table.layout import is_comment, plain_name

# Numbers stay text, so that they are read as in every other format, and a long id keeps its digits.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_BETWEEN = re.compile(r"[\s,]*")

Records = tuple[list[int], list[dict[str, str]], Faults]


def is_json(line: str) -> bool:
    return re.match(r'\s*(\{\s*("|\}|$)|\[\s*(\{|\[|$|(-?\d|")[^\]]*(,\s*|\]\s*)$))', line) is not None


def read_records(texts: Iterable[str | None], is_array: bool) -> Iterator[Records | None]:
    """Line numbers, flat records and faults. A record of an array may span lines."""
    return _array(texts) if is_array else _lines(texts)


def as_rows(records: Records, names: list[str]) -> Rows:
    """The records as cells under `names`; a field that a record lacks is missing."""
    lines, flat, faults = records
    known = set(names)
    if not known.issuperset(chain.from_iterable(flat)):
        spellings = {plain_name(name): name for name in names}
        other = {name: spellings.get(plain_name(name), name) for name in set(chain.from_iterable(flat)) - known}
        # A field that holds a list or an object where a value was expected is bad, and not missing.
        other |= {
            name: head for name in other if (head := name.rpartition(".")[0]) in known and other[name] not in known
        }
        nested = {name for name, head in other.items() if name.startswith(f"{head}.")}
        flat = [
            {other.get(name, name): "[...]" if name in nested else value for name, value in record.items()}
            for record in flat
        ]
    return Rows(lines, [[record.get(name) or "null" for name in names] for record in flat], faults)


def _flat(value: Any, prefix: str = "") -> dict[str, str]:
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


def _lines(texts: Iterable[str | None]) -> Iterator[Records | None]:
    number = 0
    for text in texts:
        if text is None:
            yield None
            continue
        lines, records, faults = [], [], {}
        for line in text[:-1].split("\n"):
            number += 1
            try:
                records.append(_flat(_DECODER.decode(line.rstrip(", \t"))))
                lines.append(number)
            except (ValueError, RecursionError) as error:
                if line.strip() and not is_comment(line):
                    faults[number] = _reason(error)
        yield lines, records, faults


def _array(texts: Iterable[str | None]) -> Iterator[Records | None]:
    text, line, opened, closed = "", 1, False, False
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
            start = _BETWEEN.match(text, at).end()  # type: ignore[union-attr]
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
            lines.append(line)
            line += text.count("\n", start, at)
        text = text[at:]
        yield lines, records, {}
        if closed and not all(is_comment(rest) for rest in text.split()):
            raise InputError("more text follows the JSON array; give one array, or one record a line")
        if len(text) > limits.LINE_LENGTH:
            break
    if failure is not None:
        raise RowError(line, _reason(failure))
    if not closed:
        raise RowError(line, "the JSON array is not closed")
