"""The contract of all filters: checks of input, time, history and checkpoints, written once."""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from streamssm.core.checkpoints import Saveable
from streamssm.core.errors import DataError
from streamssm.core.frequency import read_frequency
from streamssm.core.rows import Rows, Step, plain
from streamssm.core.series import Series
from streamssm.core.timeline import Timeline, check_moves
from streamssm.core.times import is_date_index, read_times
from streamssm.core.types import Array, Tree
from streamssm.core.values import whole_number
from streamssm.filters.forecasts.base import Forecast, tails
from streamssm.filters.history import History, history_limit
from streamssm.filters.output import RunResult
from streamssm.filters.series import (
    first_inputs,
    first_rows,
    listed,
    pandas_index,
    read_observation,
    read_rows,
    read_series,
)
from streamssm.models.base import check_model
from streamssm.models.inputs import read_inputs

MAX_HORIZON = 10_000_000


class Filter(Saveable, tag="Filter"):
    """One stream's state, updated one observation at a time.

    Every filter takes `history` (0, how many observations to keep, or "all"), `freq` (the length of a step when times
    are dates, such as "5min" or "M") and `snap` (round times to the nearest step).

    A new filter takes its options by keyword and defines `_start`, `_advance`, `_moments` and `_forecast`. Its state is
    a dict of arrays and numbers, which `_advance` replaces and never changes. The rest of the contract follows.
    """

    _options: dict[str, Any]  # the constructor's keywords, from which a copy is made; store a drawn seed here

    def __new__(cls, *model: Any, **options: Any) -> Self:
        self = super().__new__(cls)
        self._options = {key: value for key, value in options.items() if key not in ("model", "freq", "snap")}
        return self

    def __init__(self, model: Any, *, history: int | str = 0, freq: Any = None, snap: bool = False) -> None:
        check_model(model, "a filter")
        self._model: Any = model
        self._history = History(limit) if (limit := history_limit(history)) else None
        self._timeline = Timeline(read_frequency(freq), bool(snap))
        self._state: Any = None  # until the first observation, whose inputs the start may need
        self._index: float | None = None
        self._steps, self._loglik = 0, 0.0
        self._width = model._obs_dim

    # What a filter defines. `y` is (obs_dim,) with NaN where missing, and has passed the model's checks.

    def _start(self, step: Step) -> Any:
        """The state before the first observation's move, whose `dt` is the model's `initial_lag`."""
        raise NotImplementedError

    def _advance(self, state: Any, y: Array, step: Step) -> tuple[Any, float]:
        """Moves by `step.dt` and takes y. Returns the new state and log p(y | the past)."""
        raise NotImplementedError

    def _moments(self, state: Any) -> tuple[Array, Array]:
        """The state's mean (state_dim,) and covariance."""
        raise NotImplementedError

    def _forecast(self, state: Any, rows: Rows) -> Forecast:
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

    def _take_rows(self, y: Array, rows: Rows, out: RunResult) -> Iterator[int]:
        """Takes the rows and fills `out`, yielding how many are done whenever that grows."""
        for i, step in enumerate(rows):
            if out._level:
                forecast = self._forecast(self._state_at(step), rows.part(i, i + 1))
                out._forecasts[:, i : i + 1] = forecast._mean, *map(forecast._quantile, tails(out._level))
            out.logp[i] = self._take(y[i].copy(), step)
            out.mean[i], out.var[i] = self._marginals(self._state)
            for name, value in self._details(self._state).items():
                if name not in out.details:
                    out.details[name] = np.full((len(rows), *np.shape(value)), np.nan)
                out.details[name][i] = value
            yield i + 1

    def _mean(self, state: Any) -> Array:
        return self._moments(state)[0]

    def _marginals(self, state: Any) -> tuple[Array, Array]:
        mean, cov = self._moments(state)
        return mean, cov.diagonal()

    def _details(self, state: Any) -> dict[str, Any]:
        """Further numbers for `run` to report for each row."""
        return {}

    def _export(self, state: Any) -> Any:
        """The state as a checkpoint's tree."""
        return state

    def _restore(self, saved: Any) -> Any:
        return saved

    # The public contract.

    @property
    def model(self) -> Any:
        return self._model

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
    def time(self) -> Any:
        """The last observation's time, a number or a `datetime`; None before the first."""
        return None if self._index is None else self._timeline.label(self._index)

    @property
    def history(self) -> Series:
        """A copy of the observations kept, with their inputs and times."""
        return (self._history or History(1)).series(self._model, self._timeline, self._steps)

    def update(self, y: Any, inputs: Any = None, time: Any = None) -> float:
        """Takes one observation and returns log p(y | the past); NaN or None is missing, and gives 0.

        On a `DataError` the filter is left exactly as it was.
        """
        return self._accept(*self._read(y, inputs, time))

    def _accept(self, values: Array, step: Step) -> float:
        """`update`, for an observation that `_read` has passed."""
        logp = float(self._take(values, step))
        self._timeline, self._index = step.timeline, step.index
        self._steps += 1
        self._loglik += logp
        if self._width is None and not np.isnan(values).all():
            self._width = len(values)
        if self._history is not None:
            self._history.append(step.index, values, step.inputs)
        return logp

    def logpdf(self, y: Any, inputs: Any = None, time: Any = None) -> float:
        """What `update` would return. Nothing changes."""
        values, step = self._read(y, inputs, time)
        return float(self._advance(self._state_at(step), values, step)[1])

    def run(self, ys: Any, inputs: Any = None, time: Any = None, *, interval: float | None = None) -> RunResult:
        """Takes many observations, as `update` would in a loop. `interval=0.95` also keeps each one-step forecast.

        A bad row raises a `DataError` with its `index`. The rows before it stay taken, and are the error's `result`.
        """
        if interval is not None:
            tails(interval)
        series, error = self._read_until_bad(listed(ys), inputs, listed(time))
        out, done = RunResult(series, self._model.state_names, interval), 0
        try:
            for done in self._take_rows(series.observations, series.rows, out):  # noqa: B007
                pass
        except DataError as failure:
            error = failure.at(done)
        finally:
            self._note_rows(series.observations[:done], series.rows.part(0, done), out.logp[:done])
        if error is not None:
            error.result = out._cut(done)
            raise error
        return out

    def forecast(self, horizon: int = 1, inputs: Any = None, *, time: Any = None) -> Forecast:
        """The law of the next `horizon` observations, one step apart, or of those at the given `time` or times.

        `inputs` maps each name to one value a step, or to one for all.
        """
        if time is not None:
            time = [time] if np.ndim(time) == 0 else time
            horizon = len(time) if horizon == 1 else horizon
        if (horizon := whole_number(horizon, "horizon", 1, DataError)) > MAX_HORIZON:
            raise DataError(f"a horizon of {horizon:,} is above the limit of {MAX_HORIZON:,}")
        rows = read_rows(self._model, horizon, inputs, time, self._timeline, self._index, self._steps, False)
        return self._forecast(self._state_at(rows.step(0)), rows)

    def __repr__(self) -> str:
        progress = f"steps={self._steps}, time={self.time}, loglik={self._loglik:.6g}" if self._steps else "steps=0"
        options = "".join(f", {key}={value!r}" for key, value in self._options.items() if value is not None)
        return f"<{type(self).__name__} of {self._model!r}{options}: {progress}>"

    # The shared machinery.

    def _state_at(self, step: Step) -> Any:
        return self._start(step) if self._state is None else self._state

    @property
    def _current(self) -> Any:
        """The state; before any observation, the start."""
        if self._state is not None:
            return self._state
        for p in self._model._parameters.values():
            if p.input and self._model._inputs[p.input].moves:
                raise DataError(f"the start may depend on the input {p.input!r}, so the filter has no state yet")
        return self._start(self._blank_step())

    def _blank_step(self) -> Step:
        inputs = {name: spec.neutral() for name, spec in self._model._inputs.items()}
        return Step(0, float(self._model.initial_lag), inputs, 0, self._timeline)

    def _read(self, y: Any, inputs: Any, time: Any) -> tuple[Array, Step]:
        model, timeline, last = self._model, self._timeline, self._index
        values = read_observation(y, self._width)
        if model._inputs or inputs is not None:
            unobserved = not (isinstance(y, float) and y == y) and bool(np.isnan(values).all())
            inputs = read_inputs(model._inputs, inputs, unobserved, model._takes_any_input)
            self._check_shapes(inputs, False)
        else:
            inputs = {}
        if last is None:
            try:
                timeline = timeline.begun(None if time is None else read_times([time]))
            except DataError as error:
                raise error.at(None) from None
            index, dt = 0 if time is None else plain(timeline.position(time)), float(model.initial_lag)
        elif time is None:
            index, dt = last + 1, 1.0
        else:
            index = plain(timeline.position(time))
            dt = float(index - last)
            if dt < 0 or (model._whole_steps and dt % 1):
                try:
                    check_moves(np.array([dt]), model._whole_steps)
                except DataError as error:
                    raise DataError(
                        f"{error.reason} (the time is {time}, after {self.time})", code=error.code
                    ) from None
        step = Step(index, dt, inputs, self._steps, timeline)
        model._check_observation(values, step)
        return values, step

    def _check_shapes(self, inputs: dict[str, Any], last_axis: bool) -> None:
        if self._history and self._model._takes_any_input and (name := self._history.shape_clash(inputs, last_axis)):
            raise DataError(f"the input {name!r} has changed its shape, which a history cannot hold")

    def _read_until_bad(self, ys: Any, inputs: Any, time: Any) -> tuple[Series, DataError | None]:
        """The rows before the first that the model refuses, and why it does."""
        error, timeline = None, self._timeline
        while True:
            try:
                series = read_series(self._model, ys, inputs, time, timeline, self._index, self._steps, self._width)
            except DataError as failure:
                if not failure.index:
                    raise
                if error is None:
                    timeline = _with_frequency_of(timeline, pandas_index(ys) if time is None else time)
                error, stop = failure, failure.index
                ys, inputs, time = first_rows(ys, stop), first_inputs(inputs, stop), first_rows(time, stop)
            else:
                self._check_shapes(series.rows.inputs, True)
                return series, error

    def _note_rows(self, y: Array, rows: Rows, logp: Array) -> None:
        if len(rows):
            self._timeline, self._index = rows.timeline, plain(rows.index[-1])
            self._steps += len(rows)
            self._loglik = float(np.cumsum(np.append(self._loglik, logp))[-1])  # in order, as a loop would add them
            if self._width is None and not np.isnan(y).all():
                self._width = y.shape[1]
            if self._history is not None:
                self._history.extend(y, rows)

    def _fresh(self, model: Any, **changes: Any) -> Self:
        """A filter of the same kind and options that has seen nothing."""
        options: dict[str, Any] = self._options | {"freq": self._timeline.freq, "snap": self._timeline.snap} | changes
        return type(self)(model, **options)

    def _catch_up(self, series: Series) -> Self:
        """Makes a fresh filter take a `whole_series`, at its own positions and step counts, as `refit` needs."""
        self._steps = series.dropped
        out = RunResult(series, self._model.state_names, None)
        for _ in self._take_rows(series.observations, series.rows, out):
            pass
        self._note_rows(series.observations, series.rows, out.logp)
        return self

    def _snapshot(self) -> Tree:
        return {
            "model": self._model,
            "options": self._options,
            "timeline": self._timeline.export(),
            "index": self._index,
            "steps": self._steps,
            "loglik": self._loglik,
            "width": self._width,
            "history": self._history.export() if self._history else {},
            "state": None if self._state is None else self._export(self._state),
        }

    @classmethod
    def _from_snapshot(cls, snapshot: Tree) -> Self:
        self = cls(snapshot["model"], **snapshot["options"])
        self._timeline = Timeline.restore(snapshot["timeline"])
        self._index = None if snapshot["index"] is None else plain(snapshot["index"])
        self._steps, self._loglik = int(snapshot["steps"]), float(snapshot["loglik"])
        self._width = self._width or snapshot["width"]
        if self._history and snapshot["history"]:
            self._history.restore(snapshot["history"], self._model)
        self._state = None if snapshot["state"] is None else self._restore(snapshot["state"])
        return self

    def _verify(self) -> None:
        """By default the state's arrays must be shaped as at the start; a state that grows needs its own check."""
        if isinstance(self._state, dict) and not self._model._takes_any_input:
            for name, fresh in self._start(self._blank_step()).items():
                kept = self._state[name]
                if isinstance(fresh, np.ndarray) and (kept.shape, kept.dtype) != (fresh.shape, fresh.dtype):
                    raise ValueError(f"{name} has shape {kept.shape}, not {fresh.shape}")


def _with_frequency_of(timeline: Timeline, time: Any) -> Timeline:
    """Reads the step's length from all of a run's dates, of which too few may lie before a bad row."""
    if timeline.origin is not None or time is None or (hasattr(time, "inferred_type") and not is_date_index(time)):
        return timeline
    try:
        return Timeline(timeline.begun(read_times(time)).freq, timeline.snap)
    except DataError:
        return timeline
