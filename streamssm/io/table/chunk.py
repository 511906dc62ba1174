"""Rows on their way through the reader: first as text, then as arrays."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from streamssm.core.types import Array, Json

# Why rows cannot be taken, by line number or by position.
Faults = dict[int, str]
# The cell of a field that its record lacks. It is a missing value.
ABSENT = "<absent>"


@dataclass
class Rows:
    """Rows of text cells with their line numbers, and the lines that could not even be split into cells.

    `passed` counts the comments and the like that stood among them. `new_names` is None unless cells may be ABSENT,
    and then lists the fields that the table had not had before.
    """

    lines: Sequence[int]
    cells: Sequence[Sequence[str]]
    faults: Faults = field(default_factory=dict)
    passed: Counter[str] = field(default_factory=Counter)
    new_names: list[str] | None = None


@dataclass(frozen=True)
class Chunk:
    """n rows. `y` is (n,) or (n, columns); `time` holds numbers or `datetime64[us]`; `keys` holds str objects."""

    lines: Array
    y: Array
    time: Array | None
    keys: Array | None
    inputs: dict[str, Array]

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice | Array) -> Self:
        time, keys = (None if array is None else array[rows] for array in (self.time, self.keys))
        inputs = {name: values[rows] for name, values in self.inputs.items()}
        return type(self)(self.lines[rows], self.y[rows], time, keys, inputs)

    def as_json(self) -> Json:
        """A chunk with dates, as plain data."""
        assert self.time is not None
        arrays = {"y": self.y, "time": self.time.astype(np.int64), "keys": self.keys}
        plain = {name: None if array is None else array.tolist() for name, array in arrays.items()}
        return plain | {"inputs": {name: values.tolist() for name, values in self.inputs.items()}}

    @classmethod
    def from_json(cls, data: Json) -> Self:
        y, time = np.array(data["y"], float), np.array(data["time"], np.int64).astype("M8[us]")
        inputs = {name: np.array(values, float) for name, values in data["inputs"].items()}
        return cls(np.zeros(len(y), np.int64), y, time, data["keys"] and np.array(data["keys"], object), inputs)

    @classmethod
    def join(cls, chunks: Sequence[Self]) -> Self:
        def joined(name: str) -> Array:
            return np.concatenate([getattr(chunk, name) for chunk in chunks])

        first = chunks[0]
        time, keys = (None if getattr(first, name) is None else joined(name) for name in ("time", "keys"))
        inputs = {name: np.concatenate([chunk.inputs[name] for chunk in chunks]) for name in first.inputs}
        return cls(joined("lines"), joined("y"), time, keys, inputs)
