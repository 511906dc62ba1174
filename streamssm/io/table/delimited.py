"""CSV and its kin: finds the delimiter, and splits lines into cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import dropwhile

from streamssm.io import limits
from streamssm.io.errors import InputError
from streamssm.io.messages import option
from streamssm.io.table.chunk import Rows
from streamssm.io.table.layout import is_comment, is_value
from streamssm.io.table.numbers import is_number

NONE = "\x1e"  # the record separator of ASCII, for a table of one column
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "none": NONE}
# In order of preference: a comma may be a decimal mark, and a space or a colon part of a time.
_USUAL = ("\t", ";", "|", ",")
_RARE = (NONE, " ", ":", "~", "^", "\x01", "\x1f")
_TIME_OF_DAY = re.compile(r"[T \[]\d\d?:\d\d:\d\d|^\d\d:\d\d:\d\d\S* \D")


def given_delimiter(name: str) -> str:
    delimiter = _NAMED.get(name.lower(), name)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(
            f"{option('delimiter')} must be one character, or one of tab, space, comma, semicolon and none"
        )
    return delimiter


def find_delimiter(lines: list[str]) -> str | None:
    """The delimiter that cuts the most numbers and dates out of `lines`; None if there are none yet."""
    if lines and (hint := re.fullmatch(r'"?sep=([^"])"?\s*', lines[0], re.IGNORECASE)):
        return hint[1]
    lines = [line[:5000] for line in lines if line.strip()]
    plain = [line for line in lines if not is_comment(line)]
    # The last resort is for a table in which every key starts like a comment.
    for candidates, sample in ((_USUAL, plain), (_RARE, plain), (_USUAL, list(dropwhile(is_comment, lines)))):
        scores = {delimiter: _score(sample[-30:], delimiter) for delimiter in candidates}
        best = max(candidates, key=scores.__getitem__)
        if scores.get("\t") and _is_tabbed(sample[-30:]):
            return "\t"
        if scores[best]:
            return NONE if best == "," and _is_one_column(sample) else best
    return None


def _score(lines: list[str], delimiter: str) -> int:
    if delimiter == ":" and any(_TIME_OF_DAY.search(line) for line in lines):
        return 0
    rows = [(len(row), sum(map(is_value, row))) for line in lines for row in _reader([line], delimiter)]
    widths = Counter(width for width, values in rows if values)
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    if width < 2 and delimiter != NONE:
        return 0
    return sum(values for other, values in rows if other == width)


def _is_tabbed(lines: list[str]) -> bool:
    """Whether all lines have as many tabs, and the first has no other delimiter that the tabs might be padding."""
    return len({line.count("\t") for line in lines}) == 1 and not re.search("[;|,]", lines[0])


def _is_one_column(lines: list[str]) -> bool:
    """Whether the commas belong to the numbers: each line is one number, and some line has no comma."""
    body = [line for line in lines if is_number(line)]
    first = lines.index(body[0]) if body else 0
    top = lines[max(first - 1, 0) :]
    return (
        2 * len(body) >= len(top) and not ("," in top[0] and not is_number(top[0])) and any("," not in x for x in top)
    )


def _reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), 4 * limits.LINE_LENGTH))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" ") for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def split(texts: Iterable[str | None], delimiter: str) -> Iterator[Rows | None]:
    """Rows from batches of whole lines. A quoted cell may run over several lines, and so over two batches."""
    number, open_lines = 1, list[str]()
    for text in texts:
        if text is None:
            yield None
            continue
        lines = open_lines + text[:-1].split("\n")
        cells = list(_reader([*lines, ""], delimiter))  # an open quote would swallow the empty line
        if len(cells) == len(lines) + 1:
            rows, used = Rows(range(number, number + len(lines)), cells[:-1]), len(lines)
        else:
            rows, used = _split_with_care(lines, number, delimiter, final=False)
        number, open_lines = number + used, lines[used:]
        yield rows
    if open_lines:
        yield _split_with_care(open_lines, number, delimiter, final=True)[0]


def _trimmed_outside_quotes(lines: list[str]) -> Iterator[str]:
    """Spaces after the last closing quote are padding. Those before a quoted line break belong to the cell."""
    quotes = 0
    for line in lines:
        quotes += line.count('"')
        yield (line if quotes % 2 else line.rstrip(" ")) + "\n"


def _split_with_care(lines: list[str], number: int, delimiter: str, final: bool) -> tuple[Rows, int]:
    """Record by record, so that a stray quote costs its own line and never swallows those after it."""
    numbers, cells, faults, start = [], [], {}, 0
    while start < len(lines):
        row, *closed = _reader([lines[start], ""], delimiter)
        used = 1
        if not closed:
            end = min(len(lines), start + limits.CELL_LINES)
            reader = _reader(_trimmed_outside_quotes(lines[start:end]), delimiter, strict=True)
            try:
                row, used = next(reader), reader.line_num  # type: ignore[attr-defined]
            except csv.Error as error:
                may_close = "end of data" in str(error) and end - start < limits.CELL_LINES and not final
                if may_close and sum(map(len, lines[start:])) <= limits.LINE_LENGTH:
                    break
                faults[number + start] = "a quotation mark is opened and not closed"
                start += 1
                continue
        numbers.append(number + start)
        cells.append(row)
        start += used
    return Rows(numbers, cells, faults), start
