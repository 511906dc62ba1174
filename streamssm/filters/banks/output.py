"""What a bank's `run` returns."""

from typing import Any

import numpy as np

from streamssm.core.floats import user_shape
from streamssm.core.series import frame
from streamssm.core.types import Array
from streamssm.filters.banks.kalman import Marginals
from streamssm.filters.forecasts.base import Forecast, tails
from streamssm.filters.output import state_columns


class BankResult:
    """Each row's `logp` (n,), and its stream's `mean` and `var` (n, state_dim) after it.

    After `run(..., interval=level)`, `forecast`, `forecast_var`, `lower` and `upper` are the one-step forecast that
    each row met. `skipped` maps the index of each row that `errors="skip"` left out to the reason; its results are NaN.
    """

    def __init__(self, model: Any, n: int, states: bool, level: float | None) -> None:
        self.state_names: tuple[str, ...] = model.state_names
        self.logp = np.empty(n)
        self.mean, self.var = np.empty((2, n * states, model.state_dim))
        self.skipped: dict[int, str] = {}
        self._tails = () if level is None else tails(level)
        self._forecasts = np.empty((4, n * bool(level), model._obs_dim))

    def _keep(self, rows: Array | None, taken: Marginals, laws: list[Forecast]) -> None:
        """Records what some rows gave, or with no `rows` all of them."""
        if rows is None:
            self.logp, self.mean, self.var = taken
        else:
            self.logp[rows] = taken.logp
            if len(self.mean):
                self.mean[rows], self.var[rows] = taken.mean, taken.var
        if self._tails:
            with np.errstate(invalid="ignore"):
                parts = [(law._mean, law._var, *map(law._quantile, self._tails)) for law in laws]
            self._forecasts[:, slice(None) if rows is None else rows] = np.concatenate(parts, axis=1)

    def _skip(self, skipped: dict[int, str]) -> None:
        self.skipped = skipped
        for values in (self.logp, self.mean, self.var, *self._forecasts):
            if len(values):
                values[list(skipped)] = np.nan

    def _forecast_part(self, which: int) -> Array:
        if not self._tails:
            raise AttributeError("a bank's run() keeps forecasts only when asked, as in run(y, keys, interval=0.95)")
        return user_shape(self._forecasts[which])

    forecast = property(lambda self: self._forecast_part(0))
    forecast_var = property(lambda self: self._forecast_part(1))
    lower = property(lambda self: self._forecast_part(2))
    upper = property(lambda self: self._forecast_part(3))

    def __len__(self) -> int:
        return len(self.logp)

    def _columns(self) -> dict[str, Array]:
        columns = {"forecast": self.forecast, "lower": self.lower, "upper": self.upper} if self._tails else {}
        return columns | {"logp": self.logp} | state_columns(self.state_names, self.mean, self.var)

    def to_pandas(self) -> Any:
        """A data frame with the rows in the order given: logp, and each state's mean and `<state>.var`."""
        return frame(self._columns(), np.arange(len(self))).rename_axis(None)

    def __repr__(self) -> str:
        return f"<BankResult of {len(self)} rows, {len(self.skipped)} skipped, loglik {np.nansum(self.logp):.6g}>"
