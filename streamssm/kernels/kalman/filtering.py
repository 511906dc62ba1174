"""Whole Kalman steps, and runs of them."""

import math

import numpy as np

from streamssm._jit.as_written import inline, kernel, long_kernel, routine
from streamssm._jit.lanes import address
from streamssm.core.types import Array
from streamssm.kernels.kalman.algebra import Pointer, clear, copy
from streamssm.kernels.kalman.augmented import augment, correct_augmented, predict_augmented
from streamssm.kernels.kalman.correct import correct_cov, correct_mean, forecast_means, forecast_variances
from streamssm.kernels.kalman.factor import collapse, is_narrow, predict_factor
from streamssm.kernels.kalman.predict import entry, predict_cov, predict_mean, set_rows, set_transition
from streamssm.kernels.kalman.tables import STILL, Tables
from streamssm.kernels.kalman.workspace import (
    AUGMENTED,
    CORRELATED,
    FORECASTING,
    ILL_CONDITIONED,
    MOVES,
    NARROW_RUN,
    OLD_NARROW_RUN,
    ROWS,
    SEEN,
    SETTLES,
    STEADY,
    TRACING,
    Workspace,
    view,
)

SETTLED = 1e-14  # a covariance that changes by less than this share in a step has reached its fixed point

NO_VALUES, NO_ROWS = np.empty(0), np.empty((0, 0))


@inline
def has_settled(base: Pointer) -> bool:
    """Whether cov equals old_cov to rounding."""
    k = view(base)
    s = k.stride
    for i in range(k.m):
        for j in range(i, -1, -1):
            change = abs(k.cov[i * s + j] - k.old_cov[i * s + j])
            if change > 0.0 and not change <= SETTLED * math.sqrt(k.cov[i * s + i]) * math.sqrt(k.cov[j * s + j]):
                return False
    return True


@inline
def remember(base: Pointer) -> None:
    """Keeps the state as it is before a step."""
    k = view(base)
    rows, s = k.flags[ROWS], k.stride
    copy(k.cov, k.old_cov, k.m * s)
    k.flags[OLD_NARROW_RUN], k.flags[ILL_CONDITIONED] = k.flags[NARROW_RUN], 0
    if rows:
        copy(k.mean, k.old_mean, s)
        copy(k.factor, k.old_factor, rows * s)
        copy(k.diffuse, k.old_diffuse, s)


@routine
def _advance_cov(base: Pointer, moves: bool, regular: bool) -> bool:
    """The half of a step that does not depend on the values observed. Returns whether it stayed finite."""
    k = view(base)
    rows, s = k.flags[ROWS], k.stride
    remember(base)
    if moves:
        predict_cov(base)
        if rows:
            predict_factor(base)
    if k.flags[FORECASTING]:
        forecast_variances(base)
    correct_cov(base)
    total = 0.0
    for i in range(k.m):
        total += k.cov[i * s + i]
    for i in range(rows * s):
        total += k.factor[i] * k.factor[i]
    # The old covariance is kept when it has settled, so that skipping this function from now on changes no bit.
    k.flags[STEADY] = regular and rows == 0 and k.flags[SEEN] == k.p and math.isfinite(total) and has_settled(base)
    if k.flags[STEADY]:
        copy(k.old_cov, k.cov, k.m * s)
    return math.isfinite(total)


@routine
def undo(base: Pointer) -> None:
    """Puts back what `remember` kept, and clears what a failed step may have left in the padding."""
    k = view(base)
    s = k.stride
    clear(k.cov, s * s)
    copy(k.old_cov, k.cov, k.m * s)
    copy(k.old_factor, k.factor, k.flags[ROWS] * s)
    copy(k.old_diffuse, k.diffuse, s)
    for padded in (k.gain, k.inner_gain):
        clear(padded, k.p * s)
    clear(k.column, s)
    k.flags[NARROW_RUN], k.flags[STEADY] = k.flags[OLD_NARROW_RUN], 0


@inline
def step(base: Pointer, moves: bool, regular: bool) -> float:
    """Predicts with the matrices that are set, unless no time has passed, then corrects by the observation in `y`.

    `regular` promises the same matrices as at every other regular step. Returns log p(y | the past); or NaN, with the
    state unchanged, if y is impossible or a number overflows.
    """
    k = view(base)
    steady = regular and k.flags[STEADY] != 0
    for i in range(k.p):
        steady = steady and not math.isnan(k.y[i])
    finite = steady or _advance_cov(base, moves, regular)
    if moves:
        predict_mean(base)
    else:
        copy(k.mean, k.next_mean, k.stride)
    if k.flags[FORECASTING]:
        forecast_means(base)
    logp = total = correct_mean(base)
    for i in range(k.m):
        total += k.next_mean[i]
    if not (finite and math.isfinite(total)):
        if not steady:
            undo(base)
        return math.nan
    for i in range(k.m):
        k.mean[i] = k.next_mean[i]
    if k.flags[ROWS] and not k.flags[TRACING] and is_narrow(base):
        collapse(base)
    return logp


@inline
def exact_step(base: Pointer, moves: bool, regular: bool) -> float:
    """`step`, with the augmented filter beside it while the diffuse phase is ill conditioned."""
    k = view(base)
    logp = step(base, moves, regular)
    if k.flags[ROWS] and (k.flags[AUGMENTED] or k.flags[ILL_CONDITIONED]) and not math.isnan(logp):
        if not k.flags[AUGMENTED]:
            augment(base, k.old_mean, k.old_factor, k.old_diffuse)
        if moves:
            predict_augmented(base)
        logp = correct_augmented(base, k.whitened_y, k.mean, logp)
    return logp


@kernel
def update(buffer: Array, y: float) -> float:
    """One step with the matrices that `set_step` has set. `y` is the first entry; any others are in the workspace."""
    base = address(buffer)
    k = view(base)
    k.y[0], innovation, precision, seen = y, k.innovation[0], k.precision[0], k.flags[SEEN]
    logp = exact_step(base, k.flags[MOVES] != 0, k.flags[SETTLES] != 0)
    if math.isnan(logp):  # the last innovation of a scalar is read from these
        k.innovation[0], k.precision[0], k.flags[SEEN] = innovation, precision, seen
    return logp


@kernel
def outlook(buffer: Array) -> tuple[float, float]:
    """The mean Z (T a + c) + d and the variance Z (T P T' + Q) Z' + H of the scalar that `update` takes next.

    The state stays as it is. Both are NaN while it has a diffuse or wide part.
    """
    base = address(buffer)
    k = view(base)
    if k.flags[ROWS] or not k.flags[MOVES]:
        return math.nan, math.nan
    if not (k.flags[STEADY] and k.flags[FORECASTING]):  # or else the last step has left the variance
        remember(base)
        predict_cov(base)
        forecast_variances(base)
        undo(base)
        k.flags[FORECASTING] = 1
    predict_mean(base)
    forecast_means(base)
    return k.forecast_mean[0], k.forecast_var[0]


@kernel
def set_measure_from(buffer: Array, features: Array, weights: Array) -> None:
    """A scalar observation's design, offset and noise, side by side, become features @ weights."""
    k = view(address(buffer))
    for j in range(k.m + 2):
        total = 0.0
        for i in range(features.size):
            if weights[i, j] != 0.0:
                total += weights[i, j] * features[i]
        if j < k.m:
            k.design[j] = total
        elif j == k.m:
            k.offset[0] = total
        else:
            k.noise[0] = total


@inline
def set_move(base: Pointer, tables: Tables, move: int, before: int) -> None:
    """Sets a move's matrices, given which were set `before` (STILL for none)."""
    k = view(base)
    m = k.m
    if before == STILL or tables.transition.shape[0] > 1:
        set_transition(base, entry(tables.transition, move, m * m))
    if before == STILL or tables.cov.shape[0] > 1:
        set_rows(entry(tables.cov, move, m * m), k.state_cov, m, m, k.stride)
    set_rows(entry(tables.intercept, move, m), k.intercept, 1, m, m)


@inline
def set_measure(base: Pointer, tables: Tables, t: int, first: bool) -> None:
    """Sets Z, d and H of row t; after the `first` row, only those that vary."""
    k = view(base)
    p = k.p
    if first or tables.design.shape[0] > 1:
        set_rows(entry(tables.design, t, p * k.m), k.design, p, k.m, k.stride)
    if first or tables.offset.shape[0] > 1:
        set_rows(entry(tables.offset, t, p), k.offset, 1, p, p)
    if first or tables.noise.shape[0] > 1:
        width, correlated = tables.noise.shape[2], False
        noise = entry(tables.noise, t, p * width)
        for i in range(p):
            k.noise[i] = noise[i * (p + 1) if width > 1 else i]
            for j in range(p if width > 1 and not k.independent else 0):
                k.noise_cov[i * p + j] = noise[i * p + j]
                correlated = correlated or (i != j and noise[i * p + j] != 0.0)
        k.flags[CORRELATED] = correlated


@inline
def set_row(base: Pointer, tables: Tables, y: Array, t: int, first: bool, before: int) -> tuple[int, int]:
    """Sets row t, given the move whose matrices were set `before`. Returns the row's move, and the one set now."""
    k = view(base)
    move = entry(tables.moves, t, 1)[0]
    if move != STILL and move != before:
        set_move(base, tables, move, before)
        before = move
    set_measure(base, tables, t, first)
    for i in range(k.p):
        k.y[i] = address(y)[t * k.p + i]
    return move, before


@inline
def write_moments(base: Pointer, mean: Array, var: Array, t: int) -> None:
    """mean[t] = mean, and var[t] = diag(cov + factor' factor), which is infinite where a state is diffuse."""
    k = view(base)
    for i in range(mean.shape[1]):
        total = max(k.cov[i * (k.stride + 1)], 0.0)
        for row in range(k.flags[ROWS]):
            value = k.factor[row * k.stride + i]
            total += math.inf if k.diffuse[row] and value != 0.0 else value * value
        mean[t, i], var[t, i] = k.mean[i], total


@inline
def _run_steady(base: Pointer, tables: Tables, y: Array, t: int, loglik: float) -> tuple[int, float]:
    """`step` for one state and one series once the gain has settled, with the mean in a register and not in memory.

    Takes the regular, observed rows from t on, but never the last row. Returns the next row and the new `loglik`.
    """
    k = view(base)
    mean, weight = k.mean[0], k.weights[0] if k.starts[1] else 0.0
    while t < y.shape[0] - 1 and entry(tables.moves, t, 1)[0] == tables.regular:
        predicted = k.intercept[0] + weight * mean
        value = y[t, 0] - entry(tables.offset, t, 1)[0]
        innovation = value - (0.0 + k.design[0] * predicted)  # rounded as `dot` rounds
        logp = k.constant[0] - 0.5 * k.precision[0] * innovation * innovation
        if not math.isfinite(logp):
            break
        mean, loglik, t = predicted + k.gain[0] * innovation, loglik + logp, t + 1
    k.mean[0] = mean
    return t, loglik


@long_kernel
def run(
    buffer: Array,
    matrices: tuple,
    y: Array,
    loglik: float,
    logp: Array,
    mean: Array,
    var: Array,
    forecast_mean: Array,
    forecast_var: Array,
) -> tuple[int, float]:
    """Takes the rows y (n, p), and fills those of the outputs that have rows.

    `matrices` is `tuple(tables)`, which is far quicker to pass. Returns how many rows were taken, fewer than n if one
    failed, and `loglik` plus their log densities.
    """
    base, tables, before = address(buffer), Tables(*matrices), STILL
    k = view(base)
    k.flags[FORECASTING], k.flags[STEADY] = forecast_mean.shape[0] > 0, 0
    is_plain = k.m == k.p == 1 and not (logp.shape[0] or mean.shape[0] or forecast_mean.shape[0])
    t = 0
    while t < y.shape[0]:
        if is_plain and k.flags[STEADY]:
            t, loglik = _run_steady(base, tables, y, t, loglik)
        move, before = set_row(base, tables, y, t, t == 0, before)
        value = exact_step(base, move != STILL, move == tables.regular)
        if math.isnan(value):
            return t, loglik
        loglik += value
        if logp.shape[0]:
            logp[t] = value
        if mean.shape[0]:
            write_moments(base, mean, var, t)
        for i in range(k.p if k.flags[FORECASTING] else 0):
            forecast_mean[t, i], forecast_var[t, i] = k.forecast_mean[i], k.forecast_var[i]
        t += 1
    return y.shape[0], loglik


@kernel
def set_step(buffer: Array, matrices: tuple) -> None:
    """Sets the matrices of the tables' first row, for `update`."""
    base, tables = address(buffer), Tables(*matrices)
    k, move = view(base), tables.moves[0]
    if move != STILL:
        set_move(base, tables, move, STILL)
    set_measure(base, tables, 0, True)
    k.flags[FORECASTING] = k.flags[STEADY] = 0
    k.flags[MOVES], k.flags[SETTLES] = move != STILL, move == tables.regular


def advance(work: Workspace, tables: Tables, y: Array, loglik: float = 0.0) -> tuple[int, float]:
    """`run` without outputs for each row."""
    return run(work.buffer, tuple(tables), y, loglik, NO_VALUES, NO_ROWS, NO_ROWS, NO_ROWS, NO_ROWS)
