"""What `run` returns."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.floats import user_shape
from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.filters.forecasts.base import Forecast
from streamssm.models.systems.base import System

if TYPE_CHECKING:
    import pandas as pd


class RunOutput:
    """The arrays that a filter fills as it takes n rows. With a `level`, it keeps each row's forecast too."""

    def __init__(self, n: int, state_dim: int, obs_dim: int, level: float | None = None) -> None:
        self.level = level
        self.logp = np.empty(n)
        self.mean, self.var = np.empty((2, n, state_dim))
        self.details: dict[str, Array] = {}
        self.forecasts = np.empty((3, n if level else 0, obs_dim))  # mean, lower, upper

    def keep_state(self, i: int, mean: Array, var: Array, details: Mapping[str, float | Array]) -> None:
        """Writes the moments and the details after row i."""
        self.mean[i], self.var[i] = mean, var
        for name, value in details.items():
            if len(column := self.details.get(name, ())) <= i:
                self.details[name] = np.full((len(self.logp), *np.shape(value)), np.nan)
                if len(column):
                    self.details[name][: len(column)] = column
            self.details[name][i] = value

    def keep_forecast(self, start: int, forecast: Forecast) -> None:
        """Writes the one-step forecasts of the rows from `start` on."""
        assert self.level
        with np.errstate(invalid="ignore"):
            found = np.array([forecast.mean, *forecast.interval(self.level)])
        self.forecasts[:, start : start + found.shape[1]] = found.reshape(3, found.shape[1], -1)


class ForecastReader(RunOutput):
    """An output that hands each block of one-step forecasts to `read(start, forecast)`, and keeps none."""

    def __init__(self, n: int, state_dim: int, obs_dim: int, read: Callable[[int, Forecast], None]) -> None:
        super().__init__(n, state_dim, obs_dim, level=0.5)
        self._read = read

    def keep_forecast(self, start: int, forecast: Forecast) -> None:
        self._read(start, forecast)


class RunResult:
    """What a filter's `run` returns.

    Attributes
    ----------
    logp : array of shape (n,)
        Each row's log p(y | the past).
    mean, var : arrays of shape (n, state_dim)
        The filtered moments of the states.
    state_names : tuple of str
        The names of their columns.
    details : dict of arrays
        Whatever else the filter reports for a row, by name.
    series : Series
        The rows that were taken, with their inputs and times.
    level : float or None
        The probability of the intervals that were kept.

    Examples
    --------
    >>> import streamssm as ssm
    >>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0), initial=(0.0, 1.0)))
    >>> out = f.run([1.0, 2.0], interval=0.95)
    >>> out.mean[:, 0], out.forecast
    (array([0.5, 1.4]), array([0. , 0.5]))
    """

    def __init__(self, series: Series, system: System, output: RunOutput) -> None:
        n = len(series)
        self.state_names, self._axes = system.shown_states(series.names), system.parameter_axes(series.names)
        self.logp, self.mean, self.var = output.logp[:n], output.mean[:n], output.var[:n]
        self.details = {name: values[:n] for name, values in output.details.items()}
        self.series, self.level, self._forecasts = series, output.level, output.forecasts[:, :n]

    def _forecast_part(self, which: int) -> Array:
        if self.level is None:
            raise AttributeError("run() keeps forecasts only when asked, as in run(ys, interval=0.95)")
        return user_shape(self._forecasts[which])

    @property
    def forecast(self) -> Array:
        """The mean of the one-step forecast that each row met, after `run(..., interval=level)`."""
        return self._forecast_part(0)

    @property
    def lower(self) -> Array:
        """The lower end of that forecast's interval."""
        return self._forecast_part(1)

    @property
    def upper(self) -> Array:
        """The upper end of that forecast's interval."""
        return self._forecast_part(2)

    @property
    def y(self) -> Array:
        """The observations, (n,) or (n, obs_dim)."""
        return self.series.y

    @property
    def time(self) -> Array:
        """The time of each row."""
        return self.series.time

    def __len__(self) -> int:
        return len(self.logp)

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame indexed by time: y, logp, and for each state its mean, and its variance as `<state>.var`."""
        columns = {"y": self.y}
        if self.level:
            columns |= {"forecast": self.forecast, "lower": self.lower, "upper": self.upper}
        columns |= {"logp": self.logp} | state_columns(self.state_names, self.mean, self.var)
        axes: dict[str, Sequence[Sequence[str]]] = {}
        for name, own in self._axes.items():
            axes |= {name + ending: own for ending in (".estimate", ".sd", "") if ending or name not in columns}
        columns |= {f"{name}.estimate" if name in columns else name: values for name, values in self.details.items()}
        return self.series.frame(columns, self.state_names, axes)

    def __repr__(self) -> str:
        return f"<RunResult of {len(self)} rows, loglik {self.logp.sum():.6g}>"


def state_columns(names: tuple[str, ...], mean: Array, var: Array) -> dict[str, Array]:
    return dict(zip(names, mean.T, strict=True)) | {f"{name}.var": v for name, v in zip(names, var.T, strict=True)}
