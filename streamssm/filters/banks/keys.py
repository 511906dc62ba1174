"""The keys of a bank, and the slot of each."""

import json
import math
from itertools import compress, repeat
from typing import Any

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.types import Array

MAX_KEYS = 50_000_000
UNKNOWN = -1


def plain_key(key: Any) -> Any:
    """The key as a checkpoint can hold it."""
    kind = type(key)
    if kind is str or kind is int:
        return key
    if isinstance(key, tuple):
        return tuple(map(plain_key, key))
    if isinstance(key, str):
        return str.__str__(key)
    if isinstance(key, int | np.integer | np.bool_) and not isinstance(key, np.timedelta64):
        return bool(key) if isinstance(key, bool | np.bool_) else int(key)
    if isinstance(key, float | np.floating) and math.isfinite(key):
        return float(key)
    raise DataError(f"a key must be text, a number or a tuple of them, not {key!r:.60}")


def key_rows(keys: Any) -> Array:
    """One key a row, as an array of integers or of objects. Text or a number alone is one row; so is no tuple."""
    if isinstance(keys, str | int | float | np.generic):
        keys = [keys]
    if isinstance(keys, set | frozenset) or not np.iterable(keys):
        raise DataError(f"keys must be a sequence, not {type(keys).__name__}")
    if isinstance(keys, range):
        return np.arange(keys.start, keys.stop, keys.step)
    if hasattr(keys, "__array__"):
        if (array := np.asarray(keys)).ndim != 1:
            raise DataError(f"keys must hold one key for each row, but have shape {array.shape}")
        if array.dtype.kind in "iuO":
            return array
        keys = list(array) if array.dtype.kind in "mM" else array.tolist()
    return np.fromiter(keys, object)


def check_key_count(count: int) -> None:
    if count > MAX_KEYS:
        raise DataError(f"{count:,} keys are above the limit of {MAX_KEYS:,} for one bank")


class Keys:
    """Keys in the order of their slots. The index from key to slot is built when first needed: it outweighs a state."""

    def __init__(self, keys: Any = ()) -> None:
        if isinstance(keys, int | np.integer) and not isinstance(keys, bool) and keys >= 0:
            keys = range(keys)
        if hasattr(keys, "__len__"):
            check_key_count(len(keys))
        self._index: dict[Any, int] | None = None
        self._items: Any = keys
        if isinstance(keys, str):
            raise DataError(f"keys must be a sequence of keys, such as [{keys!r:.60}], or their number")
        if not isinstance(keys, range):
            rows = key_rows(keys)
            if rows.dtype != object and np.array_equal(rows, np.arange(len(rows))):
                self._items = range(len(rows))
            else:
                self._items = list(map(plain_key, rows.tolist()))
                if len(set(self._items)) < len(rows):
                    twice = next(key for i, key in enumerate(self._items) if self.index[key] != i)
                    raise DataError(f"the key {twice!r:.60} is given twice")

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, slot: int) -> Any:
        return self._items[slot]

    def listed(self) -> list[Any]:
        return list(self._items)

    @property
    def index(self) -> dict[Any, int]:
        if self._index is None:
            self._index = dict(zip(self._items, range(len(self)), strict=True))
        return self._index

    def slot(self, key: Any) -> int:
        if self._index is None and isinstance(self._items, range) and type(key) is int:
            return self._items.index(key) if key in self._items else UNKNOWN
        try:
            return self.index.get(key, UNKNOWN)
        except TypeError:
            return UNKNOWN

    def slots(self, keys: Array) -> Array:
        """The slot of each of `key_rows`, or UNKNOWN."""
        if keys.dtype != object and self._index is None and self._items == range(len(self)):
            return np.where((keys >= 0) & (keys < len(self)), keys.astype(np.int64), UNKNOWN)
        try:
            return np.fromiter(map(self.index.get, keys.tolist(), repeat(UNKNOWN)), np.int64, len(keys))
        except TypeError:
            return np.fromiter(map(self.slot, keys), np.int64, len(keys))

    def place(self, keys: Array) -> tuple[Array, list[Any]]:
        """The slots, and the new keys in the order in which they come. `extend` then gives them those slots."""
        slots, new = self.slots(keys), dict[Any, int]()
        rows = np.flatnonzero(slots == UNKNOWN)
        found = []
        for key in keys[rows].tolist():
            try:
                found.append(new.setdefault(key if type(key) is str else plain_key(key), len(new)))
            except DataError as error:
                raise error.at(int(rows[len(found)])) from None
        if new:
            check_key_count(len(self) + len(new))
            slots[rows] = np.array(found) + len(self)
        return slots, list(new)

    def extend(self, new: list[Any]) -> None:
        if new:
            self.index.update(zip(new, range(len(self), len(self) + len(new)), strict=True))
            self._items = list(self._items) if isinstance(self._items, range) else self._items
            self._items += new

    def keep(self, mask: Array) -> None:
        self._items, self._index = list(compress(self._items, mask.tolist())), None

    def export(self) -> dict[str, Any]:
        if isinstance(self._items, range):
            return {"range": [self._items.start, self._items.stop, self._items.step]}
        return {"json": np.frombuffer(json.dumps(self._items, separators=(",", ":")).encode(), np.uint8)}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Keys":
        if "range" in saved:
            return cls(range(*saved["range"]))
        return cls([_as_tuple(key) for key in json.loads(saved["json"].tobytes())])


def _as_tuple(key: Any) -> Any:
    return tuple(map(_as_tuple, key)) if type(key) is list else key
