"""Times as users give them: numbers, or dates of Python, NumPy or pandas."""

import datetime
import re
import zoneinfo
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats
from streamssm.core.types import Array, FrequencyLike, Json, TimesLike

EPOCH = datetime.datetime(1970, 1, 1)
MICROSECOND = datetime.timedelta(microseconds=1)
_HOUR = 3_600_000_000
FIRST_DATE, LAST_DATE = ((datetime.datetime(*day) - EPOCH) // MICROSECOND for day in [(1, 1, 2), (9999, 12, 31)])
OUT_OF_RANGE = "the date must lie between 0001-01-02 and 9999-12-31T00:00"

Zone = str | int | None  # a zone's name, a fixed offset in microseconds, or None for dates without one


class Times(NamedTuple):
    """`values` are floats; or, if `dated`, microseconds since 1970, in UTC where there is a `zone`.

    `offsets` are those that the dates came with, and `freq` a pandas index's own. `periods` says that each date is the
    start of a period.
    """

    values: Array
    dated: bool = False
    zone: Zone = None
    offsets: Array | None = None
    freq: FrequencyLike = None
    periods: bool = False

    @classmethod
    def of(cls, time: Array, zone: Zone) -> "Times":
        """From an array of numbers, or of `datetime64[us]` that are in UTC if there is a zone."""
        return cls(time.astype(np.int64), True, zone) if time.dtype.kind == "M" else cls(time)

    def check_range(self) -> None:
        """Refuses dates that some zone could not show."""
        if self.dated and (far := (self.values < FIRST_DATE) | (self.values > LAST_DATE)).any():
            raise DataError(OUT_OF_RANGE, int(far.argmax()))

    def wall(self, zone: Zone) -> Array:
        """The same as local times in the zone."""
        if zone is None:
            return self.values
        if isinstance(zone, str):
            self.check_range()
            return self.values + np.array([_offset(as_date(value, zone)) for value in self.values.tolist()], np.int64)
        if self.offsets is None:
            return self.values + zone
        # Dates written with offsets name no zone, and an offset that moves by an hour is daylight saving.
        return self.values + np.where(abs(self.offsets - zone) <= _HOUR, self.offsets, zone)


def _offset(date: datetime.datetime) -> int:
    return (date.utcoffset() or datetime.timedelta()) // MICROSECOND


def _zone_of(date: datetime.datetime) -> Zone:
    if date.utcoffset() is None:
        return None
    file = re.search(r"zoneinfo/([-+\w/]+)'", repr(date.tzinfo))  # dateutil's zones name only their file
    name = getattr(date.tzinfo, "key", None) or getattr(date.tzinfo, "zone", None) or (file and file[1])
    return name or _offset(date)


def _arrow_zone(times: object) -> Zone:
    """Of an Arrow or polars array, which NumPy reads as bare UTC."""
    arrow_type, polars_type = getattr(times, "type", None), getattr(times, "dtype", None)
    name = getattr(arrow_type, "tz", None) or getattr(polars_type, "time_zone", None)
    return _offset(datetime.datetime.strptime(name, "%z")) if name and name[0] in "+-" else name


def tzinfo(zone: str | int) -> datetime.tzinfo:
    return zoneinfo.ZoneInfo(zone) if isinstance(zone, str) else datetime.timezone(zone * MICROSECOND)


def as_date(microseconds: int, zone: Zone) -> datetime.datetime:
    date = EPOCH + microseconds * MICROSECOND
    return date if zone is None else date.replace(tzinfo=datetime.UTC).astimezone(tzinfo(zone))


def microseconds_of(date: datetime.datetime) -> int:
    seconds = (date.toordinal() - 719_163) * 86_400 + date.hour * 3_600 + date.minute * 60 + date.second
    return seconds * 1_000_000 + date.microsecond - (_offset(date) if date.tzinfo else 0)


def _as_datetime(item: object, index: int) -> datetime.datetime:
    date = item.to_timestamp() if hasattr(item, "to_timestamp") else item
    if isinstance(date, np.datetime64):
        date = date.astype("datetime64[us]").item()
    elif isinstance(date, str):
        try:
            date = datetime.datetime.fromisoformat(date)
        except ValueError:
            raise DataError(f"the time {str(item)!r:.60} is neither a number nor a date in ISO form", index) from None
    if not isinstance(date, datetime.date) or date != date:
        raise DataError(f"the time must be a date like the others, not {item!r:.60}", index)
    return date if isinstance(date, datetime.datetime) else datetime.datetime(date.year, date.month, date.day)


def _from_dates(items: Array) -> Times:
    dates = [_as_datetime(item, i) for i, item in enumerate(items)]
    zone = _zone_of(dates[0])
    for i, date in enumerate(dates):
        if (date.utcoffset() is None) != (zone is None):
            raise DataError("dates with and without a time zone are mixed", i)
    values, offsets = (np.array(list(map(read, dates)), np.int64) for read in (microseconds_of, _offset))
    return Times(values, True, zone, offsets, getattr(items[0], "freq", None), hasattr(items[0], "to_timestamp"))


def _is_date(item: object) -> bool:
    return isinstance(item, datetime.date | np.datetime64 | str) or hasattr(item, "to_timestamp")


def is_date_index(index: object) -> bool:
    """Whether a pandas index holds dates. Those under a microsecond apart only label their rows."""
    kind, freq = getattr(index, "inferred_type", None), getattr(index, "freq", None)
    if type(freq).__name__ == "Nano" and getattr(freq, "n", 0) % 1_000:
        return False
    return kind in ("datetime64", "period", "date", "datetime")


def read_times(times: TimesLike | Times) -> Times:
    """A sequence of times; a `DataError` names the first that is not one."""
    if isinstance(times, Times):
        return times
    array: Json = getattr(times, "array", times)  # a pandas object's own array knows its zone
    zone, periods = _arrow_zone(times), hasattr(array, "to_timestamp")
    freq = getattr(times, "freq", None) or getattr(array, "freq", None)
    if periods:
        array = array.to_timestamp()
    if getattr(array, "tz", None) is not None and len(array) and not array.isna()[0]:
        zone = _zone_of(array[0])
        array = array.tz_convert("UTC").tz_localize(None) if isinstance(zone, str) or zone == 0 else array
    try:
        values = np.asarray(array)
    except ValueError:
        row = next((i for i, item in enumerate(array) if not np.isscalar(item) and not _is_date(item)), None)
        raise DataError("time must hold one time for each row, and not a list of them", row) from None
    if values.dtype.kind == "U":  # numbers beside one text are not text
        values = np.asarray(array, object)
    if values.ndim != 1:
        raise DataError(f"time must hold one time for each row, but has shape {values.shape}")
    if values.dtype.kind == "M":
        read = Times(values.astype("datetime64[us]").astype(np.int64), True, zone, None, freq, periods)
        missing = np.isnat(values)
    elif values.dtype.kind == "O" and len(values) and _is_date(values[0]):
        read = _from_dates(values)
        return read._replace(freq=freq or read.freq)
    else:
        read = Times(as_floats(values, "the time", many=True))
        missing = ~np.isfinite(read.values)
    if missing.any():
        raise DataError(f"the time is {values[missing.argmax()]!s:.60}", int(missing.argmax()))
    return read
