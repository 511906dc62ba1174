"""Discounted Kalman steps, for each of several sets of discounts side by side.

A candidate is one row of numbers: a Kalman workspace, followed by the fields below. For Gaussian data its covariances
are in units of the unknown noise variance, which is inverse gamma with `DF` / 2 and `TOTAL` / 2.
"""

import math

from streamssm._jit.as_written import inline, kernel, long_kernel, routine
from streamssm._jit.lanes import LANES, address, shifted
from streamssm.core.types import Array
from streamssm.filters.gaussian.laplace.steps import augment_if_needed, begin, correct, finish, signal_law
from streamssm.kernels.kalman.algebra import Pointer, add, clear, copy, dot
from streamssm.kernels.kalman.augmented import take_augmented
from streamssm.kernels.kalman.correct import LOG_2PI, correct_cov, correct_mean
from streamssm.kernels.kalman.filtering import has_settled, set_row, write_moments
from streamssm.kernels.kalman.predict import predict_mean
from streamssm.kernels.kalman.tables import STILL, Tables
from streamssm.kernels.kalman.workspace import AUGMENTED, ROWS, STEADY, view
from streamssm.models.families.compiled import LogDensity
from streamssm.models.families.gaussian import GAUSSIAN

DF, TOTAL = 0, 1
SCORE = 2  # the log likelihood so far
FRESH = 3  # an observation has come since `drift` was found
VARIANCE_DISCOUNT = 4
# Vectors of one stride each, after LANES numbers.
RATES = 0  # 1 / discount - 1
BLOCK_ENDS = 1  # where each state's component ends
GATED = 2  # the state is a coefficient, discounted only after an observation that it took part in
ACTIVE = 3  # the rates that apply after the last observation
DRIFT = 4  # the matrix that a step adds to the covariance
PER_ROW = 6  # numbers that `run` reports: the forecast's mean, variance, DF and TOTAL; the noise variance; the choice

# Components that the data cannot tell apart would inflate each other without bound. Together they may add this many
# times what the lowest discount alone would add to the signal's variance.
SHARED = 4.0
HIDDEN = 1e8  # a coefficient with this many times the signal's variance hides behind others, and is left alone
VAGUE = 1.0  # a count's signal with more variance than this, as after many zeros, is not discounted
EXACT = 1e-13  # of y: until a larger innovation has come, the data say nothing of the noise's size
LEAST_TOTAL = 1e-290  # while y stays constant, a variance discount shrinks TOTAL until DF / TOTAL would overflow


def own_size(stride: int) -> int:
    return LANES + (DRIFT + stride) * stride


@inline
def _parts(candidates: Array, i: int) -> tuple[Pointer, Pointer]:
    """Candidate i's workspace, and the fields that follow it."""
    base = shifted(address(candidates), i * candidates.shape[1])
    s = view(base).stride
    return base, shifted(base, candidates.shape[1] - LANES - (DRIFT + s) * s)


@inline
def _field(base: Pointer, own: Pointer, which: int) -> Pointer:
    return shifted(own, LANES + which * view(base).stride)


@inline
def _cov(base: Pointer, i: int, j: int) -> float:
    """Entry (i, j) of the covariance, without the diffuse part."""
    k = view(base)
    total = k.cov[i * k.stride + j]
    for row in range(k.flags[ROWS]):
        if not k.diffuse[row]:
            total += k.factor[row * k.stride + i] * k.factor[row * k.stride + j]
    return total


@routine
def _find_drift(base: Pointer, own: Pointer) -> None:
    """Each component's block of the moved covariance, times its rate."""
    k = view(base)
    active, ends, drift = _field(base, own, ACTIVE), _field(base, own, BLOCK_ENDS), _field(base, own, DRIFT)
    for i in range(k.m):
        for j in range(i, int(ends[i])):
            drift[i * k.stride + j] = drift[j * k.stride + i] = min(active[i], active[j]) * _cov(base, i, j)


@routine
def _set_active(base: Pointer, own: Pointer, density: LogDensity) -> bool:
    """Finds the rates that follow the observation just taken. Returns whether they are as before."""
    k = view(base)
    rates, gated, ends = _field(base, own, RATES), _field(base, own, GATED), _field(base, own, BLOCK_ENDS)
    active, z, var = _field(base, own, ACTIVE), k.design, signal_law(base, 0)[1]
    added = fastest = 0.0
    for i in range(k.m - 1, -1, -1):
        idle = gated[i] != 0.0 and (z[i] == 0.0 or z[i] * z[i] * _cov(base, i, i) > HIDDEN * var)
        k.column[i] = rate = 0.0 if idle else rates[i]
        fastest = max(fastest, rate)
        for j in range(i, int(ends[i]) if z[i] != 0.0 else i):
            if z[j] != 0.0:
                added += (1.0 if j == i else 2.0) * min(rate, k.column[j]) * z[i] * z[j] * _cov(base, i, j)
    share = SHARED * fastest * var / added if added > SHARED * fastest * var else 1.0
    share, same = 0.0 if density != GAUSSIAN and var > VAGUE else share, True
    for i in range(k.m):
        same = same and active[i] == share * k.column[i]
        active[i] = share * k.column[i]
    return same


@inline
def _t_excess(df: float) -> float:
    """The log of Student's t density at 0 over the standard normal's; by its series where that is exact to rounding."""
    if df < 40.0:
        return math.lgamma(0.5 * df + 0.5) - math.lgamma(0.5 * df) - 0.5 * math.log(0.5 * df)
    u = 1.0 / df
    return u * (-1 / 4 + u * u * (1 / 24 + u * u * (-1 / 20 + u * u * (17 / 112))))


@routine
def _student(base: Pointer, own: Pointer) -> tuple[float, float, float]:
    """After `correct_mean`: log p(y) with the noise variance integrated out, and what y adds to TOTAL and to DF."""
    k = view(base)
    innovation, df, total = k.innovation[0], own[DF], own[TOTAL]
    square = innovation * innovation * k.precision[0]
    if k.precision[0] == 0.0:
        return k.constant[0], 0.0, 0.0
    if 0.0 < total < LEAST_TOTAL:
        total = LEAST_TOTAL
    if total > 0.0 and square / total < math.inf:
        spread = 0.5 * math.log(df / total) - 0.5 * (df + 1.0) * math.log1p(square / total)
        return k.constant[0] + _t_excess(df) + spread, square, 1.0
    if abs(innovation) <= EXACT * abs(k.y[0]):
        return 0.0, 0.0, 1.0
    return -math.log(abs(innovation)) if square < math.inf else math.nan, square, 1.0  # under the prior 1 / variance


@routine
def _student_augmented(base: Pointer, own: Pointer) -> tuple[float, float, float]:
    """`_student` by the augmented filter, which alone can tell how many diffuse directions y has determined.

    Each takes a degree of freedom, and may explain part of the earlier rows' squares.
    """
    k = view(base)
    constant, square = take_augmented(base, k.whitened_y, k.next_mean)
    if math.isnan(constant):
        return _student(base, own)
    freedom, df, total = 1.0, own[DF], own[TOTAL]
    for row in range(k.flags[ROWS]):
        freedom -= k.old_diffuse[row] - k.diffuse[row]
    if total > LEAST_TOTAL and total + square > 0.0 and df + freedom > 0.0:
        before = math.lgamma(0.5 * df) - 0.5 * df * math.log(0.5 * total)
        after = math.lgamma(0.5 * (df + freedom)) - 0.5 * (df + freedom) * math.log(0.5 * (total + square))
        return constant + after - before, square, freedom
    if freedom < 1.0:
        return constant, 0.0, 0.0
    k.constant[0], k.precision[0] = constant, math.exp(2.0 * constant + LOG_2PI)  # of a plain row with this density
    k.innovation[0] = math.sqrt(max(square, 0.0) / k.precision[0])
    return _student(base, own)


@inline
def _learn(own: Pointer, logp: float, square: float) -> None:
    """DF = β (DF + 1) and TOTAL = β (TOTAL + v² / F), for the variance discount β."""
    own[DF], own[TOTAL] = own[VARIANCE_DISCOUNT] * (own[DF] + 1.0), own[VARIANCE_DISCOUNT] * (own[TOTAL] + square)
    own[SCORE] += logp


@routine
def _step(base: Pointer, own: Pointer, dt: float, regular: bool, density: LogDensity, arguments: Array) -> float:
    """Moves by at most one step and takes `y`. Returns log p(y); or NaN, with the state unchanged.

    `regular` promises the same matrices as at every other regular step.
    """
    k = view(base)
    seen, fresh = not math.isnan(k.y[0]), own[FRESH] != 0.0
    if regular and seen and k.flags[STEADY]:
        predict_mean(base)
        k.forecast_mean[0] = k.offset[0] + dot(k.design, k.next_mean, k.m)
        correct_mean(base)
        logp, square, _ = _student(base, own)
        if not math.isfinite(logp + square + own[TOTAL]):
            return math.nan
        copy(k.next_mean, k.mean, k.stride)
        _learn(own, logp, square)
        return logp
    k.flags[STEADY] = 0
    begin(base, dt > 0.0)
    if dt > 0.0:
        if fresh:
            _find_drift(base, own)
        add(dt, _field(base, own, DRIFT), k.cov, k.m * k.stride)
    k.forecast_mean[0], var, diffuse = signal_law(base, 0)
    k.forecast_var[0] = math.inf if diffuse else var
    logp, square, freedom = 0.0, 0.0, 0.0 if diffuse else 1.0
    if density != GAUSSIAN:
        logp = correct(base, density, arguments)
    elif seen:
        augment_if_needed(base, 0)
        correct_cov(base)
        correct_mean(base)
        logp, square, freedom = _student_augmented(base, own) if k.flags[AUGMENTED] else _student(base, own)
    collapsed = k.flags[ROWS] == 0
    if math.isnan(finish(base, logp + square + own[TOTAL])):
        return math.nan
    own[FRESH] = seen or (fresh and dt == 0.0)
    if not seen:
        return logp
    if freedom == 1.0:
        _learn(own, logp, square)
    else:  # y went to determine the state, so it is no test of the discounts
        own[DF], own[TOTAL] = own[DF] + freedom, own[TOTAL] + square
    if diffuse:
        clear(_field(base, own, ACTIVE), k.stride)
    else:
        # As in the Kalman filter, a settled covariance is kept, so that skipping its update changes no bit.
        settled = regular and fresh and collapsed and density == GAUSSIAN and has_settled(base)
        if settled:
            copy(k.old_cov, k.cov, k.m * k.stride)
        k.flags[STEADY] = _set_active(base, own, density) and settled
    return logp


@kernel
def update_scalar(candidates: Array, y: float) -> float:
    """A regular step of the only candidate, for Gaussian data."""
    base, own = _parts(candidates, 0)
    view(base).y[0] = y
    return _step(base, own, 1.0, True, GAUSSIAN, candidates[0])


@kernel
def update_count(candidates: Array, density: LogDensity, arguments: Array, y: float) -> float:
    base, own = _parts(candidates, 0)
    view(base).y[0] = y
    return _step(base, own, 1.0, False, density, arguments)


@kernel
def likeliest(candidates: Array) -> int:
    """The candidate with the highest likelihood; of those that are equal to within rounding, the first."""
    best = 0
    for i in range(1, candidates.shape[0]):
        if _parts(candidates, i)[1][SCORE] > _parts(candidates, best)[1][SCORE] + 1e-6:
            best = i
    return best


@long_kernel
def run(
    candidates: Array,
    matrices: tuple,
    y: Array,
    pieces: Array,
    dt: Array,
    density: LogDensity,
    arguments: Array,
    logp: Array,
    mean: Array,
    var: Array,
    report: Array,
) -> int:
    """Takes the rows y (n, 1). Row t lies `pieces[t]` moves of length `dt[t]` after the one before.

    The outputs are those of the likeliest candidate so far; `report` is (n, PER_ROW). Returns how many rows were taken.
    If that is fewer than n, the candidates are of no further use.
    """
    tables, before, best = Tables(*matrices), STILL, likeliest(candidates)
    for t in range(y.shape[0]):
        now, row = before, arguments[min(t, arguments.shape[0] - 1)]
        for i in range(candidates.shape[0]):
            base, own = _parts(candidates, i)
            k, df, total = view(base), own[DF], own[TOTAL]
            move, now = set_row(base, tables, y, t, t == 0, before)
            if t == 0:
                k.flags[STEADY] = 0
            for left in range(pieces[t] - 1, -1, -1):
                k.y[0] = math.nan if left else y[t, 0]
                value = _step(base, own, dt[t], move == tables.regular, density, row)
                if math.isnan(value):
                    return t
                if i == best:
                    logp[t], report[t, 1], report[t, 2], report[t, 3] = value, k.forecast_var[0], df, total
                    report[t, 0] = k.forecast_mean[0]
        before, best = now, likeliest(candidates)
        base, own = _parts(candidates, best)
        report[t, 4], report[t, 5] = own[TOTAL] / (own[DF] - 2.0) if own[DF] > 2.0 else math.inf, best
        if mean.shape[0]:
            write_moments(base, mean, var, t)
    return y.shape[0]
