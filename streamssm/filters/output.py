"""What `run` returns."""

from typing import Any

import numpy as np

from streamssm.core.floats import user_shape
from streamssm.core.series import Series
from streamssm.core.types import Array


class RunResult:
    """Each row's `logp` (n,), and the filtered `mean` and `var` of the states (n, state_dim).

    `details` holds whatever else the filter reports for a row, by name. After `run(..., interval=level)`, `forecast`,
    `lower` and `upper` are the one-step forecast that each row met.
    """

    def __init__(self, series: Series, state_names: tuple[str, ...], level: float | None) -> None:
        n = len(series)
        self.state_names = state_names
        self.logp = np.empty(n)
        self.mean, self.var = np.empty((2, n, len(state_names)))
        self.details: dict[str, Array] = {}
        self._series, self._level = series, level
        self._forecasts = np.empty((3, n if level else 0, series.observations.shape[1]))  # mean, lower, upper

    def _forecast_part(self, which: int) -> Array:
        if self._level is None:
            raise AttributeError("run() keeps forecasts only when asked, as in run(ys, interval=0.95)")
        return user_shape(self._forecasts[which])

    @property
    def forecast(self) -> Array:
        return self._forecast_part(0)

    @property
    def lower(self) -> Array:
        return self._forecast_part(1)

    @property
    def upper(self) -> Array:
        return self._forecast_part(2)

    @property
    def y(self) -> Array:
        return self._series.y

    @property
    def time(self) -> Array:
        return self._series.time

    def __len__(self) -> int:
        return len(self.logp)

    def to_pandas(self) -> Any:
        """A data frame indexed by time: y, logp, and for each state its mean, and its variance as `<state>.var`."""
        columns = {"y": self.y}
        if self._level:
            columns |= {"forecast": self.forecast, "lower": self.lower, "upper": self.upper}
        columns |= {"logp": self.logp} | state_columns(self.state_names, self.mean, self.var)
        return self._series.frame(
            columns | {f"{k}.estimate" if k in columns else k: v for k, v in self.details.items()}
        )

    def _cut(self, n: int) -> "RunResult":
        """Keeps the first n rows."""
        old = self._series
        self._series = Series(old.observations[:n], old.rows.part(0, n), None if old.labels is None else old.labels[:n])
        self.logp, self.mean, self.var, self._forecasts = (
            self.logp[:n],
            self.mean[:n],
            self.var[:n],
            self._forecasts[:, :n],
        )
        self.details = {name: values[:n] for name, values in self.details.items()}
        return self

    def __repr__(self) -> str:
        return f"<RunResult of {len(self)} rows, loglik {self.logp.sum():.6g}>"


def state_columns(names: tuple[str, ...], mean: Array, var: Array) -> dict[str, Array]:
    return dict(zip(names, mean.T, strict=True)) | {f"{name}.var": v for name, v in zip(names, var.T, strict=True)}
