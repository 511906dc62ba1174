"""The contract of all filters: checks of input, time, history and checkpoints, written once."""

import datetime
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Generic, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.checkpoints import Saveable
from streamssm.core.errors import DataError, ModelError
from streamssm.core.labels import series_names
from streamssm.core.rows import Rows, Step
from streamssm.core.series import Series
from streamssm.core.timeline import Timeline, check_moves, plain
from streamssm.core.times import read_times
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
from streamssm.filters.late import Anchor, Edits, Row, Window, begun_earlier, read_late
from streamssm.filters.output import RunOutput, RunResult
from streamssm.filters.readings import read_entries, read_readings
from streamssm.filters.revisions import Revision, is_table, table_rows
from streamssm.filters.series import (
    by_name,
    future_rows,
    listed,
    new_timeline,
    read_observation,
    read_series,
    read_until_bad,
)
from streamssm.models.base import BaseModel
from streamssm.models.inputs import read_inputs
from streamssm.models.part import Part
from streamssm.models.systems.base import Kind, bind

if TYPE_CHECKING:
    from streamssm.filters.gaussian.news import News

State = TypeVar("State")
Look = Callable[[Forecast], None]
_NUMBERS = frozenset({float, int, np.float64, np.int64, np.float32})


def _with_largest(snapshot: Tree) -> Tree:
    """Schema 2 keeps the largest value seen, which an older file cannot tell."""
    return snapshot | {"largest": math.inf}


def _with_window(snapshot: Tree) -> Tree:
    """Schema 3 keeps what `late=` needs."""
    return snapshot | {"window": None}


class Filter(Saveable, Generic[State], tag="Filter", migrations=[_with_largest, _with_window]):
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
        self._state: State | None = None  # until the first observation, whose inputs the start may need
        self._index: float | None = None
        self._steps, self._loglik = 0, 0.0
        self._width = self._bound.obs_dim
        self._largest = 0.0 if can_explode(self._bound) else math.inf  # of the values so far, to judge forecasts by
        # A filter may set this in `_take`: a function that takes one number (NaN if missing) one step after the last,
        # changes the state in place and returns log p; or changes nothing and returns NaN, to leave it to `_take`. It
        # runs without the lock, so it must be one call that keeps the GIL, or take the lock itself.
        self._shortcut: Callable[[float], float] | None = None
        # While there is a shortcut, this may give the mean and variance of the number that it takes next.
        self._outlook: Callable[[], tuple[float, float]] | None = None
        self._late_window: Window[Self] | None = None
        if late is not None:
            reach, self._options["late"] = read_late(late)
            self._late_window = Window(reach)

    # What a filter defines. `y` is (obs_dim,) with NaN where missing, and has passed the model's checks.

    def _start(self, step: Step) -> State:
        """The state before the first observation's move, whose `dt` is the model's `initial_lag`."""
        raise NotImplementedError

    def _advance(self, state: State, y: Array, step: Step) -> tuple[State, float]:
        """Moves by `step.dt` and takes y. Returns the new state and log p(y | the past)."""
        raise NotImplementedError

    def _moments(self, state: State) -> tuple[Array, Array]:
        """The state's mean (state_dim,) and covariance."""
        raise NotImplementedError

    def _forecast(self, state: State, rows: Rows) -> Forecast:
        """The law of y at each of the rows, if none of them is observed."""
        raise NotImplementedError

    # What a filter may replace, for speed or to report more.

    def _take(self, y: Array, step: Step) -> float:
        """Advances the filter's own state, or raises and leaves it as it was."""
        state, logp = self._advance(self._start(step) if self._state is None else self._state, y, step)
        if not math.isfinite(logp):
            raise DataError("y is impossible under the model, or so large that its density overflows")
        self._state = state
        return logp

    def _take_rows(self, y: Array, rows: Rows, out: RunOutput) -> Iterator[int]:
        """Takes the rows and fills `out`, yielding how many are done whenever that grows."""
        for i, step in enumerate(rows):
            if out.level:
                out.keep_forecast(i, self._forecast(self._state_at(step), rows.part(i, i + 1)))
            out.logp[i] = self._take(y[i].copy(), step)
            out.keep_state(i, *self._marginals(self._current), self._details(self._current))
            yield i + 1

    def _mean(self, state: State) -> Array:
        return self._moments(state)[0]

    def _marginals(self, state: State) -> tuple[Array, Array]:
        mean, cov = self._moments(state)
        return mean, cov.diagonal()

    def _details(self, state: State) -> Mapping[str, float | Array]:
        """Further numbers for `run` to report for each row."""
        return {}

    def _logpdf(self, y: Array, step: Step) -> float:
        return self._advance(self._state_at(step), y, step)[1]

    def _set_state(self, mean: Array, cov: Array | None) -> None:
        self._state = self._state_with(self._current, mean, cov)

    def _state_with(self, state: State, mean: Array, cov: Array | None) -> State:
        """A new state with this mean, and this variance, diagonal or matrix; if that is None, with its own."""
        raise ModelError(f"the state of a {type(self).__name__} is more than a mean and a covariance; it cannot be set")

    def _export(self, state: State) -> Json:
        """The state as a checkpoint's tree."""
        return state

    def _restore(self, saved: Json) -> State:
        return saved

    # The public contract.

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
        if plain and self._shortcut is not None and (logp := self._shortcut(value)) == logp:
            self._index += 1  # type: ignore[operator]
            self._steps += 1
            self._loglik += logp
            if value > self._largest:
                self._largest = float(value)
            if self._history is not None:
                self._history.append(self._index, float(value), {})
            return logp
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
            The time of the row; by default, the latest. Of several rows at one time the last is revised, or for a
            mapping the last that has any of its entries. A data frame without dates needs one time a row.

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
            edits, timeline = Edits(window), self._timeline
            for when, figures in table_rows(y, time, self._width) if is_table(y) else [(time, y)]:
                timeline = self._edit(edits, figures, inputs, cast(Time | None, when), timeline)
            past, rows, _ = window.rewound(edits.first)
            other = self._after_rows(past, len(rows), edits.rows[len(past.rows) :], timeline)
            start: Self = window.anchors[0].filter
            return Revision(self._become(other), partial(start._news, edits, timeline))

    def _window_of_rows(self, purpose: str) -> Window[Self]:
        if self._late_window is None or self._index is None:
            raise DataError(f"there is no row to {purpose}: a filter keeps rows only if it is made with late=")
        self._late_window.place_of(self._steps, self._timeline, self._index, self._index)
        return self._late_window

    def _edit(self, edits: Edits, y: Json, inputs: Inputs, time: Time | None, timeline: Timeline) -> Timeline:
        """Puts one row's figures among the edits."""
        assert self._late_window is not None and self._index is not None
        index, named = self._index if time is None else timeline.position(time), None
        self._late_window.place_of(self._steps, timeline, index, self._index)
        if hasattr(y, "keys"):
            y, named = read_entries(y, self._bound.sensors, timeline.names.columns, self._width)
        if (at := edits.find(index, named)) is not None:
            old = edits.rows[at]
            given = old.inputs | ({} if inputs is None else dict(cast(Json, inputs)))
            values, step = self._read(y if named is None else np.where(named, y, old.y), given or None, None)
            edits.replace(at, Row(old.index, values, step.inputs))
        elif named is None or index < 0:
            raise DataError("no row at that time is kept, so none can be revised; use update for a new one")
        else:
            values, step = self._read(y, inputs, time, ordered=False)
            edits.insert(Row(step.index, values, step.inputs))
        return step.timeline

    def _news(
        self, edits: Edits, timeline: Timeline, series: str | int | None, time: Time | None, inputs: Inputs
    ) -> "News":
        """`Revision.news`, asked of the copy of the filter that the edited rows follow."""
        raise ModelError(
            f"the estimates of a {type(self).__name__} are not a weighted sum of the figures, so their change cannot "
            "be split among them; that needs a KalmanFilter"
        )

    def _accept(self, values: Array, step: Step) -> float:
        """`update`, for an observation that `_read` has passed."""
        shortcut, logp = self._shortcut, math.nan
        if shortcut is not None and step.dt == 1:
            logp = shortcut(values.item())
        if logp != logp:
            self._shortcut = None
            logp = float(self._take(values, step))
        self._timeline, self._index = step.timeline, step.index
        self._steps += 1
        self._loglik += logp
        if self._largest < math.inf:
            self._largest = max(self._largest, *values.tolist())
        if self._width is None and not np.isnan(values).all():
            self._width = len(values)
        if self._history is not None:
            self._history.append(step.index, values, step.inputs)
        return logp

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

    # The shared machinery.

    def _state_at(self, step: Step) -> State:
        return self._start(step) if self._state is None else self._state

    @property
    def _current(self) -> State:
        """The state; before any observation, the start."""
        if self._state is not None:
            return self._state
        for p in self._bound.parameters.values():
            if p.input and self._bound.inputs[p.input].moves:
                raise DataError(f"the start may depend on the input {p.input!r}, so the filter has no state yet")
        return self._start(self._blank_step())

    def _blank_step(self) -> Step:
        inputs = {name: spec.neutral() for name, spec in self._bound.inputs.items()}
        return Step(0, float(self._bound.initial_lag), inputs, 0, self._timeline)

    def _read(self, y: Observation, inputs: Inputs, time: Time | None, ordered: bool = True) -> tuple[Array, Step]:
        system, timeline, last = self._bound, self._timeline, self._index
        if system.sensors and hasattr(y, "keys"):
            values = read_observation(read_readings(system.sensors, y), self._width)
        elif hasattr(y, "keys"):  # a mapping, or a row of a data frame
            named: Json = y
            timeline.names.order_of(names := series_names(list(named.keys())))
            values = read_observation([value for _, value in named.items()], self._width)
            values, timeline = by_name(values, names, timeline)
        else:
            values = read_observation(y, self._width)
        if system.inputs or inputs is not None:
            unobserved = not (isinstance(y, float) and y == y) and bool(np.isnan(values).all())
            inputs = read_inputs(system.inputs, inputs, unobserved, system.takes_any_input)
            self._check_shapes(inputs, False)
        else:
            inputs = {}
        if last is None:
            try:
                timeline = timeline.begun(None if time is None else read_times([time]))
            except DataError as error:
                raise error.at(None) from None
            index, dt = 0 if time is None else plain(timeline.position(time)), float(system.initial_lag)
        elif time is None:
            index, dt = last + 1, 1.0
        else:
            index = plain(timeline.position(time))
            dt = float(index - last)
            if (dt < 0 and ordered) or (system.whole_steps and dt % 1):
                try:
                    check_moves(np.array([dt if ordered else abs(dt)]), system.whole_steps)
                except DataError as error:
                    raise DataError(
                        f"{error.reason} (the time is {time}, after {self.time})", code=error.code
                    ) from None
        step = Step(index, dt, inputs, self._steps, timeline)
        system.check_observation(values, step)
        return values, step

    def _check_shapes(self, inputs: Mapping[str, float | Array], last_axis: bool) -> None:
        if self._history and self._bound.takes_any_input and (name := self._history.shape_clash(inputs, last_axis)):
            raise DataError(f"the input {name!r} has changed its shape, which a history cannot hold")

    def _read_until_bad(
        self, ys: Observations, inputs: Inputs, time: TimesLike | None, ordered: bool = True
    ) -> tuple[Series, DataError | None]:
        """The rows before the first that the model refuses, and why it does."""
        read = partial(
            read_series, self._bound, last=self._index, count=self._steps, width=self._width, ordered=ordered
        )
        series, error = read_until_bad(read, ys, inputs, time, self._timeline)
        self._check_shapes(series.rows.inputs, True)
        return series, error

    def _take_series(self, series: Series, out: RunOutput, least: int = 0) -> tuple[int, DataError | None]:
        """Takes rows until one fails. Returns their number, and why. The `least` first are never replayed."""
        y, rows, done, shift = series.observations, series.rows, 0, 0.0
        settled = (
            len(y) if self._late_window is None else max(self._late_window.count_settled(rows, self._index), least)
        )
        try:
            try:
                for done in self._take_rows(y[:settled], rows.part(0, settled), out):  # noqa: B007
                    pass
            finally:
                self._note_rows(y[:done], rows.part(0, done), out.logp[:done])
            for step in rows.part(settled, len(y)):
                row = Row(plain(step.index - shift), y[done], step.inputs)
                look = partial(out.keep_forecast, done) if out.level else None
                out.logp[done] = self._take_in_order(row, self._timeline if shift else rows.timeline, look)
                out.keep_state(done, *self._marginals(self._current), self._details(self._current))
                done, shift = done + 1, shift + min(row.index, 0)  # a row before the first becomes the origin
        except DataError as failure:
            return done, failure.at(done)
        return done, None

    def _note_rows(self, y: Array, rows: Rows, logp: Array) -> None:
        if len(rows):
            self._timeline, self._index = rows.timeline, plain(rows.index[-1])
            self._steps += len(rows)
            self._loglik = float(np.cumsum(np.append(self._loglik, logp))[-1])  # in order, as a loop would add them
            if self._largest < math.inf:
                self._largest = float(np.fmax.reduce(y, axis=None, initial=self._largest))
            if self._width is None and not np.isnan(y).all():
                self._width = y.shape[1]
            if self._history is not None:
                self._history.extend(y, rows)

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

    # Late and revised rows. They are replayed on a copy, which the filter becomes only if all goes well.

    def _take_in_order(self: Self, row: Row, timeline: Timeline, look: Look | None = None) -> float:
        """Takes a row at any time within reach. `look` is shown the forecast that the row meets."""
        assert self._late_window is not None
        last = self._index
        if last is not None and row.index < last:
            return self._become(self._with_late_row(row, timeline, look))
        dt = self._bound.initial_lag if last is None else row.index - last
        step, anchor = Step(row.index, float(dt), row.inputs, self._steps, timeline), None
        if self._late_window.needs_anchor(self._steps, timeline, row.index):
            anchor = Anchor(self._bare_copy(), self._steps, last)
        if look is not None:
            look(self._forecast(self._state_at(step), step.rows()))
        logp = self._accept(row.y, step)
        self._shortcut = None
        self._late_window.append(row, anchor)
        return logp

    def _with_late_row(self, row: Row, timeline: Timeline, look: Look | None = None) -> Self:
        assert self._late_window is not None and self._index is not None
        at = self._late_window.place_of(self._steps, timeline, row.index, self._index)
        past, rows, at = self._late_window.rewound(at)
        rows.insert(at, row)
        if row.index < 0:
            timeline = begun_earlier(timeline, row.index)
            rows = [Row(plain(old.index - row.index), old.y, old.inputs) for old in rows]
        return self._after_rows(past, len(rows) - 1, rows, timeline, look, at)

    def _after_rows(
        self,
        past: Window[Self],
        undone: int,
        rows: list[Row],
        timeline: Timeline,
        look: Look | None = None,
        at: int = 0,
    ) -> Self:
        """The filter that this would be with these rows after `past`, in place of its last `undone`."""
        other: Self = past.anchors[-1].filter.copy()
        other._late_window, other._history = past, self._history and self._history.without_last(undone)
        for i, each in enumerate(rows):
            other._take_in_order(each, timeline, look if i == at else None)
        return other

    def _become(self, other: Self) -> float:
        """Takes over the other's attributes, and returns the change in `loglik`."""
        change = other.loglik - self._loglik
        # The two share one dict, because some attributes are methods that are bound to the other.
        other.__dict__ = self.__dict__ = vars(self) | vars(other) | {"_lock": self._lock}
        return change

    def _bare_copy(self) -> Self:
        """A copy without the rows that the history and the window hold."""
        kept, self._history, self._late_window = (self._history, self._late_window), None, None
        try:
            return self.copy()
        finally:
            self._history, self._late_window = kept

    def _forget_rows(self) -> None:
        """To be called after any change of the state that a replay of the rows would not repeat."""
        self._shortcut = None
        if self._late_window is not None:
            self._late_window.clear()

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
