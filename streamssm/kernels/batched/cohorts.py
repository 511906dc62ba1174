"""The step of a single filter, shared by streams whose covariances are equal.

Streams that start together stay alike while their start is diffuse or wide, but for which of their values were missing.
One stream of each such cohort takes the whole step, and the others update their means with its gain, in vectors. Their
arithmetic is that of `predict_mean` and `correct_mean`, so each gets the bits that it would have got alone.
"""

import math

import numpy as np

from streamssm._jit.as_written import inline, long_kernel
from streamssm._jit.decorators import vectorised
from streamssm._jit.lanes import address, shifted
from streamssm._jit.vectors import SPAN, as_integers, splat, write
from streamssm.core.types import Array
from streamssm.kernels.batched.block import aligned_block, copy_run
from streamssm.kernels.batched.columns import DIFFUSE, States, load_cov, load_mean, save_state
from streamssm.kernels.kalman.algebra import Pointer, add, clear
from streamssm.kernels.kalman.filtering import step
from streamssm.kernels.kalman.workspace import ILL_CONDITIONED, MOVES, ROWS, SEEN, view

_REACH = 256  # how many neighbours are searched for a stream's cohort


def cohort_memory(m: int) -> Array:
    """Room for a mask, the log densities, the innovations, and the means before and after a step."""
    return np.zeros((4 + 2 * m) * _REACH)


@vectorised
def _begin_cohort(y: Pointer, logp: Pointer, alike: Pointer, count: int) -> int:
    """Marks the streams that still wait for their step, and have a y just if the first has. Returns their number."""
    size, missing = 0, math.isnan(y[0])
    for i in range(count):
        alike[i] = math.isnan(logp[i]) & (math.isnan(y[i]) == missing)
        size += alike[i]
    return size


@vectorised
def _narrow(field: Pointer, alike: Pointer, count: int) -> int:
    """Keeps the marks of the streams that equal the first in this field. Returns their number."""
    size, value = 0, field[0]
    for i in range(count):
        alike[i] &= field[i] == value
        size += alike[i]
    return size


@vectorised
def _spread(field: Pointer, alike: Pointer, count: int) -> None:
    """The marked streams get the first one's value."""
    value = field[0]
    for i in range(count):
        own = field[i]
        field[i] = value if alike[i] else own


@vectorised
def _keep(found: Pointer, field: Pointer, alike: Pointer, count: int) -> bool:
    """The marked streams get what was found for them. Returns whether all of that is finite."""
    overflows = 0
    for i in range(count):
        value, own = found[i], field[i]
        field[i] = value if alike[i] else own
        overflows |= alike[i] & (not abs(value) < math.inf)
    return overflows == 0


@vectorised
def _innovate(y: Pointer, offset: float, constant: float, precision: float, v: Pointer, logp: Pointer, n: int) -> None:
    """v = y - offset - v, where v held the signal, and logp = constant - precision v² / 2."""
    for i in range(n):
        v[i] = innovation = y[i] - offset - v[i]
        logp[i] = constant - 0.5 * precision * innovation * innovation


@inline
def _field(column: Array, field: int, slot: int) -> Pointer:
    return shifted(address(column), field * column.shape[1] + slot)


@inline
def _find_cohort(old: States, slot: int, m: int, size: int, alike: Pointer, count: int) -> int:
    """Narrows the `size` marked streams to those whose state equals the first one's but for its mean."""
    rows = old.marks[ROWS, slot]
    for field in range(m, old.moments.shape[0]):
        size = _narrow(_field(old.moments, field, slot), alike, count) if size > 1 else 1
    for field in range(rows * m):
        size = _narrow(_field(old.factor, field, slot), alike, count) if size > 1 else 1
    for field in range(DIFFUSE + rows):
        size = _narrow(_field(old.marks, field, slot), alike, count) if size > 1 else 1
    return size


@inline
def _follow(
    base: Pointer, old: Array, new: States, slot: int, y: Pointer, logp: Pointer, work: Pointer, count: int
) -> bool:
    """Gives the cohort the step that the workspace has just made. Returns whether all results are finite."""
    k = view(base)
    m, alike, densities, innovations = k.m, as_integers(work), shifted(work, _REACH), shifted(work, 2 * _REACH)
    before, after, finite = shifted(work, 3 * _REACH), shifted(work, (3 + m) * _REACH), True
    for i in range(m):
        copy_run(_field(old, i, slot), shifted(before if k.flags[MOVES] else after, i * _REACH), count)
    for i in range(m if k.flags[MOVES] else 0):
        mean = shifted(after, i * _REACH)
        for lane in range(0, count, SPAN):
            write(mean, lane, splat(k.intercept[i]))
        for e in range(k.starts[i], k.starts[i + 1]):
            add(k.weights[e], shifted(before, k.columns[e] * _REACH), mean, count)
    clear(densities, count)
    if k.flags[SEEN]:
        clear(innovations, count)
        for i in range(m):
            add(k.design[i], shifted(after, i * _REACH), innovations, count if k.design[i] != 0.0 else 0)
        _innovate(y, k.offset[0], k.constant[0], k.precision[0], innovations, densities, count)
        for i in range(m):
            add(k.gain[i], innovations, shifted(after, i * _REACH), count)
    for i in range(m):
        finite &= _keep(shifted(after, i * _REACH), _field(new.moments, i, slot), alike, count)
    for field in range(m, old.shape[0]):
        _spread(_field(new.moments, field, slot), alike, count)
    for field in range(k.flags[ROWS] * m):
        _spread(_field(new.factor, field, slot), alike, count)
    for field in range(DIFFUSE + k.flags[ROWS]):
        _spread(_field(new.marks, field, slot), alike, count)
    return _keep(densities, logp, alike, count) and finite


@long_kernel
def step_cohorts(buffer: Array, memory: Array, columns: tuple, moments: Array, y: Array, logp: Array) -> bool:
    """Steps the streams whose `logp` is NaN, under the matrices that `set_step` has put in the workspace.

    Their new moments go to `moments`, while their factors and marks change in place. Returns False if a row fails or
    needs the augmented filter; the factors and marks must then be restored.
    """
    old, base, work = States(*columns), address(buffer), aligned_block(memory)
    new, k, alike = States(moments, old.factor, old.marks), view(base), as_integers(work)
    for slot in range(y.size):
        if math.isnan(logp[slot]):
            count = min(_REACH - slot % _REACH, y.size - slot)
            own_y, own_logp = shifted(address(y), slot), shifted(address(logp), slot)
            size = _find_cohort(old, slot, k.m, _begin_cohort(own_y, own_logp, alike, count), alike, count)
            load_cov(base, old, slot)
            load_mean(base, old, slot)
            k.y[0] = y[slot]
            logp[slot] = step(base, k.flags[MOVES] != 0, False)
            if math.isnan(logp[slot]) or k.flags[ILL_CONDITIONED]:
                return False
            save_state(base, new, slot)
            is_exact = k.flags[SEEN] and k.precision[0] == math.inf  # each y must then be compared with its signal
            if size > 1 and not is_exact and not _follow(base, old.moments, new, slot, own_y, own_logp, work, count):
                return False
    return True
