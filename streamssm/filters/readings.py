"""Readings of named sensors, as rows of y in which a sensor that is not heard is missing."""

from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats
from streamssm.core.labels import column_names
from streamssm.core.types import Array, Json
from streamssm.models.sensors import entry_names


def places_of(sensors: Mapping[str, slice], name: object) -> slice:
    """Where a sensor, or one entry such as "radar.0", lies in y."""
    if str(name) in sensors:
        return sensors[str(name)]
    if name in (entries := entry_names(sensors)):
        return slice(at := entries.index(name), at + 1)
    raise DataError(f"there is no sensor or series {name!r:.60}; there are {', '.join(sensors):.300}")


def read_readings(sensors: Mapping[str, slice], readings: Json, others: float = np.nan) -> Array:
    """A mapping from some sensors to their readings, as y (obs_dim,). The entries that it leaves out are `others`."""
    y = np.full(max(span.stop for span in sensors.values()), others)
    for name, reading in readings.items():
        places, values = places_of(sensors, name), as_floats(reading, f"the reading of {name!r}")
        size = len(y[places])
        if values.shape != (size,) and not (values.ndim == 0 and (size == 1 or np.isnan(values))):
            raise DataError(f"the reading of {name!r} has shape {values.shape}, but that sensor has ({size},)")
        y[places] = values
    return y


def read_entries(
    y: Json, sensors: Mapping[str, slice], series: Sequence[str] | None, width: int | None
) -> tuple[Array, Array]:
    """A mapping from some sensors, `series` or positions, as y (obs_dim,) and a mask of the entries that it names."""
    given = dict(y.items())
    if not sensors and width == len(given) == 1:  # a single series needs no name
        sensors = {str(*given): slice(0, 1)}
    elif not sensors:
        by_place = series is None or all(isinstance(key, Integral) and str(key) not in series for key in given)
        names = range(width or 1) if by_place or series is None else series
        sensors = {str(name): slice(k, k + 1) for k, name in enumerate(names)}
    return read_readings(sensors, given), np.isnan(read_readings(sensors, dict.fromkeys(given), 0.0))


def read_reading_rows(sensors: Mapping[str, slice], y: Json) -> Json:
    """Many rows as an array, from a mapping for each row or a column for each sensor. Other forms stay as they are."""
    names = list(y) if isinstance(y, Mapping) else column_names(y)
    if names is not None and names != list(range(len(names) or -1)):
        return _from_columns(sensors, {name: y[name] for name in names})
    if not (isinstance(y, Sequence) or getattr(y, "dtype", None) == np.dtype(object)):
        return y
    rows = list(y)
    for i, row in enumerate(rows):
        try:
            rows[i] = read_readings(sensors, row) if hasattr(row, "keys") else row
        except DataError as error:
            raise error.at(i) from None
    return rows


def _from_columns(sensors: Mapping[str, slice], columns: Mapping[object, Json]) -> Array:
    given = {name: as_floats(column, f"the reading of {name!r}", many=True) for name, column in columns.items()}
    if len(lengths := {values.shape[:1] for values in given.values()}) != 1 or lengths == {()}:
        raise DataError("each sensor needs a column of the same length, with None or NaN where it has no reading")
    y = np.full((*lengths.pop(), max(span.stop for span in sensors.values())), np.nan)
    for name, values in given.items():
        n, size = y[:, (places := places_of(sensors, name))].shape
        if values.shape != (n, size) and not (values.ndim == 1 and (size == 1 or np.isnan(values).all())):
            raise DataError(f"the readings of {name!r} have shape {values.shape}, but that sensor needs ({n}, {size})")
        y[:, places] = values if values.ndim == 2 else values[:, None]
    return y
