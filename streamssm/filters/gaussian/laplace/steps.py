"""Whole Laplace steps on a Kalman workspace whose noise matrix is 0, and runs of them."""

import math

from streamssm._jit.as_written import inline, kernel, long_kernel, routine
from streamssm._jit.lanes import address, shifted
from streamssm.core.types import Array
from streamssm.filters.gaussian.laplace.correction import correct_signal
from streamssm.kernels.kalman.algebra import Pointer, add, add_outer, combine, copy, dot
from streamssm.kernels.kalman.augmented import augment, correct_augmented, predict_augmented
from streamssm.kernels.kalman.correct import correct_cov, forecast_means, forecast_variances
from streamssm.kernels.kalman.factor import collapse, find_loads, is_ill_conditioned, is_narrow, predict_factor
from streamssm.kernels.kalman.filtering import remember, set_row, undo, write_moments
from streamssm.kernels.kalman.predict import predict_cov, predict_mean
from streamssm.kernels.kalman.tables import STILL, Tables
from streamssm.kernels.kalman.workspace import AUGMENTED, FORECASTING, ROWS, WAS_AUGMENTED, view
from streamssm.models.families.compiled import LogDensity


@inline
def begin(base: Pointer, moves: bool) -> None:
    """Moves the state, with its mean in `next_mean`, so that `finish` can keep or undo all that follows."""
    k = view(base)
    rows, s = k.flags[ROWS], k.stride
    remember(base)
    k.flags[WAS_AUGMENTED] = k.flags[AUGMENTED]
    if k.flags[AUGMENTED]:
        copy(k.augmented, k.old_augmented, (4 + 2 * k.m) * s)
        if moves:
            predict_augmented(base)
    if moves:
        predict_mean(base)
        predict_cov(base)
        if rows:
            predict_factor(base)
    else:
        copy(k.mean, k.next_mean, s)


@inline
def finish(base: Pointer, logp: float) -> float:
    """Returns `logp`; or NaN, with the state as before `begin`, if any number is not finite."""
    k = view(base)
    total = logp
    for i in range(k.m):
        total += k.next_mean[i] + k.cov[i * (k.stride + 1)]
    for i in range(k.flags[ROWS] * k.stride):
        total += k.factor[i] * k.factor[i]
    if not math.isfinite(total):
        undo(base)
        k.flags[AUGMENTED] = k.flags[WAS_AUGMENTED]
        copy(k.old_augmented, k.augmented, (4 + 2 * k.m) * k.stride)
        return math.nan
    for i in range(k.m):
        k.mean[i] = k.next_mean[i]
    if k.flags[ROWS] and is_narrow(base):
        collapse(base)
    return logp


@routine
def signal_law(base: Pointer, i: int) -> tuple[float, float, float]:
    """The mean, the finite variance and the diffuse variance of entry i of the signal. Fills `cov_z` and `loads`."""
    k = view(base)
    z = shifted(k.design, i * k.stride)
    combine(z, k.cov, k.cov_z, k.m, k.stride)
    diffuse, finite, _ = find_loads(base, z)
    return k.offset[i] + dot(z, k.next_mean, k.m), max(dot(z, k.cov_z, k.m), 0.0) + finite, diffuse


@routine
def augment_if_needed(base: Pointer, i: int) -> None:
    """Before `correct_cov` on entry i alone: begins the augmented filter if that update is ill conditioned."""
    k = view(base)
    if k.flags[ROWS] and not k.flags[AUGMENTED]:
        z = shifted(k.design, i * k.stride)
        diffuse, finite, terms = find_loads(base, z)
        if is_ill_conditioned(diffuse, finite, terms, dot(z, k.cov_z, k.m) + k.noise[i]):
            augment(base, k.next_mean, k.factor, k.diffuse)


@routine
def absorb(base: Pointer, i: int, shift: float, var: float, new_var: float) -> float:
    """After `signal_law`: the state follows entry i of the signal, which moves by `shift` and gets `new_var`.

    mean += P z shift / var and P += P z z'P (new_var - var) / var². Overwrites `y`. Returns the augmented filter's
    correction to the log density, which is 0 where that is not running.
    """
    k = view(base)
    if new_var < var:  # a Gaussian observation would do the same
        narrowing = (var - new_var) / var if var < math.inf else 1.0
        for j in range(k.p):
            k.y[j] = 0.0 if j == i else math.nan
        k.noise[i], innovation = max(new_var, 0.0) / narrowing, shift / narrowing
        augment_if_needed(base, i)
        correct_cov(base)
        k.noise[i] = 0.0
        k.y[0] = dot(shifted(k.design, i * k.stride), k.next_mean, k.m) + innovation
        add(innovation, k.gain, k.next_mean, k.stride)
        if k.flags[AUGMENTED] and k.precision[0] < math.inf:
            logp = k.constant[0] - 0.5 * k.precision[0] * innovation * innovation
            return correct_augmented(base, k.y, k.next_mean, logp) - logp
    elif 0.0 < var < math.inf and not k.flags[AUGMENTED]:  # there P z is huge, and would swamp the covariance
        for row in range(k.flags[ROWS]):
            add(k.loads[row], shifted(k.factor, row * k.stride), k.cov_z, k.stride)
        add_outer((new_var / var - 1.0) / var, k.cov_z, k.cov_z, k.cov, k.m, k.stride)
        add(shift / var, k.cov_z, k.next_mean, k.stride)
    return 0.0


@routine
def correct(base: Pointer, density: LogDensity, arguments: Array) -> float:
    """Takes the entries of `y` in turn, and returns their log density."""
    k = view(base)
    logp = 0.0
    for i in range(k.p):
        k.whitened_y[i] = k.y[i]
    for i in range(k.p):
        if not math.isnan(k.whitened_y[i]):
            mean, var, diffuse = signal_law(base, i)
            var = math.inf if diffuse else var
            value, new_mean, new_var = correct_signal(density, k.whitened_y[i], arguments, mean, var)
            logp += absorb(base, i, new_mean - mean, var, new_var)
            logp += value - 0.5 * math.log(diffuse) if diffuse and new_var < var else value
    return logp


@routine
def step(base: Pointer, moves: bool, density: LogDensity, arguments: Array) -> float:
    """As the Kalman `step`, for a built-in family. `forecast_mean` and `forecast_var` are then the signal's."""
    k = view(base)
    begin(base, moves)
    if k.flags[FORECASTING]:
        forecast_means(base)
        forecast_variances(base)
    return finish(base, correct(base, density, arguments))


@kernel
def update_scalar(buffer: Array, density: LogDensity, arguments: Array, y: float) -> float:
    """A regular step with a scalar observation."""
    base = address(buffer)
    view(base).y[0] = y
    return step(base, True, density, arguments)


@long_kernel
def run(
    buffer: Array,
    matrices: tuple,
    y: Array,
    density: LogDensity,
    arguments: Array,
    logp: Array,
    mean: Array,
    var: Array,
    signal_mean: Array,
    signal_var: Array,
) -> int:
    """As the Kalman `run`, with the family's `arguments` for each row or for all. Returns how many rows were taken."""
    base, tables, before = address(buffer), Tables(*matrices), STILL
    k = view(base)
    k.flags[FORECASTING] = signal_mean.shape[0] > 0
    for t in range(y.shape[0]):
        move, before = set_row(base, tables, y, t, t == 0, before)
        logp[t] = step(base, move != STILL, density, arguments[min(t, arguments.shape[0] - 1)])
        if math.isnan(logp[t]):
            return t
        if mean.shape[0]:
            write_moments(base, mean, var, t)
        for i in range(k.p if k.flags[FORECASTING] else 0):
            signal_mean[t, i], signal_var[t, i] = k.forecast_mean[i], k.forecast_var[i]
    return y.shape[0]


@kernel
def reshape_signal(buffer: Array, shift: Array, ratio: Array) -> float:
    """The state follows entries of the signal that are independent: each moves by `shift`, and its variance changes by
    the factor `ratio`. Returns what to add to the log density; or NaN, with the state unchanged, if a number overflows.
    """
    base = address(buffer)
    begin(base, False)
    logp = 0.0
    for i in range(shift.size):
        var = signal_law(base, i)[1]
        logp += absorb(base, i, shift[i], var, var * ratio[i])
    return finish(base, logp)
