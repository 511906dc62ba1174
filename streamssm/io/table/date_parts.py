"""A date that is written over several columns, such as year, month and day."""

import calendar
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, timedelta

import numpy as np

from streamssm.io.table.dates import month_number, read_dates
from streamssm.io.table.layout import plain_name

_ALIASES = {
    "year": "yr yyyy yy years jahr annee année año anno ano",
    "quarter": "qtr quartal trimestre",
    "month": "mon mo mm mth months monat mois mes mese",
    "week": "wk isoweek weekofyear woche kw semaine",
    "day": "date dd dy da dom dayofmonth tag jour dia día giorno",
    "yearday": "doy dayofyear yday jday julianday",
    "hour": "hr hh hourofday stunde heure hora",
    "hhmm": "hrmn",
    "minute": "min mn mi",
    "second": "sec ss",
}
_PARTS = {name: part for part, names in _ALIASES.items() for name in (part, *names.split())}
# The ways to give a day, and a time of day, from the finest to the coarsest.
_DAYS = (("date",), ("year", "month", "day"), ("year", "yearday"), ("year", "day"))
_PERIODS = (("year", "week"), ("year", "month"), ("year", "quarter"))
_CLOCKS = (("clock",), ("hour", "minute", "second"), ("hour", "minute"), ("hour",), ("hhmm",), ())
_FORMS = [day + clock for day in _DAYS for clock in _CLOCKS] + list(_PERIODS)
_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")


def part_of(name: str, kind: str, cells: Iterable[str]) -> str:
    """The part of a date that a column of this name and kind, with these first cells, holds; "" if none."""
    if kind in ("date", "clock"):
        return kind
    part = _PARTS.get(plain_name(name), "")
    if kind == "number" and (part == "hour" or plain_name(name) == "time"):
        numbers = [int(cell) if cell.strip().isdecimal() and len(cell) < 9 else -1 for cell in cells]
        if 100 <= max(numbers) <= 2400 and all(number % 100 < 60 for number in numbers):
            return "hhmm"
    return part


def forms_among(parts: dict[str, int]) -> Iterator[dict[str, int]]:
    """The columns, by part, of each way in which two or more of `parts` may make a date. The finest comes first."""
    return ({part: parts[part] for part in form} for form in _FORMS if len(form) > 1 and parts.keys() >= set(form))


def is_period(parts: Sequence[str]) -> bool:
    return tuple(parts) in _PERIODS


def given_parts(parts: list[str], kinds: list[str], first: str) -> list[str]:
    """What the columns given as the time hold: their own `parts`, or else those in order from the year or the date.

    `first` is a cell of the first column. Returns none for columns that are to be joined as they stand.
    """
    if sorted(parts) in map(sorted, _FORMS):
        return parts
    if kinds[0] == "date" and len(parts) <= 4 and set(kinds[1:]) == {"number"}:
        return ["date", *_IN_ORDER[3 : len(parts) + 2]]
    if re.fullmatch(r"\d{4}(\.0)?", first.strip()) and len(parts) <= len(_IN_ORDER):
        parts = [part or usual for part, usual in zip(parts, _IN_ORDER, strict=False)]
        return parts if sorted(parts) in map(sorted, _FORMS) else []
    return []


def joined(parts: Sequence[str], columns: Sequence[Sequence[str]]) -> list[str]:
    """Each row's cells as one text, in a form that `read_dates` knows. Without `parts`, spaces join them."""
    if not parts:
        return [" ".join(map(str.strip, cells)) for cells in zip(*columns, strict=True)]
    cells = {part: _spelt(part, column) for part, column in zip(parts, columns, strict=True)}
    if "year" in cells and not cells.keys() & {"month", "week", "quarter"}:
        cells["date"] = list(
            map(_day_of_year, cells.pop("year"), cells.pop("yearday" if "yearday" in cells else "day"))
        )
    marks = {"date": "", "year": "", "quarter": "-Q", "week": "-W", "month": "-", "day": "-"}
    marks |= {"clock": " ", "hhmm": " ", "hour": " ", "minute": ":", "second": ":"}
    pattern = "".join(mark + "{}" for part, mark in marks.items() if part in cells)
    pattern += ":00" * ("hour" in cells and "minute" not in cells)
    return list(map(pattern.format, *(cells[part] for part in marks if part in cells)))


def are_real(texts: Sequence[str]) -> bool:
    """Whether most are dates. The few that are not will be bad rows."""
    real = max(np.count_nonzero(~np.isnat(read_dates(texts, order).wall)) for order in ("dmy", "mdy"))
    return bool(real > len(texts) / 2)


def _spelt(part: str, cells: Sequence[str]) -> list[str]:
    def spelt(text: str) -> str:
        if part in ("date", "clock"):
            return text
        if match := re.fullmatch(rf"{part[0]}?(\d{{1,4}})(?:[.,]0+)?", text, re.IGNORECASE):  # 3, 3.0, Q3 or W03
            number = int(match[1])
            if part == "year" and number < 100:
                number += 2000 if number < 50 else 1900
            if part == "hhmm":
                return f"{number // 100}:{number % 100:02}"
            return str(number) if part == "quarter" else f"{number:02}"
        return f"{month:02}" if part == "month" and len(text) > 2 and (month := month_number(text)) else text

    texts = {cell: spelt(cell.strip()) for cell in set(cells)}
    return [texts[cell] for cell in cells]


def _day_of_year(year: str, day: str) -> str:
    if year.isdecimal() and day.isdecimal() and 0 < int(year) < 10_000:  # noqa: SIM102
        if 0 < int(day) <= 365 + calendar.isleap(int(year)):
            return (date(int(year), 1, 1) + timedelta(int(day) - 1)).isoformat()
    return f"day {day} of {year}"
