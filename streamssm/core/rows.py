"""When observations arrive, and what comes with them: one `Step`, or many `Rows`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.types import Array, Batch

# The longest gap that a method may cross one step at a time.
MAX_STEPPED_GAP = 100_000


class Step:
    """One observation's place in its stream.

    `index` is its position, in steps from the first observation, and `dt` the time since the one before: 0 for a second
    measurement of the same state, and the model's `initial_lag` for the first. `inputs` maps names to floats or arrays.
    `count` is the number of observations before it.
    """

    __slots__ = ("count", "dt", "index", "inputs", "timeline")

    def __init__(self, index: float, dt: float, inputs: dict[str, Any], count: int = 0, timeline: Any = None) -> None:
        self.index = index
        self.dt = dt
        self.inputs = inputs
        self.count = count
        self.timeline = timeline

    def rows(self) -> "Rows":
        """The same as `Rows` of length 1."""
        inputs = {name: np.asarray(value)[..., None] for name, value in self.inputs.items()}
        return Rows(np.array([self.index], float), np.array([self.dt], float), inputs, self.count, self.timeline)

    def split(self) -> Iterator["Step"]:
        """The moves that lead here, of one step each but for a last fraction; none if no time has passed."""
        if self.dt > MAX_STEPPED_GAP:
            raise DataError(
                f"a gap of {self.dt:g} steps is above the limit of {MAX_STEPPED_GAP:,} for a method that takes them "
                "one by one; check the times and freq=, or start a new filter"
            )
        left = self.dt
        while left > 1:
            left -= 1
            yield Step(self.index - left, 1.0, self.inputs, self.count, self.timeline)
        if left > 0:
            yield Step(self.index, left, self.inputs, self.count, self.timeline)

    def __repr__(self) -> str:
        return f"Step(index={self.index}, dt={self.dt}, inputs={self.inputs})"


class Rows:
    """Steps side by side: `index` and `dt` have shape (n,), and each input a last axis of length n."""

    __slots__ = ("count", "dt", "index", "inputs", "timeline")

    def __init__(self, index: Array, dt: Array, inputs: Batch, count: int = 0, timeline: Any = None) -> None:
        self.index = index
        self.dt = dt
        self.inputs = inputs
        self.count = count
        self.timeline = timeline

    def __len__(self) -> int:
        return len(self.index)

    def __iter__(self) -> Iterator[Step]:
        return map(self.step, range(len(self)))

    def step(self, i: int) -> Step:
        inputs = {name: float(v[i]) if v.ndim == 1 else v[..., i] for name, v in self.inputs.items()}
        return Step(plain(self.index[i]), float(self.dt[i]), inputs, self.count + i, self.timeline)

    def part(self, start: int, stop: int) -> "Rows":
        inputs = {name: values[..., start:stop] for name, values in self.inputs.items()}
        return Rows(self.index[start:stop], self.dt[start:stop], inputs, self.count + start, self.timeline)

    def with_dt(self, dt: Array) -> "Rows":
        return Rows(self.index, dt, self.inputs, self.count, self.timeline)

    def position_of(self, date: Any) -> float:
        """The position of a date in this stream."""
        if self.timeline is None or not self.timeline.dated:
            raise ModelError(f"the model names the date {date}, but the observations have no dates; give time=")
        return self.timeline.position_of_date(date)


def plain(position: float) -> float:
    """A whole position as an int, so that it can index."""
    position = float(position)
    return int(position) if position.is_integer() else position


ONE = np.ones(1)
ONE.flags.writeable = False
UNIT_ROW = Rows(np.zeros(1), ONE, {})
