"""Reads a monitor's options into a stream's record, and back."""

import dataclasses
import datetime
import math
from collections.abc import Sequence
from typing import TypeAlias, TypedDict, TypeGuard

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.frequency import Frequency, read_frequency
from streamssm.core.types import Array, Json, Tree
from streamssm.monitoring.pace import DAY, YEAR
from streamssm.monitoring.rules import LEAST_EVERY, MOST_PAUSES, MOST_SEASONS
from streamssm.monitoring.settings import MonitorSettings, Record

# A number of steps, or a duration such as "5min".
Length: TypeAlias = float | str | datetime.timedelta | np.timedelta64


class Options(TypedDict, total=False):
    """The keywords that `Monitor` describes."""

    seasons: Length | Sequence[Length] | None
    direction: str
    min_size: float
    min_ratio: float
    min_duration: Length
    warm_up: Length
    accept_after: Length | None
    absent_after: Length | None
    counter: bool
    settings: MonitorSettings | None


DEFAULTS: Tree = {
    "false_alarm_every": 5_000,
    "seasons": None,
    "direction": "both",
    "min_size": 0,
    "min_ratio": 0,
    "min_duration": 1,
    "warm_up": 0,
    "accept_after": None,
    "absent_after": None,
    "counter": False,
    "settings": None,
}
_LEAST_STEPS = {"false_alarm_every": LEAST_EVERY, "min_duration": 0, "warm_up": 0, "accept_after": 1, "absent_after": 1}
_DIRECTIONS = {"both": 0.0, "up": 1.0, "down": -1.0}
_SECONDS = {"us": 1e-6, "day": DAY, "month": YEAR / 12}


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool | np.timedelta64)


def read_length(name: str, value: Length | None, least: float = 1) -> tuple[float, bool]:
    """The number of steps or of seconds, and whether it is seconds."""
    if _is_number(value) and least <= float(value) < math.inf:
        return float(value), False
    if least == 0 and isinstance(value, datetime.timedelta | np.timedelta64) and not value:
        return 0.0, False
    if isinstance(value, str | datetime.timedelta | np.timedelta64):
        try:
            unit, size = read_frequency(value) or ("", 0)
        except ValueError:
            unit, size = "", 0
        if unit in _SECONDS:
            return (size / 1e6 if unit == "us" else size * _SECONDS[unit]), True
    raise ValueError(
        f"{name} must be a finite number of steps, at least {least}, or a duration such as '5min' or '30d', "
        f"not {value!r:.60}"
    )


def shown_length(size: float, is_duration: bool) -> float | str | None:
    """The inverse of `read_length`."""
    if not is_duration:
        return None if size != size else size
    unit = next((unit for unit in ("month", "day") if size % _SECONDS[unit] == 0), "us")
    return str(Frequency(unit, round(size / _SECONDS[unit])))


def set_options(streams: Array, options: Tree) -> None:
    """Checks the options and writes them into these records. A ValueError leaves some of them written."""
    rules = streams["rules"]
    for name, value in options.items():
        if name in _LEAST_STEPS:
            optional = value is None and DEFAULTS[name] is None
            rules[name] = (math.nan, False) if optional else read_length(name, value, _LEAST_STEPS[name])
        elif name in ("min_size", "min_ratio"):
            if not _is_number(value) or not 0 <= value < math.inf:
                raise ValueError(f"{name} must be a finite number of at least 0, not {value!r:.60}")
            rules[name] = value
        elif name == "direction":
            if not isinstance(value, str) or value not in _DIRECTIONS:
                raise ValueError(f"direction must be 'up', 'down' or 'both', not {value!r:.60}")
            rules[name] = _DIRECTIONS[value]
        elif name == "counter":
            if not isinstance(value, bool | np.bool_):
                raise ValueError(f"counter must be True or False, not {value!r:.60}")
            rules[name] = value
        elif name == "seasons":
            _set_seasons(rules, value)
        elif name == "settings":
            if not isinstance(value, MonitorSettings | None):
                raise ValueError(f"settings must be a MonitorSettings, not {value!r:.60}")
            streams["settings"] = dataclasses.astuple(value or MonitorSettings())
        else:
            raise TypeError(f"a monitor has no option {name!r}; it has {', '.join(DEFAULTS)}")
    streams["thresholds"]["fit_at"] = 0  # the thresholds follow at the next row


def _set_seasons(rules: Array, seasons: Json) -> None:
    listed = [] if seasons is None else list(seasons) if isinstance(seasons, list | tuple | np.ndarray) else [seasons]
    lengths = sorted({read_length("a season", length, 2) for length in listed})
    if len(lengths) > MOST_SEASONS:
        raise ValueError(f"a monitor follows at most {MOST_SEASONS} seasons, not {len(lengths)}")
    rules["finds_seasons"], rules["season_count"] = seasons is None, len(lengths)
    rules["seasons"] = lengths + [(0.0, False)] * (MOST_SEASONS - len(lengths))


def options_of(stream: Record) -> Tree:
    """The options of a stream, as `set_options` takes them."""
    rules = stream["rules"]
    seasons = [shown_length(*length) for length in rules["seasons"][: rules["season_count"]].tolist()]
    found = {name: shown_length(*rules[name].tolist()) for name in _LEAST_STEPS} | {
        "seasons": None if rules["finds_seasons"] else seasons,
        "direction": next(name for name, sign in _DIRECTIONS.items() if sign == rules["direction"]),
        "min_size": float(rules["min_size"]),
        "min_ratio": float(rules["min_ratio"]),
        "counter": bool(rules["counter"]),
        "settings": MonitorSettings(
            **dict(zip(stream["settings"].dtype.names, stream["settings"].tolist(), strict=True))
        ),
    }
    return {name: found[name] for name in DEFAULTS}


def duration_in(streams: Array) -> str | None:
    """The name of an option that one of these streams was given as a duration, and that therefore needs dates."""
    return next((name for name in (*_LEAST_STEPS, "seasons") if streams["rules"][name]["is_duration"].any()), None)


def pauses_with(stream: Record, start: float, end: float, latest: float) -> list[list[float]]:
    """The stream's pauses and this one, joined where they touch, and if need be less those that ended by `latest`."""
    rules = stream["rules"]
    joined: list[list[float]] = []
    for first, last in sorted([*rules["pauses"][: rules["pause_count"]].tolist(), [start, end]]):
        if joined and first <= joined[-1][1]:
            joined[-1][1] = max(joined[-1][1], last)
        else:
            joined.append([first, last])
    while len(joined) > MOST_PAUSES and joined[0][1] <= latest:
        del joined[0]
    if len(joined) > MOST_PAUSES:
        raise DataError(f"a monitor holds at most {MOST_PAUSES} pauses that have not ended")
    return joined
