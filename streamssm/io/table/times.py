"""The time column: numbers of steps, epoch times, spreadsheet serials or dates, in one format for all of it."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime

import numpy as np

from streamssm.core.types import Array
from streamssm.core.unread_dates import are_digits_of_dates, are_fiscal_years
from streamssm.io.errors import InputError
from streamssm.io.messages import log, option, quoted
from streamssm.io.table import dates
from streamssm.io.table.chunk import Faults
from streamssm.io.table.dates import Stamps
from streamssm.io.table.numbers import Numbers, is_missing, is_number

# Microseconds in each unit.
_EPOCHS = {"epoch-s": 1e6, "epoch-ms": 1e3, "epoch-us": 1.0, "epoch-ns": 1e-3}
FORMATS = ("steps", *dates.ORDERS, *_EPOCHS, "excel", "yyyymm")
_PERIODS = ("week", "month", "quarter", "year", "period")
_NO_OFFSET: np.timedelta64 = np.timedelta64("NaT", "us")


class Times:
    """Reads the time column. `batches()` gives its cells from the top, as far as they can be looked at."""

    def __init__(
        self, name: str, form: str | None, numbers: Numbers, batches: Callable[[], Iterable[Sequence[str]]]
    ) -> None:
        if form not in (None, "dates", *FORMATS) and form and "%" not in form:
            raise InputError(
                f"{option('time_format')} must be one of {', '.join(FORMATS)}, or a pattern like '%d.%m.%Y'"
            )
        self._name = name
        self._numbers = numbers
        self._batches = batches
        self.form = form or self._guess(next(iter(batches()), ()))
        self.are_dates = self.form != "steps"

    def read(self, cells: Sequence[str], faults: Faults) -> Stamps:
        """The times; `wall` holds plain numbers if they count steps. Adds the bad ones to `faults`, by position."""
        if self.form == "steps":
            stamps = Stamps(self._numbers.read(cells, faults), np.full(len(cells), _NO_OFFSET))
        elif self.form in (*_EPOCHS, "excel", "yyyymm"):
            stamps = _from_numbers(self._numbers.read(cells, faults), self.form)
        elif "%" in self.form:
            stamps = _by_pattern(cells, self.form)
        else:
            stamps = dates.read_dates(cells, self.form if self.form in dates.ORDERS else None)
            if self.form == "dates" and np.isnat(stamps.wall).any() and any(map(dates.needs_order, cells)):
                self.form = self._find_order(cells)
                stamps = dates.read_dates(cells, self.form)
        for row in np.flatnonzero(np.isnan(stamps.wall)).tolist():
            if is_missing(cells[row]):
                faults.setdefault(row, f"the time, in column {quoted(self._name)}, is missing")
            else:
                reason = f"is not a date in a known form, or not a real one (see {option('time_format')})"
                faults.setdefault(row, f"{quoted(cells[row])} in column {quoted(self._name)} {reason}")
        return stamps

    def _guess(self, cells: Sequence[str]) -> str:
        cells = [cell.strip() for cell in cells[:1000] if not is_missing(cell)]
        numeric = [cell for cell in cells if is_number(cell)]
        if are_fiscal_years(cells):
            raise InputError(
                f"column {quoted(self._name)} holds fiscal years such as {quoted(cells[0])}, and not months; "
                f"write each as one number, or give {option('no_time', True)} for one step a row"
            )
        if 2 * len(numeric) < len(cells):
            return "dates"
        named_date = re.search("dat[eu]", self._name, re.IGNORECASE) is not None
        values = self._numbers.read(numeric, {})
        values = values[np.isfinite(values)]
        if not len(values):
            return "steps"
        middle = np.quantile(values, 0.5, method="lower")
        if _are_compact_dates(numeric, middle):
            if 1e9 <= middle < 4e9:
                log.warning(
                    f"times like {quoted(numeric[0])} are read as year, month, day and hour; "
                    f"{option('time_format', 'epoch-s')} says otherwise"
                )
            return "dates"
        if 180_001 <= middle <= 220_012 and not np.isnat(_from_numbers(values, "yyyymm").wall).any():  # noqa: SIM102
            if named_date or "month" in self._name.lower() or len(set(values // 100)) > 1:
                return "yyyymm"
        # Numbered weeks or months would lie one apart.
        gaps = np.diff(np.unique(values))
        dates_periods = self._name.lower() in _PERIODS and len(gaps) > 0 and gaps.min() >= 7
        if (named_date or dates_periods) and 10_000 <= middle < 80_000:
            log.warning(
                f"column {quoted(self._name)} is read as spreadsheet serial dates; "
                f"{option('time_format', 'steps')} says otherwise"
            )
            return "excel"
        if 36_526 <= middle < 55_000 and (values % 1).any() and np.ptp(values) < len(values):  # from 2000 to 2050
            log.warning(
                f"column {quoted(self._name)} is read as numbers of steps; "
                f"if they are a spreadsheet's serial dates, give {option('time_format', 'excel')}"
            )
        if (named_date and 100_000 <= middle < 1e8) or are_digits_of_dates(values):
            log.warning(
                f"column {quoted(self._name)} is read as numbers of steps, not dates; see {option('time_format')}"
            )
        # From 1973 to 2096, in each unit.
        return next((form for form, unit in _EPOCHS.items() if 1e14 <= middle * unit < 4e15), "steps")

    def _find_order(self, cells: Sequence[str]) -> str:
        """Day first or month first: the reading with the fewest impossible dates, else the only one evenly spaced."""
        failures = dict.fromkeys(dates.ORDERS, 0)
        for batch in _chain(cells, self._batches):
            for order in failures:
                failures[order] += int(np.isnat(dates.read_dates(batch, order).wall).sum())
            best = [order for order, count in failures.items() if count == min(failures.values())]
            if len(best) == 1:
                return best[0]
        example = next(filter(dates.needs_order, cells))
        even = [order for order in best if _is_even(dates.read_dates(cells, order).wall)]
        if len(even) == 1:
            log.warning(
                f"dates like {quoted(example)} are evenly spaced only as {even[0]}; "
                f"{option('time_format')} says otherwise"
            )
            return even[0]
        flags = " or ".join(option("time_format", order) for order in best)
        raise InputError(
            f"the order of day and month in {quoted(example)}, column {quoted(self._name)}, is ambiguous; give {flags}"
        )


def _are_compact_dates(cells: list[str], middle: float) -> bool:
    """Whether numbers are dates such as 20240131 or 2024013114. A few that are not will be bad rows."""
    digits = f"{middle:04.0f}"
    # Epoch seconds from 2027 to 2030 start with 18, so those years need more rows than could be real by chance.
    earliest = 1900 if len(digits) == 10 and len(set(cells)) <= 31 else 1800
    if len(digits) not in (8, 10, 12, 14, 17) or not earliest <= int(digits[:4]) < 2200:
        return False
    return bool(np.isnat(dates.read_dates(cells, None).wall).mean() <= 0.25)


def _chain(cells: Sequence[str], batches: Callable[[], Iterable[Sequence[str]]]) -> Iterable[Sequence[str]]:
    yield cells
    yield from batches()


def _is_even(wall: Array) -> bool:
    """Whether more than a dozen dates follow each other by equal numbers of days, or of months."""
    days = np.unique(wall[~np.isnat(wall)].astype("M8[D]"))
    gaps = (np.diff(days.astype(unit)).astype(int) for unit in ("M8[D]", "M8[M]"))
    return len(days) > 12 and any(gap.min() == gap.max() > 0 for gap in gaps)


def _from_numbers(values: Array, form: str) -> Stamps:
    values = np.where(np.abs(values) < 1e19, values, np.nan)
    offset = _NO_OFFSET
    if form == "yyyymm":
        valid = np.isin(values % 100, range(1, 13)) & (values > 100) & (values < 1e6)
        months = np.where(valid, (values // 100 - 1970) * 12 + values % 100 - 1, 0).astype(np.int64)
        micro = np.where(valid, months.astype("M8[M]").astype("M8[us]").astype(np.int64), np.nan)
    elif form == "excel":
        micro = np.round((values - 25_569) * 86_400_000) * 1000  # 25,569 is 1970; a serial holds no more than ms
    else:
        micro, offset = np.round(values * _EPOCHS[form]), np.timedelta64(0, "us")
    valid = (micro > -6e16) & (micro < 2.5e17)
    wall = np.where(valid, micro, 0).astype(np.int64).astype("M8[us]")
    wall[~valid] = np.datetime64("NaT", "us")
    return Stamps(wall, np.full(len(values), offset))


def _by_pattern(cells: Sequence[str], pattern: str) -> Stamps:
    stamps = Stamps(np.full(len(cells), "NaT", "M8[us]"), np.full(len(cells), _NO_OFFSET))
    for row, cell in enumerate(cells):
        try:
            moment = datetime.strptime(cell.strip(), pattern)
        except (ValueError, re.error):
            continue
        stamps.wall[row], stamps.offset[row] = moment.replace(tzinfo=None), moment.utcoffset()
    return stamps
