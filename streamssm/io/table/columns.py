"""Which columns hold the observation, the time, the key and the model's inputs."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass

from streamssm.io.errors import InputError
from streamssm.io.messages import listed, log, option, quoted
from streamssm.io.table import date_parts
from streamssm.io.table.layout import PERIOD_NAMES, TIME_NAMES, VALUE_NAMES, Row, best_matches, column_kinds, plain_name
from streamssm.io.table.settings import Settings, as_texts
from streamssm.io.table.time_columns import TimeGuess, are_epoch_times, date_part, whole_numbers


@dataclass(frozen=True)
class Columns:
    """Positions in a row. Where `time` has several, `time_parts` may say which part of a date each holds.

    `likely_keys` were not asked for, but tell apart rows that have the same time and keys.
    """

    values: list[int]
    time: list[int]
    time_parts: list[str]
    keys: list[int]
    inputs: dict[str, int]
    likely_keys: list[int]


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

    `top` holds the first rows. `dim` and `series` are as for `Table`.
    """
    kinds = column_kinds(top[:50], len(names))
    kinds = ["label" if name in roles.labels else kind for name, kind in zip(names, kinds, strict=True)]
    keys = _find_all(names, as_texts(settings.key) or as_texts(roles.key), option("key"))
    given = _find_inputs(names, inputs)
    known = series if set(series) <= set(names) else []
    wanted = _separate(names, as_texts(settings.column)) or known or ["*"] * (dim is None)
    patterns = [name for name in wanted if "*" in name and name not in names]
    values = _find_all(names, [name for name in wanted if name not in patterns], option("column"))

    guess = TimeGuess(names, kinds, top, keys, values, spare=0 if values else dim or 1, is_wide=bool(patterns))
    time = _find_all(names, as_texts(settings.time or (None if settings.no_time else roles.time)), option("time"))
    if not time and not settings.no_time and roles.key is None:
        time = guess.columns()
    time = guess.with_time_of_day(time) if len(time) == 1 else time
    parts = []
    if len(time) > 1 and top and "%" not in (settings.time_format or ""):
        parts = date_parts.given_parts(
            [date_part(names, kinds, top, i) for i in time], [kinds[i] for i in time], top[0][time[0]]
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
    texts = [index for index in free if kinds[index] == "text" and index not in values]
    return Columns(values, time, parts, keys, given, _likely_keys(top, [*time, *keys], texts) if time else [])


def _likely_keys(top: Sequence[Row], known: list[int], texts: list[int]) -> list[int]:
    """The first columns of text that, beside the `known` ones, leave no two rows alike, where many were."""

    def distinct(columns: list[int]) -> int:
        return len({tuple(row[index] for index in columns) for row in top})

    if not texts or (count := distinct(known)) > 0.75 * len(top):
        return []
    found: list[int] = []
    for index in texts:
        if distinct([index]) <= len(top) / 2 and (more := distinct([*known, *found, index])) > count:
            found, count = [*found, index], more
    return found if count == len(top) else []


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


def _refuse_time_stamps(names: list[str], top: Sequence[Row], values: list[int], time: list[int]) -> None:
    """In a log of an unknown format, the time stamps may be the only cells that are plain numbers."""
    if not time and len(names) > 1 and _are_numbered(names) and are_epoch_times(whole_numbers(top, values[0])):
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
