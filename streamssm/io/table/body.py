"""The rows of data below a header, apart from the comments, totals, empty rows and further headers among them."""

import re
from collections import Counter
from collections.abc import Sequence

from streamssm.io.messages import counted, log
from streamssm.io.table.chunk import ABSENT, Rows
from streamssm.io.table.layout import VALUE_KINDS, Layout, Row, best_matches, is_comment, is_comment_row, kind_of
from streamssm.io.table.numbers import is_missing

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe):?", re.IGNORECASE)
# Any first cell that may mark a row as something other than data, in lines of first cells.
_ODD = re.compile(r"\n[^\S\n]*(?:\n|#|//|`|grand |total|sum)", re.IGNORECASE)


def _start_like_numbers(cells: list[str]) -> bool:
    """Whether all start with a digit, a sign or a decimal mark. In ASCII, only the slash lies among those."""
    least = min(cells)
    return least >= "+" and max(cells) < ":" and (least >= "0" or "//" not in "".join(cells))


class Body:
    """One pass down a table. Below a further header, cells go to their columns by its names. `keys` names the key."""

    def __init__(self, layout: Layout, keys: list[str], is_quiet: bool) -> None:
        self._keys = keys
        self._layout, self._is_quiet = layout, is_quiet
        self._width = len(layout.names)
        self._places: list[int | None] | None = None  # of the layout's columns, in the rows below a changed header
        self._new_names: list[str] = []
        self._kinds = layout.kinds
        self._header = layout.header

    def data(self, rows: Rows) -> Rows:
        """The data among `rows`, all of the table's width. Rows that do not fit become faults."""
        after = self._layout.after
        if rows.lines and rows.lines[0] > after and self._places is None and self._are_plain(rows.cells):
            return rows
        lines, cells, passed = [], [], Counter[str]()
        faults = {line: reason for line, reason in rows.faults.items() if line > after}
        for line, row in zip(rows.lines, rows.cells, strict=True):
            if line <= after:
                continue
            if what := self._other_than_data(line, row):
                passed[what] += 1
            elif len(row) < self._width or "".join(row[self._width :]).strip():
                faults[line] = f"the row has {counted(len(row), 'cell')}, and the table has {self._width}"
                faults[line] += "; a cell that holds the delimiter needs quotes" * (len(row) > self._width)
            else:
                lines.append(line)
                places = self._places
                cells.append(
                    row[: self._width] if places is None else [ABSENT if i is None else row[i] for i in places]
                )
        return Rows(lines, cells, faults, passed, None if self._places is None else self._new_names)

    def _are_plain(self, cells: Sequence[Row]) -> bool:
        """A quick proof that every row is data: a header has a word where data have a number."""
        if set(map(len, cells)) != {self._width}:
            return False
        firsts = [row[0] for row in cells]
        if self._header and self._header[0] in firsts:
            return False
        if self._kinds[0] in VALUE_KINDS:
            if _start_like_numbers(firsts):
                return True
            if _ODD.search("\n" + "\n".join(firsts) + "\n"):
                return False
        probe = self._probe()
        if _start_like_numbers([row[probe] for row in cells]):
            return True
        others = [row for row in cells if not row[probe].lstrip("-")[:1].isdigit()]
        has_words = any(kind_of(cell) == "text" for cell in {row[probe] for row in others})
        return not (has_words or _ODD.search("\n" + "".join(row[0] + "\n" for row in others)))

    def _probe(self) -> int:
        return self._kinds.index("number") if "number" in self._kinds[: self._width] else 0

    def _other_than_data(self, line: int, row: Row) -> str | None:
        if row and row[0].lstrip("-")[:1].isdigit() and row != self._header:
            return None
        if not "".join(row).strip():  # a lone "" is how one missing value is written
            return None if self._width == 1 and row == [""] else "empty row"
        if row == self._header or self._follow_header(line, row):
            return "repeated header"
        if is_comment(row[0]) and is_comment_row(
            row, ["text", *self._kinds[1:]] if self._starts_with_key() else self._kinds
        ):
            return "comment"
        return "row of totals" if self._kinds[0] in VALUE_KINDS and _TOTAL.fullmatch(row[0].strip()) else None

    def _starts_with_key(self) -> bool:
        """A column of keys may hold any text, even if most of them are numbers."""
        first = self._header[0] if self._header else self._layout.names[0]
        return any(key == "1" or best_matches([first], key) for key in self._keys)

    def _follow_header(self, line: int, row: Row) -> bool:
        """Whether the row is a header: it has half of the names or more, and no values. If so, its order holds."""
        names, probe = self._layout.names, self._probe()
        has_number = probe < len(row) and row[probe].lstrip("-")[:1].isdigit() and row[probe] not in names
        if has_number or not self._layout.is_named:
            return False
        cells = [cell.strip() for cell in row]
        cells[0] = cells[0].lstrip("#").strip() or cells[0]
        while not cells[-1]:
            cells.pop()
        exact = {name: place for place, name in enumerate(cells) if name in names}
        rest = ["" if cell in exact else cell for cell in cells]
        if any(kind_of(cell) in VALUE_KINDS or (cell and is_missing(cell)) for cell in rest):
            return False
        places = [
            exact[name] if name in exact else next(iter(best_matches(rest, name, is_strict=True)), None)
            for name in names
        ]
        found = [place for place in places if place is not None]
        if (
            2 * len(found) < len(names)
            or len(set(found)) < len(found)
            or (len(found) == 1 and len(cells) != len(names))
        ):
            return False
        is_first = places == list(range(len(names))) and len(cells) == len(names)
        if not (is_first or self._is_quiet):
            log.warning(f"line {line}: the header changes; the columns below it are read by their names")
        kinds = dict(zip(places, self._layout.kinds, strict=False))
        self._places, self._width, self._header = None if is_first else places, len(cells), row
        self._kinds = [kinds.get(place, "text") for place in range(len(cells))]
        self._new_names = [cell for place, cell in enumerate(cells) if place not in found]
        return True
