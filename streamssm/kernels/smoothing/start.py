"""A proper start that stands in for an ill-conditioned diffuse one, so that the backward passes keep their digits.

Let δ have the law N(δ̂, Σ) given the first rows. Under the start N(δ̂, κ² Σ) all smoothed moments and scores are those
of the diffuse start to a relative 1 / κ², whatever the units and however collinear the first rows are. κ balances that
against rounding, which makes both about 1e-10. The likelihood comes from the augmented filter itself.
"""

from collections.abc import Callable

import numpy as np

from streamssm._jit.as_written import long_kernel
from streamssm._jit.lanes import address, shifted
from streamssm.core.types import Array
from streamssm.kernels.kalman.algebra import absolute_dot, add, dot
from streamssm.kernels.kalman.correct import design_row
from streamssm.kernels.kalman.factor import DIFFUSE_ROUNDING, flushed, predict_direction
from streamssm.kernels.kalman.filtering import advance, set_row, step
from streamssm.kernels.kalman.tables import STILL, Tables, noise_matrices, noise_variances
from streamssm.kernels.kalman.workspace import AUGMENTED_STEPS, PATIENCE, ROWS, SEEN, Workspace, view

TablesOf = Callable[[int, int], Tables]  # those of the rows from one index to another
_LONGEST_PART = 4_096


@long_kernel
def _regression(buffer: Array, matrices: tuple, y: Array, basis: Array, out: Array) -> None:
    """Filters given δ = 0. Each innovation is then v - V'δ, and out[t, i] gets V, v and its precision."""
    base, tables, before = address(buffer), Tables(*matrices), STILL
    k, count = view(base), basis.shape[0]
    for t in range(y.shape[0]):
        move, before = set_row(base, tables, y, t, t == 0, before)
        step(base, move != STILL, False)
        for j in range(count):
            direction = shifted(address(basis), j * k.stride)
            if move != STILL:
                predict_direction(base, direction, 0.0)
            for i in range(k.flags[SEEN]):
                z = design_row(base, i)
                out[t, i, j] = load = flushed(dot(z, direction, k.m), absolute_dot(z, direction, k.m), 1.0)
                add(-load, shifted(k.gain, i * k.stride), direction, k.stride)
        for i in range(k.flags[SEEN]):
            out[t, i, count], out[t, i, count + 1] = k.innovation[i], k.precision[i]


def stand_in(start: Workspace, tables_of: TablesOf, y: Array) -> tuple[Workspace, float]:
    """For a start whose factor is all diffuse: the start to smooth from, and the exact log-likelihood of y."""
    work, loglik, done, size = start.copy(), 0.0, 0, 4 * start.m
    stop, rank, settled = 0, 0, False
    while done < len(y):
        end, before = min(done + size, len(y)), work.flags[AUGMENTED_STEPS]
        taken, loglik = advance(work, tables_of(done, end), y[done:end], loglik)
        if taken < end - done:
            return start, -np.inf
        is_quiet = work.flags[AUGMENTED_STEPS] == before
        if not (is_quiet and settled):  # one part more than the augmented filter needed conditions Σ well
            stop, rank = end, int(start.flags[ROWS]) - len(work.factors()[1])
        done, size, settled = end, min(2 * size, _LONGEST_PART), is_quiet
    return _widened_posterior(start, tables_of(0, stop), y[:stop], rank), loglik


def _widened_posterior(start: Workspace, tables: Tables, y: Array, rank: int) -> Workspace:
    directions = start.factors()[1]
    count, given = len(directions), start.copy()
    given.flags[ROWS] = 0
    # A little more noise keeps every weight finite. It can only widen Σ, which does no harm.
    typical = (tables.design**2 @ tables.cov.diagonal(0, 1, 2).max(0) + noise_variances(tables.noise)).max(0)
    more = (1e-8 * typical + 1e-200)[:, None]
    noisy = tables._replace(noise=tables.noise + (more if tables.noise.shape[2] == 1 else noise_matrices(more)))
    basis, out = np.pad(directions, ((0, 0), (0, start.stride - start.m))), np.zeros((*y.shape, count + 2))
    _regression(given.buffer, tuple(noisy), y, basis, out)
    precision = out[..., -1]
    limits = [1e6 * np.median(own[own > 0]) if own.any() else 0.0 for own in precision.T]
    rows = (out[..., :-1] * np.sqrt(np.minimum(precision, limits))[..., None]).reshape(-1, count + 1)
    upper = np.asarray(np.linalg.qr(np.pad(rows, ((0, count), (0, 0))), mode="r"))[:count]
    sizes = np.linalg.norm(upper[:, :count], axis=0)
    sizes[sizes == 0] = 1.0
    left, singular, right = np.linalg.svd(upper[:, :count] / sizes)
    rank = min(rank, int(np.count_nonzero(singular > 1e-13)))
    roots = right[:rank] / singular[:rank, None] / sizes
    free = np.where(abs(right[rank:]) > DIFFUSE_ROUNDING, right[rank:], 0.0) / sizes
    estimate = upper[:, count] @ left[:, :rank] @ roots
    estimate -= np.linalg.lstsq(free.T, estimate)[0] @ free
    width = (np.finfo(float).eps / singular[:rank].min(initial=1.0)) ** (-1 / 3)
    work, factor = Workspace(start.m, start.p, start.independent), np.vstack([width * roots, free]) @ directions
    work.start(start.mean + estimate @ directions, start.matrix("cov", start.m), factor, np.arange(count) >= rank)
    work.flags[PATIENCE] = y.size  # a wide row may meet its first observation anywhere in these rows
    return work
