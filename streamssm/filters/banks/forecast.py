"""The forecasts of many streams at once."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats, user_shape
from streamssm.core.series import frame
from streamssm.core.times import Times
from streamssm.core.types import Array, Inputs
from streamssm.filters.banks import clocks
from streamssm.filters.banks.batch import Checked
from streamssm.filters.banks.future import Future
from streamssm.filters.banks.kalman import Marginals
from streamssm.filters.banks.keys import Key, key_array
from streamssm.filters.banks.labels import by_key
from streamssm.filters.banks.streams import Streams
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.handle import Handle
from streamssm.filters.series import future_rows

if TYPE_CHECKING:
    import pandas as pd

_GROUP_ROWS = 32_768


class BankForecast(Forecast):
    """What a bank's `forecast` returns: a `Forecast` with the keys along a first axis.

    Its arrays are (n_keys, horizon), or (n_keys, horizon, obs_dim). `sample(n)` is (n, n_keys, horizon), and draws key
    by key.

    Attributes
    ----------
    keys : list
        The keys, in the order of the first axis.
    fallback : array of shape (n_keys,)
        Which of them run on fallback values, because `offline.fit_many` could not fit their series.

    Examples
    --------
    >>> import streamssm as ssm
    >>> bank = ssm.Bank(ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0)))
    >>> _ = bank.update({"a": 5.0, "b": 7.0})
    >>> bank.forecast(2).mean
    array([[5., 5.],
           [7., 7.]])
    """

    def __init__(self, streams: Streams, keys: list[Key], horizon: int, inputs: Inputs, times: Times | None) -> None:
        n, system = len(keys), streams.system
        self.keys, self._streams, self._times = keys, streams, times
        self.fallback = streams.fallback()
        self._inputs = Future(streams, keys, horizon, times).inputs(inputs)
        self._shape = n, horizon, system.obs_dim
        # Each law is of some rows of the (key, step) grid, which are taken step by step so that keys share vectors.
        self._laws: list[tuple[Array, Forecast]] = []
        self._positions = np.empty(n * horizon)
        size = max(1, _GROUP_ROWS // horizon)
        for start in range(0, n, size):
            self._look_ahead(np.arange(start, min(start + size, n)), horizon)
        self._mean, self._var = self._joined(lambda law, _: law.mean), self._joined(lambda law, _: law.var)

    def _look_ahead(self, group: Array, horizon: int) -> None:
        step, slots = np.divmod(np.arange(len(group) * horizon), len(group))
        cells = group[slots] * horizon + step
        inputs = {name: values[..., cells] for name, values in self._inputs.items()}
        missing = np.full((len(cells), self._shape[2]), np.nan)
        batch = Checked(missing, inputs, self._times and clocks.pick_times(self._times, step))
        out = Marginals.empty(len(cells))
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
            assert law is not None
            self._laws.append((own, law))

    def _joined(self, part_of: Callable[[Forecast, Array], Array]) -> Array:
        whole = np.empty((len(self._positions), self._shape[2]))
        for cells, law in self._laws:
            whole[cells] = part_of(law, cells).reshape(len(cells), -1)
        return whole.reshape(self._shape)

    @property
    def time(self) -> Array:
        """The time of each key's steps, (n_keys, horizon)."""
        n, horizon, _ = self._shape
        streams = self._streams
        if self._times is not None:
            return np.tile(clocks.shown(self._times), (n, 1))
        slots = np.arange(n).repeat(horizon)
        return clocks.labels(streams.store, streams.timeline, slots, self._positions).reshape(n, horizon)

    def cdf(self, y: ArrayLike | Mapping[Key, ArrayLike]) -> Array:
        """P(Y <= y) at each key and step.

        Parameters
        ----------
        y : float, array, or values by key
            An array is broadcast to the shape of `mean`; at a horizon of 1 it may have one value a key.

        Returns
        -------
        array of the shape of `mean`
        """
        ordered, (n, horizon, width) = by_key(y, "y", lambda: self.keys), self._shape
        values = as_floats(ordered, "y")
        one_each = (horizon == 1 or ordered is not y) and values.shape == (n, width)[: 1 + (width > 1)]
        return super().cdf(values[:, None] if one_each else values)

    def to_pandas(self, level: float = 0.95) -> "pd.DataFrame":
        """A long table, indexed by time, with a row for each key and step.

        Parameters
        ----------
        level : float, default 0.95
            The probability of the interval.

        Returns
        -------
        pandas.DataFrame
            The columns key, mean, var, lower and upper, and fallback if any key's forecast is one.
        """
        lower, upper = self.interval(level)
        keys, horizon = key_array(self.keys).repeat(self._shape[1]), self._shape[1]
        found = {"mean": self.mean, "var": self.var, "lower": lower, "upper": upper}
        columns = {"key": keys} | {name: v.reshape(len(keys), *v.shape[2:]) for name, v in found.items()}
        if self.fallback.any():
            columns["fallback"] = self.fallback.repeat(horizon)
        return frame(columns, self.time.ravel(), self._streams.timeline.names.columns)

    def _quantile(self, q: float) -> Array:
        return self._joined(lambda law, _: law.quantile(q))

    def _cdf(self, y: Array) -> Array:
        return self._joined(lambda law, cells: law.cdf(user_shape(y.reshape(-1, self._shape[2])[cells])))

    def _paths(self, n: int, rng: np.random.Generator) -> Array:
        horizon, paths = self._shape[1], np.empty((n, *self._shape))
        time = None if self._times is None else clocks.shown(self._times)
        for slot in range(len(self.keys)):
            cells, f = slice(slot * horizon, (slot + 1) * horizon), Handle(self._streams.filter_at(slot))
            inputs = {name: np.moveaxis(values[..., cells], -1, 0) for name, values in self._inputs.items()}
            rows = future_rows(f.system, horizon, inputs, time, f.timeline, f.index, f.filter.steps)
            paths[:, slot] = f.forecast(f.state_at(rows.step(0)), rows).sample(n, rng).reshape(n, horizon, -1)
        return paths
