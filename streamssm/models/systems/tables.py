"""A linear system's matrices for one stream, in the form that the Kalman kernels read."""

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import ONE, Rows
from streamssm.core.types import Array, Batch
from streamssm.kernels.kalman.tables import NEVER, STILL, Tables
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.models.matrices import Start, noise_factor
from streamssm.models.systems.base import System
from streamssm.models.systems.linear import LinearSystem

_CHUNK_ROWS, _CHUNK_NUMBERS = 32_768, 1_000_000


def checked_start(system: LinearSystem, values: Batch, rows: Rows) -> Start:
    """The law before the first of the rows."""
    start = system.initial_law(values, rows.part(0, 1))
    if not (np.isfinite(start.mean).all() and np.isfinite(start.cov).all()):
        raise ModelError("the model is not stationary at these values, so it has no stationary start; give initial=")
    return start


def start_workspace(system: LinearSystem, values: Batch, rows: Rows, start: Start | None = None) -> Workspace:
    """A Kalman state before the first of the rows. A stated start is held as a factor, so it may be of any width."""
    mean, cov, diffuse = checked_start(system, values, rows) if start is None else start
    work = Workspace(system.size, system.signal_dim, system.independent_noise)
    if system.initial is None:
        work.start(mean[:, 0], cov[..., 0], np.eye(len(diffuse))[diffuse], diffuse=True)
    else:
        factor = noise_factor(cov)[..., 0].T
        work.start(mean[:, 0], 0.0, factor[factor.any(axis=1)], diffuse=False)
    return work


def by_row(array: Array) -> Array:
    """A copy with the last axis first."""
    return np.array(array.transpose(-1, *range(array.ndim - 1)), order="C")


def distinct_moves(system: LinearSystem, rows: Rows) -> tuple[Rows, Array]:
    """The rows whose moves have to be built, and which of them each row makes."""
    dt = rows.dt
    still = dt == 0
    if system.move_varies:
        return rows.with_dt(np.where(still, 1.0, dt)), np.where(still, STILL, np.arange(len(dt)))
    if (still | (dt == 1)).all():
        return rows.part(0, 1).with_dt(ONE), np.where(still, STILL, 0)
    lengths, which = np.unique(np.append(dt[~still], 1.0), return_inverse=True)
    moves = np.full(len(dt), STILL)
    moves[~still] = which[:-1]
    return Rows(np.zeros(len(lengths)), lengths, {}), moves


def system_tables(system: LinearSystem, values: Batch, rows: Rows, noise: Array | None = None) -> Tables:
    """The matrices of each row, for one set of values. The table `noise` stands in for the family's."""
    distinct, moves = distinct_moves(system, rows)
    move, measure = system.move(values, distinct), system.measure(values, rows)
    noise = by_row(system.compact_noise(values, rows)) if noise is None else noise
    regular = int(np.searchsorted(distinct.dt, 1.0)) if can_settle(system) else NEVER
    return Tables._make([*map(by_row, move), moves, *map(by_row, measure), noise, regular])


def can_settle(system: LinearSystem) -> bool:
    """Whether the Kalman gain can reach a steady state.

    The model tells, not the tables' lengths: a row must give the same bits alone as among many.
    """
    if system.obs_varies or system.move_varies or not system.is_gaussian:
        return False
    return not any(part.state_names and (part.timed or part.regressors) for part in system.components)


def chunks(system: LinearSystem, n: int) -> list[tuple[int, int]]:
    """Splits n rows so that tables with matrices for each row stay small."""
    both = system.size + system.signal_dim
    size = max(1, min(_CHUNK_ROWS, _CHUNK_NUMBERS // (both * (system.size + 1 if system.independent_noise else both))))
    return [(start, min(start + size, n)) for start in range(0, n, size)]


def regular_system(system: System) -> tuple[Workspace, Tables] | None:
    """The start (to be copied) and the tables of any number of rows one step apart, if the model needs nothing more."""
    known = vars(system)
    if "_regular_system" not in known:
        if not (isinstance(system, LinearSystem) and system.is_gaussian) or system.inputs or system.measure_varies:
            return None
        rows, values = Rows(np.arange(2.0), np.array([system.initial_lag, 1.0]), {}), system.values()
        known["_regular_system"] = start_workspace(system, values, rows), system_tables(system, values, rows)
    return known["_regular_system"]
