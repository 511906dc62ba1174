"""Whole Laplace steps on a Kalman workspace whose noise matrix is 0, and runs of them."""

import math

from streamssm._jit.as_written import inline, kernel, long_kernel, routine
from streamssm._jit.lanes import address, shifted
from streamssm.core.types import Array
from streamssm.filters.gaussian.laplace.correction import correct_signal
from streamssm.kernels.kalman.algebra import Pointer, add, add_outer, combine, copy, dot
from streamssm.kernels.kalman.correct import correct_cov, forecast_means, forecast_variances
from streamssm.kernels.kalman.factor import find_loads, fold, is_narrow, predict_factor
from streamssm.kernels.kalman.filtering import _undo_cov, _write_moments, set_row
from streamssm.kernels.kalman.predict import predict_cov, predict_mean
from streamssm.kernels.kalman.tables import STILL, Tables
from streamssm.kernels.kalman.workspace import CALM, FORECASTING, ROWS, view
from streamssm.models.families.compiled import LogDensity


@inline
def begin(base: Pointer, moves: bool) -> None:
    """Moves the state, with its mean in `next_mean`, so that `finish` can keep or undo all that follows."""
    k = view(base)
    rows, s = k.flags[ROWS], k.stride
    copy(k.cov, k.old_cov, k.m * s)
    if rows:
        copy(k.factor, k.old_factor, rows * s)
        copy(k.flat, k.old_flat, s)
    if moves:
        predict_mean(base)
        predict_cov(base)
        if rows:
            predict_factor(base)
    else:
        copy(k.mean, k.next_mean, s)


@inline
def finish(base: Pointer, logp: float, calm: int) -> float:
    """Returns `logp`; or NaN, with the state as before `begin` and the flag `calm`, if any number is not finite."""
    k = view(base)
    total = logp
    for i in range(k.m):
        total += k.next_mean[i] + k.cov[i * (k.stride + 1)]
    for i in range(k.flags[ROWS] * k.stride):
        total += k.factor[i] * k.factor[i]
    if not math.isfinite(total):
        _undo_cov(base, calm)
        return math.nan
    for i in range(k.m):
        k.mean[i] = k.next_mean[i]
    if k.flags[ROWS] and is_narrow(base):
        fold(base)
    return logp


@routine
def signal_law(base: Pointer, i: int) -> tuple[float, float, float]:
    """The mean, the finite variance and the diffuse variance of entry i of the signal. Fills `spread` and `loads`."""
    k = view(base)
    z = shifted(k.design, i * k.stride)
    combine(z, k.cov, k.spread, k.m, k.stride)
    flat, finite, _ = find_loads(base, z)
    return k.offset[i] + dot(z, k.next_mean, k.m), max(dot(z, k.spread, k.m), 0.0) + finite, flat


@routine
def absorb(base: Pointer, i: int, shift: float, var: float, new_var: float) -> None:
    """After `signal_law`: the state follows entry i of the signal, which moves by `shift` and gets `new_var`.

    Overwrites `y`.
    """
    k = view(base)
    if new_var < var:  # a Gaussian observation would do the same
        narrowing = (var - new_var) / var if var < math.inf else 1.0
        for j in range(k.p):
            k.y[j] = 0.0 if j == i else math.nan
        k.noise[i * (k.p + 1)] = max(new_var, 0.0) / narrowing
        correct_cov(base)
        k.noise[i * (k.p + 1)] = 0.0
        add(shift / narrowing, k.gain, k.next_mean, k.stride)
    elif 0.0 < var < math.inf:
        for row in range(k.flags[ROWS]):
            add(k.loads[row], shifted(k.factor, row * k.stride), k.spread, k.stride)
        add_outer((new_var / var - 1.0) / var, k.spread, k.spread, k.cov, k.m, k.stride)
        add(shift / var, k.spread, k.next_mean, k.stride)


@routine
def correct(base: Pointer, density: LogDensity, arguments: Array) -> float:
    """Takes the entries of `y` in turn, and returns their log density."""
    k = view(base)
    logp = 0.0
    for i in range(k.p):
        k.whitened_y[i] = k.y[i]
    for i in range(k.p):
        if not math.isnan(k.whitened_y[i]):
            mean, var, flat = signal_law(base, i)
            var = math.inf if flat else var
            value, new_mean, new_var = correct_signal(density, k.whitened_y[i], arguments, mean, var)
            absorb(base, i, new_mean - mean, var, new_var)
            logp += value - 0.5 * math.log(flat) if flat and new_var < var else value
    return logp


@routine
def step(base: Pointer, moves: bool, density: LogDensity, arguments: Array) -> float:
    """As the Kalman `step`, for a built-in family. `forecast_mean` and `forecast_var` are then the signal's."""
    k = view(base)
    calm = k.flags[CALM]
    begin(base, moves)
    if k.flags[FORECASTING]:
        forecast_means(base)
        forecast_variances(base)
    return finish(base, correct(base, density, arguments), calm)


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
            _write_moments(base, mean, var, t)
        for i in range(k.p if k.flags[FORECASTING] else 0):
            signal_mean[t, i], signal_var[t, i] = k.forecast_mean[i], k.forecast_var[i]
    return y.shape[0]


@kernel
def reshape_signal(buffer: Array, shift: Array, ratio: Array) -> float:
    """The state follows entries of the signal that are independent: each moves by `shift`, and its variance changes by
    the factor `ratio`. Returns NaN, with the state unchanged, if a number overflows.
    """
    base = address(buffer)
    calm = view(base).flags[CALM]
    begin(base, False)
    for i in range(shift.size):
        var = signal_law(base, i)[1]
        absorb(base, i, shift[i], var, var * ratio[i])
    return finish(base, 0.0, calm)
