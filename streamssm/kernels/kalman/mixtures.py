"""Kalman steps of a mixture of Gaussians through several regimes.

A part of a mixture is one row: a weight, a mean (m) and a covariance (m * m). Each regime has a workspace that holds
its matrices, into which a part is loaded for its step. The step is called by its address, so each regime may have a
family of its own:

    step(workspace, moves, arguments) -> log p(y), or NaN if y is impossible

`families` holds each regime's address and number of arguments (K, 2), and those arguments (K, 1 or rows, width).
"""

import math

from streamssm._jit.as_written import inline, kernel, long_kernel, routine
from streamssm._jit.interfaces import FLOAT, INTEGER, VECTOR, interface
from streamssm._jit.lanes import address, shifted
from streamssm.core.types import Array
from streamssm.kernels.kalman.algebra import Pointer, add_outer
from streamssm.kernels.kalman.filtering import set_row, step
from streamssm.kernels.kalman.predict import set_rows
from streamssm.kernels.kalman.tables import NEVER, STILL, Tables
from streamssm.kernels.kalman.workspace import FORECASTING, PATIENCE, ROWS, SEEN, STEADY, view
from streamssm.kernels.smoothing.record import slot

KIM, IMM, SINGLE, SINGLE_WITHOUT_SPREAD = range(4)
IMPOSSIBLE, UNEQUAL_DIFFUSE = -1, -2

step_address, call_step = interface(FLOAT, VECTOR, INTEGER, VECTOR)


@kernel
def gaussian_step(work: Array, moves: int, arguments: Array) -> float:
    return step(address(work), moves != 0, False)


@routine
def _branch(
    works: Array,
    families: tuple,
    regime: int,
    t: int,
    part: Pointer,
    directions: Pointer,
    moves: bool,
    out: Pointer,
    new_directions: Pointer,
) -> float:
    """One part's step in one regime, at row t. Returns log p(y), which is -inf where y is impossible."""
    k, (steps, arguments) = view(slot(works, regime, works.shape[1])), families
    m, s, rows = k.m, k.stride, 0
    set_rows(shifted(part, 1), k.mean, 1, m, m)
    set_rows(shifted(part, 1 + m), k.cov, m, m, s)
    for i in range(m * m):
        rows = m if directions[i] != 0.0 else rows
    set_rows(directions, k.factor, rows, m, s)
    for row in range(rows):
        k.diffuse[row] = 1.0
    k.flags[ROWS], k.flags[PATIENCE], k.flags[STEADY] = rows, 2**62, 0
    own = arguments[regime, min(t, arguments.shape[1] - 1), : steps[regime, 1]]
    logp = call_step(steps[regime, 0], works[regime], 1 if moves else 0, own)
    for row in range(rows):
        direction = shifted(k.factor, row * s)
        if not k.diffuse[row]:
            add_outer(1.0, direction, direction, k.cov, m, s)
        for j in range(m):
            new_directions[row * m + j] = direction[j] * k.diffuse[row]
    for i in range(m):
        out[1 + i] = k.mean[i]
        for j in range(m):
            out[1 + m + i * m + j] = 0.5 * (k.cov[i * s + j] + k.cov[j * s + i])
            new_directions[i * m + j] = new_directions[i * m + j] if rows else 0.0
    return -math.inf if math.isnan(logp) else logp


@routine
def _collapse(parts: Pointer, weights: Pointer, count: int, m: int, spread: bool, out: Pointer) -> None:
    """a = Σ w a[c] and P = Σ w (P[c] + (a[c] - a)(a[c] - a)'), where Σ w = 1. Without `spread`, P = Σ w P[c]."""
    size, main = 1 + m + m * m, 0
    for c in range(count):
        main = c if weights[c] > weights[main] else main
    for i in range(1, size):
        out[i] = parts[main * size + i]  # sums of differences from it keep a large offset's digits
        for c in range(count):
            out[i] += weights[c] * (parts[c * size + i] - parts[main * size + i]) if weights[c] > 0.0 else 0.0
    for c in range(count if spread else 0):
        mean = shifted(parts, c * size + 1)
        for i in range(m if weights[c] > 0.0 else 0):
            for j in range(m):
                out[1 + m + i * m + j] += weights[c] * ((mean[i] - out[1 + i]) * (mean[j] - out[1 + j]))


@routine
def _normalize(logs: Pointer, count: int) -> float:
    """Turns log weights into weights that sum to 1, equal if all are 0, and returns the log of their sum."""
    peak, total = -math.inf, 0.0
    for c in range(count):
        peak = max(peak, logs[c])
    for c in range(count):
        logs[c] = 1.0 if logs[c] == peak else math.exp(logs[c] - peak)
        total += logs[c]
    for c in range(count):
        logs[c] /= total
    return peak + math.log(total)


@inline
def _agree(directions: Pointer, agreed: Pointer, size: int, is_first: bool) -> bool:
    """Whether a branch's diffuse directions are those of the branches before it."""
    same = True
    for i in range(size):
        agreed[i] = directions[i] if is_first else agreed[i]
        same = same and abs(directions[i] - agreed[i]) <= 1e-9 * abs(agreed[i])
    return same


@routine
def _set_regime(works: Array, tables: tuple, j: int, y: Array, t: int, before: Pointer) -> bool:
    """Sets row t in regime j's workspace, and returns whether time passes."""
    transition, cov, intercept, moves, design, offset, noise = tables
    own = Tables(transition[j], cov[j], intercept[j], moves[j], design[j], offset[j], noise[j], NEVER)
    move, now = set_row(slot(works, j, works.shape[1]), own, y, t, t == 0, STILL if t == 0 else int(before[j]))
    before[j] = now
    return move != STILL


def scratch_size(count: int, m: int) -> int:
    return (2 * count + 1) * (1 + m + m * m) + count * count + 2 * count + 2 * m * m


@routine
def _advance(
    works: Array,
    families: tuple,
    t: int,
    chain: Array,
    method: int,
    moves: bool,
    stays: bool,
    parts: Pointer,
    scratch: Pointer,
    ahead: Pointer,
) -> float:
    """One step of each regime's part. The diffuse directions follow them in `parts`; each workspace has its row set.

    P(i, j | y) is proportional to P(i) chain[i, j] p(y | part i stepped in regime j), and the new part j collapses
    those branches. The other methods collapse before the step.

    Returns log p(y); or NaN for unequal directions and -inf for an impossible y, with nothing changed. `scratch`
    opens with P(previous regime i | regime j, data) at [j, i]. While forecasting, `ahead` [j, i] gets each branch's
    prior weight, and the mean and variance of y, or of the signal in a regime that is not Gaussian.
    """
    k, count = view(address(works)), chain.shape[0]
    m, size = k.m, 1 + k.m + k.m * k.m
    evidence = shifted(scratch, count * count)
    new = shifted(evidence, 2 * count)  # the second half holds each regime's last move
    branches, mixed = shifted(new, count * size), shifted(new, 2 * count * size)
    directions, own_directions, new_directions, taken = (
        shifted(parts, count * size),
        shifted(mixed, size),
        shifted(mixed, size + m * m),
        0,
    )
    for j in range(count):
        base, back = slot(works, j, works.shape[1]), shifted(scratch, j * count)
        for i in range(count):
            back[i] = math.log(parts[i * size] * (1.0 * (i == j) if stays else chain[i, j]))
        prior = 0.0 if method == KIM else _normalize(back, count)
        if method != KIM:
            _collapse(parts, back, count, m, True, mixed)
        for i in range(count if method == KIM else 1):
            part = shifted(parts, i * size) if method == KIM else mixed
            out = shifted(branches, i * size) if method == KIM else shifted(new, j * size)
            logp = _branch(works, families, j, t, part, directions, moves, out, own_directions)
            if logp > -math.inf:
                if not _agree(own_directions, new_directions, m * m, taken == 0):
                    return math.nan
                taken += 1
            if k.flags[FORECASTING]:
                own, entry = view(base), shifted(ahead, (j * count + i) * (1 + 2 * k.p))
                entry[0] = math.exp(back[i] if method == KIM else prior)
                for e in range(k.p):
                    entry[1 + e], entry[1 + k.p + e] = own.forecast_mean[e], own.forecast_var[e]
            if method == KIM:
                back[i] += logp
            else:
                evidence[j] = prior + logp
        if method == KIM:
            evidence[j] = _normalize(back, count)
            _collapse(branches, back, count, m, True, shifted(new, j * size))
    total = _normalize(evidence, count)
    if method >= SINGLE:
        _collapse(new, evidence, count, m, method == SINGLE, mixed)
    checksum = total
    for i in range(count * size):
        checksum += (mixed[i % size] if method >= SINGLE else new[i]) if i % size else 0.0
    if not math.isfinite(checksum):
        return -math.inf
    for j in range(count):
        set_rows(mixed if method >= SINGLE else shifted(new, j * size), shifted(parts, j * size), 1, size, size)
        parts[j * size] = evidence[j]
    set_rows(new_directions, directions, 1, m * m, m * m)
    return total if k.flags[SEEN] else 0.0


@long_kernel
def run_collapsed(
    works: Array,
    tables: tuple,
    families: tuple,
    chain: Array,
    method: int,
    memory: bool,
    first: bool,
    y: Array,
    state: Array,
    scratch: Array,
    logp: Array,
    states: Array,
    backs: Array,
    ahead: Array,
) -> tuple[int, int]:
    """Takes the rows y, and fills `logp` and those other outputs that have rows. Returns the rows done, and a code."""
    count = chain.shape[0]
    for j in range(count):
        view(slot(works, j, works.shape[1])).flags[FORECASTING] = ahead.shape[0] > 0
    before = shifted(address(scratch), count * count + count)
    for t in range(y.shape[0]):
        moves = False
        for j in range(count):
            moves = _set_regime(works, tables, j, y, t, before)
        stays = (first and t == 0) or (memory and not moves)
        value = _advance(
            works,
            families,
            t,
            chain,
            method,
            moves,
            stays,
            address(state),
            address(scratch),
            slot(ahead, t, ahead.shape[1]),
        )
        if not math.isfinite(value):
            return t, UNEQUAL_DIFFUSE if math.isnan(value) else IMPOSSIBLE
        logp[t] = value
        if states.shape[0]:
            set_rows(address(state), slot(states, t, state.size), 1, state.size, state.size)
        if backs.shape[0]:
            set_rows(address(scratch), slot(backs, t, count * count), 1, count * count, count * count)
    return y.shape[0], 0


@kernel
def branch_all(
    works: Array, tables: tuple, families: tuple, y: Array, parts: Array, directions: Array, out: Array, scratch: Array
) -> bool:
    """Steps every part through every regime, for the one row of y: out[i, j] has log p(y) in place of its weight.

    The diffuse `directions` are updated. Returns whether all branches agree on them.
    """
    count, size, square, taken = works.shape[0], parts.shape[1], directions.size, 0
    own_directions, new_directions = shifted(address(scratch), count), shifted(address(scratch), count + square)
    for j in range(count):
        base, moves = slot(works, j, works.shape[1]), _set_regime(works, tables, j, y, 0, address(scratch))
        view(base).flags[FORECASTING] = 0
        for i in range(parts.shape[0]):
            branch = slot(out, i * count + j, size)
            branch[0] = _branch(
                works, families, j, 0, slot(parts, i, size), address(directions), moves, branch, own_directions
            )
            if branch[0] > -math.inf:
                if not _agree(own_directions, new_directions, square, taken == 0):
                    return False
                taken += 1
    set_rows(new_directions, address(directions), 1, square, square)
    return True
