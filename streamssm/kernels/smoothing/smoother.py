"""The backward pass over a `Record`: smoothed states, disturbances and scores."""

from typing import NamedTuple

import numpy as np

from streamssm._jit.as_written import inline, long_kernel, routine
from streamssm._jit.lanes import address
from streamssm.core.types import Array
from streamssm.kernels.kalman.algebra import Pointer, add, add_outer, add_product, copy
from streamssm.kernels.kalman.correct import design_row, select_entries
from streamssm.kernels.kalman.filtering import set_row
from streamssm.kernels.kalman.predict import entry, times_transition
from streamssm.kernels.kalman.tables import STILL, Tables
from streamssm.kernels.kalman.workspace import ROWS, Workspace, view
from streamssm.kernels.smoothing.backward import (
    SQUARES,
    VECTORS,
    Later,
    begin_factor,
    correct_back,
    later_in,
    move_adjoint,
    move_back,
    smooth_cov,
    smooth_mean,
    unbounded_cov,
)
from streamssm.kernels.smoothing.record import Kept, Record, check_memory, slot
from streamssm.kernels.smoothing.scores import Scores, add_measure_scores, add_move_scores, note_observation
from streamssm.particles._linear import aligned


class Smoothed(NamedTuple):
    """Slot 0 of `mean` and `cov` is the start, and slot t + 1 row t. What was not asked for has no entries.

    `cov` is the finite part. `unbounded` has the coefficient of infinity, and no entries if the data leave no state
    diffuse. `lagged[t]` is Cov(slot t + 1, slot t). `start_mean` and `start_cov` are the scores of the start's law.
    """

    mean: Array  # (n + 1, m)
    cov: Array  # (n + 1, m, m)
    unbounded: Array  # (n + 1, m, m)
    lagged: Array  # (n, m, m)
    scores: Scores
    start_mean: Array
    start_cov: Array

    def whole_cov(self) -> Array:
        """The covariances, infinite where a state is still diffuse."""
        if not len(self.unbounded):
            return self.cov
        sd = np.sqrt(np.diagonal(self.unbounded, axis1=1, axis2=2))
        is_open = abs(self.unbounded) > 1e-10 * sd[:, None] * sd[..., None]
        return np.where(is_open, np.copysign(np.inf, self.unbounded), self.cov)


@inline
def recall_factor(base: Pointer, wide: Array, at: int, rows: int) -> None:
    """Puts the trace of the step that led to a slot back in the workspace, with its factor if that was kept."""
    k = view(base)
    k.flags[ROWS] = rows if at < wide.shape[0] else 0
    if k.flags[ROWS]:
        copy(slot(wide, at, wide.shape[1]), k.diffuse, wide.shape[1])


@routine
def _link(base: Pointer, b: Later, mean: Pointer, cov: Pointer, move: int, lagged: Array, t: int, score: Array) -> None:
    """From `third`, the adjoint of the move out of a smoothed state: the lag-one covariance and T's score."""
    k = view(base)
    size = k.m * k.stride
    if lagged.shape[0] and move == STILL:
        copy(cov, slot(lagged, t, size), size)
    elif lagged.shape[0]:
        times_transition(base, cov, slot(lagged, t, size), False)
        add_product(-1.0, k.state_cov, b.third, slot(lagged, t, size), k.m, k.m, k.stride)
    if score.shape[0] and move != STILL:
        add(-1.0, b.third, entry(score, move, size), size)
        add_outer(1.0, b.r_moved, mean, entry(score, move, size), k.m, k.stride)


@long_kernel
def _backward(
    buffer: Array,
    matrices: tuple,
    y: Array,
    arrays: tuple,
    factor_rows: int,
    memory: Array,
    unbounded: Array,
    lagged: Array,
    score_arrays: tuple,
    covariances: bool,
    by_row: bool,
    continued: bool,
) -> None:
    """Runs the recursions of `backward.py` from the last row to the start."""
    base, tables, kept, scores = address(buffer), Tables(*matrices), Kept(*arrays), Scores(*score_arrays)
    k = view(base)
    n, s, size = y.shape[0], k.stride, k.m * k.stride
    b, scoring, squares = later_in(memory, s), scores.cov.shape[0] > 0, 0.0 if by_row else 1.0
    second, linking = covariances or scoring, lagged.shape[0] > 0 or scores.transition.shape[0] > 0
    move = before = STILL
    for at in range(n, -1, -1):
        recall_factor(base, kept.wide, at, factor_rows)
        if at == kept.wide.shape[0] - 1 and not continued:
            begin_factor(base, b)
        mean, cov = slot(kept.mean, at, s), slot(kept.cov, at, size)
        if kept.cov.shape[0]:
            smooth_mean(base, b, mean, cov)
        if linking and at < n:
            move_adjoint(base, b, cov, b.third)
        if covariances:
            smooth_cov(base, b, cov)
        if linking and at < n:
            _link(base, b, mean, cov, move, lagged, at, scores.transition)
        if unbounded.shape[0] and k.flags[ROWS]:
            unbounded_cov(base, b, slot(unbounded, at, size))
        if at == 0:
            break
        t = at - 1
        move, before = set_row(base, tables, y, t, at == n, before)
        for i in range(select_entries(base) - 1, -1, -1):
            gain = slot(kept.gain, t * k.p + i, s)
            u, d = correct_back(
                base, b, i, design_row(base, i), gain, kept.innovation[t, i], kept.precision[t, i], second
            )
            if scoring:
                note_observation(base, b, i, gain, u, d)
        if scoring:
            add_measure_scores(base, scores, t, squares, mean, cov)
        if move != STILL:
            if scoring:
                add_move_scores(base, b, scores.cov, scores.intercept, t if by_row else move, squares)
            move_back(base, b, second)


def backward_memory(work: Workspace) -> Array:
    """The memory of a `Later` that has seen nothing."""
    return aligned((SQUARES * work.stride + VECTORS) * work.stride)


def smooth_back(
    record: Record,
    *,
    cov: bool = False,
    lagged: bool = False,
    scores: str | None = None,
    slopes: bool = False,
    memory: Array | None = None,
    continued: bool = False,
) -> Smoothed:
    """Runs backwards, once: the record's means become smoothed ones, and so do its covariances if they are asked for.

    With `scores="tables"` come the log-likelihood's derivatives in each table's entries; `slopes` adds those of the
    transition and the design (NaN for an observation without noise). With `scores="rows"` each row has its own entry,
    and holds r, -N / 2, u and -D / 2 as `intercept`, `cov`, `offset` and `noise`: the move's noise then has the mean
    Q r and the variance Q - Q N Q, and the observation's H u and H - H D H. `scores="shocks"` is
    the same with only the diagonal of -N / 2, as (n, 1, m).

    For a block of a longer series, `memory` is what the next block's pass left, and `continued` says that it began with
    a factor.
    """
    work, tables, kept = record.work, record.tables, record.kept
    (n, p), m, s, cov = record.y.shape, work.m, work.stride, cov or lagged or slopes
    if record.done < n or (cov and not len(kept.cov)):
        raise ValueError("the record is not whole")

    by_row = scores in ("rows", "shocks")
    check_memory(n * m * s * (scores == "rows"), "the disturbances' covariances")

    def blank(table: Array, shape: tuple[int, ...], wanted: bool = True) -> Array:
        return np.zeros((0 if not (scores and wanted) else n if by_row else len(table), *shape))

    found = Scores(
        blank(tables.transition, (m, s), slopes),
        blank(tables.cov, (1 if scores == "shocks" else m, s)),
        blank(tables.intercept, (s,)),
        blank(tables.design, (p, s), slopes),
        blank(tables.offset, (p,)),
        blank(tables.noise, tables.noise.shape[1:]),
    )
    unresolved = cov and record.ends_diffuse
    unbounded, lags = np.zeros((n + 1 if unresolved else 0, m, s)), np.empty((n * lagged, m, s))
    memory = backward_memory(work) if memory is None else memory
    arguments = record.factor_rows, memory, unbounded, lags, tuple(found), cov, by_row, continued
    _backward(work.buffer, tuple(tables), record.y, tuple(kept), *arguments)
    r, information = memory[SQUARES * s * s :][:m], memory[: m * s].reshape(m, s)[:, :m]
    return Smoothed(
        kept.mean[: len(kept.cov), :m],
        kept.cov[: (n + 1) * cov, :, :m],
        unbounded[..., :m],
        lags[..., :m],
        Scores._make([*(table[..., :m] for table in found[:4]), found.offset, found.noise]),
        r,
        (r[:, None] * r - information) / 2,
    )
