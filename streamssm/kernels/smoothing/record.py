"""A forward pass that keeps what the backward passes need."""

import math
from typing import NamedTuple

import numpy as np

from streamssm._jit.as_written import inline, long_kernel
from streamssm._jit.lanes import address, shifted
from streamssm.core.errors import ModelError
from streamssm.core.types import Array
from streamssm.kernels.kalman.algebra import Pointer, copy
from streamssm.kernels.kalman.factor import collapse, is_narrow
from streamssm.kernels.kalman.filtering import set_row, step
from streamssm.kernels.kalman.tables import STILL, Tables
from streamssm.kernels.kalman.workspace import (
    FORECASTING,
    ILL_CONDITIONED,
    ROWS,
    SEEN,
    STEADY,
    TRACING,
    Workspace,
    view,
)
from streamssm.kernels.smoothing.start import stand_in
from streamssm.particles._linear import aligned

MAX_BYTES = 2**31  # of the covariances that are held at once


class Kept(NamedTuple):
    """Slot 0 of `mean`, `cov` and `wide` is the start, and slot t + 1 the state after row t. Rows are padded."""

    mean: Array  # (n + 1, stride)
    cov: Array  # (n + 1 or 0, m, stride), without the factor
    wide: Array  # (slots that have a factor, the end of the workspace): the trace, and with `cov` the factor
    gain: Array  # (n, p, stride), of each scalar observation in turn
    innovation: Array  # (n, p)
    precision: Array  # (n, p); 0 for a diffuse observation, infinite for one that was known exactly


class Record(NamedTuple):
    """A filtered series. `done` is less than n if that row was impossible or overflowed.

    `start` is the state that it was filtered from, which stands in for a diffuse one that is ill conditioned.
    """

    start: Workspace
    work: Workspace
    tables: Tables
    y: Array
    kept: Kept
    factor_rows: int
    done: int
    loglik: float
    ends_diffuse: bool  # whether some diffuse direction met no observation
    n_diffuse: int  # how many did

    @property
    def precision(self) -> Array:
        """`kept.precision` with a 0 for each diffuse direction that was met. After a stand-in, these are the least."""
        precision = self.kept.precision
        if np.count_nonzero(precision == 0) < self.n_diffuse:
            precision = precision.copy()
            precision.flat[np.argsort(precision, axis=None)[: self.n_diffuse]] = 0.0
        return precision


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
        copy(k.diffuse, slot(kept.wide, at, kept.wide.shape[1]), kept.wide.shape[1])


@long_kernel
def _forward(buffer: Array, matrices: tuple, y: Array, arrays: tuple, strict: bool) -> tuple[int, int, float]:
    """Returns the rows done, the slots that have a factor (-1 if they do not fit), and the log-likelihood.

    If `strict`, it stops at a diffuse update that is ill conditioned.
    """
    base, tables, kept = address(buffer), Tables(*matrices), Kept(*arrays)
    k = view(base)
    k.flags[FORECASTING] = k.flags[STEADY] = k.flags[ILL_CONDITIONED] = 0
    k.flags[TRACING] = 1
    before, loglik, slots = STILL, 0.0, int(k.flags[ROWS] > 0)
    _keep_state(base, kept, 0)
    for t in range(y.shape[0]):
        move, before = set_row(base, tables, y, t, t == 0, before)
        logp = step(base, move != STILL, move == tables.regular)
        if math.isnan(logp) or (strict and k.flags[ILL_CONDITIONED]):
            return t, slots, loglik
        loglik += logp
        slots += k.flags[ROWS] > 0
        if slots > kept.wide.shape[0]:
            return t, -1, loglik
        _keep_state(base, kept, t + 1)
        copy(k.gain, slot(kept.gain, t, k.p * k.stride), k.flags[SEEN] * k.stride)
        for i in range(k.p):
            seen = i < k.flags[SEEN]
            kept.innovation[t, i], kept.precision[t, i] = (
                (k.innovation[i], k.precision[i]) if seen else (math.nan, math.nan)
            )
        if k.flags[ROWS] and is_narrow(base):
            collapse(base)
    return y.shape[0], slots, loglik


def check_memory(numbers: int, what: str, remedy: str = "use fewer rows, or fewer states, as with harmonics=") -> None:
    if 8 * numbers > MAX_BYTES:
        limit = MAX_BYTES / 2**30
        raise ModelError(f"{what} would take {8 * numbers / 2**30:.1f} GB, above the limit of {limit:g} GB; {remedy}")


def is_all_diffuse(start: Workspace) -> bool:
    rows = int(start.flags[ROWS])
    return np.count_nonzero(start.vector("diffuse", rows)) == rows


def filter_rows(start: Workspace, tables: Tables, y: Array, covariances: bool, strict: bool = False) -> Record | None:
    """`record` without a stand-in. If `strict`, it gives None where one is needed."""
    (n, p), m, s, rows = y.shape, start.m, start.stride, int(start.flags[ROWS])
    check_memory((n + 1) * m * s * covariances, "the states' covariances")
    mean, cov = np.empty((n + 1, s)), aligned((n + 1) * covariances, m, s, make=np.empty)
    gain, (innovation, precision) = np.empty((n, p, s)), np.empty((2, n, p))
    # Without covariances only the last factor is needed, and that stays in the workspace.
    room, width = 4 * m + 8, (len(start.buffer) if covariances else start.offsets["factor"]) - start.offsets["diffuse"]
    while True:
        work, wide = start.copy(), np.empty((min(room, n + 1), width))
        done, slots, loglik = _forward(
            work.buffer, tuple(tables), y, (mean, cov, wide, gain, innovation, precision), strict
        )
        if slots >= 0:
            break
        room *= 8
    if strict and work.flags[ILL_CONDITIONED]:
        return None
    kept = Kept(mean, cov, wide[:slots], gain, innovation, precision)
    before, left = np.count_nonzero(start.vector("diffuse", rows)), np.count_nonzero(work.vector("diffuse", rows))
    return Record(start, work, tables, y, kept, rows, done, loglik, bool(left), int(before - left))


def record(start: Workspace, tables: Tables, y: Array, covariances: bool = True) -> Record:
    """Filters y (n, p) from a copy of `start`. Without `covariances` only the noises' scores can follow."""
    if (passed := filter_rows(start, tables, y, covariances, is_all_diffuse(start))) is not None:
        return passed
    proper, loglik = stand_in(start, tables.part, y)
    passed = filter_rows(proper, tables, y, covariances)
    assert passed is not None
    return passed._replace(loglik=loglik, n_diffuse=passed.n_diffuse + len(proper.factors()[0]))
