"""Which columns hold the observation, the time, the key and the model's inputs."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from streamssm.io.errors import InputError
from streamssm.io.messages import listed, log, option, quoted
from streamssm.io.table import date_parts
from streamssm.io.table.layout import PERIOD_NAMES, TIME_NAMES, VALUE_NAMES, Row, best_matches, column_kinds, plain_name
from streamssm.io.table.settings import Settings, as_texts


@dataclass(frozen=True)
class Columns:
    """Positions in a row. Where `time` has several, `time_parts` may say which part of a date each holds."""

    values: list[int]
    time: list[int]
    time_parts: list[str]
    keys: list[int]
    inputs: dict[str, int]


@dataclass(frozen=True)
class Roles:
    """What a format itself says of its columns: the one of times, the one of keys, and those that are only labels."""

    time: str | None = None
    key: str | None = None
    labels: frozenset[str] = frozenset()


def choose_columns(
    names: list[str],
    top: Sequence[Row],
    roles: Roles,
    settings: Settings,
    inputs: list[str],
    dim: int | None,
    series: list[str],
) -> Columns:
    """The columns that the settings name, and for the rest the only ones that can be meant.

    `top` holds the first rows. `dim` is the size of y, or None to take every column of numbers that is left. With
    0 it is the one column that must be meant if there is one, and else all of those.
    """
    kinds = column_kinds(top[:50], len(names))
    kinds = ["label" if name in roles.labels else kind for name, kind in zip(names, kinds, strict=True)]
    keys = _find_all(names, as_texts(settings.key) or as_texts(roles.key), option("key"))
    given = _find_inputs(names, inputs)
    known = series if set(series) <= set(names) else []
    wanted = _separate(names, as_texts(settings.column)) or known or ["*"] * (dim is None)
    patterns = [name for name in wanted if "*" in name and name not in names]
    values = _find_all(names, [name for name in wanted if name not in patterns], option("column"))

    guess = _TimeGuess(names, kinds, top, keys, values, spare=0 if values else dim or 1, is_wide=bool(patterns))
    time = _find_all(names, as_texts(settings.time or (None if settings.no_time else roles.time)), option("time"))
    if not time and not settings.no_time and roles.key is None:
        time = guess.columns()
    time = guess.with_time_of_day(time) if len(time) == 1 else time
    parts = []
    if len(time) > 1 and top and "%" not in (settings.time_format or ""):
        parts = date_parts.given_parts(
            [_part(names, kinds, top, i) for i in time], [kinds[i] for i in time], top[0][time[0]]
        )

    free = [index for index in range(len(names)) if index not in {*time, *keys, *given.values(), *values}]
    free = [index for index in free if kinds[index] != "label"]
    if patterns:
        named = iter(values)
        found = [_match(name, names, kinds, free) if name in patterns else [next(named)] for name in wanted]
        values = list(dict.fromkeys(index for some in found for index in some))
    elif not values:
        values = _guess_values(names, kinds, free, dim or 1, or_all=dim == 0)
        _refuse_time_stamps(names, top, values, time)
    if sorted(series) == sorted(names[index] for index in values):
        values.sort(key=lambda index: series.index(names[index]))
    return Columns(values, time, parts, keys, given)


def find_column(names: list[str], name: str, asker: str) -> int:
    """The column of that name, or of the nearest spelling of it, or else of that number."""
    if len(found := best_matches(names, name)) > 1:
        numbers = " and ".join(str(index + 1) for index in found)
        raise InputError(f"{quoted(name)}, for {asker}, fits columns {numbers}; give the number of the one you mean")
    if found:
        if not best_matches(names, name, is_strict=True):
            log.warning(f"no column is called {quoted(name)}, so {quoted(names[found[0]])} is read for it")
        return found[0]
    if name.isdecimal() and len(name) < 9 and 1 <= int(name) <= len(names):
        return int(name) - 1
    close = difflib.get_close_matches(name, names, 1)
    hint = f"; did you mean {quoted(close[0])}?" if close else ""
    if _are_numbered(names):
        hint = f"; no header was found (see {option('header')} and {option('delimiter')})"
    elif not name.isascii():
        hint += f" (see also {option('encoding')})"
    raise InputError(f"{asker} {quoted(name)} is not among the columns {listed(names)}{hint}")


def _part(names: list[str], kinds: list[str], top: Sequence[Row], index: int) -> str:
    return date_parts.part_of(names[index], kinds[index], (row[index] for row in top))


def _are_numbered(names: list[str]) -> bool:
    return names == [str(number) for number in range(1, len(names) + 1)]


def _separate(names: list[str], texts: list[str]) -> list[str]:
    """With each list such as `a,b` taken apart, unless it is a column's own name."""
    commas = [name for name in names if "," in name]
    return [name for text in texts for name in ([text] if best_matches(commas, text) else text.split(","))]


def _find_all(names: list[str], texts: list[str], asker: str) -> list[int]:
    return [find_column(names, name, asker) for name in _separate(names, texts)]


def _find_inputs(names: list[str], inputs: list[str]) -> dict[str, int]:
    found = {name: find_column(names, name, "the model's input") for name in inputs}
    for name, index in found.items():
        if name != names[index] and list(found.values()).count(index) > 1:
            raise InputError(f"the model's input {quoted(name)} needs a column of its own, among {listed(names)}")
    return found


def _match(pattern: str, names: list[str], kinds: list[str], free: list[int]) -> list[int]:
    """The columns of numbers whose names fit a pattern with stars. One with no value so far counts if it is named."""
    fits = re.compile(".*".join(map(re.escape, re.split(r"\*+", pattern))), re.IGNORECASE | re.DOTALL).fullmatch
    free = [index for index in free if fits(names[index])]
    found = [i for i in free if kinds[i] == "number" or (kinds[i] == "missing" and names[i] != str(i + 1))]
    if not found:
        raise InputError(f"no column of numbers fits {quoted(pattern)} among {listed(names)}")
    if others := [names[index] for index in free if kinds[index] != "missing" and index not in found]:
        log.warning(f"passed over {listed(others)}, which {'does' if len(others) == 1 else 'do'} not hold numbers")
    return found


class _TimeGuess:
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
        self._parts = {index: _part(names, kinds, top, index) for index in self._free}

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
        firsts = _whole_numbers(self._top, 0)
        counts = {later - earlier for earlier, later in pairwise(firsts)} in ({1}, {-1})
        return [0] if counts or _are_epoch_times(firsts) else []


def _whole_numbers(top: Sequence[Row], index: int) -> list[int]:
    """The column, if all of it is whole numbers."""
    numbers = [int(cell) for row in top if (cell := row[index].strip()).isdecimal() and len(cell) < 20]
    return numbers if len(numbers) == len(top) else []


def _are_epoch_times(numbers: list[int]) -> bool:
    return min(numbers, default=0) > 10**9 and numbers == sorted(numbers)


def _refuse_time_stamps(names: list[str], top: Sequence[Row], values: list[int], time: list[int]) -> None:
    """In a log of an unknown format, the time stamps may be the only cells that are plain numbers."""
    if not time and len(names) > 1 and _are_numbered(names) and _are_epoch_times(_whole_numbers(top, values[0])):
        raise InputError(
            f"the only numbers, in column {values[0] + 1}, look like time stamps, so this may not be a table; "
            f"see {option('delimiter')}, or read them with {option('column', values[0] + 1)}"
        )


def _guess_values(names: list[str], kinds: list[str], free: list[int], dim: int, or_all: bool) -> list[int]:
    numeric = [index for index in free if kinds[index] == "number"]
    numeric = [index for index in numeric if plain_name(names[index]) not in TIME_NAMES + PERIOD_NAMES] or numeric
    named = [index for index in free if plain_name(names[index]) in VALUE_NAMES]
    named = [index for index in named if names[index].casefold() in VALUE_NAMES] or named
    for found in (named, numeric, [] if numeric else [index for index in free if kinds[index] == "missing"], free):
        if len(found) == dim:
            return found
    if not numeric:
        raise InputError(f"no column of numbers is left among {listed(names)}; name one with {option('column')}")
    if or_all:
        return numeric
    wanted = "one" if dim == 1 else f"the {dim} that the model observes"
    raise InputError(
        f"the numbers are in {listed([names[i] for i in numeric])}; choose {wanted} with {option('column')}"
    )
