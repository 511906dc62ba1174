"""Cells as dates. Cells that differ only in their digits share a shape, and each shape is read in one pass."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONE_HOURS |= {"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
_TO_SHAPE = str.maketrans("123456789", "000000000")

# In these patterns 0 stands for any digit. a, b and c are the fields whose order depends on the country.
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th)?"
_DATES = [
    r"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?)",
    r"(?P<year>0000) ?[年년] ?(?P<month>00?) ?[月월](?: ?(?P<day>00?) ?[日일])?",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    r"(?P<day>00?)\. ?(?P<month>00?)\. ?(?P<year>0000|00)",
    r"(?P<a>00?)[-/](?P<b>00?)[-/](?P<c>0000|00)",
    rf"{_DAY}\.?[-/ ]?{_NAME}[-/, ]*(?P<year>0000|00)",
    rf"{_NAME}[-/ ]{_DAY}[-/, ]+(?P<year>0000|00)",
    rf"(?P<year>0000)[-/ ]{_NAME}(?:[-/ ](?P<day>00?))?",
    rf"{_NAME}(?:[-/, ]*(?P<year>0000)|[-/ ]'?(?P<short>00))",
    r"(?P<year>0000)(?:[-/]| ?m)(?P<month>00?)",
    r"(?P<month>00?)[-/](?P<year>0000)",
    r"(?P<year>0000)[-/ ]?q(?P<quarter>0)",
    r"q(?P<quarter>0)[-/ ]?(?P<year>0000)",
    r"(?P<year>0000)-?w(?P<week>00?)(?:-?(?P<weekday>0))?",
]
_CLOCK = r"(?P<hour>00?):(?P<minute>00)(?::(?P<second>00)(?:[.,](?P<fraction>0{1,9}))?)?(?:\s?(?P<half>[ap])\.?m\.?)?"
_COMPACT_CLOCK = r"(?P<hour>00)(?:(?P<minute>00)(?:(?P<second>00)(?:\.?(?P<fraction>0{1,9}))?)?)?"
_HOUR = r"(?P<hour>00?)(?:\s?(?P<half>[ap])\.?m\.?)?"
_ZONE = (
    rf" ?(?P<zone>{'|'.join(_ZONE_HOURS)})?"
    r"(?:(?P<sign>[-+−])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?(?: utc)?)?"
    r"(?:(?(zone)|(?(sign)|(?!)))\[[\w/+-]+\])?"  # a zone's name in brackets adds nothing to an offset
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_PATTERNS = [rf"\s*{_WEEKDAY}{date}(?:(?:[t_:]|,?\s+|,? at ){_CLOCK}{_ZONE})?\s*" for date in _DATES]
_PATTERNS += [
    rf"\s*{_DATES[2]}[t_]?{_COMPACT_CLOCK}{_ZONE}\s*",
    rf"\s*{_DATES[0]}t{_COMPACT_CLOCK}{_ZONE}\s*",
    rf"\s*{_DATES[0]} {_HOUR}{_ZONE}\s*",
    rf"\s*{_WEEKDAY}{_NAME} +{_DAY} {_CLOCK}{_ZONE} (?P<year>0000)\s*",  # as `date` prints it
]

ORDERS = {"dmy": ("day", "month", "year"), "mdy": ("month", "day", "year"), "ymd": ("year", "month", "day")}


class Stamps(NamedTuple):
    """Times as written (NaT where a cell is no date), and their offsets from UTC (NaT where none is written)."""

    wall: Array
    offset: Array


@lru_cache(maxsize=4096)
def _match(shape: str) -> re.Match[str] | None:
    if len(shape) > 90 or "0" not in shape:
        return None
    for pattern in _PATTERNS:
        match = re.fullmatch(pattern, shape, re.IGNORECASE | re.ASCII if shape.isascii() else re.IGNORECASE)
        if match and month_number(match.groupdict().get("name") or "jan"):
            return match
    return None


def month_number(name: str) -> int:
    """From 1, for an English name or the start of one; 0 for anything else."""
    return next((number for number, month in enumerate(_MONTHS, 1) if month.startswith(name.lower())), 0)


def is_date(cell: str) -> bool:
    return _match(cell.translate(_TO_SHAPE)) is not None


def is_clock(cell: str) -> bool:
    """Whether the cell is a time of day alone."""
    return re.fullmatch(_CLOCK + _ZONE, cell.strip().translate(_TO_SHAPE), re.IGNORECASE) is not None


def needs_order(cell: str) -> bool:
    """Whether the cell is written like 03/02/2024."""
    match = _match(cell.translate(_TO_SHAPE))
    return match is not None and "a" in match.groupdict()


def read_dates(cells: Sequence[str], order: str | None) -> Stamps:
    """Reads any mix of forms. `order`, a key of ORDERS, applies to those like 03/02/2024."""
    stamps = Stamps(np.full(len(cells), "NaT", "M8[us]"), np.full(len(cells), "NaT", "m8[us]"))
    shapes = "\n".join(cells).translate(_TO_SHAPE).split("\n")
    if len(shapes) != len(cells):
        shapes = [cell.translate(_TO_SHAPE) for cell in cells]
    groups: dict[str, list[int]] = {}
    if len(set(shapes)) == 1:
        groups[shapes[0]] = list(range(len(cells)))
    else:
        for row, shape in enumerate(shapes):
            groups.setdefault(shape, []).append(row)
    for shape, rows in groups.items():
        match = _match(shape)
        if match and (order or "a" not in match.groupdict()):
            text = "".join(cells if len(groups) == 1 else [cells[row] for row in rows])
            codes = np.frombuffer(text.encode("utf-32-le"), np.uint32).reshape(len(rows), -1)
            where = slice(None) if len(groups) == 1 else rows
            stamps.wall[where], stamps.offset[where] = _read_shape(codes, match, order or "dmy")
    return stamps


def _read_shape(codes: Array, match: re.Match[str], order: str) -> tuple[Array, Array | np.timedelta64]:
    names = dict(zip("abc", ORDERS[order], strict=True), short="year")
    spans = {names.get(name, name): match.span(name) for name, text in match.groupdict().items() if text}
    words = {name: text.lower() for name, text in match.groupdict().items() if text}
    widths = {name: end - start for name, (start, end) in spans.items()}

    def field(name: str, default: int = 0) -> Array:
        if name not in spans:
            return np.full(len(codes), default)
        return (codes[:, slice(*spans[name])].astype(np.int64) - ord("0")) @ 10 ** np.arange(widths[name])[::-1]

    year, day = field("year"), field("day", 1)
    if widths["year"] <= 2:
        year = year + np.where(year < 50, 2000, 1900)
    month = 3 * field("quarter") - 2 if "quarter" in spans else field("month", month_number(words.get("name", "jan")))
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    valid = (year > 0) & (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months) & (widths["year"] > 1)
    if "week" in spans:  # ISO weeks start on Mondays, and the first holds 4 January
        fourth = days.astype(np.int64) + 3
        days = (fourth - (fourth + 3) % 7 + 7 * (field("week") - 1)).astype("M8[D]")
        valid &= (days + np.timedelta64(3, "D")).astype("M8[Y]") == months.astype("M8[Y]")
        weekday = field("weekday", 1)
        days, valid = days + (weekday - 1).astype("m8[D]"), valid & (weekday >= 1) & (weekday <= 7)

    hour, minute, second = field("hour"), field("minute"), field("second")
    valid &= (minute < 60) & (second <= 60) & (hour * 3600 + minute * 60 + second <= 86_400)
    if "half" in words:
        valid &= hour <= 12
        hour = hour % 12 + 12 * (words["half"] == "p")
    valid &= (field("zone_minute") < 60) & (field("zone_hour") < 16)  # no place has ever been further from UTC
    micro = field("fraction") * 10 ** (9 - widths.get("fraction", 9)) // 1000
    wall = days + (((hour * 60 + minute) * 60 + second) * 1_000_000 + micro).astype("m8[us]")
    wall[~valid] = np.datetime64("NaT", "us")

    if "sign" in words:
        minutes = (field("zone_hour") * 60 + field("zone_minute")) * (1 if words["sign"] == "+" else -1)
        return wall, minutes.astype("m8[m]")
    # NumPy 2.2 turns a lone NaT into 0 when it changes its unit.
    return wall, np.timedelta64(_ZONE_HOURS[words["zone"]], "h") if "zone" in words else np.timedelta64("NaT", "us")
