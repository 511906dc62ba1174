"""A forward pass that keeps what the backward passes need."""

import math
from typing import NamedTuple

import numpy as np

from streamssm._jit.as_written import inline, long_kernel
from streamssm._jit.lanes import address, shifted
from streamssm.core.types import Array
from streamssm.kernels.kalman.algebra import Pointer, copy
from streamssm.kernels.kalman.factor import fold, is_narrow
from streamssm.kernels.kalman.filtering import set_row, step
from streamssm.kernels.kalman.tables import STILL, Tables
from streamssm.kernels.kalman.workspace import FORECASTING, ROWS, SEEN, STEADY, Workspace, view
from streamssm.particles._linear import aligned


class Kept(NamedTuple):
    """Slot 0 of `mean`, `cov` and `wide` is the start, and slot t + 1 the state after row t. Rows are padded."""

    mean: Array  # (n + 1, stride)
    cov: Array  # (n + 1 or 0, m, stride), without the factor
    wide: Array  # (slots that have a factor, the end of the workspace)
    gain: Array  # (n, p, stride), of each scalar observation in turn
    error: Array  # (n, p)
    precision: Array  # (n, p); 0 for a diffuse observation, infinite for one that was known exactly


class Record(NamedTuple):
    """A filtered series. `done` is less than n if that row was impossible or overflowed."""

    work: Workspace
    tables: Tables
    y: Array
    kept: Kept
    factor_rows: int
    done: int
    loglik: float

    @property
    def ends_diffuse(self) -> bool:
        """Whether some diffuse direction met no observation."""
        s, wide = self.work.stride, self.kept.wide
        return bool(len(wide) and wide[-1, s * s : s * s + s].any())


@inline
def slot(array: Array, index: int, size: int) -> Pointer:
    return shifted(address(array), index * size)


@inline
def _keep_state(base: Pointer, kept: Kept, at: int) -> None:
    k = view(base)
    copy(k.mean, slot(kept.mean, at, k.stride), k.stride)
    if kept.cov.shape[0]:
        copy(k.cov, slot(kept.cov, at, k.m * k.stride), k.m * k.stride)
    if k.flags[ROWS]:
        copy(k.factor, slot(kept.wide, at, kept.wide.shape[1]), kept.wide.shape[1])


@long_kernel
def _forward(buffer: Array, matrices: tuple, y: Array, arrays: tuple) -> tuple[int, int, float]:
    """Returns the rows done, the slots that have a factor (-1 if they do not fit), and the log-likelihood."""
    base, tables, kept = address(buffer), Tables(*matrices), Kept(*arrays)
    k = view(base)
    k.flags[FORECASTING] = k.flags[STEADY] = 0
    before, loglik, slots = STILL, 0.0, int(k.flags[ROWS] > 0)
    _keep_state(base, kept, 0)
    for t in range(y.shape[0]):
        move, before = set_row(base, tables, y, t, t == 0, before)
        logp = step(base, move != STILL, move == tables.regular)
        if math.isnan(logp):
            return t, slots, loglik
        loglik += logp
        slots += k.flags[ROWS] > 0
        if slots > kept.wide.shape[0]:
            return t, -1, loglik
        _keep_state(base, kept, t + 1)
        copy(k.gain, slot(kept.gain, t, k.p * k.stride), k.flags[SEEN] * k.stride)
        for i in range(k.p):
            seen = i < k.flags[SEEN]
            kept.error[t, i], kept.precision[t, i] = (k.error[i], k.precision[i]) if seen else (math.nan, math.nan)
        if k.flags[ROWS] and is_narrow(base):
            fold(base)
    return y.shape[0], slots, loglik


def record(start: Workspace, tables: Tables, y: Array, covariances: bool = True) -> Record:
    """Filters y (n, p) from a copy of `start`. Without `covariances` only the noises' scores can follow."""
    (n, p), m, s = y.shape, start.m, start.stride
    mean, cov = np.empty((n + 1, s)), aligned((n + 1) * covariances, m, s, make=np.empty)
    gain, (error, precision) = np.empty((n, p, s)), np.empty((2, n, p))
    room = 4 * m + 8
    while True:
        work = start.tracing_copy()
        wide = np.empty((min(room, n + 1), len(work.buffer) - work.offsets["factor"]))
        kept = Kept(mean, cov, wide, gain, error, precision)
        done, slots, loglik = _forward(work.buffer, tuple(tables), y, tuple(kept))
        if slots >= 0:
            return Record(work, tables, y, kept._replace(wide=wide[:slots]), int(start.flags[ROWS]), done, loglik)
        room *= 8
