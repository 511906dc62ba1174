"""The Kalman filter."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from types import MethodType
from typing import Self, cast

import numpy as np

from streamssm._jit.decorators import entry_point
from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.timeline import Timeline
from streamssm.core.types import Array, FrequencyLike, Inputs, Late, Time, Tree
from streamssm.core.values import whole_number
from streamssm.filters.forecasts.base import GaussianForecast
from streamssm.filters.gaussian.base import GaussianFilter
from streamssm.filters.gaussian.innovations import Innovation, last_innovation, next_innovation, observation_moments
from streamssm.filters.gaussian.matrices import StepMatrices
from streamssm.filters.gaussian.moments import Lagged, Moments, whole_cov
from streamssm.filters.gaussian.news import News
from streamssm.filters.gaussian.recent import Nowcast, Origin, RecentRows
from streamssm.filters.gaussian.smoothers import FixedLagSmoother, FixedPointSmoother
from streamssm.filters.late import Edits
from streamssm.filters.output import RunOutput
from streamssm.kernels.kalman.filtering import NO_ROWS, NO_VALUES, advance, outlook, run, update
from streamssm.kernels.kalman.workspace import SEEN, STEADY, Workspace
from streamssm.models.base import BaseModel
from streamssm.models.matrices import noise_factor
from streamssm.models.methods import concrete_as, require
from streamssm.models.simulation import draw_paths
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.tables import chunks, start_workspace, system_tables

REFUSED = (
    "y is impossible under the model: it differs from a value that is known exactly (is a variance 0?), "
    "or it or the time since the last observation is so large that the state overflows"
)


@cache
def compiled_update() -> Callable[[Array, float], float]:
    return entry_point(update, Workspace(1, 1).buffer, np.nan)


class KalmanFilter(GaussianFilter[Workspace], tag="KalmanFilter"):
    """The exact filter of a linear Gaussian model (Kalman 1960), with an exact diffuse start.

    Each step predicts, mean = T mean + c and cov = T cov T' + Q, and then corrects by each entry of y in turn.

    Parameters
    ----------
    model : model
        A linear model with Gaussian observations, all of whose parameters have values.
    lag : int, optional
        Keeps a fixed-lag smoother, which `lagged` reads.
    gate : float, optional
        A probability, such as 0.999. An observation whose `innovation.nis` lies beyond that quantile of its chi-squared
        law is left out, as if it were missing.
    history : int or "all", default 0
        How many of the latest observations to keep.
    freq : str, timedelta or number, optional
        The length of a step. By default it is read from the first dates.
    snap : bool, optional
        Whether to round times to the nearest step, as for `Filter`.
    late : number or duration, optional
        How late a row may arrive or be revised, as for `Filter`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0), initial=(0.0, 1.0)))
    >>> [round(f.update(y), 4) for y in (1, 2, 3)]
    [-1.5155, -1.8271, -1.889]
    >>> f.mean.round(4), f.forecast(2).var.round(4)
    (array([2.3846]), array([2.6154, 3.6154]))
    """

    def __init__(
        self,
        model: BaseModel,
        *,
        lag: int | None = None,
        gate: float | None = None,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
        late: Late = None,
    ) -> None:
        super().__init__(model, gate=gate, history=history, freq=freq, snap=snap, late=late)
        require(self._bound, "filter", "kalman")
        self._system = system = concrete_as(self._bound, ComponentSystem, "KalmanFilter")
        self._values, self._matrices = system.values(), StepMatrices(system)
        self._fixed_lag = None if lag is None else FixedLagSmoother(system, whole_number(lag, "lag", 0, ValueError))
        self._fixed_point: FixedPointSmoother | None = None
        if not system.move_varies:
            self._start(self._blank_step())

    @property
    def lagged(self) -> Lagged:
        """The `.mean` (state_dim,) and `.cov` of the state `lag` updates ago, given all the data so far."""
        if self._fixed_lag is None:
            raise AttributeError("this filter keeps no past states; make it with KalmanFilter(model, lag=k)")
        with self._lock:
            return self._fixed_lag.oldest() or Lagged(self.mean, self.cov, 0)

    def pin(self) -> None:
        """Starts fixed-point smoothing of the present state, in place of any pinned before. Read it as `pinned`."""
        with self._lock:
            self._fixed_point = FixedPointSmoother.of(self._system, self._current)
            self._forget_rows()

    @property
    def pinned(self) -> Moments:
        """The `.mean` (state_dim,) and `.cov` of the state at the time of `pin()`, given all the data so far."""
        if self._fixed_point is None:
            raise AttributeError("no state is pinned; call pin() at the step whose state you want to follow")
        with self._lock:
            return self._fixed_point.moments()

    def nowcast(self, series: str | int | None = None, time: Time | None = None, inputs: Inputs = None) -> Nowcast:
        """The law of one series at one time, past, present or ahead, given all the data so far. It needs `late=`.

        Parameters
        ----------
        series : str or int, optional
            Its name or index. A single series needs none.
        time : number or date, optional
            Any time within the reach of `late=`, or ahead; by default, that of the latest row. A pandas period means
            its last step.
        inputs : mapping, optional
            The model's inputs at that time, if the filter has no row there that holds them.

        Returns
        -------
        Nowcast
            With `.mean`, `.var` and `.interval(level)`. Where the figure is known, it is that figure.

        Examples
        --------
        >>> import streamssm as ssm
        >>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=0.0)), late=5)
        >>> _ = f.run([1.0, None, 3.0])
        >>> gap = f.nowcast(time=1)
        >>> round(gap.mean, 4), round(gap.var, 4)
        (2.0, 0.5)
        """
        with self._lock:
            window = self._window_of_rows("nowcast from")
            start: Self = cast(Self, window.anchors[0].filter)
            recent = RecentRows(start._origin("a nowcast"), window.rows, self._timeline, series, time, inputs)
        return recent.estimates(recent.y)[1]

    def _origin(self, purpose: str) -> Origin:
        if self._gate is not None:
            raise ModelError(f"{purpose} takes every figure as it is, so it needs a filter without gate=")
        return Origin(self._system, self._state, self._index, self._steps)

    def _news(
        self, edits: Edits, timeline: Timeline, series: str | int | None, time: Time | None, inputs: Inputs
    ) -> News:
        for old, new in zip(edits.before, edits.rows, strict=True):
            for name, value in old.inputs.items():
                if not (np.isnan(value) | (value == new.inputs[name])).all():
                    raise DataError(f"the input {name!r} was revised too; for news, revise it in a call of its own")
        recent = RecentRows(self._origin("news"), edits.rows, timeline, series, time, inputs)
        before = np.array([row.y for row in edits.before])
        return News(recent, before if recent.added is None else np.insert(before, recent.added, np.nan, axis=0))

    def _start(self, step: Step) -> Workspace:
        return start_workspace(self._system, self._values, step.rows())

    def _step(self, work: Workspace, y: Array, step: Step) -> float:
        """Predicts, then corrects, in place. `kernels.kalman.plain` has the same step in NumPy."""
        self._matrices.load(work, step)
        if work.p > 1:
            work.vector("y", work.p)[:] = y
        logp = compiled_update()(work.buffer, y[0])
        if logp != logp:
            raise DataError(REFUSED) if work.p == 1 else _refusal(work)
        return logp

    def _advance(self, state: Workspace, y: Array, step: Step) -> tuple[Workspace, float]:
        work = state.copy()
        return work, self._step(work, y, step)

    def _take(self, y: Array, step: Step) -> float:
        work = self._state_at(step)
        logp = self._step(work, y, step)
        self._state = work
        if self._fixed_lag or self._fixed_point:
            self._feed_smoothers(y[None], step.rows())
        elif work.p == 1 and self._matrices.are_constant and self._gate is None:
            self._matrices.load_constant(work)
            self._shortcut = MethodType(compiled_update(), work.buffer)  # quicker to call than a partial
            self._outlook = MethodType(outlook, work.buffer)
        return logp

    def _feed_smoothers(self, y: Array, rows: Rows) -> None:
        for smoother in (self._fixed_lag, self._fixed_point):
            if smoother is not None:
                smoother.take(y, rows)

    def _take_rows(self, y: Array, rows: Rows, out: RunOutput) -> Iterator[int]:
        if self._gate is not None:
            yield from super()._take_rows(y, rows, out)
            return
        self._matrices.forget()
        for start, stop in chunks(self._system, len(rows)):
            work, part = self._state_at(rows.step(0)), slice(start, stop)
            tables = tuple(system_tables(self._system, self._values, rows.part(start, stop)))
            mean, _, var = out.forecasts[:, part]
            done, _ = run(work.buffer, tables, y[part], 0.0, out.logp[part], out.mean[part], out.var[part], mean, var)
            if done:
                taken = rows.part(start, start + done)
                if out.level:
                    out.keep_forecast(start, GaussianForecast(mean[:done], var[:done], taken, None))
                self._state = work
                self._feed_smoothers(y[start : start + done], taken)
                yield start + done
            if start + done < stop:
                raise _refusal(work)

    def _innovate(self, state: Workspace, y: Array, step: Step) -> Innovation:
        return next_innovation(self._advance(state, np.full(len(y), np.nan), step)[0], y)

    def _last_innovation(self) -> Innovation:
        return Innovation.none() if self._state is None else last_innovation(self._state)

    def _state_with(self, state: Workspace, mean: Array, cov: Array | None) -> Workspace:
        return workspace_with(state, mean, cov)

    def _set_state(self, mean: Array, cov: Array | None) -> None:
        super()._set_state(mean, cov)
        self._fixed_point = None
        if self._fixed_lag is not None:
            self._fixed_lag.restart(self._current)

    def _mean(self, state: Workspace) -> Array:
        return state.vector("mean", self._system.state_dim)

    def _moments(self, state: Workspace) -> tuple[Array, Array]:
        m = self._system.state_dim
        return state.mean[:m], state.cov()[:m, :m]

    def _forecast(self, state: Workspace, rows: Rows) -> GaussianForecast:
        return gaussian_forecast(self._system, state, rows)

    def _export(self, state: Workspace) -> dict[str, Array]:
        return state.export()

    def _restore(self, saved: dict[str, Array]) -> Workspace:
        return Workspace.restored(self._system.size, self._system.signal_dim, saved, self._system.independent_noise)

    def _snapshot(self) -> Tree:
        return super()._snapshot() | {
            "trail": self._fixed_lag and self._fixed_lag.export(),
            "pin": self._fixed_point and self._fixed_point.export(),
        }

    @classmethod
    def _from_snapshot(cls, snapshot: Tree) -> Self:
        self = super()._from_snapshot(snapshot)
        if self._fixed_lag and snapshot.get("trail"):
            self._fixed_lag.restore(snapshot["trail"], self._timeline)
        if snapshot.get("pin"):
            self._fixed_point = FixedPointSmoother.restored(self._system, snapshot["pin"])
        return self


def _refusal(work: Workspace) -> DataError:
    """The error for a step that failed. That step has overwritten what the last innovation is read from."""
    work.flags[SEEN] = work.flags[STEADY] = 0
    return DataError(REFUSED)


def workspace_with(old: Workspace, mean: Array, cov: Array | None) -> Workspace:
    """A Kalman state with this mean, and this covariance or its own. Any hidden states keep their own law."""
    m, work, centre, whole = len(mean), Workspace(old.m, old.p, old.independent), old.mean.copy(), old.finite_cov()
    centre[:m] = mean
    if cov is not None:
        whole[:m] = whole[:, :m] = 0
        whole[:m, :m] = whole_cov(cov, m)
    factor = noise_factor(whole[..., None])[..., 0].T
    work.start(centre, 0.0, factor[factor.any(axis=1)], diffuse=False)  # as a factor, it may be of any width
    return work


def gaussian_forecast(system: LinearSystem, state: Workspace, rows: Rows) -> GaussianForecast:
    """The forecast of a linear Gaussian model at its current values, from a Kalman state."""
    origin, work = state.copy(), state.copy()
    mean, var = np.empty((2, len(rows), state.p))
    for start, stop in chunks(system, len(rows)):
        tables = tuple(system_tables(system, system.values(), rows.part(start, stop)))
        missing, part = np.full((stop - start, state.p), np.nan), slice(start, stop)
        done, _ = run(work.buffer, tables, missing, 0.0, NO_VALUES, NO_ROWS, NO_ROWS, mean[part], var[part])
        if start + done < stop:
            raise DataError(f"the forecast overflows {start + done + 1} steps ahead")
    return GaussianForecast(
        mean, var, rows, partial(forecast_paths, system, origin, rows), cov=partial(_forecast_cov, system, origin, rows)
    )


def _forecast_cov(system: LinearSystem, state: Workspace, rows: Rows) -> Array:
    work, missing, found = state.copy(), np.full((1, state.p), np.nan), []
    for i in range(len(rows)):
        advance(work, system_tables(system, system.values(), rows.part(i, i + 1)), missing)
        found.append(observation_moments(work)[1])
    return np.array(found)


def forecast_paths(system: LinearSystem, state: Workspace, rows: Rows, n: int, rng: np.random.Generator) -> Array:
    """n joint draws (n, rows, obs_dim) of the observations that follow a Kalman state."""
    spread = noise_factor(state.finite_cov()[..., None])[..., 0] @ rng.standard_normal((state.m, n))
    return draw_paths(system, system.values(), rows, state.mean[:, None] + spread, rng)[2].transpose(2, 0, 1)
