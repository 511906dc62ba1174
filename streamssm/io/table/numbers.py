"""Cells as numbers: missing values, decimal commas, thousands separators, signs and currencies."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from streamssm.core.types import Array
from streamssm.io.messages import option, quoted
from streamssm.io.table.chunk import ABSENT, Faults

_MISSING = frozenset(
    {"", "-", "--", "–", "—", ".", "..", "...", "?", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat"}
    | {"null", "(null)", "none", "nil", "missing", "\\n", ABSENT}
)
_TRUTH = {"true": 1.0, "false": 0.0}
_DECORATION = re.compile(r"[$€£¥₹] ?| ?[$€£¥₹]| ?%$")
# 1,234 or 1.234: a thousand and more, or one and a bit.
_TWO_WAYS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _grammar(point: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+|[1-9]\d?(?:{other}\d\d)+{other}\d{{3}}"  # the second is Indian
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}
_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def _bare(cell: str) -> str:
    """Without padding, a currency or a percent sign, and with any minus in front."""
    text = unicodedata.normalize("NFKC", cell).strip().strip("\x00").replace("−", "-")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif len(text) > 1 and text.endswith("-"):
        text = "-" + text[:-1]
    return _DECORATION.sub("", text, count=1).removeprefix("'")


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    text = _bare(cell)
    return any(grammar.fullmatch(text) for grammar in _GRAMMARS.values())


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if the cells prove which it is."""
    whole, padded = False, None
    for text in map(_bare, cells):
        fits = [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)]
        if len(fits) == 1:
            return fits[0]
        whole = whole or (text.isdigit() and int(text[-3:]) > 0)
        if text.endswith("0") and _TWO_WAYS.fullmatch(text):
            padded = text[-4]
    # 963 beside 1,120: whatever pads decimals with zeros would have written 963,000.
    return {",": ".", ".": ","}[padded] if whole and padded else None


class Numbers:
    """Reads one column. Its decimal `mark` is fixed when first needed, and then holds for every row.

    `evidence()` gives batches of cells that may prove the mark. With `point_is_usual`, 1.234 needs no proof.
    """

    def __init__(
        self, name: str, mark: str | None, point_is_usual: bool, evidence: Callable[[], Iterable[Sequence[str]]]
    ) -> None:
        self._name = name
        self.mark = mark
        self._point_is_usual = point_is_usual
        self._evidence = evidence
        self._searched = False

    def read(self, cells: Sequence[str], faults: Faults) -> Array:
        """The values, with NaN for those missing or bad. Adds the bad ones to `faults`, by position."""
        text = "\n".join(cells)
        if self.mark is None and ("," in text or "." in text):
            self._settle(cells, text)
        foreign = {".": ",", ",": ".", None: ",."}[self.mark] + "_"
        values = None
        if not any(mark in text for mark in foreign):
            values = _plain(text.replace(",", ".").split("\n") if self.mark == "," else cells)
        if values is None or len(values) != len(cells):
            values = np.array([self._one(cell, row, faults) for row, cell in enumerate(cells)], float)
        for row in np.flatnonzero(np.isinf(values)).tolist():
            faults.setdefault(row, f"{quoted(cells[row])} in column {quoted(self._name)} is infinite")
        return values

    def _settle(self, cells: Sequence[str], text: str) -> None:
        if self._point_is_usual and "," not in text and not re.search(r"\.\d{3}\.", text):
            self.mark = "."
            return
        self.mark = decimal_mark(cells)
        if self.mark is None and not self._searched and any(_TWO_WAYS.fullmatch(_bare(cell)) for cell in cells):
            self._searched = True
            self.mark = next(filter(None, map(decimal_mark, self._evidence())), None)

    def _one(self, cell: str, row: int, faults: Faults) -> float:
        if is_missing(cell):
            return math.nan
        text, mark = _bare(cell), self.mark or "."
        if self.mark is None and _TWO_WAYS.fullmatch(text):
            raise Undecided(
                row,
                f"{quoted(cell)} in column {quoted(self._name)} may have a decimal mark or a thousands separator; "
                f"settle it with {option('decimal', 'point')} or {option('decimal', 'comma')}",
            )
        if _GRAMMARS[mark].fullmatch(text):
            return float(text.translate(_PLAIN[mark]))
        if text.lower() in _TRUTH:
            return _TRUTH[text.lower()]
        if text.lower().lstrip("+-") in ("inf", "infinity", "∞"):
            return math.inf
        reason = "is not a number"
        if is_number(text):
            reason = (
                f"does not fit the column's decimal {'point' if mark == '.' else 'comma'} (see {option('decimal')})"
            )
        faults.setdefault(row, f"{quoted(cell)} in column {quoted(self._name)} {reason}")
        return math.nan


class Undecided(Exception):
    """The cell at `row` has two readings. Skipping it would be a guess too, so this is always an error."""

    def __init__(self, row: int, reason: str) -> None:
        self.row, self.reason = row, reason


def _plain(cells: Sequence[str]) -> Array | None:
    """The quick way, for cells that Python reads as they stand or that are missing."""
    try:
        return np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        try:
            return np.array([math.nan if cell.lower() in _MISSING else float(cell) for cell in cells], float)
        except ValueError:
            return None
