"""Which columns hold the time, where the user has named none."""

from collections.abc import Sequence
from itertools import pairwise

from streamssm.io.errors import InputError
from streamssm.io.messages import listed, log, option
from streamssm.io.table import date_parts
from streamssm.io.table.layout import PERIOD_NAMES, TIME_NAMES, VALUE_NAMES, Row, best_matches, plain_name


class TimeGuess:
    """Finds the time among the columns that are neither keys nor values. `spare` columns of numbers must be left."""

    def __init__(
        self,
        names: list[str],
        kinds: list[str],
        top: Sequence[Row],
        keys: list[int],
        values: list[int],
        spare: int,
        is_wide: bool,
    ) -> None:
        self._names, self._kinds, self._top, self._keys = names, kinds, top, keys
        self._spare, self._is_wide = spare, is_wide
        self._plain = [plain_name(name) for name in names]
        self._free = [index for index in range(len(names)) if index not in (*values, *keys)]
        self._numeric = [index for index in self._free if kinds[index] in ("number", "missing")]
        self._parts = {index: date_part(names, kinds, top, index) for index in self._free}

    def columns(self) -> list[int]:
        found = self._dated() or self._named() or self._in_parts() or self._period() or self._counter()
        parts = [self._names[index] for index in self._free if self._plain[index] in PERIOD_NAMES]
        if not found and len(parts) > 1:
            log.warning(f"{listed(parts)} do not date each row, so rows count as steps; see {option('time')}")
        return found

    def with_time_of_day(self, time: list[int]) -> list[int]:
        """A column of days with those that hold the time of day, or the other way round."""
        (index,), kinds = time, self._kinds
        if kinds[index] == "clock" and kinds.count("date") == 1:
            return [kinds.index("date"), index]
        if kinds[index] != "date" or any(":" in row[index] for row in self._top[:50]):
            return time
        if kinds.count("clock") == 1:
            return [index, kinds.index("clock")]
        days = [row[index] for row in self._top]
        # Where each day has one row, a column of hours is something that was measured.
        return time if len(set(days)) > 2 and self._are_distinct(days) else self._in_parts(date=index) or time

    def _leave_enough(self, columns: Sequence[int]) -> bool:
        return len(set(self._numeric) - set(columns)) >= self._spare

    def _are_distinct(self, times: Sequence[str]) -> bool:
        seen = {(time.strip(), *(row[key] for key in self._keys)) for time, row in zip(times, self._top, strict=True)}
        return len(seen) > 0.9 * len(self._top)

    def _dated(self) -> list[int]:
        dated = [index for index in self._free if self._kinds[index] == "date"]
        if len(dated) > 1:
            dated = [index for index in dated if self._plain[index] in TIME_NAMES][:1] or dated
        if len(dated) > 1:
            names = listed([self._names[index] for index in dated])
            raise InputError(f"several columns hold dates, {names}; choose one with {option('time')}")
        return dated

    def _named(self) -> list[int]:
        """By its name alone, so that an unreadable date is an error and is not passed over in silence."""
        free = [index for index in self._free if self._kinds[index] != "clock"]
        for name in TIME_NAMES:
            for index in (free[place] for place in best_matches([self._names[index] for index in free], name)):
                if self._leave_enough([index]) and not self._yields_to_parts(index):
                    return [index]
        return []

    def _yields_to_parts(self, index: int) -> bool:
        """Beside a date in parts, "date" may be the day of the month, and "T" is a temperature."""
        parts = self._in_parts()
        return index in parts or (bool(parts) and self._names[index] == "T")

    def _in_parts(self, **known: int) -> list[int]:
        parts = {self._parts[index]: index for index in reversed(self._free)}
        for form in date_parts.forms_among(parts | known):
            texts = date_parts.joined(list(form), [[row[index] for row in self._top] for index in form.values()])
            is_usable = self._leave_enough(list(form.values())) and form.keys() >= known.keys()
            if is_usable and date_parts.are_real(texts):  # noqa: SIM102
                if not date_parts.is_period(list(form)) or self._are_distinct(texts):
                    return list(form.values())
        return []

    def _period(self) -> list[int]:
        periods = [index for index in self._numeric if self._plain[index] in PERIOD_NAMES]
        is_only = len(periods) == 1 and self._leave_enough(periods)
        return periods if is_only and self._are_distinct([row[periods[0]] for row in self._top]) else []

    def _counter(self) -> list[int]:
        """A first column that counts up, or holds epoch times, and is one more than the values need."""
        is_open = self._names[0] == "1" or (len(self._top) >= 5 and self._plain[0] not in VALUE_NAMES)
        extra = len(self._numeric) - self._spare
        if not (is_open and self._spare and (extra == 1 or (extra > 1 and self._is_wide)) and self._numeric[0] == 0):
            return []
        if any(self._plain[index] in PERIOD_NAMES for index in self._numeric):
            return []
        firsts = whole_numbers(self._top, 0)
        counts = {later - earlier for earlier, later in pairwise(firsts)} in ({1}, {-1})
        return [0] if counts or are_epoch_times(firsts) else []


def whole_numbers(top: Sequence[Row], index: int) -> list[int]:
    """The column, if all of it is whole numbers."""
    numbers = [int(cell) for row in top if (cell := row[index].strip()).isdecimal() and len(cell) < 20]
    return numbers if len(numbers) == len(top) else []


def are_epoch_times(numbers: list[int]) -> bool:
    return min(numbers, default=0) > 10**9 and numbers == sorted(numbers)


def date_part(names: list[str], kinds: list[str], top: Sequence[Row], index: int) -> str:
    return date_parts.part_of(names[index], kinds[index], (row[index] for row in top))
