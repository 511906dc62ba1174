"""The commonest update of a bank in one call: a scalar for every stream, one step on, under matrices that all share."""

from streamssm._jit.as_written import kernel, long_kernel
from streamssm._jit.decorators import borrowing
from streamssm._jit.lanes import address, shifted
from streamssm.core.types import Array
from streamssm.kernels.batched.block import WIDTH, aligned_block, at, block_at, copy_run, set_lanes
from streamssm.kernels.batched.step import step_block
from streamssm.kernels.batched.streams import are_plain, log_densities
from streamssm.kernels.kalman.tables import Tables
from streamssm.kernels.kalman.workspace import ROWS


@kernel
def share_matrices(memory: Array, m: int, matrices: tuple, y: Array) -> None:
    """Gives every lane of a block the tables' first T, Q, c, z, d and H. y is any `WIDTH` numbers."""
    set_lanes(block_at(aligned_block(memory), m), Tables(*matrices), y, 0, WIDTH, 0)


@borrowing
def _count(logp: Array, last: Array, steps: Array, loglik: Array) -> bool:
    """last += 1, steps += 1 and loglik += logp, unless a stream has not begun."""
    waiting = False
    for i in range(logp.size):
        waiting |= last[i] != last[i]
    for i in range(0 if waiting else logp.size):
        last[i] += 1.0
        steps[i] += 1
        loglik[i] += logp[i]
    return not waiting


@long_kernel
def step_all(
    memory: Array,
    m: int,
    old: Array,
    new: Array,
    marks: Array,
    y: Array,
    logp: Array,
    last: Array,
    steps: Array,
    loglik: Array,
) -> bool:
    """Writes each stream's moments after y[i] into `new`, and counts the row in `last`, `steps` and `loglik`.

    Returns False, with those three as they were, if any row needs the care of `run_streams`.
    """
    b, (fields, room) = block_at(aligned_block(memory), m), old.shape
    for first in range(0, y.size, WIDTH):
        count = min(WIDTH, y.size - first)
        copy_run(shifted(address(y), first), b.y, count)
        for field in range(fields):
            copy_run(shifted(address(old), field * room + first), at(b.mean, field), count)
        step_block(b.y, m, count, True, False)
        log_densities(b.y, count)
        if not are_plain(b.check, shifted(address(marks), ROWS * room + first), count):
            return False
        for field in range(fields):
            copy_run(at(b.mean, field), shifted(address(new), field * room + first), count)
        copy_run(b.logp, shifted(address(logp), first), count)
    return _count(logp, last, steps, loglik)
