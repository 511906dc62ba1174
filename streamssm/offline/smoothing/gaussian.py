"""Exact offline inference for linear Gaussian models."""

from functools import cached_property

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.floats import user_shape
from streamssm.core.series import Series
from streamssm.core.types import Array, Seed
from streamssm.filters.gaussian.kalman import REFUSED
from streamssm.filters.gaussian.moments import Moments
from streamssm.kernels.kalman.filtering import advance
from streamssm.kernels.smoothing.record import Record, record
from streamssm.kernels.smoothing.sampling import draw_errors
from streamssm.kernels.smoothing.smoother import Smoothed, smooth_back
from streamssm.models.systems.base import System
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.tables import by_row, chunks, regular_system, start_workspace, system_tables
from streamssm.offline.smoothing.result import SmoothResult, quadratic
from streamssm.particles import Generator

_DRAWN_AT_ONCE = 4_000_000  # numbers


def regular_loglik(system: System, y: object) -> float | None:
    """The likelihood of a plain array under a model without inputs, in constant memory; None for all else."""
    if type(y) is not np.ndarray or y.dtype != np.float64 or not (y.flags.carray and y.size):
        return None
    regular = regular_system(system)
    if regular is None or (y.shape[1:] or (1,)) != (regular[0].p,):
        return None
    start, tables = regular
    rows = y.reshape(len(y), -1)
    done, value = advance(start.copy(), tables, rows)
    return value if done == len(y) else None


def exact_loglik(
    system: ComponentSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> tuple[float, float]:
    values, rows, total = system.values(), series.rows, 0.0
    work = start_workspace(system, values, rows)
    for start, stop in chunks(system, len(series)):
        tables, y = system_tables(system, values, rows.part(start, stop)), series.observations[start:stop]
        done, total = advance(work, tables, y, total)
        if start + done < stop:
            raise DataError(REFUSED, start + done)
    return total, 0.0


def filtered(system: ComponentSystem, series: Series, covariances: bool = True) -> Record:
    """The forward pass at the model's current values."""
    values, rows = system.values(), series.rows
    regular = regular_system(system) if rows.dt[0] == system.initial_lag and (rows.dt[1:] == 1).all() else None
    start, tables = regular or (start_workspace(system, values, rows), system_tables(system, values, rows))
    passed = record(start, tables, series.observations, covariances)
    if passed.done < len(series):
        raise DataError(REFUSED, passed.done)
    return passed


def require_proper(system: System, smoothed: Smoothed) -> None:
    """Refuses a posterior in which the state at some row is still diffuse."""
    if len(smoothed.unbounded):
        open_states = np.diagonal(smoothed.unbounded[1:], axis1=1, axis2=2).any(axis=0)
        if names := [name for name, is_open in zip(system.state_names, open_states, strict=False) if is_open]:
            raise undetermined(names)


def undetermined(states: list[str]) -> ModelError:
    return ModelError(
        f"the data do not determine {', '.join(states[:6])}{', ...' * (len(states) > 6)}: there are too few "
        "observations, or regressors or components are collinear; give more data, drop one, or give initial="
    )


def exact_smooth(system: ComponentSystem, series: Series, allow_diffuse: bool = False) -> "GaussianSmoothResult":
    passed = filtered(system, series)
    smoothed = smooth_back(passed, cov=True)
    if not allow_diffuse:
        require_proper(system, smoothed)
    return GaussianSmoothResult(system, series, smoothed, passed.loglik)


def exact_draws(system: ComponentSystem, series: Series, n_draws: int, seed: Seed, antithetic: bool = False) -> Array:
    passed, m, rng = filtered(system, series), system.state_dim, Generator(seed)
    if passed.ends_diffuse:
        require_proper(system, smooth_back(filtered(system, series), cov=True))
    mean, draws = smooth_back(passed).mean[1:, :m], np.empty((n_draws, len(series), m))
    fresh = draws[:: 1 + antithetic]
    size = max(8, _DRAWN_AT_ONCE // mean.size if m else n_draws)
    for start in range(0, len(fresh), size):
        part = fresh[start : start + size]
        part[:] = draw_errors(passed, len(part), rng)[1:, :m].transpose(2, 0, 1)
    if antithetic:
        draws[1::2] = -fresh[: n_draws // 2]
    draws += mean
    return draws


class GaussianSmoothResult(SmoothResult):
    """An exact `SmoothResult`, which also has lag-one covariances and both disturbances."""

    def __init__(self, system: ComponentSystem, series: Series, smoothed: Smoothed, loglik: float) -> None:
        m, cov = system.state_dim, smoothed.whole_cov()
        initial = Moments(smoothed.mean[0, :m], cov[0, :m, :m])
        super().__init__(system, series, np.array(smoothed.mean[1:, :m]), cov[1:, :m, :m], initial, loglik)
        self._smoothed = smoothed

    def _variance(self, design: Array, span: slice) -> Array:
        m = self._system.state_dim
        finite, unbounded = (array[1:, :m, :m][:, span, span] for array in self._smoothed[1:3])
        if not len(unbounded):
            return quadratic(design, finite)
        is_open = quadratic(design, unbounded) > 1e-12 * quadratic(abs(design), abs(unbounded))
        return np.where(is_open, np.inf, quadratic(design, finite))

    @cached_property
    def lag_cov(self) -> Array:
        """Cov(state[t], state[t-1]) of shape (n, state_dim, state_dim); before the first row stands `initial`."""
        m = self._system.state_dim
        lagged = smooth_back(filtered(self._system, self.series), lagged=True).lagged[:, :m, :m]
        is_open = np.isinf(np.vstack([self.initial.var if self.initial else 0, self.var]))
        return np.where(is_open[1:, :, None] & is_open[:-1, None], np.nan, lagged)

    @property
    def state_disturbance(self) -> Array:
        """The smoothed noise of the move into each row, (n, state_dim); 0 where there was no move."""
        return self._disturbances[0]

    @property
    def state_disturbance_var(self) -> Array:
        return self._disturbances[1]

    @property
    def obs_disturbance(self) -> Array:
        """The smoothed observation noise, shaped like y."""
        return user_shape(self._disturbances[2])

    @property
    def obs_disturbance_var(self) -> Array:
        return user_shape(self._disturbances[3])

    @cached_property
    def _disturbances(self) -> tuple[Array, ...]:
        if self._system.size > self._system.state_dim:
            return self._correlated_disturbances()
        passed = filtered(self._system, self.series, covariances=False)
        scores, tables = smooth_back(passed, scores="rows").scores, passed.tables
        moves = tables.moves[np.minimum(np.arange(len(self.mean)), len(tables.moves) - 1)]
        state_cov = tables.cov[np.minimum(moves, len(tables.cov) - 1)] * (moves >= 0)[:, None, None]
        return *_noise_moments(state_cov, scores.intercept, scores.cov), *_noise_moments(
            tables.noise, scores.offset, scores.noise
        )

    def _correlated_disturbances(self) -> tuple[Array, ...]:
        """With `cross_cov` each noise is read off the smoothed states, among which is the next move's noise."""
        system, rows, y = self._system, self.series.rows, self.series.observations
        values, m, (mean, cov) = system.values(), system.state_dim, self._smoothed[:2]
        transition, _, intercept = map(by_row, ComponentSystem.move(system, values, rows))
        state = self.mean - (transition @ mean[:-1, :m, None])[..., 0] - intercept
        state_var = self.var + quadratic(transition, cov[:-1, :m, :m]) - 2 * (transition * self.lag_cov).sum(axis=2)
        design, offset = map(by_row, system.measure(values, rows))
        rest, seen = by_row(system.noise(values, rows)), ~np.isnan(y)
        both = seen[:, None] & seen[..., None]
        from_seen = rest @ np.linalg.pinv(rest * both, hermitian=True)  # the regression of the rest on its seen part
        weights = design * (np.arange(system.size) >= m) - from_seen @ design
        obs = (weights @ mean[1:, :, None] + from_seen @ np.where(seen, y - offset, 0)[..., None])[..., 0]
        obs_var = quadratic(weights, cov[1:]) + np.diagonal(rest - from_seen @ rest, axis1=1, axis2=2)
        return state, np.maximum(state_var, 0), obs, np.maximum(obs_var, 0)


def _noise_moments(cov: Array, score: Array, cov_score: Array) -> tuple[Array, Array]:
    """Q r and the diagonal of Q - Q N Q, from r and -N / 2."""
    var = np.diagonal(cov, axis1=1, axis2=2) + 2 * (cov @ cov_score * cov).sum(axis=2)
    return (cov @ score[..., None])[..., 0], np.maximum(var, 0)
