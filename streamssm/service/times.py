"""Times and durations as the service's users write them. Inside, both are seconds."""

import datetime
import re
from contextlib import suppress

from streamssm.core.frequency import read_frequency

LAST_TIME = 7_258_118_400  # the year 2200. A present time in milliseconds is far beyond it.
_SECONDS = {"us": 1e-6, "day": 86_400.0}


def read_time(time: float | str) -> float:
    """From Unix seconds or RFC 3339 text. Text without an offset is in UTC."""
    seconds = time
    if isinstance(time, str):
        with suppress(ValueError):
            if re.fullmatch(r"\d+(\.\d*)?", time):
                seconds = float(time)
            else:
                date = datetime.datetime.fromisoformat(time)
                seconds = date.replace(tzinfo=date.tzinfo or datetime.UTC).timestamp()
    if isinstance(seconds, str) or not 0 <= seconds < LAST_TIME:
        raise ValueError(
            f"a time is Unix seconds (not milliseconds) or text like 2025-01-31T09:30:00Z, not {time!r:.60}"
        )
    return seconds


def as_date(seconds: float) -> datetime.datetime:
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC)


def time_text(seconds: float) -> str:
    return as_date(seconds).isoformat()


def with_minutes(duration: str) -> str:
    """Prometheus writes five minutes as "5m", and the library as "5min"."""
    return re.sub(r"(?<=\d)m$", "min", duration)


def read_duration(duration: str) -> float:
    with suppress(ValueError):
        if (length := read_frequency(with_minutes(duration))) and length.unit in _SECONDS:
            return round(length.size * _SECONDS[length.unit], 6)
    if re.fullmatch(r"0[a-z]*", duration):
        return 0.0
    raise ValueError(f'expected a duration such as "30s", "5min", "2h" or "21d", not {duration!r:.60}')
