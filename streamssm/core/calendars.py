"""Steps that only pandas can count: business hours, custom business days, half months, fiscal years and the like.

A calendar is held as the JSON text of its pandas offset, so that it can be compared and saved. Times are local
microseconds, as pandas' offsets work on the local clock.
"""

import datetime
import json
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.extras import needing
from streamssm.core.types import Array

if TYPE_CHECKING:
    import pandas as pd

MAX_CALENDAR_STEPS = 1_000_000  # between the times of one call, which pandas walks one by one
_AHEAD = 32  # grid points made beyond those asked for, so that most updates make none


def calendar_text(offset: "pd.DateOffset") -> str:
    """The offset as JSON."""
    import pandas as pd

    kind, arguments = type(offset), dict(offset.kwds)
    if getattr(pd.offsets, kind.__name__, None) is not kind:
        raise ValueError(f"freq must be one of pandas' own offsets, not a {kind.__name__}")
    if (days := arguments.pop("calendar", None)) is not None:
        arguments |= {"weekmask": days.weekmask.astype(int).tolist(), "holidays": days.holidays.astype(str).tolist()}
    arguments |= {"n": offset.n, "normalize": offset.normalize}
    return json.dumps([kind.__name__, arguments], sort_keys=True, default=_plain)


def _plain(value: object) -> float | str | dict[str, int]:
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, datetime.time):
        return value.strftime("%H:%M")
    if isinstance(value, np.integer):
        return int(value)
    if hasattr(value, "weekday") and hasattr(value, "n"):  # dateutil's MO(2)
        return {"weekday": value.weekday, "n": value.n}
    raise ValueError(f"freq holds {value!r}, which cannot be saved")


@lru_cache(maxsize=64)
def offset_of(text: str) -> "pd.DateOffset":
    """The reverse of `calendar_text`."""
    with needing("pandas", "a stream whose steps follow a pandas calendar"):
        import pandas as pd
        from dateutil.relativedelta import weekday
    name, arguments = json.loads(text)
    kind = getattr(pd.offsets, name, None)
    if not (isinstance(kind, type) and issubclass(kind, pd.offsets.BaseOffset)) or arguments["n"] < 1:
        raise ValueError(f"{text:.80} is not a frequency")
    if "offset" in arguments:
        arguments["offset"] = datetime.timedelta(seconds=arguments["offset"])
    if isinstance(arguments.get("weekday"), dict):
        arguments["weekday"] = weekday(**arguments["weekday"])
    return kind(**arguments)


class Grid:
    """The times origin, origin + offset, ... It keeps the stretch last asked for, so a stream's cost stays flat."""

    def __init__(self, text: str, origin: int) -> None:
        self._offset = offset_of(text)  # which says what to install if pandas is missing
        import pandas as pd

        self._origin = pd.Timestamp(origin, unit="us")
        # A plain DateOffset has no anchor: a month after 31 January is 28 February, and the next is 28 March.
        self._is_anchored = type(self._offset) is not pd.DateOffset and not getattr(self._offset, "offset", None)
        self._kept = 0, np.array([origin])

    def _stretch(self, first: int, last: int) -> tuple[int, Array]:
        """The position of the first of some consecutive points that include these two, and the points."""
        start, points = kept = self._kept
        if start <= first and last < start + len(points):
            return kept
        if last - first > MAX_CALENDAR_STEPS:
            raise DataError(f"the times span over {MAX_CALENDAR_STEPS:,} steps of their calendar, which is the limit")
        found = [self._point(first)]
        try:
            for _ in range(last - first + _AHEAD):
                found.append(found[-1] + self._offset)
        except (OverflowError, ValueError):
            if len(found) <= last - first:
                raise DataError("the time lies beyond the dates that its calendar can count") from None
        self._kept = kept = first, np.array([point.to_datetime64() for point in found], "M8[us]").astype(np.int64)
        return kept

    def _point(self, position: int) -> "pd.Timestamp":
        start, points = self._kept
        try:
            if self._is_anchored or position <= 0:
                return self._origin + position * self._offset if position else self._origin
            at = min(position, start + len(points) - 1) if position >= start else 0
            point = type(self._origin)(points[at - start], unit="us") if at else self._origin
            for _ in range(position - at):
                point += self._offset
        except (OverflowError, ValueError):
            raise DataError("the time lies beyond the dates that its calendar can count") from None
        return point

    def _floor(self, wall: int) -> int:
        """The position of the last point at or before the time."""
        start, points = self._kept
        if points[0] <= wall < points[-1]:
            return start + int(np.searchsorted(points, wall, "right")) - 1
        time, low, high, reach = np.datetime64(wall, "us"), start, start, 1
        while self._point(low) > time:
            low, high, reach = low - reach, low, 2 * reach
        while self._point(high) <= time:
            low, high, reach = high, high + reach, 2 * reach
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self._point(middle) <= time else (low, middle)
        return low

    def positions(self, wall: Array) -> Array:
        """A time between two points lies between their positions."""
        start, points = self._stretch(self._floor(int(wall.min())), self._floor(int(wall.max())) + 1)
        at = np.searchsorted(points, wall, "right") - 1
        return start + at + (wall - points[at]) / (points[at + 1] - points[at])

    def times(self, positions: Array) -> Array:
        whole = np.floor(positions).astype(np.int64)
        start, points = self._stretch(int(whole.min()), int(whole.max()) + 1)
        before, after = points[whole - start], points[whole - start + 1]
        return before + ((positions - whole) * (after - before)).round().astype(np.int64)


@lru_cache(maxsize=256)
def _grid(text: str, origin: int) -> Grid:
    return Grid(text, origin)


def _by_origin(text: str, origins: int | Array, n: int) -> list[tuple[Grid, Array]]:
    each = np.broadcast_to(origins, n)
    return [(_grid(text, origin), each == origin) for origin in np.unique(each).tolist()]


def calendar_positions(text: str, origins: int | Array, wall: Array) -> Array:
    """The steps from the origin, or from each row's own, to the local times."""
    wall = np.broadcast_arrays(wall, origins)[0]
    positions = np.empty(len(wall))
    for grid, rows in _by_origin(text, origins, len(wall)):
        positions[rows] = grid.positions(wall[rows])
    return positions


def calendar_times(text: str, origins: int | Array, positions: Array) -> Array:
    """The reverse of `calendar_positions`."""
    positions = np.broadcast_arrays(positions, origins)[0]
    wall = np.empty(len(positions), np.int64)
    for grid, rows in _by_origin(text, origins, len(positions)):
        wall[rows] = grid.times(positions[rows])
    return wall
