"""The keys of a bank, and the slot of each."""

import json
import math
from collections.abc import Hashable, Iterable, Sequence
from itertools import repeat

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.errors import DataError
from streamssm.core.types import Array, Json, Tree

MAX_KEYS = 50_000_000
UNKNOWN = -1

Key = Hashable  # text, a number or a tuple of them
KeysLike = ArrayLike | Iterable[Key]


def plain_key(key: object) -> Key:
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


def key_rows(keys: Json) -> Array:
    """One key a row, as an array of integers or of objects. Text or a number alone is one row; a tuple is many."""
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


def key_array(keys: Sequence[Key]) -> Array:
    """The keys as one column of objects, in which a tuple stays whole."""
    return np.fromiter(keys, object, len(keys))


def check_key_count(count: int) -> None:
    if count > MAX_KEYS:
        raise DataError(f"{count:,} keys are above the limit of {MAX_KEYS:,} for one bank")


class Keys:
    """Keys in the order of their slots. The index from key to slot is built when first needed: it outweighs a state.

    `size` counts the slots, of which those of removed keys stay empty until `close_gaps`; `len` counts the keys.
    """

    def __init__(self, keys: Json = ()) -> None:
        if isinstance(keys, int | np.integer) and not isinstance(keys, bool) and keys >= 0:
            keys = range(keys)
        if hasattr(keys, "__len__"):
            check_key_count(len(keys))
        self._index: dict[Key, int] | None = None
        self._items: list[Key] | range = keys
        self._empty: set[int] = set()
        self._live: Array | None = None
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

    @property
    def size(self) -> int:
        return len(self._items)

    def __len__(self) -> int:
        return len(self._items) - len(self._empty)

    def __getitem__(self, slot: int) -> Key:
        return self._items[slot]

    def live(self) -> Array | None:
        """The slots that hold a key, not to be written; None if all do."""
        if self._empty and self._live is None:
            self._live = np.delete(np.arange(self.size), np.fromiter(self._empty, np.intp))
        return self._live

    def listed(self) -> list[Key]:
        return list(self._items) if (live := self.live()) is None else list(map(self._items.__getitem__, live.tolist()))

    def in_order(self) -> Sequence[Key]:
        """As `listed`, but a range stays one."""
        return self._items if isinstance(self._items, range) and not self._empty else self.listed()

    def remove(self, slot: int) -> None:
        self._empty.add(slot)
        self._live = None
        if self._index is not None:
            del self._index[self._items[slot]]

    def close_gaps(self) -> None:
        self._items, self._index, self._empty, self._live = self.listed(), None, set(), None

    @property
    def index(self) -> dict[Key, int]:
        if self._index is None:
            self._index = dict(zip(self._items, range(self.size), strict=True))
            for slot in self._empty:
                del self._index[self._items[slot]]
        return self._index

    def slot(self, key: Key) -> int:
        if self._index is None and isinstance(self._items, range) and type(key) is int:
            slot = self._items.index(key) if key in self._items else UNKNOWN
            return UNKNOWN if slot in self._empty else slot
        try:
            return self.index.get(key, UNKNOWN)
        except TypeError:
            return UNKNOWN

    def slots(self, keys: Array) -> Array:
        """The slot of each of `key_rows`, or UNKNOWN."""
        if keys.dtype != object and self._index is None and self._items == range(self.size):
            known = (keys >= 0) & (keys < self.size)
            if self._empty:
                known &= ~np.fromiter(map(self._empty.__contains__, keys.tolist()), bool, len(keys))
            return np.where(known, keys.astype(np.int64), UNKNOWN)
        try:
            return np.fromiter(map(self.index.get, keys.tolist(), repeat(UNKNOWN)), np.int64, len(keys))
        except TypeError:
            return np.fromiter(map(self.slot, keys), np.int64, len(keys))

    def place(self, keys: Array) -> tuple[Array, list[Key]]:
        """The slots, and the new keys in the order in which they come. `extend` then gives them those slots."""
        slots, new = self.slots(keys), dict[Key, int]()
        rows = np.flatnonzero(slots == UNKNOWN)
        found = []
        for key in keys[rows].tolist():
            try:
                found.append(new.setdefault(key if type(key) is str else plain_key(key), len(new)))
            except DataError as error:
                raise error.at(int(rows[len(found)])) from None
        if new:
            check_key_count(len(self) + len(new))
            slots[rows] = np.array(found) + self.size
        return slots, list(new)

    def extend(self, new: list[Key]) -> None:
        if new:
            self.index.update(zip(new, range(self.size, self.size + len(new)), strict=True))
            self._items = list(self._items) if isinstance(self._items, range) else self._items
            self._items += new
            self._live = None

    def export(self) -> Tree:
        """After `close_gaps`."""
        if isinstance(self._items, range):
            return {"range": [self._items.start, self._items.stop, self._items.step]}
        return {"json": np.frombuffer(json.dumps(self._items, separators=(",", ":")).encode(), np.uint8)}

    @classmethod
    def restore(cls, saved: Tree) -> "Keys":
        if "range" in saved:
            return cls(range(*saved["range"]))
        return cls([_as_tuple(key) for key in json.loads(saved["json"].tobytes())])


def _as_tuple(key: Json) -> Key:
    return tuple(map(_as_tuple, key)) if type(key) is list else key
