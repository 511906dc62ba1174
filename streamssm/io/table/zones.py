"""Local times in a named zone, to and from UTC, through changes of the clocks."""

from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from streamssm.core.types import Array
from streamssm.io.errors import InputError
from streamssm.io.messages import log, option
from streamssm.io.table.chunk import Faults

_SATURDAY_NIGHT = (2 * 24 + 22) * 60  # 22:00 on the first Saturday of 1970, in minutes


def find_zone(name: str) -> tzinfo:
    """The zone of a name such as Europe/Berlin, or of a fixed offset such as +05:30."""
    try:
        if name.startswith(("+", "-")):
            return datetime.strptime(name, "%z").tzinfo or UTC
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"{option('timezone', name)} is not a known zone; give one like Europe/Berlin or UTC"
        ) from None


def _quarter_hours(times: Array) -> tuple[list[datetime], Array]:
    """Clocks change on the quarter hour, so one look-up serves all the times in each."""
    safe = np.clip(times, np.datetime64("0002-01-01"), np.datetime64("9998-01-01"))
    quarters, which = np.unique(safe.astype("M8[15m]"), return_inverse=True)
    return quarters.astype("M8[us]").tolist(), which


def offsets_at(instants: Array, zone: tzinfo) -> Array:
    """The zone's offset at each UTC time."""
    quarters, which = _quarter_hours(instants)
    return np.array([moment.replace(tzinfo=UTC).astimezone(zone).utcoffset() for moment in quarters], "m8[us]")[which]


class LocalClock:
    """Turns local times, oldest first, into UTC. In the hour that comes twice, the order of the rows tells which."""

    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._in_repeat: dict[str | None, tuple[np.datetime64, np.datetime64]] = {}

    def to_utc(self, wall: Array, keys: Array | None, faults: Faults) -> Array:
        quarters, which = _quarter_hours(wall)
        before, after = (
            np.array([moment.replace(tzinfo=self._zone, fold=fold).utcoffset() for moment in quarters], "m8[us]")[which]
            for fold in (0, 1)
        )
        instants = wall - before
        for row in np.flatnonzero(before != after).tolist():
            if before[row] < after[row]:
                faults[row] = f"{wall[row].item()} does not exist in {self._zone}: the clocks went forward over it"
                continue
            key, early = None if keys is None else keys[row], instants[row]
            first, last = self._in_repeat.get(key, (None, None))
            if first is None or early - first > timedelta(days=1):
                first = early
            elif early < last or early == last == first:
                instants[row] = wall[row] - after[row]
            self._in_repeat[key] = first, instants[row]
        return instants


class ClockChangeWatch:
    """For times without a zone: says, once, where they skip or repeat an hour on a night when clocks often change."""

    def __init__(self) -> None:
        self._before: dict[str | None, tuple[int, int | None]] = {}
        self._said = False

    def see(self, lines: Array, wall: Array, keys: Array | None) -> None:
        minutes = wall.astype("M8[m]").astype(np.int64)
        rows = np.flatnonzero((minutes - _SATURDAY_NIGHT) % (7 * 24 * 60) <= 6 * 60)
        rows = rows[np.isin(wall[rows].astype("M8[M]").astype(np.int64) % 12 + 1, (3, 4, 10, 11))]
        for row, minute in zip(rows.tolist(), minutes[rows].tolist(), strict=True) if not self._said else ():
            key = None if keys is None else keys[row]
            last, usual = self._before.get(key, (None, None))
            gap = None if last is None else minute - last
            self._before[key] = minute, gap
            if gap is None or usual is None or not 0 <= usual <= 60 or usual < gap <= 60:
                continue
            if abs(abs(gap - usual) - 60) <= 1:
                log.warning(
                    f"line {lines[row]}: the clocks may have changed; "
                    f"if these are local times, give {option('timezone')}"
                )
                self._said = True
                return
