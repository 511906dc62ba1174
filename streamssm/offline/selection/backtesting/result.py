"""What `backtest` returns."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamssm.core.floats import user_shape
from streamssm.core.series import frame
from streamssm.core.tabulation import number, table
from streamssm.core.types import Array, Time
from streamssm.monitoring.report import Reports
from streamssm.offline.selection.backtesting.forecasts import Replayed

if TYPE_CHECKING:
    import pandas as pd

Window = tuple[tuple[Time, ...], Array]  # its start and end, and its scored rows


class Settings(NamedTuple):
    """What a backtest was asked for, and the names and index that y came with."""

    level: float
    horizon: int
    train: int
    names: tuple[str, ...] | None
    labels: "pd.Index | None"


class Backtest:
    """The forecasts and alarms of a replay, as `backtest` returns them.

    Attributes
    ----------
    time, y : arrays of shape (n,), and (n,) or (n, obs_dim)
        The rows. `names` are those that the series came with, or None.
    forecast, lower, upper : arrays shaped like y
        The mean and the interval that each row met.
    crps, covered : arrays shaped like y
        Each row's score, and 1 if it lay in its interval or else 0. Both are NaN on rows that are not scored: the
        first `train`, and those without a value or a proper forecast.
    alarm, events : array of shape (n,) and list
        Whether each row opened an incident, and the monitor's events.
    windows : list or None
        The labelled (start, end) times that hold a scored row.
    level, horizon, train
        As they were given.

    Examples
    --------
    >>> import streamssm as ssm
    >>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0)))
    >>> ssm.offline.backtest(f, [1.0, 4.0, 2.0]).forecast
    array([nan,  1.,  3.])
    """

    def __init__(
        self,
        time: Array,
        y: Array,
        replayed: Replayed,
        reports: Reports,
        windows: list[Window] | None,
        settings: Settings,
    ) -> None:
        self.level, self.horizon, self.train, self.names, self._labels = settings
        self.time, self.y, self.events = time, user_shape(y), reports.events
        self.forecast, self.lower, self.upper = map(user_shape, replayed[:3])
        scored = np.isfinite(replayed.crps) & (np.arange(len(y)) >= self.train)[:, None]
        self.crps = user_shape(np.where(scored, replayed.crps, np.nan))
        self.covered = user_shape(np.where(scored, (replayed.lower <= y) & (y <= replayed.upper), np.nan))
        self.alarm = reports.alarm & (np.arange(len(y)) >= self.train)
        self.windows = None if windows is None else [span for span, _ in windows]
        self._inside = None if windows is None else [rows for _, rows in windows]
        self._entries = [
            _accuracy(y[:, j], [part[:, j] for part in replayed], scored[:, j], self.horizon) for j in range(y.shape[1])
        ]

    @cached_property
    def scores(self) -> dict[str, float | list[float]]:
        """The figures of `summary` by name. For a vector, those of the forecasts are lists with one for each entry."""
        first, several = self._entries[0], len(self._entries) > 1
        each = {name: [entry[name] for entry in self._entries] for name in first}
        return {**(each if several else first), **self._alarm_scores()}

    def _alarm_scores(self) -> dict[str, float]:
        alarms = np.flatnonzero(self.alarm)
        if self._inside is None:
            return {"alarms": len(alarms)}
        hits = [np.flatnonzero(self.alarm[rows]) for rows in self._inside]
        delays = [int(own[0]) for own in hits if len(own)]
        false = len(np.setdiff1d(alarms, np.concatenate([[], *self._inside])))
        # An incident counts once, however many alarms it raises.
        found, missed = len(delays), len(hits) - len(delays)
        return {
            "alarms": len(alarms),
            "false_alarms": false,
            "windows": len(hits),
            "detected": found,
            "precision": _share(found, found + false),
            "recall": _share(found, len(hits)),
            "f1": _share(2 * found, 2 * found + false + missed),
            "mean_delay": _share(sum(delays), found),
        }

    def summary(self, names: Sequence[str] | None = None) -> str:
        """The scores as tables.

        Parameters
        ----------
        names : list of str, optional
            A heading for each entry of y.
        """
        width, ahead = len(self._entries), f"{self.horizon} row{'s' * (self.horizon > 1)} ahead"
        names = names or self.names or (["y"] if width == 1 else [f"y[{j}]" for j in range(width)])
        interval = f"{100 * self.level:.6g}% interval"
        forecasts = {
            "scored": "Rows scored",
            "bias": "Mean error (y - forecast)",
            "mae": "MAE",
            "naive_mae": "MAE of the last value seen",
            "rmse": "RMSE",
            "crps": "CRPS",
            "coverage": f"Coverage of the {interval}",
            "width": "Mean width of the interval",
        }
        alarms = {
            "alarms": "Alarms",
            "false_alarms": "False alarms (in no window)",
            "windows": "Labelled windows",
            "detected": "Windows detected",
            "precision": "Precision",
            "recall": "Recall",
            "f1": "F1",
            "mean_delay": "Mean delay, in rows",
        }
        upper = [[text, *(_shown(entry[name]) for entry in self._entries)] for name, text in forecasts.items()]
        lower = [[alarms[name], _shown(value)] for name, value in self._alarm_scores().items()]
        return f"{table([[f'Forecasts, {ahead}', *names], *upper])}\n\n{table([['Monitor', 'result'], *lower])}"

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame of the rows, indexed by time."""
        names = ("y", "forecast", "lower", "upper", "crps", "covered", "alarm")
        return frame(
            {name: getattr(self, name) for name in names},
            self.time if self._labels is None else self._labels,
            self.names,
        )

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"<Backtest of {len(self.y)} rows: {self.alarm.sum()} alarms>"


def _accuracy(y: Array, replayed: list[Array], scored: Array, horizon: int) -> dict[str, float]:
    forecast, lower, upper, crps = replayed
    last_seen = np.maximum.accumulate(np.where(np.isnan(y), 0, np.arange(len(y))))
    naive = np.append(np.full(horizon, np.nan), y[last_seen])[: len(y)]
    errors = (y - forecast)[scored]
    scale = float(abs(errors).max(initial=0)) or 1.0  # squares of the errors themselves may overflow
    with np.errstate(invalid="ignore"):
        return {
            "scored": int(scored.sum()),
            "bias": _mean(errors),
            "mae": _mean(abs(errors)),
            "naive_mae": _mean(abs(y - naive)[scored & ~np.isnan(naive)]),
            "rmse": scale * _mean((errors / scale) ** 2) ** 0.5,
            "crps": _mean(crps[scored]),
            "coverage": _mean(((lower <= y) & (y <= upper))[scored]),
            "width": _mean((upper - lower)[scored]),
        }


def _mean(values: Array) -> float:
    return _share(float(values.sum()), len(values))


def _share(part: float, whole: int) -> float:
    return part / whole if whole else np.nan


def _shown(value: float) -> str:
    return str(value) if isinstance(value, int) else number(value, 5)
