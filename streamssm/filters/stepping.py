"""What each filter defines, and how an observation is read, taken and counted around that."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.labels import series_names
from streamssm.core.rows import Rows, Step
from streamssm.core.series import Series
from streamssm.core.timeline import Timeline, check_moves, plain
from streamssm.core.times import read_times
from streamssm.core.types import Array, Inputs, Json, Observation, Observations, Time, TimesLike
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.history import History
from streamssm.filters.output import RunOutput
from streamssm.filters.readings import read_readings
from streamssm.filters.series import by_name, read_observation, read_series, read_until_bad
from streamssm.models.inputs import read_inputs
from streamssm.models.systems.base import System

State = TypeVar("State")


class Stepping(Generic[State]):
    """The part of `Filter` that takes rows in order of time. `Filter` sets the attributes, and holds the lock."""

    _bound: System
    _history: History | None
    _timeline: Timeline
    _state: State | None  # None until the first observation, whose inputs the start may need
    _index: float | None
    _steps: int
    _loglik: float
    _width: int | None
    _largest: float  # of the values so far, to judge forecasts by
    # A filter may set this in `_take`: a function that takes one number (NaN if missing) one step after the last,
    # changes the state in place and returns log p; or changes nothing and returns NaN, to leave it to `_take`. It
    # runs without the lock, so it must be one call that keeps the GIL, or take the lock itself.
    _shortcut: Callable[[float], float] | None
    # While there is a shortcut, this may give the mean and variance of the number that it takes next.
    _outlook: Callable[[], tuple[float, float]] | None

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
            names = series_names(keys := list(named.keys()))
            timeline.names.order_of((str(keys[0]),) if len(keys) == 1 else names)
            values = read_observation([value for _, value in named.items()], self._width)
            if timeline.names.columns is None:
                system.check_columns(names)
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
                        f"{error.reason} (the time is {time}, after {timeline.label(last)})", code=error.code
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
