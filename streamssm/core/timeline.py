"""From times to positions, in model steps from the first observation, and back."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from streamssm.core.calendars import calendar_positions, calendar_times
from streamssm.core.errors import Code, DataError
from streamssm.core.frequency import (
    BUSINESS_MONTHS,
    DAY,
    JITTER,
    Frequency,
    business_days,
    commonest_step,
    read_frequency,
    round_step,
    split_months,
)
from streamssm.core.labels import Labels
from streamssm.core.times import Times, Zone, as_date, microseconds_of, read_times, tzinfo
from streamssm.core.types import Array, Json, Time

MAX_POSITION = 2.0**53  # beyond it a float no longer counts single steps
_ROUNDING = 4e-16  # of a time that is a float, relative to its size


@dataclass(frozen=True)
class Timeline:
    """A stream's origin and the length of its steps. It is immutable: a first time gives a new one, by `begun`.

    `origin` is the first time: a number, or for dates microseconds, both elapsed and (`wall`) on the local clock. For
    the rows of many streams, both are arrays with an entry a row.

    With `snap`, times are rounded to the nearest step. Where it is None, only the jitter of dates is: up to a third of
    a step if the model moves by `whole_steps`, and around months or quarters that were found from the dates alone.
    `periods` says that each date stands for the period that it begins. A later date then has no jitter: for a model
    that moves by whole steps, it belongs to the period that holds it.
    """

    freq: Frequency | None = None
    snap: bool | None = False
    origin: float | None = None
    dated: bool = False
    zone: Zone = None
    wall: int = 0
    whole_steps: bool = False
    periods: bool = False
    names: Labels = field(default=Labels(), compare=False)

    def begun(self, times: Times | None) -> "Timeline":
        """The timeline whose origin is the first of the times; itself if it has one already."""
        if self.origin is not None:
            return self
        if times is None:
            return replace(self, origin=0.0)
        if not times.dated:
            return replace(self, origin=float(times.values[0]))
        freq, snap = self.freq or _own_frequency(times), self.snap
        if freq is None:
            freq = usual_step([times])
            if snap is None and freq.unit == "month" and 0 < furthest_from_grid([times], freq) <= JITTER:
                snap = True
        first = times._replace(values=times.values[:1], offsets=None if times.offsets is None else times.offsets[:1])
        origin, wall = int(first.values[0]), int(first.wall(times.zone)[0])
        return Timeline(freq, snap, origin, True, times.zone, wall, self.whole_steps, times.periods, self.names)

    def position(self, time: Time) -> float:
        """The position of one time, once begun."""
        freq, origin = self.freq, 0 if self.origin is None else self.origin
        if not self.dated and freq is None and isinstance(time, float | int):
            try:
                steps = time - origin if (time - origin) % 1 == 0 else MAX_POSITION
            except OverflowError:  # an int too large for a float
                steps = MAX_POSITION
        elif self.dated and isinstance(time, datetime.datetime) and freq and time == time and self._elapsed(time):
            steps = (microseconds_of(time) - origin) / (freq.size * (DAY if freq.unit == "day" else 1))
            nearest = (steps + 0.5) // 1
            steps = steps // 1 if self._holds_dates else nearest if abs(steps - nearest) <= self._reach else steps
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
        is_plain = unit == "us" or (unit == "day" and self.zone is None)
        return is_plain and (date.tzinfo is None) == (self.zone is None) and 1 < date.year < 9999

    def positions(self, times: Times) -> Array:
        steps = self._exact_positions(times)
        far = ~(abs(steps) < MAX_POSITION)
        if far.any():
            raise DataError("the time is over 2**53 steps from the first, which is the limit", int(far.argmax()))
        nearest = np.floor(steps + 0.5)
        if self.freq and self.freq.is_calendar and not self.snap and (off := steps != nearest).any():
            reason = f"the date is not one of the calendar's steps, {self.freq}; check it, or give snap=True"
            raise DataError(reason, int(off.argmax()), code=Code.OFF_GRID)
        if self._holds_dates and not times.periods:
            return np.floor(steps)
        if times.periods and not self.periods and not self.snap:  # rounding could move a period to the one before
            return steps
        return np.where(abs(steps - nearest) <= self._reach, nearest, steps) if self._reach else steps

    @property
    def _holds_dates(self) -> bool:
        """Whether a date belongs to the period that holds it, and not to the nearest start of one."""
        return self.periods and self.whole_steps and self.snap is None

    @property
    def _reach(self) -> float:
        """How far a time may be from a step, and be rounded to it."""
        return 0.5 if self.snap else JITTER if self.snap is None and self.whole_steps and self.dated else 0.0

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
        times.check_range()
        if freq.unit == "us":
            return (times.values - origin) / freq.size
        return self._calendar_units(times.wall(self.zone), freq.unit) / freq.size

    def _calendar_units(self, wall: Array, unit: str) -> Array:
        if self.freq and self.freq.is_calendar:
            return calendar_positions(unit, self.wall, wall)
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

    def position_of_date(self, date: Time) -> float | Array:
        """Where a date that a model names lies; one without a zone is read in the stream's.

        Where steps are periods, it lies at the step that holds it.
        """
        times = read_times([date])
        if times.zone is None and self.zone is not None:
            times = read_times([as_date(int(times.values[0]), None).replace(tzinfo=tzinfo(self.zone))])
        if self.freq and self.freq.unit == "weekday":  # a date on a weekend begins with the next Monday
            days = (times.wall(self.zone) // DAY).astype("datetime64[D]")
            if not np.is_busday(days)[0]:
                return self.position_of_date(np.busday_offset(days[0], 0, roll="forward"))
        positions = self._exact_positions(times)
        positions = np.where(self._begins_periods(), np.floor(positions), positions)
        return positions if isinstance(self.origin, np.ndarray) else float(positions[0])

    def position_of_figure(self, time: Time, latest: float) -> float:
        """The row that a revised figure or a nowcast is for, in a stream that has come to the position `latest`.

        A pandas period means its last step, so that a quarter's figure stands in the quarter's last month.
        """
        if not self.dated:
            position = self.position(time)
            self.names.check_is_position(position, latest)
            return position
        if hasattr(time, "to_timestamp"):
            period: Json = time
            last = math.ceil(self.position_of_date(period + 1)) - 1
            if last >= self.position_of_date(period):
                return last
        position = self.position(time)
        if self.periods:
            return float(self.position_of_date(time))
        is_monthly = self.freq is not None and self.freq.unit == "month" and self._begins_periods()
        if is_monthly and position % 1 == 0 and (holding := float(self.position_of_date(time))) < position:
            raise DataError(
                f"the time {time} lies in the period of the row at {self.label(holding)}, but is nearer to the row at "
                f"{self.label(position)}; give one of those dates, or a pandas period",
                code=Code.OFF_GRID,
            )
        return position

    def _begins_periods(self) -> bool | Array:
        """Whether the dates are periods, or the first moments of days, months, quarters or years."""
        unit, size = self.freq or ("us", 1)
        if unit == "month" and not self.periods:
            months, into, _ = split_months(np.atleast_1d(self.wall))
            return (into == 0) & (months % size == 0)
        is_daily = size == 1 and unit in ("day", "weekday")
        return self.periods or (is_daily and self.wall % DAY == 0)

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
        if self.freq and self.freq.is_calendar:
            return calendar_times(unit, self.wall, units)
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

    def label(self, position: float) -> float | datetime.datetime:
        """The time at one position: a number or a `datetime`."""
        return self.labels(np.array([position], float)).tolist()[0]

    def index(self, positions: Array) -> Array:
        """What a table's rows at these positions are called: the next labels of the stream's index, or their times."""
        labels = None if self.dated else self.names.index_at(positions)
        return self.labels(positions) if labels is None else labels

    def place(self, position: float) -> float | datetime.datetime:
        """A position as the API reports it: steps from the first observation, or a date when dates came in."""
        return self.label(position) if self.dated else plain(position)

    def export(self) -> list[Json]:
        own = self.snap, self.origin, self.dated, self.zone, self.wall, self.whole_steps, self.periods
        return [self.freq and list(self.freq), *own, self.names.export()]

    @classmethod
    def restore(cls, saved: list[Json]) -> "Timeline":
        """The reverse of `export`. Files of format 1 have its first six entries."""
        freq, snap, origin, dated, zone, wall, *later = saved
        whole_steps, periods, names = later or (False, False, Labels().export())
        freq = Frequency(*freq) if freq else None
        units = "us", "day", "weekday", "month", "number", *BUSINESS_MONTHS
        if freq and not ((freq.unit in units or freq.is_calendar) and freq.size > 0):
            raise ValueError(f"{list(freq)} is not a frequency")
        own = snap and True, origin, bool(dated), zone, int(wall), bool(whole_steps), bool(periods)
        timeline = cls(freq, *own, Labels.restore(names))
        timeline.label(0)
        return timeline


def plain(position: float) -> float:
    """A whole position as an int, so that it can index."""
    position = float(position)
    return int(position) if position.is_integer() else position


def _own_frequency(times: Times) -> Frequency | None:
    """That of a pandas index."""
    try:
        return read_frequency(times.freq)
    except ValueError as error:
        raise DataError(f"the dates' own frequency cannot be followed: {error}") from None


def usual_step(streams: Sequence[Times], gaps: Array | None = None, more_to_come: bool = False) -> Frequency:
    """The step of some streams of dates, the longest first, whose positive `gaps` are known or are those of the first.

    It is the commonest gap if all times keep to that. Otherwise it is the round duration near the median gap, if there
    is one. If there is `more_to_come`, one or two gaps of 61 seconds are more likely a minute with jitter.
    """
    longest = streams[0]
    exact = None
    if gaps is None or np.ptp(longest.values):
        exact = commonest_step(longest.values, longest.wall(longest.zone))
        exact = exact if furthest_from_grid(streams, exact) == 0 else None
    if exact and not (more_to_come and exact.unit == "us" and gaps is not None and len(gaps) <= 4):
        return exact
    gaps = np.diff(np.unique(longest.wall(longest.zone))) if gaps is None else gaps
    near, is_round = round_step(gaps, partial(furthest_from_grid, streams))
    return exact if exact and not is_round else near


def furthest_from_grid(streams: Sequence[Times], freq: Frequency) -> float:
    """In steps, with each stream's grid starting at its first time."""
    try:
        positions = [Timeline(freq).begun(times).positions(times) for times in streams]
    except DataError:
        return 0.5
    return max((float(np.abs(steps - steps.round()).max()) for steps in positions), default=0.0)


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
