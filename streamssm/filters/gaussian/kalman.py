"""The Kalman filter."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any, Self

import numpy as np

from streamssm._jit.decorators import entry_point
from streamssm.core.errors import DataError
from streamssm.core.rows import UNIT_ROW, Rows, Step
from streamssm.core.types import Array, Tree
from streamssm.core.values import whole_number
from streamssm.filters.base import Filter
from streamssm.filters.choice import require_gaussian
from streamssm.filters.forecasts.base import GaussianForecast, normal_quantile, tails
from streamssm.filters.gaussian.features import Features
from streamssm.filters.gaussian.moments import Lagged, Moments
from streamssm.filters.gaussian.smoothers import Pin, Trail
from streamssm.filters.output import RunOutput
from streamssm.kernels.kalman.filtering import NO_ROWS, NO_VALUES, run, set_regular, update_scalar
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.models.matrices import noise_factor
from streamssm.models.simulation import draw_paths
from streamssm.models.systems.tables import chunks, start_workspace, system_tables

REFUSED = (
    "y is impossible under the model: it differs from a value that is known exactly (is a variance 0?), "
    "or it or the time since the last observation is so large that the state overflows"
)


@cache
def _compiled_update() -> Any:
    return entry_point(update_scalar, Workspace(1, 1).buffer, np.nan)


class KalmanFilter(Filter, tag="KalmanFilter"):
    """The exact filter of a linear Gaussian model (Kalman 1960), with an exact diffuse start.

    `lag=k` keeps a fixed-lag smoother, read as `lagged`; `pin()` starts a fixed-point one.

    >>> import streamssm as ssm
    >>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0), initial=(0.0, 1.0)))
    >>> [round(f.update(y), 4) for y in (1, 2, 3)]
    [-1.5155, -1.8271, -1.889]
    >>> f.mean.round(4), f.forecast(2).var.round(4)
    (array([2.3846]), array([2.6154, 3.6154]))
    """

    def __init__(
        self, model: Any, *, lag: int | None = None, history: int | str = 0, freq: Any = None, snap: bool = False
    ) -> None:
        super().__init__(model, history=history, freq=freq, snap=snap)
        self._system = system = require_gaussian(model, "KalmanFilter")
        self._values = system._values()
        self._trail = None if lag is None else Trail(system, whole_number(lag, "lag", 0, ValueError))
        self._pin: Pin | None = None
        constant = not (system._inputs or system._measure_varies)
        self._regular = tuple(system_tables(system, self._values, UNIT_ROW)) if constant else None
        self._features: Features | None = None
        self._hot: Array | None = None  # the state's buffer, while it holds the matrices of a scalar step of length 1
        self._update: Any = None
        if not system._move_varies:
            self._start(self._blank_step())

    @property
    def lagged(self) -> Lagged:
        """The `.mean` and `.cov` of the state `lag` updates ago, given all the data so far."""
        if self._trail is None:
            raise AttributeError("this filter keeps no past states; make it with KalmanFilter(model, lag=k)")
        return self._trail.oldest() if self._steps else Lagged(self.mean, self.cov, 0)

    def pin(self) -> None:
        """Starts fixed-point smoothing of the present state, in place of any pinned before. Read it as `pinned`."""
        self._pin, self._hot, self._shortcut = Pin.of(self._system, self._current), None, None

    @property
    def pinned(self) -> Moments:
        """The `.mean` and `.cov` of the state at the time of `pin()`, given all the data so far."""
        if self._pin is None:
            raise AttributeError("no state is pinned; call pin() at the step whose state you want to follow")
        return self._pin.moments()

    def _start(self, step: Step) -> Workspace:
        return start_workspace(self._system, self._values, step.rows())

    def _advance(self, state: Workspace, y: Array, step: Step) -> tuple[Workspace, float]:
        work = state.copy()
        return work, self._step(work, y, step)

    def _step(self, work: Workspace, y: Array, step: Step) -> float:
        regular = self._regular if step.dt == 1 else None
        tables = regular or tuple(system_tables(self._system, self._values, step.rows()))
        done, logp = run(work.buffer, tables, y[None], 0.0, NO_VALUES, NO_ROWS, NO_ROWS, NO_ROWS, NO_ROWS)
        if not done:
            raise DataError(REFUSED)
        return logp

    def _take(self, y: Array, step: Step) -> float:
        if self._hot is not None and step.dt == 1:
            if self._features is not None:
                self._features.set(self._hot, step)
            if (logp := self._update(self._hot, y[0])) == logp:
                self._shortcut = None if self._features else partial(self._update, self._hot)
                return logp
        work, self._hot = self._state_at(step), None
        logp = self._step(work, y, step)
        self._state = work
        if self._trail or self._pin:
            self._follow(y[None], step.rows())
        elif work.p == 1:
            self._heat(step)
        return logp

    def _heat(self, step: Step) -> None:
        """Lets the next updates skip building matrices, if the model allows."""
        if self._regular is None and self._features is None and Features.suit(self._system):
            self._features = Features(self._system, step)
        if tables := self._regular or (self._features and self._features.tables):
            set_regular(self._state.buffer, tables)
            self._hot, self._update = self._state.buffer, _compiled_update()
            self._shortcut = None if self._features else partial(self._update, self._hot)

    def _follow(self, y: Array, rows: Rows) -> None:
        for follower in (self._trail, self._pin):
            if follower is not None:
                follower.take(y, rows)

    def _take_rows(self, y: Array, rows: Rows, out: RunOutput) -> Iterator[int]:
        self._hot = None
        for start, stop in chunks(self._system, len(rows)):
            work, part = self._state_at(rows.step(0)), slice(start, stop)
            tables = tuple(system_tables(self._system, self._values, rows.part(start, stop)))
            mean, lower, upper = out.forecasts[:, part]
            done, _ = run(work.buffer, tables, y[part], 0.0, out.logp[part], out.mean[part], out.var[part], mean, upper)
            if out.level:
                ends = [normal_quantile(mean[:done], upper[:done], q) for q in tails(out.level)]
                lower[:done], upper[:done] = ends
            if done:
                self._state = work
                self._follow(y[start : start + done], rows.part(start, start + done))
                yield start + done
            if start + done < stop:
                raise DataError(REFUSED)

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
        work = Workspace(self._system._size, self._system.signal_dim)
        work.restore(saved)
        return work

    def _snapshot(self) -> Tree:
        return super()._snapshot() | {
            "trail": self._trail and self._trail.export(),
            "pin": self._pin and self._pin.export(),
        }

    @classmethod
    def _from_snapshot(cls, snapshot: Tree) -> Self:
        self = super()._from_snapshot(snapshot)
        if self._trail and snapshot.get("trail"):
            self._trail.restore(snapshot["trail"], self._timeline)
        if snapshot.get("pin"):
            self._pin = Pin.restored(self._system, snapshot["pin"])
        return self


def gaussian_forecast(system: Any, state: Workspace, rows: Rows) -> GaussianForecast:
    """The forecast of a linear Gaussian model at its current values, from a Kalman state."""
    origin, work = state.copy(), state.copy()
    mean, var = np.empty((2, len(rows), state.p))
    for start, stop in chunks(system, len(rows)):
        tables = tuple(system_tables(system, system._values(), rows.part(start, stop)))
        missing, part = np.full((stop - start, state.p), np.nan), slice(start, stop)
        done, _ = run(work.buffer, tables, missing, 0.0, NO_VALUES, NO_ROWS, NO_ROWS, mean[part], var[part])
        if start + done < stop:
            raise DataError(f"the forecast overflows {start + done + 1} steps ahead")
    return GaussianForecast(mean, var, rows, partial(_paths, system, origin, rows))


def _paths(system: Any, state: Workspace, rows: Rows, n: int, rng: np.random.Generator) -> Array:
    spread = noise_factor(state.finite_cov()[..., None])[..., 0] @ rng.standard_normal((state.m, n))
    return draw_paths(system, system._values(), rows, state.mean[:, None] + spread, rng)[2].transpose(2, 0, 1)
