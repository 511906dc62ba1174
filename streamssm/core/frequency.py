"""The length of one model step, when times are dates."""

import datetime
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamssm.core.calendars import calendar_text, offset_of
from streamssm.core.errors import DataError
from streamssm.core.extras import needing
from streamssm.core.types import Array, FrequencyLike

if TYPE_CHECKING:
    import pandas as pd

DAY = 86_400_000_000  # microseconds


class Frequency(NamedTuple):
    """`size` units a step. A unit is "us" (elapsed microseconds), "day", "weekday", "month", or a plain "number".

    "BMS" and "BME" are whole months, which are dated by their first or last weekday. Any other unit is the text of a
    pandas calendar.
    """

    unit: str
    size: float

    @property
    def is_calendar(self) -> bool:
        return self.unit.startswith("[")

    def __str__(self) -> str:
        if self.is_calendar:
            return offset_of(self.unit).freqstr
        if self.unit == "us":
            name, size = next((k, v) for k, v in reversed(_ELAPSED.items()) if self.size % v == 0)
            return f"{int(self.size // size)}{name}"
        letter = {"day": "D", "weekday": "B", "month": "M", "number": ""}.get(self.unit, self.unit)
        return f"{self.size:g}{letter}"


BUSINESS_MONTHS = ("BMS", "BME")
_ELAPSED = {"us": 1, "ms": 1_000, "s": 1_000_000, "min": 60_000_000, "h": 3_600_000_000}
_SPELLINGS = {
    ("us", 1): "us microsecond",
    ("us", 1_000): "ms millisecond",
    ("us", 1_000_000): "s S sec second",
    ("us", 60_000_000): "min T minute",
    ("us", 3_600_000_000): "h H hr hour hourly",
    ("day", 1): "D d day daily",
    ("day", 7): "W w week weekly",
    ("weekday", 1): "B weekday business",
    ("month", 1): "M MS ME mo month monthly",
    ("month", 3): "Q QS QE q quarter quarterly",
    ("month", 12): "Y YS YE A AS y year yearly annual",
    ("BMS", 1): "BMS",
    ("BMS", 3): "BQS",
    ("BMS", 12): "BYS BAS",
    ("BME", 1): "BME BM",
    ("BME", 3): "BQE BQ",
    ("BME", 12): "BYE BY BA",
}
_PANDAS_ONLY = re.compile(r"\d*(bh|cbh|C|SM[SE]|CBM[SE]|B?HY[SE]|WOM|LWOM|REQ?)(-[-\w]+)?")
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}


def _elapsed(microseconds: float, given: object) -> Frequency:
    if not 1 <= microseconds < 2**62 or abs(microseconds - round(microseconds)) > 1e-3:
        raise ValueError(f"freq must be a positive, whole number of microseconds, not {given!r}")
    return Frequency("us", round(microseconds))


def _is_plain(offset: "pd.DateOffset") -> bool:
    """Whether a pandas offset is all that its short name says."""
    return not getattr(offset, "offset", None)


def _calendar(offset: "pd.DateOffset") -> Frequency:
    name, arguments = type(offset).__name__, offset.kwds
    if name == "Nano":
        return _elapsed(offset.n / 1_000, offset)
    if offset.n < 1:
        raise ValueError(f"freq must lead forwards in time, and {offset!r} does not")
    if name == "DateOffset" and arguments and set(arguments) <= {"hours", "minutes", "seconds", "microseconds"}:
        return _elapsed(offset.n * datetime.timedelta(**arguments) / datetime.timedelta(microseconds=1), offset)
    return Frequency(calendar_text(offset), 1)


def read_frequency(freq: FrequencyLike) -> Frequency | None:
    """From text such as "5min", "D" or "ME", a duration, a pandas offset, or a number for times that are numbers."""
    if freq is None or isinstance(freq, Frequency):
        return freq
    if isinstance(freq, np.timedelta64):
        unit, count = np.datetime_data(freq.dtype)
        freq = f"{freq.astype(int) * count}{unit}" if unit in "YM" else freq.astype("timedelta64[us]").item()
    if isinstance(freq, datetime.timedelta):
        step = _elapsed(freq / datetime.timedelta(microseconds=1), freq)
        return step if step.size % DAY else Frequency("day", step.size // DAY)
    if isinstance(freq, int | float | np.integer | np.floating) and 0 < freq < np.inf:
        return Frequency("number", float(freq))
    match = re.fullmatch(r"\s*(\d+\.?\d*)?\s*([A-Za-z]+)(-[A-Z]{3})?\s*", str(getattr(freq, "freqstr", freq)))
    word = match[2] if match else ""
    found = _UNITS.get(word) or (len(word) > 2 and _UNITS.get(word.lower().removesuffix("s")))
    if hasattr(freq, "freqstr") and not (found and _is_plain(freq)):
        return _calendar(freq)
    if match is None or not found:
        if isinstance(freq, str) and _PANDAS_ONLY.fullmatch(freq):
            with needing("pandas", f"freq={freq!r}"):
                from pandas.tseries.frequencies import to_offset

            return _calendar(to_offset(freq))
        raise ValueError(f"freq must be a duration such as '30s', '5min', 'h', 'D', 'B', 'W', 'M' or 'Q', not {freq!r}")
    size = float(match[1] or 1) * found[1]
    if found[0] == "us":
        return _elapsed(size, freq)
    if size < 1 or not size.is_integer():
        raise ValueError(f"freq must be a whole number of days or months, or be given in hours, not {freq!r}")
    return Frequency(found[0], int(size))


def split_months(wall: Array) -> tuple[Array, Array, Array]:
    """Of local times in microseconds: the month's number, the time since it began, and its length."""
    months = wall.astype("datetime64[us]").astype("datetime64[M]")
    start = months.astype("datetime64[us]").astype(np.int64)
    end = (months + np.timedelta64(1, "M")).astype("datetime64[us]").astype(np.int64)
    return months.astype(np.int64), wall - start, end - start


def business_days(months: Array, unit: str) -> Array:
    """The first ("BMS") or last ("BME") weekday of each month, in days since 1970."""
    last = int(unit == "BME")
    days = (months + last).astype("datetime64[M]").astype("datetime64[D]") - np.timedelta64(last, "D")
    return np.busday_offset(days, 0, roll="backward" if last else "forward").astype(np.int64)


def commonest_step(instants: Array, wall: Array) -> Frequency:
    """The commonest spacing of these times, which are given as elapsed and as local microseconds."""
    gaps = np.diff(np.unique(wall))
    if not len(gaps):
        raise DataError("dates need the length of a step: give freq=, such as freq='D' or freq='5min'")
    if (gaps % DAY).any():
        return Frequency("us", _commonest(np.diff(np.unique(instants))))
    months, into, length = split_months(np.unique(wall))
    day, last = into // DAY, length // DAY - 1
    if (day == np.minimum(day.max(), last)).all() and gaps.min() >= 28 * DAY:
        return Frequency("month", _commonest(np.diff(months)))
    for unit in BUSINESS_MONTHS:
        if len(gaps) > 1 and (np.unique(wall) // DAY == business_days(months, unit)).all():
            return Frequency(unit, _commonest(np.diff(months)))
    days = _commonest(gaps) // DAY
    weekends_skipped = np.is_busday((wall // DAY).astype("datetime64[D]")).all() and (gaps == 3 * DAY).any()
    return Frequency("weekday", 1) if days == 1 and weekends_skipped and len(gaps) >= 5 else Frequency("day", days)


def _commonest(gaps: Array) -> int:
    lengths, counts = np.unique(gaps, return_counts=True)
    return int(lengths[counts.argmax()])


class StepAdvice(NamedTuple):
    """The `freq`, as text such as "10" or "1/12", that would put rows one step apart, and whether it needs `snap`."""

    freq: str
    snap: bool

    @property
    def keywords(self) -> str:
        """The advice as a Python caller would write it."""
        return f"freq={self.freq}" + " with snap=True" * self.snap


def step_advice(gaps: Array) -> StepAdvice | None:
    """For times that are numbers with these gaps. None if they are about one apart, or too few to tell."""
    gaps = gaps[gaps > 0]
    if len(gaps) <= 4 or abs((median := float(np.quantile(gaps, 0.5, method="lower"))) - 1) <= 0.1:
        return None
    usual = gaps[abs(gaps / median - 1) < JITTER]
    step, is_rounded = float(usual.mean()), bool(np.ptp(usual) > 1e-9 * median)
    parts = round(1 / step)
    if is_rounded and parts > 1 and abs(parts * step - 1) < 0.01:  # such as months, written as 2024.083
        return StepAdvice(f"1/{parts}", True)
    return StepAdvice(f"{step:.6g}", is_rounded or abs(float(f"{step:.6g}") / step - 1) > 1e-9)


JITTER = 1 / 3  # of a step: times that stray no further from a grid keep to it
MICROSECONDS = {"us": 1, "day": DAY, "month": 30.4375 * DAY}  # in each unit; a month has its mean length
_COUNTS = 1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 45, 90
ROUND_STEPS = [
    *(Frequency("us", size * 10**power) for power in range(6) for size in (1, 2, 5)),
    Frequency("us", 250_000),
    *(Frequency("us", count * _ELAPSED[unit]) for unit in ("s", "min") for count in _COUNTS),
    *(Frequency("us", hours * _ELAPSED["h"]) for hours in (1, 2, 3, 4, 6, 8, 12)),
    *(Frequency("day", days) for days in (1, 2, 3, 4, 5, 7, 10, 14)),
    *(Frequency("month", months) for months in (1, 2, 3, 4, 6, 12)),
]


def round_step(gaps: Array, off_grid: Callable[[Frequency], float]) -> tuple[Frequency, bool]:
    """The round duration within 12% of the median gap, and True; or that gap, and False.

    `off_grid(freq)` is how far, in steps, the times stray from a frequency's grid.
    """
    median = float(np.median(gaps))
    ratios = [freq.size * MICROSECONDS[freq.unit] / median for freq in ROUND_STEPS]
    nearest = int(np.argmin(abs(np.log(ratios))))
    if abs(ratios[nearest] - 1) < 0.12:
        weekdays = Frequency("weekday", 1)
        skips_weekends = ROUND_STEPS[nearest] == ("day", 1) and len(gaps) >= 10 and gaps.max() > 2.5 * DAY
        return weekdays if skips_weekends and off_grid(weekdays) <= JITTER else ROUND_STEPS[nearest], True
    if not (gaps % DAY).any():
        return Frequency("day", int(median // DAY)), False
    return Frequency("us", max(round(float(f"{median:.3g}")), 1)), False
