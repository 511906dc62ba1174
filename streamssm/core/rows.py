"""When observations arrive, and what comes with them: one `Step`, or many `Rows`."""

from collections.abc import Iterator

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.timeline import Timeline, plain
from streamssm.core.types import Array, Batch, Json, Time

NUMBERS = Timeline(origin=0.0)
SIMULATED = Timeline(origin=0.0)  # of rows that cannot be given dates
# The longest gap that a method may cross one step at a time.
MAX_STEPPED_GAP = 100_000


class Step:
    """One observation's place in its stream, as your own functions and filters are given it.

    Parameters
    ----------
    index : float
        Its position, in steps from the first observation.
    dt : float
        The steps since the observation before: 0 for a second measurement of the same state, and the model's
        `initial_lag` for the first.
    inputs : dict
        Each input by name, as a float or an array.
    count : int, default 0
        The number of observations before it.
    timeline : optional
        What turns positions into dates. Filters set it.

    Examples
    --------
    >>> import streamssm as ssm
    >>> ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0)).matrices(ssm.Step(0, 2.5, {})).state_cov
    array([[2.5]])
    """

    __slots__ = ("count", "dt", "index", "inputs", "timeline")

    def __init__(
        self, index: float, dt: float, inputs: dict[str, Json], count: int = 0, timeline: Timeline = NUMBERS
    ) -> None:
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

    def __init__(self, index: Array, dt: Array, inputs: Batch, count: int = 0, timeline: Timeline = NUMBERS) -> None:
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

    def position_of(self, date: Time) -> float | Array:
        """The position of a date in this stream."""
        if self.timeline is SIMULATED:
            raise ModelError(f"the model names the date {date}, but simulate has no dates; name a position in steps")
        if not self.timeline.dated:
            raise ModelError(f"the model names the date {date}, but the observations have no dates; give time=")
        return self.timeline.position_of_date(date)


ONE = np.ones(1)
ONE.flags.writeable = False
UNIT_ROW = Rows(np.zeros(1), ONE, {})
