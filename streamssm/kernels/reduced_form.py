"""Newton's method for the concentrated likelihood of a differenced series, wholly in compiled code.

A form is (orders, autocovariances, y, work, residuals), of which the last two are scratch. It is one of two kinds.

- If `autocovariances` (k, q + 1) has rows, y is a moving average whose autocovariances are Σ x[i]² autocovariances[i].
  Only the ratios of the x matter, so the largest is held fixed.
- Otherwise y is an ARMA process of these `orders`, whose partial autocorrelations are sin(x).

In both, a limit (a variance of 0, or a unit root) is an ordinary smooth point of the likelihood.
"""

import math

from streamssm._jit.as_written import long_kernel, routine
from streamssm.core.types import Array
from streamssm.kernels.arma import arma_residuals, whiten

Form = tuple[Array, Array, Array, Array, Array]

SCRATCH_ROWS = 4  # besides two for each coordinate
_DROP = 1e-5  # the change in log-likelihood that each difference aims at
_WIDEST, _LONGEST = 0.02, 0.5  # of a difference and of a step
_MOST_STEPS, _TRIALS = 60, 20
_ROUNDING = 1e-14


@long_kernel
def concentrated(x: Array, form: Form) -> float:
    """-n/2 (log(2π S / n) + 1), as in `whiten`; NaN where there is none. work[2, 0] gets the variances' best factor."""
    orders, autocovariances, y, work, residuals = form
    if len(autocovariances):
        for lag in range(autocovariances.shape[1]):
            work[2, lag] = 0.0
            for i in range(x.size):
                work[2, lag] += x[i] * x[i] * autocovariances[i, lag]
        variance = whiten(0, autocovariances.shape[1] - 1, y, work, residuals) / y.size
    else:
        partial = work[-1, : x.size]
        for i in range(x.size):
            partial[i] = math.sin(x[i])
        variance = arma_residuals(partial, orders, y, work, residuals) / y.size
    work[2, 0] = variance / work[2, 0]
    return -y.size / 2 * (math.log(2 * math.pi * variance) + 1) if variance > 0 else math.nan


@routine
def _moved(x: Array, i: int, first: float, j: int, second: float, form: Form) -> float:
    """The log-likelihood at x + first e[i] + second e[j]."""
    old_i, old_j = x[i], x[j]
    x[i] += first
    x[j] += second
    loglik = concentrated(x, form)
    x[i], x[j] = old_i, old_j
    return loglik


@routine
def _derivatives(x: Array, loglik: float, held: int, h: Array, gradient: Array, curvature: Array, form: Form) -> None:
    """Central differences in units of the steps h: g[i] = (f(x + h[i]) - f(x - h[i])) / 2, and minus the Hessian.

    Each h[i] is first rescaled until it changes f by about `_DROP`.
    """
    for i in range(x.size):
        gradient[i], curvature[i, i] = 0.0, 1.0
        for attempt in range(0 if i == held else _TRIALS):
            up, down = _moved(x, i, h[i], i, 0.0, form), _moved(x, i, -h[i], i, 0.0, form)
            gradient[i], curvature[i, i] = (up - down) / 2, 2 * loglik - up - down
            change = abs(curvature[i, i]) + gradient[i] ** 2 / 10
            if (change < 10 * _DROP and (change > _DROP / 100 or h[i] >= _WIDEST)) or attempt == _TRIALS - 1:
                break
            h[i] = min(h[i] * (min(math.sqrt(_DROP / change), 100.0) if change < 1e4 * _DROP else 0.01), _WIDEST)
        for j in range(i):
            curvature[i, j] = 0.0
            if i != held and j != held:
                both = 2 * loglik - _moved(x, i, h[i], j, h[j], form) - _moved(x, i, -h[i], j, -h[j], form)
                curvature[i, j] = (both - curvature[i, i] - curvature[j, j]) / 2


@routine
def _solve(curvature: Array, damping: float, gradient: Array, root: Array, step: Array) -> bool:
    """Solves (curvature + damping I) step = gradient by its Cholesky root; false if that matrix is not definite."""
    k = gradient.size
    for i in range(k):
        step[i] = gradient[i]
        for j in range(i + 1):
            total = curvature[i, j] + damping * (i == j)
            for n in range(j):
                total -= root[i, n] * root[j, n]
            if i == j and not total > 1e-6 * _DROP:
                return False
            root[i, j] = math.sqrt(total) if i == j else total / root[j, j]
            step[i] = step[i] / root[i, i] if i == j else step[i] - root[i, j] * step[j]
    for i in range(k - 1, -1, -1):
        for j in range(i + 1, k):
            step[i] -= root[j, i] * step[j]
        step[i] /= root[i, i]
    return True


@routine
def _along(x: Array, step: Array, length: float, out: Array, form: Form) -> float:
    """Sets out = x + length step, and returns the log-likelihood there."""
    for i in range(x.size):
        out[i] = x[i] + length * step[i]
    return concentrated(out, form)


@routine
def _line_search(x: Array, loglik: float, step: Array, expand: bool, trial: Array, form: Form) -> float:
    """Moves x to a higher point along the step, if it finds one, and returns the log-likelihood there."""
    longest = math.inf
    for i in range(x.size):
        longest = min(longest, _LONGEST / abs(step[i]))
    length, found = min(1.0, longest), loglik
    for _ in range(_TRIALS):
        found = _along(x, step, length, trial, form)
        if found > loglik:
            break
        length, expand = length / 4, False
    if not found > loglik:
        return loglik
    while expand and 2 * length <= longest:
        further = _along(x, step, 2 * length, trial, form)
        if not further > found:
            break
        length, found = 2 * length, further
    for i in range(x.size):
        x[i] += length * step[i]
    return found


@routine
def _hold_largest(x: Array, h: Array) -> int:
    """Divides x and h by the largest entry of x, and returns its place."""
    held = 0
    for i in range(x.size):
        held = i if abs(x[i]) > abs(x[held]) else held
    size = abs(x[held])
    for i in range(x.size):
        x[i], h[i] = x[i] / size, min(h[i] / size, _WIDEST)
    return held


@long_kernel
def newton(x: Array, tol: float, form: Form, scratch: Array) -> tuple[float, int, bool]:
    """Moves x to a maximum by the steps x += H⁻¹ g, damped where H, which is minus the Hessian, is not definite.

    Returns the log-likelihood, the number of steps, and whether it converged: H is definite and g' H⁻¹ g / 2 < tol.
    """
    k, is_variances = x.size, len(form[1]) > 0
    h, gradient, step, trial = scratch[0], scratch[1], scratch[2], scratch[3]
    curvature, root = scratch[SCRATCH_ROWS : SCRATCH_ROWS + k], scratch[SCRATCH_ROWS + k :]
    for i in range(k):
        h[i] = 1e-3 * abs(x[i]) + 1e-12 if is_variances else 3e-4
    loglik, steps, converged = concentrated(x, form), 0, False
    tol = max(tol, _ROUNDING * abs(loglik))
    while steps < _MOST_STEPS and not converged:
        _derivatives(x, loglik, _hold_largest(x, h) if is_variances else -1, h, gradient, curvature, form)
        damping, promised = 0.0, 0.0
        while not _solve(curvature, damping, gradient, root, step):
            damping = max(3 * damping, _DROP / 100)
            if damping > 1:
                return loglik, steps, False
        for i in range(k):
            promised, step[i] = promised + gradient[i] * step[i] / 2, step[i] * h[i]
        before, converged = loglik, promised < tol and not damping
        if promised > _ROUNDING * abs(loglik) or damping:
            loglik = _line_search(x, loglik, step, promised > 0.1 or damping > 0, trial, form)
        if not (converged or loglik > before):
            return loglik, steps, False
        steps += loglik > before
    for i in range(k):  # an estimate that has all but reached a limit is put on it
        limit = 0.0 if is_variances else math.pi * (math.floor(x[i] / math.pi) + 0.5)
        there = _moved(x, i, limit - x[i], i, 0.0, form) if abs(x[i] - limit) < 20 * h[i] else math.nan
        if there > loglik - tol / 10:
            x[i], loglik = limit, there
    return loglik, steps, converged
