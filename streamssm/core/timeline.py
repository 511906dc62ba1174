"""From times to positions, in model steps from the first observation, and back."""

import datetime
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from streamssm.core.errors import Code, DataError
from streamssm.core.frequency import (
    BUSINESS_MONTHS,
    DAY,
    Frequency,
    business_days,
    infer_frequency,
    read_frequency,
    split_months,
)
from streamssm.core.rows import plain
from streamssm.core.times import Times, Zone, as_date, microseconds_of, read_times, tzinfo
from streamssm.core.types import Array

MAX_POSITION = 2.0**53  # beyond it a float no longer counts single steps
_ROUNDING = 4e-16  # of a time that is a float, relative to its size


@dataclass(frozen=True)
class Timeline:
    """A stream's origin and the length of its steps. It is immutable: a first time gives a new one, by `begun`.

    `origin` is the first time: a number, or for dates microseconds, both elapsed and (`wall`) on the local clock. For
    the rows of many streams, both are arrays with an entry a row.
    """

    freq: Frequency | None = None
    snap: bool = False
    origin: float | None = None
    dated: bool = False
    zone: Zone = None
    wall: int = 0

    def begun(self, times: Times | None) -> "Timeline":
        """The timeline whose origin is the first of the times; itself if it has one already."""
        if self.origin is not None:
            return self
        if times is None:
            return replace(self, origin=0.0)
        if not times.dated:
            return replace(self, origin=float(times.values[0]))
        freq = self.freq or _own_frequency(times) or infer_frequency(times.values, times.wall(times.zone))
        first = times._replace(values=times.values[:1], offsets=None if times.offsets is None else times.offsets[:1])
        return Timeline(freq, self.snap, int(first.values[0]), True, times.zone, int(first.wall(times.zone)[0]))

    def position(self, time: Any) -> float:
        """The position of one time, once begun."""
        freq, origin = self.freq, 0 if self.origin is None else self.origin
        if not self.dated and freq is None and isinstance(time, float | int) and (time - origin) % 1 == 0:
            steps = time - origin
        elif self.dated and isinstance(time, datetime.datetime) and freq and time == time and self._elapsed(time):
            steps = (microseconds_of(time) - origin) / (freq.size * (DAY if freq.unit == "day" else 1))
            steps = (steps + 0.5) // 1 if self.snap else steps
        else:
            steps = MAX_POSITION
        if abs(steps) < MAX_POSITION:
            return steps
        try:
            return float(self.positions(read_times([time]))[0])
        except DataError as error:
            raise error.at(None) from None

    def _elapsed(self, date: datetime.datetime) -> bool:
        """Whether the date's position is plain arithmetic."""
        unit = self.freq and self.freq.unit
        return (unit == "us" or (unit == "day" and self.zone is None)) and (date.tzinfo is None) == (self.zone is None)

    def positions(self, times: Times) -> Array:
        steps = self._exact_positions(times)
        far = ~(abs(steps) < MAX_POSITION)
        if far.any():
            raise DataError("the time is over 2**53 steps from the first, which is the limit", int(far.argmax()))
        return np.floor(steps + 0.5) if self.snap else steps

    def _exact_positions(self, times: Times) -> Array:
        freq, origin = self.freq, 0 if self.origin is None else self.origin
        if times.dated != self.dated:
            kinds = ("numbers", "dates")
            raise DataError(f"this stream's times are {kinds[self.dated]}, but {kinds[times.dated]} were given", 0)
        if freq and self.dated == (freq.unit == "number"):
            raise DataError(f"freq={freq} does not suit times that are {'dates' if self.dated else 'numbers'}", 0)
        if freq is None or not self.dated:
            size = freq.size if freq else 1.0
            steps, slack = (times.values - origin) / size, 2 * _ROUNDING * (abs(times.values) + abs(origin)) / size
            return np.where(abs(steps - steps.round()) <= np.minimum(slack, 1e-3), steps.round(), steps)
        if (times.zone is None) != (self.zone is None):
            raise DataError("dates with and without a time zone are mixed", 0)
        if freq.unit == "us":
            return (times.values - origin) / freq.size
        return self._calendar_units(times.wall(self.zone), freq.unit) / freq.size

    def _calendar_units(self, wall: Array, unit: str) -> Array:
        if unit == "day":
            return (wall - self.wall) / DAY
        if unit == "weekday":
            days = (wall // DAY).astype("datetime64[D]")
            if not np.is_busday(days).all():
                raise DataError("the date is on a weekend, but steps are weekdays", int(np.is_busday(days).argmin()))
            return (
                np.busday_count(np.asarray(self.wall // DAY).astype("datetime64[D]"), days)
                + (wall % DAY - self.wall % DAY) / DAY
            )
        first, first_into, _ = split_months(np.atleast_1d(self.wall))
        months, into, _ = split_months(wall)
        whole = months - first
        if unit in BUSINESS_MONTHS:
            return whole
        whole -= (wall < self._month_later(whole)) & (into != first_into)
        start, end = self._month_later(whole), self._month_later(whole + 1)
        return whole + np.where(into == first_into, 0, (wall - start) / (end - start))

    def _month_later(self, count: Array) -> Array:
        """The origin's local time that many months on. A month's end stays one, and so does a day that it lacks."""
        first, into, length = split_months(np.atleast_1d(self.wall))
        start = (first + count).astype("datetime64[M]").astype("datetime64[us]").astype(np.int64)
        last_day = split_months(start)[2] // DAY - 1
        day = np.where(into // DAY == length // DAY - 1, last_day, np.minimum(into // DAY, last_day))
        return start + day * DAY + into % DAY

    def position_of_date(self, date: Any) -> Any:
        """Where a date that a model names lies; one without a zone is read in the stream's."""
        times = read_times([date])
        if times.zone is None and self.zone is not None:
            times = read_times([as_date(int(times.values[0]), None).replace(tzinfo=tzinfo(self.zone))])
        if self.freq and self.freq.unit == "weekday":  # a date on a weekend begins with the next Monday
            days = (times.wall(self.zone) // DAY).astype("datetime64[D]")
            if not np.is_busday(days)[0]:
                return self.position_of_date(np.busday_offset(days[0], 0, roll="forward"))
        positions = self._exact_positions(times)
        return positions if isinstance(self.origin, np.ndarray) else float(positions[0])

    def labels(self, positions: Array) -> Array:
        """The times at these positions: numbers, `datetime64`, or `datetime` objects where there is a zone."""
        freq, origin = self.freq, 0 if self.origin is None else self.origin
        if freq is None or not self.dated:
            times = origin + positions * (freq.size if freq and freq.unit == "number" else 1)
            return times.astype(np.int64) if ((times % 1 == 0) & (abs(times) < 2**62)).all() else times
        units = positions * freq.size
        if freq.unit == "us":
            values = np.asarray(origin, np.int64) + units.round().astype(np.int64)
        else:
            values = self._local_times(units, freq.unit)
        if self.zone is None:
            return values.astype("datetime64[us]")
        if freq.unit == "us":
            return np.array([as_date(value, self.zone) for value in values.tolist()], object)
        return np.array([as_date(value, None).replace(tzinfo=tzinfo(self.zone)) for value in values.tolist()], object)

    def _local_times(self, units: Array, unit: str) -> Array:
        if unit == "day":
            return self.wall + (units * DAY).round().astype(np.int64)
        if unit == "weekday":
            days, into = np.divmod((units * DAY).round().astype(np.int64) + self.wall % DAY, DAY)
            first = np.asarray(self.wall // DAY).astype("datetime64[D]")
            return np.busday_offset(first, days, roll="forward").astype(np.int64) * DAY + into
        whole = np.floor(units).astype(np.int64)
        if unit in BUSINESS_MONTHS:
            return business_days(split_months(np.atleast_1d(self.wall))[0] + whole, unit) * DAY + self.wall % DAY
        start, end = self._month_later(whole), self._month_later(whole + 1)
        return start + ((units - whole) * (end - start)).round().astype(np.int64)

    def label(self, position: float) -> Any:
        """The time at one position: a number or a `datetime`."""
        return self.labels(np.array([position], float)).tolist()[0]

    def place(self, position: float) -> Any:
        """A position as the API reports it: steps from the first observation, or a date when dates came in."""
        return self.label(position) if self.dated else plain(position)

    def export(self) -> list[Any]:
        return [self.freq and list(self.freq), *astuple(self)[1:]]

    @classmethod
    def restore(cls, saved: list[Any]) -> "Timeline":
        freq, snap, origin, dated, zone, wall = saved
        if freq and not (freq[0] in ("us", "day", "weekday", "month", "number", *BUSINESS_MONTHS) and freq[1] > 0):
            raise ValueError(f"{freq} is not a frequency")
        timeline = cls(Frequency(*freq) if freq else None, bool(snap), origin, bool(dated), zone, int(wall))
        timeline.label(0)
        return timeline


def _own_frequency(times: Times) -> Frequency | None:
    """That of a pandas index. One with a calendar of its own, such as holidays, leaves it to the dates' spacing."""
    try:
        return read_frequency(times.freq)
    except ValueError:
        return None


def check_moves(dt: Array, whole_steps: str | None) -> None:
    """Refuses time that runs backwards, and fractions of a step that the named part cannot take."""
    late, fractional = dt < 0, dt % 1 != 0 if whole_steps else False
    if (bad := late | fractional).any():
        i = int(bad.argmax())
        if late[i]:
            raise DataError(f"the time is {-dt[i]:g} steps earlier than the one before it", i, code=Code.LATE)
        raise DataError(
            f"the time is {dt[i]:.10g} steps after the one before it, but {whole_steps} moves only by whole steps; "
            "check freq=, or give snap=True to round times to the nearest step",
            i,
            code=Code.OFF_GRID,
        )
