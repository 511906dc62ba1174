"""The base class of all filters: their public methods and their checkpoints, written once."""

import datetime
import math
from dataclasses import replace
from functools import partial
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.checkpoints import Saveable
from streamssm.core.errors import DataError, ModelError
from streamssm.core.series import Series
from streamssm.core.timeline import Timeline, plain
from streamssm.core.types import (
    Array,
    FrequencyLike,
    Inputs,
    Json,
    Late,
    Observation,
    Observations,
    Time,
    TimesLike,
    Tree,
)
from streamssm.core.values import numbers
from streamssm.filters.forecasts.base import Forecast, tails
from streamssm.filters.forecasts.checks import can_explode, check_mean
from streamssm.filters.history import History, history_limit
from streamssm.filters.late import Edits, Row, Window, read_late
from streamssm.filters.output import RunOutput, RunResult
from streamssm.filters.replay import Replaying
from streamssm.filters.revisions import Revision, date_of_row, is_table
from streamssm.filters.series import (
    future_rows,
    listed,
    new_timeline,
)
from streamssm.filters.stepping import State
from streamssm.models.base import BaseModel
from streamssm.models.part import Part
from streamssm.models.systems.base import Kind, bind

_NUMBERS = frozenset({float, int, np.float64, np.int64, np.float32})


def _with_largest(snapshot: Tree) -> Tree:
    """Schema 2 keeps the largest value seen, which an older file cannot tell."""
    return snapshot | {"largest": math.inf}


def _with_window(snapshot: Tree) -> Tree:
    """Schema 3 keeps what `late=` needs."""
    return snapshot | {"window": None}


class Filter(Saveable, Replaying[State], tag="Filter", migrations=[_with_largest, _with_window]):
    """One stream's state, updated one observation at a time.

    A new filter takes its options by keyword and defines `_start`, `_advance`, `_moments` and `_forecast`. Its state is
    a dict of arrays and numbers, which `_advance` replaces and never changes. The rest of the contract follows. Calls
    from several threads take turns.

    Parameters
    ----------
    model : model
        Any model that the filter can run.
    history : int or "all", default 0
        How many of the latest observations to keep, for `history` and `offline.refit`.
    freq : str, timedelta or number, optional
        The length of a step, such as "5min" or "M". By default it is read from the first dates.
    snap : bool, optional
        Whether to round times to the nearest step. By default only the jitter of dates is rounded away, and only where
        the model moves by whole steps or the dates keep to months.
    late : number or duration, optional
        How far behind the latest time a row may arrive or be revised: steps, or a duration such as "30s". The filter
        then replays the rows after it, and ends as if it had seen them all in order.
    """

    _options: Tree  # the constructor's keywords, from which a copy is made; store a drawn seed here

    def __new__(cls, *model: object, **options: object) -> Self:
        self = super().__new__(cls)
        self._options = {key: value for key, value in options.items() if key not in ("model", "freq", "snap")}
        return self

    def __init__(
        self,
        model: BaseModel,
        *,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
        late: Late = None,
    ) -> None:
        self._bound = bind(model, "a filter")
        self._history = History(limit) if (limit := history_limit(history)) else None
        self._timeline = new_timeline(self._bound, freq, snap)
        self._state = self._index = None
        self._steps, self._loglik = 0, 0.0
        self._width = self._bound.obs_dim
        self._largest = 0.0 if can_explode(self._bound) else math.inf
        self._shortcut = self._outlook = self._late_window = None
        if late is not None:
            reach, self._options["late"] = read_late(late)
            self._late_window = Window(reach)

    @property
    def model(self) -> BaseModel:
        """The model that the filter was made with."""
        return self._bound.model

    @property
    def mean(self) -> Array:
        """The state's mean given the data so far, of shape (state_dim,)."""
        return np.array(self._mean(self._current if self._state is None else self._state))

    @property
    def cov(self) -> Array:
        """The state's covariance, of shape (state_dim, state_dim)."""
        return np.array(self._moments(self._current)[1])

    @property
    def diffuse(self) -> bool:
        """Whether some state still has infinite variance."""
        return bool(np.isinf(self._marginals(self._current)[1]).any())

    @property
    def loglik(self) -> float:
        """The sum of all that `update` has returned."""
        return self._loglik

    @property
    def steps(self) -> int:
        """The number of updates so far."""
        return self._steps

    @property
    def time(self) -> float | datetime.datetime | None:
        """The last observation's time, a number or a `datetime`; None before the first."""
        return None if self._index is None else self._timeline.label(self._index)

    @property
    def history(self) -> Series:
        """A copy of the observations kept, with their inputs and times."""
        with self._lock:
            return (self._history or History(1)).series(self._bound, self._timeline, self._steps)

    def update(self, y: Observation, inputs: Inputs = None, time: Time | None = None) -> float:
        """Takes one observation.

        Parameters
        ----------
        y : float, array of shape (obs_dim,), mapping or None
            NaN or None is missing, as a whole or entry by entry. A mapping names series, or any of a model's sensors.
        inputs : mapping, optional
            This step's value of each of the model's `input_names`.
        time : number or date, optional
            By default, one step after the last observation. An earlier time needs a filter made with `late=`.

        Returns
        -------
        float
            log p(y | the past), which is 0 for a missing observation. For a late row, the change in `loglik`.

        Raises
        ------
        DataError
            If the model cannot take the observation. The filter is left exactly as it was.

        Examples
        --------
        >>> import streamssm as ssm
        >>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0), initial=(0.0, 1.0)))
        >>> round(f.update(1.0), 4), f.update(None), f.steps
        (-1.5155, 0.0, 2)
        """
        value: Json = math.nan if y is None else y
        plain = time is None and type(value) in _NUMBERS and (inputs is None or type(inputs) is dict)
        try:
            if plain and (shortcut := self._shortcut) is not None and (logp := shortcut(value)) == logp:
                self._index += 1  # type: ignore[operator]
                self._steps += 1
                self._loglik += logp
                if value > self._largest:
                    self._largest = float(value)
                if self._history is not None:
                    self._history.append(self._index, float(value), {})
                return logp
        except (TypeError, OverflowError):
            if type(value) is not int or abs(value) < 1e308:  # an int too large for a float is refused below
                raise
        with self._lock:
            if self._late_window is None:
                return self._accept(*self._read(y, inputs, time))
            values, step = self._read(y, inputs, time, ordered=False)
            return self._take_in_order(Row(step.index, values, step.inputs), step.timeline)

    def revise(
        self, y: Observation | Observations, inputs: Inputs = None, time: Time | TimesLike | None = None
    ) -> Revision:
        """Takes revised or late figures that are within the reach of `late=`, and replays the rows after them.

        Parameters
        ----------
        y : float, array of shape (obs_dim,), mapping, data frame or None
            The new observation, in which NaN or None withdraws a value. A mapping replaces only the sensors, series or
            positions that it names. So does a data frame, at each of its dates, but its NaN entries change nothing. A
            mapping or a data frame adds a row where the filter has none, also after the latest.
        inputs : mapping, optional
            Replaces the inputs that it names, in one row. The others stay.
        time : number or date, optional
            The time of the row; by default the latest, or the date of a row taken from a data frame. A pandas period
            means its last step. Of several rows at one time the last is revised, or for a mapping the last that has any
            of its entries. A data frame without dates needs one time a row.

        Returns
        -------
        Revision
            The change in `loglik`, as a float. Its `news` says how much each figure moved a Kalman filter's estimates.

        Raises
        ------
        DataError
            If no row is kept at that time, or the model cannot take the rows. The filter is left exactly as it was.

        Examples
        --------
        >>> import streamssm as ssm
        >>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=0.0), ssm.Gaussian(var=1.0)), late=5)
        >>> _ = f.run([1.0, 20.0, 3.0])
        >>> _ = f.revise(2.0, time=1)
        >>> f.mean.round(4), f.steps
        (array([2.]), 3)
        """
        with self._lock:
            window = self._window_of_rows("revise")
            if is_table(y) and inputs is not None:
                raise DataError("inputs are revised one row at a time; give a mapping of figures and its time")
            edits = Edits(window)
            if is_table(y):
                timeline = self._edit_table(edits, y, time)
            else:
                when = date_of_row(y) if time is None and self._timeline.dated else cast(Time | None, time)
                timeline = self._edit(edits, y, inputs, when, self._timeline)
            past, rows, _ = window.rewound(edits.first)
            other = self._after_rows(past, len(rows), edits.rows[len(past.rows) :], timeline)
            start: Self = cast(Self, window.anchors[0].filter)
            return Revision(self._become(other), partial(start._news, edits, timeline))

    def logpdf(self, y: Observation, inputs: Inputs = None, time: Time | None = None) -> float:
        """What `update` would return. Nothing changes.

        Parameters
        ----------
        y, inputs, time
            As for `update`.
        """
        with self._lock:
            values, step = self._read(y, inputs, time, ordered=self._late_window is None)
            if step.dt < 0:
                return self._with_late_row(Row(step.index, values, step.inputs), step.timeline).loglik - self._loglik
            return float(self._logpdf(values, step))

    def set_state(self, mean: ArrayLike, cov: ArrayLike | None = None) -> None:
        """Replaces the state's law, as to start a track from a fix, or to pick it up again.

        The time, `steps`, `loglik` and the history stay. Smoothing of earlier states ends, and so does the reach of
        `late=` to the rows so far. A filter of particles or members draws them anew, or without `cov` only shifts them.

        Parameters
        ----------
        mean : array of shape (state_dim,)
            The state's mean at the time of the last observation, or before any, the mean of the start.
        cov : number, diagonal or matrix, optional
            Its covariance. By default it stays as it is.

        Raises
        ------
        ModelError
            If these do not fit the model, or the filter's state is more than the law of the model's states.

        Examples
        --------
        >>> import streamssm as ssm
        >>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0)))
        >>> f.set_state([10.0], 1.0)
        >>> _ = f.update(12.0)
        >>> f.mean.round(4)
        array([11.])
        """
        law, m = Part("state"), self._bound.state_dim
        law.declare("mean", numbers(mean, "state.mean"), shape=(m,))
        law.declare_variance("cov", numbers(0.0 if cov is None else cov, "state.cov"), m)
        centre, variance = (cast(Array, parameter.value) for parameter in law.declared.values())
        with self._lock:
            if cov is None and self.diffuse:
                raise ModelError("the state is still diffuse, so set_state needs a cov too")
            self._set_state(centre, None if cov is None else variance)
            self._forget_rows()

    def run(
        self, ys: Observations, inputs: Inputs = None, time: TimesLike | None = None, *, interval: float | None = None
    ) -> RunResult:
        """Takes many observations, as `update` would in a loop.

        Parameters
        ----------
        ys : array of shape (n,) or (n, obs_dim), pandas object or history
            An index of dates gives the times.
        inputs : mapping or data frame, optional
            For each of the model's `input_names`, one value a row or one for all.
        time : array of shape (n,), optional
            Numbers or dates. By default the rows are one step apart.
        interval : float, optional
            A probability, such as 0.95. The result then keeps each row's one-step forecast and its interval.

        Returns
        -------
        RunResult

        Raises
        ------
        DataError
            At a bad row, whose position is its `index`. The rows before it stay taken, and are the error's `result`.
        """
        if interval is not None:
            tails(interval)
        with self._lock:
            self._shortcut = None
            series, error = self._read_until_bad(listed(ys), inputs, listed(time), ordered=self._late_window is None)
            out = RunOutput(len(series), self._bound.state_dim, series.observations.shape[1], interval)
            done, failure = self._take_series(series, out)
            error = failure or error
        if error is not None:
            error.result = RunResult(series.head(done), self._bound, out)
            raise error
        return RunResult(series, self._bound, out)

    def forecast(self, horizon: int = 1, inputs: Inputs = None, *, time: Time | TimesLike | None = None) -> Forecast:
        """The law of the next observations. Nothing changes.

        Parameters
        ----------
        horizon : int, default 1
            How many steps to look ahead.
        inputs : mapping or data frame, optional
            For each of the model's `input_names`, one value a step or one for all.
        time : one time or several, optional
            The times to forecast, in place of the next `horizon` steps.

        Returns
        -------
        Forecast

        Warns
        -----
        ForecastWarning
            If a mean lies beyond its own 99% quantile, or far outside the data.

        Examples
        --------
        >>> import streamssm as ssm
        >>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0)))
        >>> _ = f.update(5.0)
        >>> f.forecast(2).mean, f.forecast(2).var
        (array([5., 5.]), array([3., 4.]))
        """
        with self._lock:
            rows = future_rows(self._bound, horizon, inputs, time, self._timeline, self._index, self._steps)
            return check_mean(self._forecast(self._state_at(rows.step(0)), rows), self._bound, self._largest)

    def __repr__(self) -> str:
        progress = f"steps={self._steps}, time={self.time}, loglik={self._loglik:.6g}" if self._steps else "steps=0"
        options = "".join(f", {key}={value!r}" for key, value in self._options.items() if value is not None)
        return f"<{type(self).__name__} of {self.model!r}{options}: {progress}>"

    # Copies and checkpoints.

    def _fresh(self, model: BaseModel, **changes: object) -> Self:
        """A filter of the same kind and options that has seen nothing."""
        options: Tree = self._options | {"freq": self._timeline.freq, "snap": self._timeline.snap} | changes
        return type(self)(model, **options)

    def _catch_up(self, series: Series) -> Self:
        """Makes a fresh filter take a `whole_series`, at its own positions and step counts, as `refit` needs."""
        self._steps = series.dropped
        out = RunOutput(len(series), self._bound.state_dim, series.observations.shape[1])
        if error := self._take_series(series, out, least=min(series.dropped, len(series), 1))[1]:
            raise error
        return self

    def _snapshot(self) -> Tree:
        return {
            "model": self.model,
            "options": self._options,
            "timeline": self._timeline.export(),
            "index": self._index,
            "steps": self._steps,
            "loglik": self._loglik,
            "width": self._width,
            "largest": self._largest,
            "history": self._history.export() if self._history else {},
            "window": self._late_window and self._late_window.export(),
            "state": None if self._state is None else self._export(self._state),
        }

    @classmethod
    def _from_snapshot(cls, snapshot: Tree) -> Self:
        self = cls(snapshot["model"], **snapshot["options"])
        self._timeline = Timeline.restore(snapshot["timeline"])
        self._index = None if snapshot["index"] is None else plain(snapshot["index"])
        system, timeline = self._bound, self._timeline
        if system.whole_steps and not timeline.whole_steps and system.kind in Kind.ADDITIVE | Kind.MARKOV:
            # A file of format 1 let a discrete transition move by fractions. It goes on from the nearest step.
            self._timeline = replace(timeline, whole_steps=True, snap=timeline.snap or None)
            self._index = self._index and round(self._index)
        self._steps, self._loglik = int(snapshot["steps"]), float(snapshot["loglik"])
        self._width, self._largest = self._width or snapshot["width"], float(snapshot["largest"])
        if self._history and snapshot["history"]:
            self._history.restore(snapshot["history"], self._bound)
        if self._late_window and snapshot["window"]:
            self._late_window.restore(snapshot["window"])
        self._state = None if snapshot["state"] is None else self._restore(snapshot["state"])
        return self

    def _verify(self) -> None:
        """By default the state's arrays must be shaped as at the start; a state that grows needs its own check."""
        if isinstance(self._state, dict) and not self._bound.takes_any_input:
            for name, fresh in cast(Tree, self._start(self._blank_step())).items():
                kept = self._state[name]
                if isinstance(fresh, np.ndarray) and (kept.shape, kept.dtype) != (fresh.shape, fresh.dtype):
                    raise ValueError(f"{name} has shape {kept.shape}, not {fresh.shape}")
