"""What a bank's `run` returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.floats import user_shape
from streamssm.core.series import frame
from streamssm.core.timeline import Timeline
from streamssm.core.types import Array
from streamssm.filters.banks.clocks import with_gaps
from streamssm.filters.banks.kalman import Marginals
from streamssm.filters.banks.keys import Key, key_array
from streamssm.filters.forecasts.base import Forecast, tails
from streamssm.filters.output import state_columns
from streamssm.models.systems.linear import LinearSystem

if TYPE_CHECKING:
    import pandas as pd


class BankOutput:
    """What a bank fills as it takes n rows: all at once, or after `make_room` some at a time."""

    logp: Array
    mean: Array
    var: Array
    forecasts: Array  # (4, n, obs_dim): mean, variance, lower, upper

    def __init__(self, system: LinearSystem, n: int, keeps_states: bool, level: float | None) -> None:
        self.system, self.n, self.keeps_states, self.level = system, n, keeps_states, level
        self.keys: Sequence[Key] | Array = ()
        self.clocks: list[tuple[Timeline, Array]] = []
        self.skipped: dict[int, str] = {}
        if level is not None or not n:
            self.make_room()

    def make_room(self) -> None:
        """A row that is never kept has NaN."""
        self.tails = () if self.level is None else tails(self.level)
        self.logp = np.full(self.n, np.nan)
        self.mean, self.var = np.full((2, self.n * self.keeps_states, self.system.state_dim), np.nan)
        self.forecasts = np.full((4, self.n * bool(self.tails), self.system.obs_dim), np.nan)

    def keep(self, rows: Array | None, taken: Marginals, laws: list[Forecast]) -> None:
        """Records what some rows gave, or with no `rows` all of them."""
        if rows is None:
            self.logp, self.mean, self.var = taken
        else:
            self.logp[rows] = taken.logp
            if self.keeps_states:
                self.mean[rows], self.var[rows] = taken.mean, taken.var
        if laws:
            with np.errstate(invalid="ignore"):
                parts = [(law.mean, law.var, *map(law.quantile, self.tails)) for law in laws]
            found = np.concatenate(parts, axis=1).reshape(4, -1, self.system.obs_dim)
            self.forecasts[:, slice(None) if rows is None else rows] = found

    def keep_times(self, timeline: Timeline, positions: Array) -> None:
        """Of the next rows that were taken. Their times are made only when they are asked for."""
        self.clocks.append((timeline, positions))


class BankResult:
    """What a bank's `run` returns, with the rows in the order given.

    Attributes
    ----------
    logp : array of shape (n,)
        Each row's log p(y | its stream's past).
    mean, var : arrays of shape (n, state_dim)
        The moments of its stream's states after it.
    state_names : tuple of str
        The names of their columns.
    skipped : dict
        The reason for each row that `errors="skip"` left out, by its position. The results of such a row are NaN.

    Examples
    --------
    >>> import streamssm as ssm
    >>> bank = ssm.Bank(ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0), initial=(0.0, 1.0)))
    >>> out = bank.run([1.0, 4.0, 2.0], keys=["a", "b", "a"], interval=0.95)
    >>> out.keys, out.time, out.forecast
    (['a', 'b', 'a'], array([0, 0, 1]), array([0. , 0. , 0.5]))
    """

    def __init__(self, output: BankOutput, state_names: tuple[str, ...], columns: tuple[str, ...] | None) -> None:
        self.logp, self.mean, self.var, self.skipped = output.logp, output.mean, output.var, output.skipped
        self.state_names, self._output, self._names = state_names, output, columns

    @property
    def keys(self) -> list[Key]:
        """Each row's key."""
        keys = self._output.keys
        return keys.tolist() if isinstance(keys, np.ndarray) else list(keys)

    @property
    def time(self) -> Array:
        """Each row's time on its stream's clock; NaN, NaT or None for a row that was skipped."""
        known = np.ones(len(self), bool)
        known[list(self.skipped)] = False
        found = [timeline.labels(positions) for timeline, positions in self._output.clocks]
        return with_gaps(np.concatenate(found) if found else np.empty(0), known)

    def _forecast_part(self, which: int) -> Array:
        if self._output.level is None:
            raise AttributeError("a bank's run() keeps forecasts only when asked, as in run(y, keys, interval=0.95)")
        return user_shape(self._output.forecasts[which])

    @property
    def forecast(self) -> Array:
        """The mean of the one-step forecast that each row met, after `run(..., interval=level)`."""
        return self._forecast_part(0)

    @property
    def forecast_var(self) -> Array:
        """The variance of that forecast."""
        return self._forecast_part(1)

    @property
    def lower(self) -> Array:
        """The lower end of that forecast's interval."""
        return self._forecast_part(2)

    @property
    def upper(self) -> Array:
        """The upper end of that forecast's interval."""
        return self._forecast_part(3)

    def __len__(self) -> int:
        return len(self.logp)

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame with a row for each row given: key, time, any forecast, logp, and the states' moments."""
        columns = {"key": key_array(self.keys), "time": self.time}
        if self._output.level is not None:
            columns |= {"forecast": self.forecast, "lower": self.lower, "upper": self.upper}
        columns |= {"logp": self.logp} | state_columns(self.state_names, self.mean, self.var)
        return frame(columns, np.arange(len(self)), self._names, self.state_names, None)

    def __repr__(self) -> str:
        return f"<BankResult of {len(self)} rows, {len(self.skipped)} skipped, loglik {np.nansum(self.logp):.6g}>"
