"""The Laplace filter."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from streamssm._jit.decorators import entry_point
from streamssm.core.errors import DataError
from streamssm.core.rows import UNIT_ROW, Rows, Step
from streamssm.core.types import Array, FrequencyLike, Late
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import Forecast, GaussianForecast
from streamssm.filters.forecasts.family import Paths
from streamssm.filters.gaussian import kalman
from streamssm.filters.gaussian.laplace import general, steps
from streamssm.filters.gaussian.laplace.mixture import MixtureForecast, is_entrywise
from streamssm.filters.output import RunOutput
from streamssm.kernels.kalman import filtering
from streamssm.kernels.kalman.filtering import NO_ROWS, NO_VALUES
from streamssm.kernels.kalman.tables import Tables
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.models.base import BaseModel
from streamssm.models.families.compiled import LogDensity, compiled_density, pack
from streamssm.models.methods import concrete_as
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.tables import chunks, start_workspace, system_tables

REFUSED = (
    "y is impossible under the model, or it or the time since the last observation is so large that the state overflows"
)


@cache
def _compiled_update(density: LogDensity) -> Callable[..., float]:
    """The machine code itself: finding a density's type would take as long as the update."""
    return entry_point(steps.update_scalar, np.empty(1), density, np.empty(1), 0.0)


class LaplaceFilter(Filter[Workspace], tag="LaplaceFilter"):
    """A deterministic filter for any family: counts, heavy tails, volatility, your own.

    The state stays Gaussian. At each observation Laplace's approximation locates the signal's posterior, a quadrature
    around it finds the mean and variance, and the state follows by a Kalman update (after Frühwirth-Schnatter 1994).
    For a Gaussian family it is the Kalman filter. A diffuse state takes its first count as the Gaussian at the signal
    that explains y + 1/2.

    Parameters
    ----------
    model : model
        A linear model with any family, all of whose parameters have values.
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
    >>> f = ssm.LaplaceFilter(ssm.Model(ssm.Level(var=0.05), ssm.Poisson()))
    >>> out = f.run([0, 0, 3, 5, 4])
    >>> f.forecast().mean.round(1), f.forecast().interval(0.9)
    (array([3.7]), (array([0.]), array([8.])))
    """

    def __init__(
        self,
        model: BaseModel,
        *,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
        late: Late = None,
    ) -> None:
        super().__init__(model, history=history, freq=freq, snap=snap, late=late)
        self._system = system = concrete_as(self._bound, ComponentSystem, "LaplaceFilter")
        self._values, self._density = system.values(), compiled_density(system.obs)
        constant = self._density is not None and not (system.inputs or system.measure_varies)
        self._regular = self._matrices(UNIT_ROW) if constant else None
        if not system.move_varies:
            self._start(self._blank_step())

    def _matrices(self, rows: Rows) -> tuple[tuple, Array | None]:
        """The rows' tables, and the values of a built-in family other than the Gaussian."""
        system = self._system
        if system.is_gaussian:
            return tuple(system_tables(system, self._values, rows)), None
        return tuple(signal_tables(system, rows)), pack(system.obs, system.obs_arguments(self._values, rows))

    def _run(self, work: Workspace, matrices: tuple[tuple, Array | None], y: Array, *outputs: Array) -> int:
        tables, arguments = matrices
        if arguments is None:
            return filtering.run(work.buffer, tables, y, 0.0, *outputs)[0]
        return steps.run(work.buffer, tables, y, self._density, arguments, *outputs)

    def _start(self, step: Step) -> Workspace:
        return start_workspace(self._system, self._values, step.rows())

    def _advance(self, state: Workspace, y: Array, step: Step) -> tuple[Workspace, float]:
        work, system, logp = state.copy(), self._system, np.full(1, np.nan)
        if self._density is None:
            rows = step.rows()
            p = system.obs_arguments(self._values, rows)
            logp[0] = general.step(work, signal_tables(system, rows), y, system.obs, p)
        else:
            matrices = (self._regular if step.dt == 1 else None) or self._matrices(step.rows())
            self._run(work, matrices, y[None], logp, NO_ROWS, NO_ROWS, NO_ROWS, NO_ROWS)
        if not np.isfinite(logp[0]):
            raise DataError(REFUSED)
        return work, logp.item()

    def _take(self, y: Array, step: Step) -> float:
        logp = super()._take(y, step)
        if self._regular and self._current.p == 1:
            buffer, (tables, arguments) = self._current.buffer, self._regular
            filtering.set_step(buffer, tables)
            if arguments is None:
                self._shortcut = partial(kalman.compiled_update(), buffer)
            else:
                update = partial(_compiled_update(self._density), buffer, self._density, arguments[0])
                self._shortcut = partial(self._update_scalar, update)
        return logp

    def _update_scalar(self, update: Callable[[float], float], y: float) -> float:
        with self._lock:  # another thread may have withdrawn the shortcut meanwhile
            if self._shortcut is None or (y == y and not self._system.admits(float(y))):
                return np.nan
            return update(float(y))

    def _take_rows(self, y: Array, rows: Rows, out: RunOutput) -> Iterator[int]:
        if self._density is None:
            yield from super()._take_rows(y, rows, out)
            return
        for start, stop in chunks(self._system, len(rows)):
            work, part = self._state_at(rows.step(0)), slice(start, stop)
            mean, var = np.empty((2, stop - start if out.level else 0, work.p))
            outputs = out.logp[part], out.mean[part], out.var[part], mean, var
            done = self._run(work, self._matrices(rows.part(start, stop)), y[part], *outputs)
            if done:
                if out.level:
                    out.keep_forecast(start, self._law(mean[:done], var[:done], rows.part(start, start + done)))
                self._state = work
                yield start + done
            if start + done < stop:
                raise DataError(REFUSED)

    def _law(
        self, mean: Array, var: Array, rows: Rows, paths: Paths | None = None, roots: Array | None = None
    ) -> Forecast:
        system = self._system
        if system.is_gaussian:
            return GaussianForecast(mean, var, rows, paths)
        return MixtureForecast(system.obs, system.obs_arguments(self._values, rows), mean, var, rows, paths, roots)

    def _forecast(self, state: Workspace, rows: Rows) -> Forecast:
        system, work = self._system, state.copy()
        if system.is_gaussian:
            return kalman.gaussian_forecast(system, state, rows)
        mean, var = np.empty((2, len(rows), work.p))
        roots = None if is_entrywise(system.obs, work.p) else np.empty((len(rows), work.p, work.p))
        for start, stop in chunks(system, len(rows)) if roots is None else ((i, i + 1) for i in range(len(rows))):
            tables, part = signal_tables(system, rows.part(start, stop)), slice(start, stop)
            missing, outputs = np.full((stop - start, work.p), np.nan), (NO_ROWS, NO_ROWS, mean[part], var[part])
            done, _ = filtering.run(work.buffer, tuple(tables), missing, 0.0, NO_VALUES, *outputs)
            if start + done < stop:
                raise DataError(f"the forecast overflows {start + done + 1} steps ahead")
            if roots is not None:
                roots[start] = general.signal_root(work, tables.design[0])
        return self._law(mean, var, rows, partial(kalman.forecast_paths, system, state.copy(), rows), roots)

    # The state is a Kalman filter's.

    def _mean(self, state: Workspace) -> Array:
        return state.vector("mean", self._system.state_dim)

    def _moments(self, state: Workspace) -> tuple[Array, Array]:
        m = self._system.state_dim
        return state.mean[:m], state.cov()[:m, :m]

    def _state_with(self, state: Workspace, mean: Array, cov: Array | None) -> Workspace:
        return kalman.workspace_with(state, mean, cov)

    def _export(self, state: Workspace) -> dict[str, Array]:
        return state.export()

    def _restore(self, saved: dict[str, Array]) -> Workspace:
        return Workspace.restored(self._system.size, self._system.signal_dim, saved, self._system.independent_noise)


def signal_tables(system: LinearSystem, rows: Rows) -> Tables:
    """The tables under which a Kalman forecast is that of the signal."""
    return system_tables(system, system.values(), rows, np.zeros((1, system.signal_dim, system.signal_dim)))
