"""Plain-text tables for summaries."""

import math


def number(value: float, digits: int = 6) -> str:
    """To so many significant digits; a dash for NaN."""
    return "-" if math.isnan(value) else f"{value + 0.0:.{digits}g}"


def table(rows: list[list[str]]) -> str:
    """The first row is the header, and the first column is set to the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]
    return "\n".join([lines[0], "-" * (sum(widths) + 2 * len(widths) - 2), *lines[1:]])


def time_text(time: object) -> str:
    """A number or a date, which at midnight is the day alone."""
    return str(time).removesuffix(" 00:00:00")
