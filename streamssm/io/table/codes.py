"""Codes for a missing value, such as -999: those that the user names, and a note about those that look like one."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamssm.core.types import Array
from streamssm.io.messages import counted, log, option, quoted
from streamssm.io.table.chunk import Faults
from streamssm.io.table.numbers import Numbers, decimal_mark

_NINES = {float("9" * whole + "." + "9" * decimals) for whole in range(1, 11) for decimals in range(5)}
_USUAL = _NINES | {777, 888, 7777, 8888, 999.25, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1}
_USUAL |= {1e20, 1e30, 1e36, 9.96921e36, 9.9e37, 9.91e37, 3.4028235e38}
_SUSPECTS = (_USUAL | {-code for code in _USUAL} | {-1}) - {9, 9.9, 9.99}
_LEAST_OTHERS = 3


class MissingCodes:
    """The codes of `na`. Each matches a cell's text in any case, and a number also matches its other spellings."""

    def __init__(self, codes: Sequence[str]) -> None:
        self._texts = {code.strip().casefold() for code in codes}
        self._values = [float(text) for code in codes if _is_float(text := _with_point(code))]

    def blanked(self, cells: Sequence[str]) -> Sequence[str]:
        return ["NA" if cell.strip().casefold() in self._texts else cell for cell in cells] if self._texts else cells

    def read(self, numbers: Numbers, cells: Sequence[str], faults: Faults) -> Array:
        """A column's values, with NaN for the codes."""
        values = numbers.read(self.blanked(cells), faults)
        if self._values:
            values[np.isin(values, self._values)] = math.nan
        return values


def _with_point(code: str) -> str:
    """A comma is taken for a decimal mark only where it can be nothing else."""
    return code.replace(",", ".") if decimal_mark([code]) == "," else code


def _is_float(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


class CodeWatch:
    """Says, once for each, that a column holds a usual code for missing, far from all of its other values."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._low, self._high, self._others = math.inf, -math.inf, 0
        self._seen = Counter[float]()
        self._said = set[float]()

    def see(self, values: Array) -> None:
        """Takes in more of the column's finite values."""
        while len(values):
            low, high = float(values.min()), float(values.max())
            if (code := low if low in _SUSPECTS else high) not in _SUSPECTS:
                self._low, self._high = min(self._low, low), max(self._high, high)
                self._others += len(values)
                break
            others = values[values != code]
            self._seen[code] += len(values) - len(others)
            values = others
        for code in sorted(self._seen.keys() - self._said) if self._others >= _LEAST_OTHERS else ():
            if self._is_far(code):
                self._said.add(code)
                text = repr(code).removesuffix(".0")
                log.warning(
                    f"column {quoted(self._name)} holds {text} ({counted(self._seen[code], 'time')} so far), far from "
                    f"its other values; it is read as data, and {option('na', text)} would read it as missing"
                )

    def _is_far(self, code: float) -> bool:
        gap = max(self._low - code, code - self._high)
        # Among the few first rows of a pipe, the range says little.
        is_outlying = gap > (self._high - self._low) * (1 + 20 / self._others) and gap > 0.2 * abs(code) + 1
        return is_outlying or (code <= -99 and self._low >= 0)
