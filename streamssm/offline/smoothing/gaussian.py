"""Exact offline inference for linear Gaussian models."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import compress

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.floats import user_shape
from streamssm.core.rows import Rows
from streamssm.core.series import Series
from streamssm.core.types import Array, Seed
from streamssm.filters.gaussian.kalman import REFUSED
from streamssm.filters.gaussian.moments import Moments
from streamssm.kernels.kalman.filtering import advance
from streamssm.kernels.kalman.tables import Tables
from streamssm.kernels.kalman.workspace import PATIENCE, Workspace
from streamssm.kernels.smoothing.blocks import Blocks
from streamssm.kernels.smoothing.record import Record, check_memory, record
from streamssm.kernels.smoothing.sampling import draw_errors
from streamssm.kernels.smoothing.smoother import Smoothed, smooth_back
from streamssm.kernels.smoothing.start import TablesOf
from streamssm.models.systems.base import System
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.tables import by_row, chunks, regular_system, start_workspace, system_tables
from streamssm.offline.smoothing.result import Shares, SmoothResult, first_few, quadratic, shares_of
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


def _tables_of(system: ComponentSystem, rows: Rows, start: int, stop: int) -> Tables:
    return system_tables(system, system.values(), rows.part(start, stop))


def _start_and_tables(system: ComponentSystem, rows: Rows) -> tuple[Workspace, TablesOf]:
    values = system.values()
    if rows.dt[0] == system.initial_lag and (rows.dt[1:] == 1).all() and (regular := regular_system(system)):
        return regular[0], regular[1].part
    start = start_workspace(system, values, rows)
    if system.initial is not None and system.measure_varies:
        # A wide start must stay apart from the covariance until the last regressor has begun.
        begins = (system.measure(values, rows).design != 0).argmax(axis=-1).max(initial=0)
        start.flags[PATIENCE] += begins * system.signal_dim
    return start, partial(_tables_of, system, rows)


def filtered(system: ComponentSystem, series: Series, covariances: bool = True) -> Record:
    """The forward pass at the model's current values."""
    start, tables_of = _start_and_tables(system, series.rows)
    passed = record(start, tables_of(0, len(series)), series.observations, covariances)
    if passed.done < len(series):
        raise DataError(REFUSED, passed.done)
    return passed


def require_proper(system: System, smoothed: Smoothed) -> None:
    """Refuses a posterior in which the state at some row is still diffuse."""
    if len(smoothed.unbounded):
        open_states = np.diagonal(smoothed.unbounded[1:], axis1=1, axis2=2).max(axis=0) > 0
        if names := [name for name, is_open in zip(system.state_names, open_states, strict=False) if is_open]:
            raise undetermined(names)


def undetermined(states: Sequence[str]) -> ModelError:
    return ModelError(
        f"the data do not determine {first_few(states)}: there are too few "
        "observations, a regressor has always been 0, or regressors or components are collinear; give more data, drop "
        "one, or give initial="
    )


def _note_unidentified(result: SmoothResult, allow_diffuse: bool | None, outcome: str) -> None:
    """By default a warning; but an error if the data determine no state at all, and are too few to do so."""
    if not result.unidentified or allow_diffuse:
        return
    error = undetermined(result.unidentified)
    too_few = np.count_nonzero(~np.isnan(result.y)) < len(result.state_names) == len(result.unidentified)
    if too_few or allow_diffuse is not None:
        raise error
    warnings.warn(f"{error}. Those states {outcome}; the others are exact", UserWarning, stacklevel=4)


def exact_smooth(system: ComponentSystem, series: Series, allow_diffuse: bool | None = None) -> "GaussianSmoothResult":
    result = GaussianSmoothResult(system, series)
    _note_unidentified(result, allow_diffuse, "have infinite variance")
    return result


def exact_draws(
    system: ComponentSystem,
    series: Series,
    n_draws: int,
    seed: int | np.random.Generator | None,
    antithetic: bool = False,
    allow_diffuse: bool | None = None,
) -> Array:
    passed, m, rng = filtered(system, series), system.state_dim, Generator(seed)
    moments = GaussianSmoothResult(system, series) if passed.ends_diffuse else None
    if moments:
        _note_unidentified(moments, allow_diffuse, "are NaN in the draws")
    mean, draws = smooth_back(passed).mean[1:, :m], np.empty((n_draws, len(series), m))
    fresh = draws[:: 1 + antithetic]
    size = max(8, _DRAWN_AT_ONCE // mean.size if m else n_draws)
    for start in range(0, len(fresh), size):
        part = fresh[start : start + size]
        part[:] = draw_errors(passed, len(part), rng)[1:, :m].transpose(2, 0, 1)
    if antithetic:
        draws[1::2] = -fresh[: n_draws // 2]
    draws += np.where(np.isinf(moments.var), np.nan, mean) if moments else mean
    return draws


class GaussianSmoothResult(SmoothResult):
    """An exact `SmoothResult`, which also has lag-one covariances and both disturbances.

    A long series is smoothed in blocks, and whatever needs a matrix for each row is made again when it is read.
    """

    _system: ComponentSystem

    def __init__(self, system: ComponentSystem, series: Series) -> None:
        n, m = len(series), system.state_dim
        self._blocks = blocks = Blocks(*_start_and_tables(system, series.rows), series.observations)
        if blocks.done < n:
            raise DataError(REFUSED, blocks.done)
        if len(blocks.spans) == 1:
            ((_, _, smoothed),) = blocks.smoothed()
            self._only_block, mean = smoothed, np.array(smoothed.mean[1:, :m])
        else:
            mean, self.var, self._shares = np.empty((n, m)), np.empty((n, m)), Shares()
            for span, _, smoothed in blocks.smoothed():
                mean[span], self.var[span] = smoothed.mean[1:, :m], smoothed.whole_cov().diagonal(0, 1, 2)[1:, :m]
                rows, variance = series.rows.part(span.start, span.stop), partial(_variance, smoothed, m)
                for name, share in shares_of(system, rows, mean[span], variance).items():
                    if name not in self._shares:
                        shape = n, *share[0].shape[1:]
                        self._shares[name] = np.empty(shape), np.empty(shape)
                    self._shares[name][0][span], self._shares[name][1][span] = share
        cov = smoothed.whole_cov()[:, :m, :m]
        initial = Moments(smoothed.mean[0, :m], cov[0].copy())
        super().__init__(system, series, mean, cov[1:] if len(blocks.spans) == 1 else None, initial, blocks.loglik)
        if blocks.ends_diffuse:
            self.unidentified = tuple(compress(self.state_names, np.isinf(self.var.max(axis=0))))

    def _variance(self, design: Array, span: slice) -> Array:
        return _variance(self._only_block, self._system.state_dim, design, span)

    def _matrices(self, shape: tuple[int, ...], name: str) -> Array:
        m, count = self._system.state_dim, math.prod(shape)
        check_memory(
            count * m * m, f"{name} for {count:,} rows", "read var or signal_var, or cov_at(rows) for some rows"
        )
        return np.empty((*shape, m, m))

    @cached_property
    def cov(self) -> Array:  # type: ignore[override]
        """The states' covariances, (n, state_dim, state_dim)."""
        return self.cov_at(slice(None))

    def _cov_at(self, rows: Array) -> Array:
        if "cov" in vars(self):
            return self.cov[rows]
        cov, m, rows = self._matrices(rows.shape, "cov"), self._system.state_dim, np.asarray(rows)
        for span, _, smoothed in self._blocks.smoothed():
            if (inside := (rows >= span.start) & (rows < span.stop)).any():
                cov[inside] = smoothed.whole_cov()[rows[inside] - span.start + 1, :m, :m]
            if (rows >= span.start).all():
                break
        return cov

    @cached_property
    def lag_cov(self) -> Array:
        """Cov(state[t], state[t-1]) of shape (n, state_dim, state_dim); before the first row stands `initial`."""
        m, lagged = self._system.state_dim, self._matrices((len(self.mean),), "lag_cov")
        for span, _, smoothed in self._blocks.smoothed(lagged=True):
            lagged[span] = smoothed.lagged[:, :m, :m]
        is_open = np.isinf(np.vstack([self.initial.var if self.initial else 0, self.var]))
        lagged[is_open[1:, :, None] & is_open[:-1, None]] = np.nan
        return lagged

    @property
    def state_disturbance(self) -> Array:
        """The smoothed noise of the move into each row, (n, state_dim); 0 where there was no move."""
        return self._disturbances[0]

    @property
    def state_disturbance_var(self) -> Array:
        """Its variance, of the same shape."""
        return self._disturbances[1]

    @property
    def obs_disturbance(self) -> Array:
        """The smoothed observation noise, shaped like y."""
        return user_shape(self._disturbances[2])

    @property
    def obs_disturbance_var(self) -> Array:
        """Its variance, of the same shape."""
        return user_shape(self._disturbances[3])

    @cached_property
    def _disturbances(self) -> tuple[Array, ...]:
        if self._system.size > self._system.state_dim:
            return self._correlated_disturbances()
        state, obs = np.empty((2, *self.mean.shape)), np.empty((2, *self.series.observations.shape))
        for span, tables, smoothed in self._blocks.smoothed(scores="rows"):
            moves = tables.moves[np.minimum(np.arange(span.stop - span.start), len(tables.moves) - 1)]
            state_cov = tables.cov[np.minimum(moves, len(tables.cov) - 1)] * (moves >= 0)[:, None, None]
            state[:, span] = _noise_moments(state_cov, smoothed.scores.intercept, smoothed.scores.cov)
            obs[:, span] = _noise_moments(tables.noise, smoothed.scores.offset, smoothed.scores.noise)
        return *state, *obs

    def _correlated_disturbances(self) -> tuple[Array, ...]:
        """With `cross_cov` each noise is read off the smoothed states, among which is the next move's noise."""
        system, rows, y = self._system, self.series.rows, self.series.observations
        values, m = system.values(), system.state_dim
        mean, cov = smooth_back(filtered(system, self.series), cov=True)[:2]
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
    if cov.shape[2] == 1:  # variances alone
        return cov[..., 0] * score, np.maximum(cov + 2 * cov * cov_score * cov, 0)[..., 0]
    var = np.diagonal(cov, axis1=1, axis2=2) + 2 * (cov @ cov_score * cov).sum(axis=2)
    return (cov @ score[..., None])[..., 0], np.maximum(var, 0)


def _variance(smoothed: Smoothed, m: int, design: Array, span: slice) -> Array:
    """Of design @ state[span] at each row. It may be finite where no state's is."""
    finite, unbounded = (array[1:, :m, :m][:, span, span] for array in (smoothed.cov, smoothed.unbounded))
    if not len(unbounded):
        return quadratic(design, finite)
    is_open = quadratic(design, unbounded) > 1e-12 * quadratic(abs(design), abs(unbounded))
    return np.where(is_open, np.inf, quadratic(design, finite))
