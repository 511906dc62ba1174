"""Numbers as users give them, and as users get them back."""

import math
import numbers
from collections.abc import Iterable
from typing import cast

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.types import Array


def _number(item: object, what: str, index: int | None) -> float:
    if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
        return math.nan
    if isinstance(item, numbers.Real | np.bool_) or type(item).__name__ == "Decimal":
        try:
            return float(cast(float, item))
        except OverflowError:
            return math.inf
    raise DataError(f"{what} must be a number, not {item!r:.60}", index)


def as_floats(value: object, what: str, many: bool = False) -> Array:
    """`value` as floats, with NaN for None. Text is refused. With `many`, errors name the row along the first axis."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, as_floats(value.data, what, many))
    try:
        array = np.asarray(value)
    except ValueError:
        return _uneven_rows(cast(Iterable[object], value), what, many)
    if array.dtype.kind in "biuf":
        return array.astype(np.float64)
    if array.dtype.kind in "mM":
        raise DataError(f"{what} must be numbers, not dates or durations")
    items = np.asarray(value, dtype=object)
    if items.ndim == 1 and any(isinstance(item, list | tuple | np.ndarray) for item in items):  # a column of vectors
        return _uneven_rows(items, what, many)
    floats = np.empty(items.shape)
    for place, item in np.ndenumerate(items):
        floats[place] = _number(item, what, place[0] if many and place else None)
    return floats


def _uneven_rows(rows: Iterable[object], what: str, many: bool) -> Array:
    """Rows of vectors, among which a single None or NaN stands for a whole missing row."""
    if not many:
        raise DataError(f"{what} must be a number or a regular array of numbers, not {rows!r:.60}")
    arrays = []
    for i, row in enumerate(rows):
        try:
            arrays.append(as_floats(row, what))
        except DataError as error:
            raise error.at(i) from None
    given = [(i, row) for i, row in enumerate(arrays) if row.ndim or not np.isnan(row)]
    shape = given[0][1].shape if given else ()
    for i, row in given:
        if row.shape != shape:
            raise DataError(f"{what} has shape {row.shape}, but the rows before it have {shape}", i)
    return np.array([np.broadcast_to(row, shape) for row in arrays])


def user_shape(values: Array) -> Array:
    """Drops a last axis of length 1: users see a scalar series as (n,)."""
    return values[..., 0] if values.shape[-1] == 1 else values
