"""Named arrays with a column for each stream."""

import numpy as np
from numpy.typing import DTypeLike

from streamssm.core.types import Array
from streamssm.particles._linear import aligned

Slots = int | slice | Array  # some of the streams


class Store(dict[str, Array]):
    """Contiguous arrays whose last axis has room for at least `size` streams."""

    size = 0
    capacity = 0

    def declare(self, name: str, shape: tuple[int, ...] = (), dtype: DTypeLike = float) -> Array:
        self[name] = np.zeros((*shape, self.capacity), dtype)
        return self[name]

    def used(self, name: str) -> Array:
        return self[name][..., : self.size]

    def grow(self, count: int) -> slice:
        """Adds columns of zeros, and returns where they are."""
        new = slice(self.size, self.size + count)
        if new.stop > self.capacity:
            capacity = max(new.stop, self.capacity + self.capacity // 2)
            self.update({name: _widened(self.used(name), capacity) for name in self})
            self.capacity = capacity
        else:
            for array in self.values():
                array[..., new] = 0
        self.size = new.stop
        return new

    def select(self, slots: Array) -> "Store":
        """A copy of some columns."""
        return Store.of({name: array.take(slots, axis=-1) for name, array in self.items()}, len(slots))

    def export(self) -> dict[str, Array]:
        return {name: self.used(name) for name in self}

    @classmethod
    def of(cls, arrays: dict[str, Array], size: int) -> "Store":
        store = cls({name: np.ascontiguousarray(array) for name, array in arrays.items()})
        store.size = store.capacity = size
        return store


def _widened(array: Array, capacity: int) -> Array:
    shape = *array.shape[:-1], capacity
    wider = aligned(*shape) if array.dtype == float else np.zeros(shape, array.dtype)
    wider[..., : array.shape[-1]] = array
    return wider
