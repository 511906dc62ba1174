"""Which columns hold the observation, the time, the key and the model's inputs."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from streamssm.io.errors import InputError
from streamssm.io.messages import listed, quoted
from streamssm.io.table.layout import PERIOD_NAMES, TIME_NAMES, VALUE_NAMES, Row, column_kinds, plain_name
from streamssm.io.table.settings import Settings


@dataclass(frozen=True)
class Columns:
    """Positions in a row. `time` has two where the date and the time of day stand apart."""

    values: list[int]
    time: list[int]
    key: int | None
    inputs: dict[str, int]


def choose_columns(names: list[str], top: Sequence[Row], settings: Settings, inputs: list[str], dim: int) -> Columns:
    """The columns that the flags name, and for the rest the only ones that can be meant. `dim` is the size of y."""
    kinds = column_kinds(top[:50], len(names))
    key = None if settings.key is None else find_column(names, settings.key, "--key")
    given = {name: find_column(names, name, "the model's input") for name in inputs}
    values = [index for name in settings.column for index in _find_several(names, name, "--column")]
    if settings.time is not None:
        time = _find_several(names, settings.time, "--time")
    else:
        free = [index for index in range(len(names)) if index not in (*values, key)]
        time = [] if settings.no_time else _guess_time(names, kinds, top, free, key, spare=0 if values else dim)
    if len(time) == 1 and kinds[time[0]] == "date" and kinds.count("clock") == 1 and ":" not in top[0][time[0]]:
        time.append(kinds.index("clock"))
    if len(time) == 1 and kinds[time[0]] == "clock" and kinds.count("date") == 1:
        time.insert(0, kinds.index("date"))
    taken = {*time, key, *given.values()}
    return Columns(values or _guess_values(names, kinds, taken, dim), time, key, given)


def find_column(names: list[str], name: str, asker: str) -> int:
    """The column of that name, whatever its case and spacing, or else of that number."""
    for found in (
        [index for index, other in enumerate(names) if other == name],
        [index for index, other in enumerate(names) if plain_name(other) == plain_name(name)],
    ):
        if len(found) > 1:
            numbers = " and ".join(str(index + 1) for index in found)
            raise InputError(f"{asker} {quoted(name)} fits columns {numbers}; give the number of the one you mean")
        if found:
            return found[0]
    if name.isdecimal() and len(name) < 9 and 1 <= int(name) <= len(names):
        return int(name) - 1
    close = difflib.get_close_matches(name, names, 1)
    hint = f"; did you mean {quoted(close[0])}?" if close else ""
    if names == [str(number) for number in range(1, len(names) + 1)]:
        hint = "; no header was found (see --header and --delimiter)"
    elif not name.isascii():
        hint += " (see also --encoding)"
    raise InputError(f"{asker} {quoted(name)} is not among the columns {listed(names)}{hint}")


def _find_several(names: list[str], text: str, asker: str) -> list[int]:
    whole = "," not in text or plain_name(text) in map(plain_name, names)
    return [find_column(names, name, asker) for name in ([text] if whole else text.split(","))]


def _guess_time(
    names: list[str], kinds: list[str], top: Sequence[Row], free: list[int], key: int | None, spare: int
) -> list[int]:
    plain = [plain_name(name) for name in names]
    dated = [index for index in free if kinds[index] == "date"]
    if len(dated) > 1:
        dated = [index for index in dated if plain[index] in TIME_NAMES][:1] or dated
    if len(dated) > 1:
        raise InputError(f"several columns hold dates, {listed([names[i] for i in dated])}; choose one with --time")
    if dated:
        return dated
    numeric = [index for index in free if kinds[index] in ("number", "missing")]
    for name in TIME_NAMES:
        for index in free:
            # An unreadable date should be an error, and not be passed over in silence.
            if plain[index] == name and kinds[index] != "clock" and len(set(numeric) - {index}) >= spare:
                return [index]
    periods = [index for index in numeric if plain[index] in PERIOD_NAMES]
    if len(periods) == 1 and len(numeric) > spare:
        seen = [(None if key is None else row[key], row[periods[0]].strip()) for row in top]
        if len(set(seen)) > 0.9 * len(seen):
            return periods
    is_open = names[0] == "1" or (len(top) >= 5 and plain[0] not in VALUE_NAMES)
    if not periods and spare and len(numeric) == spare + 1 and numeric[0] == 0 and is_open and _counts_up(top):
        return [0]
    return []


def _counts_up(top: Sequence[Row]) -> bool:
    """Whether the first column is a counter or an epoch time."""
    firsts = [int(cell) for row in top if (cell := row[0].strip()).isdecimal() and len(cell) < 20]
    gaps = {later - earlier for earlier, later in pairwise(firsts)}
    return len(firsts) == len(top) and (gaps in ({1}, {-1}) or (min(firsts) > 10**9 and min(gaps, default=0) >= 0))


def _guess_values(names: list[str], kinds: list[str], taken: set[int | None], dim: int) -> list[int]:
    free = [index for index in range(len(names)) if index not in taken]
    numeric = [index for index in free if kinds[index] == "number"]
    numeric = [index for index in numeric if plain_name(names[index]) not in TIME_NAMES + PERIOD_NAMES] or numeric
    named = [index for index in free if plain_name(names[index]) in VALUE_NAMES]
    for found in (named, numeric, [] if numeric else [index for index in free if kinds[index] == "missing"], free):
        if len(found) == dim:
            return found
    if not numeric:
        raise InputError(f"no column of numbers is left among {listed(names)}; name the one to read with --column")
    wanted = "one" if dim == 1 else f"the {dim} that the model observes"
    raise InputError(f"the numbers are in {listed([names[i] for i in numeric])}; choose {wanted} with --column")
