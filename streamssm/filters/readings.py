"""Readings of named sensors, as rows of y in which a sensor that is not heard is missing."""

from collections.abc import Mapping, Sequence

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats
from streamssm.core.labels import column_names
from streamssm.core.types import Array, Json
from streamssm.models.sensors import entry_names


def places_of(sensors: Mapping[str, slice], name: object) -> slice:
    """Where a sensor, or one entry such as "radar.0", lies in y."""
    if isinstance(name, str) and name in sensors:
        return sensors[name]
    if name in (entries := entry_names(sensors)):
        return slice(at := entries.index(name), at + 1)
    raise DataError(f"there is no sensor {name!r:.60}; the model has {', '.join(sensors)}")


def read_readings(sensors: Mapping[str, slice], readings: Json) -> Array:
    """A mapping from some sensors to their readings, as y (obs_dim,)."""
    y = np.full(max(span.stop for span in sensors.values()), np.nan)
    for name, reading in readings.items():
        places, values = places_of(sensors, name), as_floats(reading, f"the reading of {name!r}")
        size = len(y[places])
        if values.shape != (size,) and not (values.ndim == 0 and (size == 1 or np.isnan(values))):
            raise DataError(f"the reading of {name!r} has shape {values.shape}, but that sensor has ({size},)")
        y[places] = values
    return y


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
