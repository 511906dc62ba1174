"""The commonest update of a bank in one call: a scalar for every stream, one step on, under matrices that all share."""

import math

from streamssm._jit.as_written import kernel, long_kernel
from streamssm._jit.decorators import vectorised
from streamssm._jit.lanes import address, shifted
from streamssm.core.types import Array
from streamssm.kernels.batched.block import PITCH, WIDTH, aligned_block, at, block_at, copy_run, set_lanes
from streamssm.kernels.batched.step import Passage, step_through
from streamssm.kernels.batched.streams import log_density
from streamssm.kernels.kalman.algebra import Pointer
from streamssm.kernels.kalman.tables import Tables
from streamssm.kernels.kalman.workspace import ROWS


@kernel
def share_matrices(memory: Array, m: int, matrices: tuple, y: Array) -> None:
    """Gives every lane of a block the tables' first T, Q, c, z, d and H. y is any `WIDTH` numbers."""
    set_lanes(block_at(aligned_block(memory), m), Tables(*matrices), y, 0, WIDTH, 0)


@vectorised
def _report(base: Pointer, rows: Pointer, logp: Pointer, count: int) -> bool:
    """The log densities, but NaN for a stream that has a factor or a result that is not finite. True if none has."""
    b, others = block_at(base, 0), 0
    for lane in range(count):
        value = log_density(b, lane)
        is_other = (rows[lane] != 0) | (not abs(b.check[lane] + value) < math.inf)
        logp[lane] = math.nan if is_other else value
        others |= is_other
    return others == 0


@long_kernel
def step_all(memory: Array, m: int, old: Array, new: Array, marks: Array, y: Array, logp: Array) -> bool:
    """Writes each stream's moments after y[i] into `new`, and returns whether all can be trusted.

    A row that needs the step of a single filter gets a `logp` of NaN.
    """
    b, (fields, room), plain = block_at(aligned_block(memory), m), old.shape, True
    for first in range(0, y.size, WIDTH):
        count, source, target = min(WIDTH, y.size - first), shifted(address(old), first), shifted(address(new), first)
        ragged = fields if count < WIDTH else 0  # a last part may not fill its vectors, so it is copied to the block
        copy_run(shifted(address(y), first), b.y, count)
        for field in range(ragged):
            copy_run(shifted(source, field * room), at(b.mean, field), count)
        way = Passage(b.mean, b.mean, PITCH) if ragged else Passage(source, target, room)
        step_through(b.y, m, way, count, True, False)
        for field in range(ragged):
            copy_run(at(b.mean, field), shifted(target, field * room), count)
        rows = shifted(address(marks), ROWS * room + first)
        plain &= _report(b.y, rows, shifted(address(logp), first), count)
    return plain


@vectorised
def count_step(logp: Array, first: bool, last: Array, steps: Array, loglik: Array) -> bool:
    """last += 1, or 0 at the `first` step; steps += 1; loglik += logp. It refuses if only some streams have begun."""
    waiting = 0
    for i in range(logp.size):
        waiting |= math.isnan(last[i]) != first
    for i in range(0 if waiting else logp.size):
        last[i] = 0.0 if first else last[i] + 1.0
        steps[i] += 1
        loglik[i] += logp[i]
    return not waiting
