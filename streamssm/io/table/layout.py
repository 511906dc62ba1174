"""Where a table stands among its titles, comments and empty rows, and what its columns are called."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from streamssm.io.table.dates import is_clock, is_date
from streamssm.io.table.numbers import is_missing, is_number

Row = Sequence[str]

TIME_NAMES = ("timestamp", "datetime", "date", "time", "ts", "t", "step", "epoch", "unixtime", "ds", "timestampms")
# These may also be a part of a date, or a place in a season, so they count as the time only where they do not repeat.
PERIOD_NAMES = ("year", "quarter", "month", "week", "day", "hour", "period", "index", "yearmonth")
VALUE_NAMES = ("y", "value")

VALUE_KINDS = ("number", "date", "clock")
# A path such as //nas/share is no comment.
_COMMENT = re.compile(r"\s*(#(\s|#|$)|//(?![^\s/]+/)|```)")
_UNIT = re.compile(r"[(\[].*[)\]]|%|-?")
_TIME_UNIT = re.compile(r"m?s|sec|seconds|min|h|d|days|yr|years|utc|(yy|dd|mm).*", re.IGNORECASE)


def plain_name(name: str) -> str:
    """A name without its case, spacing and punctuation.

    >>> plain_name(" Petrol Price ") == plain_name("petrol_price")
    True
    """
    folded = unicodedata.normalize("NFKC", name).casefold()
    return "".join(filter(str.isalnum, folded)) or folded.strip()


def best_matches(names: Sequence[str], name: str, is_strict: bool = False) -> list[int]:
    """The places of the names that are spelt most like `name`: exactly, or else but for case and spacing.

    Failing that, and unless `is_strict`, but for punctuation too.

    >>> best_matches(["mem%", "Mem", "mem"], "mem"), best_matches(["mem%", "Mem"], "mem")
    ([2], [1])
    """
    for fold in (str, lambda text: re.sub(r"[\s_-]", "", text.casefold()), plain_name)[: 3 - is_strict]:
        wanted = fold(name)
        if found := [place for place, other in enumerate(names) if fold(other) == wanted]:
            return found
    return []


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def is_comment_row(row: Row, kinds: Sequence[str]) -> bool:
    """Whether a row starts like a comment, and does not go on as data do. A key such as "# of users" does both."""
    if not is_comment(row[0]):
        return False
    if kinds[0] in VALUE_KINDS or not 1 < len(kinds) <= len(row) or "".join(row[len(kinds) :]).strip():
        return True
    found = [kind_of(cell) for cell, kind in zip(row, kinds, strict=False) if kind in VALUE_KINDS]
    # A title that a spreadsheet has padded to the table's width has nothing but empty cells.
    return not any(kind in VALUE_KINDS for kind in found) and ("text" in found or not "".join(row[1:]).strip())


def kind_of(cell: str) -> str:
    if is_missing(cell):
        return "missing"
    return "number" if is_number(cell) else "date" if is_date(cell) else "clock" if is_clock(cell) else "text"


def is_value(cell: str) -> bool:
    return kind_of(cell) in VALUE_KINDS


def column_kinds(rows: Sequence[Row], width: int) -> list[str]:
    """What each column mostly holds. A tie goes to a value, since the text may be a header or a slip."""
    kinds = []
    for column in range(width):
        counts = Counter(kind_of(row[column]) for row in rows if column < len(row))
        del counts["missing"]
        kinds.append(max(counts, key=lambda kind: (counts[kind], kind != "text"), default="missing"))
    return kinds


@dataclass(frozen=True)
class Layout:
    """The column `names`, the `kinds` of their cells, and the line `after` which the data start.

    `titles` counts the rows above the table, and `units` those between its `header` and its data. Where the columns
    are not named, their numbers stand for their names.
    """

    names: list[str]
    kinds: list[str] = field(default_factory=list)
    after: int = 0
    header: Row | None = None
    is_named: bool = True
    titles: int = 0
    units: int = 0


def find_layout(lines: Sequence[int], rows: Sequence[Row], header: int | None, wanted: list[str]) -> Layout | None:
    """The layout that the top `rows` show, or None if they hold no data yet. `header` is a line number, or 0."""
    top = [(line, row) for line, row in zip(lines, rows, strict=True) if "".join(row).strip()]
    body = [row for line, row in top if line > (header or 0) and not is_comment(row[0]) and any(map(is_value, row))]
    if not body:  # perhaps every key starts like a comment
        first = next((i for i, (_, row) in enumerate(top) if not is_comment(row[0])), len(top))
        body = [row for _, row in top[first + 1 :] if len(row) == len(top[first][1]) > 1 and any(map(is_value, row))]
    if not body and len(top) > 1 and len(top[-1][1]) == 1 and is_missing(top[-1][1][0]):
        body = [["0"]]  # one column, with nothing but missing values so far
    if not body:
        return None
    widths = Counter(map(len, body[-50:]))
    width = max(reversed(widths), key=widths.__getitem__)
    kinds = column_kinds([row for row in body if len(row) == width][-30:], width)
    if header is None:
        start = _first_data_row(top, kinds)
        at, after = _header_above(top[:start], kinds, wanted)
    else:
        start = next(i for i, (line, _) in enumerate(top) if line > header)
        at, after = start - 1 if start else None, header
    if at is None:
        first = next((i for i in range(start) if len(top[i][1]) == width and _opens_like_data(top[i][1], kinds)), start)
        names = [str(number) for number in range(1, width + 1)]
        return Layout(names, kinds, top[first][0] - 1 if header is None else 0, is_named=False, titles=first)
    row = top[at][1]
    names = [cell.strip() for cell in row]
    names[0] = names[0].lstrip("#").strip() or names[0]
    while len(names) > width and not names[-1]:
        names.pop()
    names = [name or str(number) for number, name in enumerate(names, 1)]
    return Layout(names, kinds, after, row, titles=at, units=int(header is None and after > top[at][0]))


def _fits(row: Row, kinds: list[str]) -> bool:
    if len(row) < len(kinds) or is_comment(row[0]):
        return False
    found = [(kind_of(cell), kind) for cell, kind in zip(row, kinds, strict=False) if kind in VALUE_KINDS]
    return all(one in (kind, "missing") for one, kind in found) and any(one == kind for one, kind in found)


def _opens_like_data(row: Row, kinds: list[str]) -> bool:
    if len(kinds) == 1:
        return is_missing(row[0])
    if kinds[0] in VALUE_KINDS:
        return kind_of(row[0]) == kinds[0]
    values = [cell for cell, kind in zip(row, kinds, strict=False) if kind in VALUE_KINDS]
    if values and all(cell.strip() and is_missing(cell) for cell in values):  # empty cells may pad a title
        return True
    return is_comment(row[0]) and _fits(["", *row[1:]], kinds)


def _is_heading(row: Row, kinds: list[str]) -> bool:
    """Whether a row has words over the values, and none of the values that a damaged row of data would have."""
    found = [(kind_of(cell), kind) for cell, kind in zip(row, kinds, strict=False) if kind in VALUE_KINDS]
    named = sum(one != "missing" for one, _ in found)
    if len(row) < len(kinds) - 1 or not any(one == "text" for one, _ in found) or named < len(found) - 1:
        return False
    if len(kinds) > 1 and sum(bool(cell.strip()) for cell in row) == 1 and row[0].strip():
        return False  # a title
    return not _opens_like_data(row, kinds) and all(one in ("text", "missing", "number") for one, _ in found)


def _first_data_row(top: list[tuple[int, Row]], kinds: list[str]) -> int:
    fitting = [i for i, (_, row) in enumerate(top) if _fits(row, kinds)] or [len(top) - 1]
    start = fitting[0]
    if len(kinds) > 1:
        # Details such as "Rows,100" can pass for data. A gap and then a row of names show that they are not.
        for i in range(start + 1, min(len(top) - 1, start + 20)):
            line, row = top[i]
            is_new = all(row != other for _, other in top[:start])
            if line > top[i - 1][0] + 1 and is_new and not any(map(is_value, row)) and _is_heading(row, kinds):
                return next((later for later in fitting if later > i), start)
    return start + 1 if start == 0 and list(top[0][1]) == ["", "0"] and len(top) > 1 else start


def _header_above(above: list[tuple[int, Row]], kinds: list[str], wanted: list[str]) -> tuple[int | None, int]:
    """The header's place in `above`, and its last line, which may be a row of units."""
    if above and list(above[-1][1]) == ["", "0"]:  # an unnamed pandas series
        return len(above) - 1, above[-1][0]
    headings = [i for i, (_, row) in enumerate(above) if _is_heading(row, kinds)]
    headings = [i for i in headings if not is_comment(above[i][1][0])] or [
        i for i in headings if len(above[i][1]) == len(kinds) > 1
    ]
    if not headings:
        return None, 0

    def merit(i: int) -> tuple[int, ...]:
        row = above[i][1]
        matches = len({plain_name(cell) for cell in row} & set(map(plain_name, wanted)))
        known = any(plain_name(cell) in TIME_NAMES + PERIOD_NAMES + VALUE_NAMES for cell in row)
        return (
            matches,
            known and not _is_units(row),
            not any(map(is_value, row)),
            not _is_units(row),
            sum(bool(cell.strip()) for cell in row),
            i,
        )

    at = max(headings, key=merit)
    below = above[at + 1][1] if at + 1 < len(above) else []
    # Under a column of times, an empty cell or a unit of time shows that the words beside it are no slip of the pen.
    is_wordy = sum(kind in VALUE_KINDS for kind in kinds) > 1 and not any(map(is_value, below))
    is_wordy = is_wordy and any(_UNIT.fullmatch(cell.strip()) or _TIME_UNIT.fullmatch(cell.strip()) for cell in below)
    is_timed = kinds[0] == "date" or plain_name(above[at][1][0]) in TIME_NAMES + PERIOD_NAMES
    is_row = all(map(is_missing, below)) and not (is_wordy and is_timed)  # of missing values
    has_units = (is_wordy or _is_units(below)) and not is_row
    return at, above[at + has_units][0]


def _is_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(cell.strip()) for cell in row)
