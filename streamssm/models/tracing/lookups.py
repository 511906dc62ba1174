"""Indexing by a traced value, which a kernel does with a look-up in a constant table, or by choosing among a few."""

import hashlib
import math
from dataclasses import dataclass, field

import numpy as np

from streamssm.core.types import Array
from streamssm.models.tracing.expressions import BOOL, Scalar, Untraceable, Untyped, apply, kind_of, scalar, where

# A choice among this many is quicker than a look-up.
_FEW = 8


@dataclass(frozen=True)
class Table:
    digest: bytes
    values: Array = field(compare=False)


def gathered(array: Array, index: tuple[Untyped, ...]) -> Array:
    """`array[index]` as Scalars, where some items of the index are arrays of Scalars. Out of bounds it is NaN."""
    used = sum(_axes(item) for item in index)
    fake, shape, traced, axis = list(index), list(array.shape), dict[int, Array](), 0
    for place, item in enumerate(index):
        if isinstance(item, np.ndarray) and item.dtype == object:
            if item.flat[0].kind == BOOL:
                raise Untraceable("it picks entries by a mask, whose count is not fixed; use np.where")
            traced[axis], shape[axis], fake[place] = item.ravel(), item.size, np.arange(item.size).reshape(item.shape)
        axis += array.ndim - used if item is Ellipsis else _axes(item)
    # NumPy itself tells which entry of each axis, or of each traced index, goes to each entry of the result.
    grids = [np.asarray(np.broadcast_to(grid, shape)[tuple(fake)]) for grid in np.indices(shape, sparse=True)]
    result, parts = np.empty(grids[0].shape, object), dict[tuple[int, ...], tuple[Array, Table | None]]()
    for at in np.ndindex(result.shape):
        fixed = tuple(-1 if axis in traced else int(grid[at]) for axis, grid in enumerate(grids))
        if fixed not in parts:
            part = array[tuple(slice(None) if k < 0 else k for k in fixed)]
            parts[fixed] = part, _table(part)
        result[at] = _entry(*parts[fixed], [items[int(grids[axis][at])] for axis, items in traced.items()])
    return result


def _axes(item: object) -> int:
    if item is None or item is Ellipsis:
        return 0
    return item.ndim if isinstance(item, np.ndarray) and item.dtype == bool else 1


def _table(part: Array) -> Table | None:
    values = [entry.value for entry in part.flat] if part.dtype == object else part
    if part.size <= _FEW or (isinstance(values, list) and None in values):
        return None
    flat = np.array(values, float).ravel()
    return Table(hashlib.sha256(flat.tobytes()).digest(), flat)


def _entry(part: Array, table: Table | None, indices: list[Scalar]) -> Scalar:
    position = scalar(0.0)
    for index, length in zip(indices, part.shape, strict=True):
        index = where(index < 0, index + length, index)
        position = where(index < length, where(index < 0, math.nan, position * length + index), math.nan)
    kind = part.flat[0].kind if part.dtype == object else kind_of(part.dtype)
    if table is not None:
        return apply("look_up", position, detail=table).of_kind(kind)
    found = scalar(math.nan)
    for k, entry in enumerate(part.flat):
        found = where(position == k, entry, found)
    return found.of_kind(kind)
