"""The forecasts of many streams at once."""

from typing import Any

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats
from streamssm.core.series import frame
from streamssm.core.times import Times
from streamssm.core.types import Array, Batch
from streamssm.filters.banks import clocks
from streamssm.filters.banks.batch import Checked
from streamssm.filters.banks.kalman import Marginals
from streamssm.filters.banks.streams import Streams
from streamssm.filters.forecasts.base import Forecast
from streamssm.models.inputs import InputSpec, read_input_rows

_GROUP_ROWS = 32_768


def _per_row(value: Any, name: str, spec: InputSpec, n: int, horizon: int) -> Array:
    """An input as (n * horizon, *shape), from one for all, one a step, or one for each key and step."""
    array, shape = as_floats(value, f"the input {name!r}"), spec.shape
    if array.ndim < len(shape):  # a covariance as one number or a diagonal; to broadcast it would fill the matrix
        unclear = array.shape in ((n,), (horizon,)) and array.size > 1
        if unclear or (one := spec.fitted(array[None])) is None:
            raise DataError(f"the input {name!r} has shape {array.shape}, but the forecast needs matrices {shape}")
        array = one[0]
    lead = array.shape[: array.ndim - len(shape)]
    if lead == (n,) and horizon == 1:
        array = array[:, None]
    elif lead == (horizon,) and n == horizon:
        raise DataError(
            f"the input {name!r} could be one a key or one a step; give it the shape (n, 1) or (1, horizon)"
        )
    try:
        return np.broadcast_to(array, (n, horizon, *shape)).reshape(n * horizon, *shape)
    except ValueError:
        needed = f"{shape or 'one number'}, {(horizon, *shape)} or {(n, horizon, *shape)}"
        raise DataError(f"the input {name!r} has shape {array.shape}, but the forecast needs {needed}") from None


def _read_inputs(model: Any, inputs: Any, n: int, horizon: int) -> Batch:
    if hasattr(inputs, "keys"):
        specs = model._inputs
        inputs = {k: _per_row(v, k, specs[k], n, horizon) if k in specs else v for k, v in inputs.items()}
    try:
        return read_input_rows(model._inputs, inputs, n * horizon, False, False)
    except DataError as error:
        raise error.at(None) from None


class BankForecast(Forecast):
    """A `Forecast` with the keys along a first axis: arrays are (n_keys, horizon), or (n_keys, horizon, obs_dim).

    `sample(n)` is (n, n_keys, horizon), and draws key by key.
    """

    def __init__(self, streams: Streams, keys: list[Any], horizon: int, inputs: Any, times: Times | None) -> None:
        n, model = len(keys), streams.model
        self.keys, self._streams, self._times = keys, streams, times
        self._inputs = _read_inputs(model, inputs, n, horizon)
        self._shape = n, horizon, model._obs_dim
        # Each law is of some rows of the (key, step) grid, which are taken step by step so that keys share vectors.
        self._laws: list[tuple[Array, Forecast]] = []
        self._positions = np.empty(n * horizon)
        size = max(1, _GROUP_ROWS // horizon)
        for start in range(0, n, size):
            self._look_ahead(np.arange(start, min(start + size, n)), horizon)
        self._mean, self._var = self._joined(lambda law, _: law._mean), self._joined(lambda law, _: law._var)

    def _look_ahead(self, group: Array, horizon: int) -> None:
        step, slots = np.divmod(np.arange(len(group) * horizon), len(group))
        cells = group[slots] * horizon + step
        inputs = {name: values[..., cells] for name, values in self._inputs.items()}
        batch = Checked(
            np.full((len(cells), self._shape[2]), np.nan), inputs, self._times and clocks.pick_times(self._times, step)
        )
        out = Marginals(np.empty(len(cells)), np.empty((0, 0)), np.empty((0, 0)))
        try:
            pieces = self._streams.subset(group).take(slots, batch, out, forecasting=True)
        except DataError as error:
            if error.index is None:
                raise
            key = self.keys[cells[error.index] // horizon]
            raise DataError(
                f"the key {key!r:.60} has no forecast at step {step[error.index] + 1}: {error.reason}"
            ) from None
        for positions, law in pieces:
            own, cells = cells[: len(positions)], cells[len(positions) :]
            self._positions[own] = positions
            self._laws.append((own, law))

    def _joined(self, part_of: Any) -> Array:
        whole = np.empty((len(self._positions), self._shape[2]))
        for cells, law in self._laws:
            whole[cells] = part_of(law, cells)
        return whole.reshape(self._shape)

    @property
    def time(self) -> Array:
        """The time of each key's steps, (n_keys, horizon)."""
        n, horizon, _ = self._shape
        streams = self._streams
        if self._times is not None:
            return np.tile(clocks.shown(self._times), (n, 1))
        return clocks.labels(streams.store, streams.timeline, np.arange(n).repeat(horizon), self._positions).reshape(
            n, horizon
        )

    def cdf(self, y: Any) -> Array:
        """P(Y <= y) at each key and step. `y` is broadcast to their shape; at a horizon of 1 it may be one a key."""
        values, (n, horizon, width) = as_floats(y, "y"), self._shape
        by_key = horizon == 1 and values.shape == (n, width)[: 1 + (width > 1)]
        return super().cdf(values[:, None] if by_key else values)

    def to_pandas(self, level: float = 0.95) -> Any:
        """A data frame with a row for each key and step: key, mean, var, lower and upper, indexed by time."""
        lower, upper = self.interval(level)
        columns = {"mean": self.mean, "var": self.var, "lower": lower, "upper": upper}
        keys = np.fromiter(self.keys, object).repeat(self._shape[1])
        return frame(
            {"key": keys} | {k: v.reshape(len(keys), *v.shape[2:]) for k, v in columns.items()}, self.time.ravel()
        )

    def _quantile(self, q: float) -> Array:
        return self._joined(lambda law, _: law._quantile(q))

    def _cdf(self, y: Array) -> Array:
        return self._joined(lambda law, cells: law._cdf(y.reshape(-1, self._shape[2])[cells]))

    def _paths(self, n: int, rng: np.random.Generator) -> Array:
        horizon, paths = self._shape[1], np.empty((n, *self._shape))
        for slot in range(len(self.keys)):
            cells = slice(slot * horizon, (slot + 1) * horizon)
            inputs = {name: np.moveaxis(values[..., cells], -1, 0) for name, values in self._inputs.items()}
            time = None if self._times is None else clocks.shown(self._times)
            paths[:, slot] = self._streams.filter_at(slot).forecast(horizon, inputs, time=time)._paths(n, rng)
        return paths
