"""The built-in families of a scalar signal as one switch, for kernels that serve them all.

In Python, `code_of(family)` and `pack(family, p)` describe a family. In a kernel, with `arguments` one packed row:

    log_density, slope, second, curvature = terms(code, y, signal, arguments)

To try many signals against one y, `prepare` it once, then call `expand` or `fill_log_density`. y must not be NaN.
"""

import numpy as np

from streamssm._jit.decorators import borrowing, kernel, long_kernel
from streamssm.core.types import Array, Batch
from streamssm.models.families import scalar
from streamssm.models.families.base import Family
from streamssm.models.families.binomial import binomial_curve
from streamssm.models.families.gamma import gamma_curve
from streamssm.models.families.gaussian import gaussian_curve
from streamssm.models.families.gaussian_mixture import mix_in, mixture_terms
from streamssm.models.families.negative_binomial import negative_binomial_curve
from streamssm.models.families.poisson import poisson_curve
from streamssm.models.families.shapes import Curve, Terms, falling, heavy, logistic, quadratic, rising
from streamssm.models.families.student_t import student_t_curve
from streamssm.models.families.volatility import t_volatility_curve, volatility_curve
from streamssm.particles._weights import LOWEST_RANK, of_rank, rank


def code_of(family: Family) -> int | None:
    """None for a family that has only Python methods. The code holds for a scalar signal."""
    return family._code if isinstance(family, scalar.ScalarFamily) else None


def pack(family: Family, p: Batch) -> Array:
    """The values of a family that has a code, as contiguous rows: (1, k), or (n, k) where they differ."""
    assert isinstance(family, scalar.ScalarFamily)
    return family._packed(p)


@kernel
def prepare(code: int, y: float, arguments: Array) -> Curve:
    """The part of the work that does not depend on the signal."""
    first = arguments[0]
    if code == scalar.GAUSSIAN:
        return gaussian_curve(y, first)
    if code == scalar.STUDENT_T:
        return student_t_curve(y, first, arguments[1])
    if code == scalar.POISSON:
        return poisson_curve(y, first)
    if code == scalar.NEGATIVE_BINOMIAL:
        return negative_binomial_curve(y, first)
    if code == scalar.BINOMIAL:
        return binomial_curve(y, first)
    if code == scalar.GAMMA:
        return gamma_curve(y, first)
    if code == scalar.VOLATILITY:
        return volatility_curve(y, first)
    if code == scalar.T_VOLATILITY:
        return t_volatility_curve(y, first, arguments[1])
    return 0.0, y, 0.0, 0.0


@kernel
def expand(code: int, curve: Curve, signal: float, arguments: Array) -> Terms:
    """The log density with every constant, its slope, its second derivative and a curvature, as in `Derivatives`."""
    if code == scalar.POISSON:
        return rising(curve, signal)
    if code in (scalar.GAMMA, scalar.VOLATILITY):
        return falling(curve, signal)
    if code == scalar.GAUSSIAN:
        return quadratic(curve, signal)
    if code == scalar.STUDENT_T:
        return heavy(curve, signal)
    if code == scalar.MIXTURE:
        return mixture_terms(curve[1], signal, arguments)
    return logistic(curve, signal)


@kernel
def terms(code: int, y: float, signal: float, arguments: Array) -> Terms:
    return expand(code, prepare(code, y, arguments), signal, arguments)


@borrowing
def _fill_mixture(curve: Curve, signal: Array, arguments: Array, out: Array) -> None:
    for j in range(0, arguments.size, 3):
        mix_in(out, signal, curve[1], arguments[j], arguments[j + 1], arguments[j + 2], j == 0)


@borrowing
def add_log_density(code: int, curve: Curve, signal: Array, arguments: Array, out: Array, scratch: Array) -> float:
    """Adds a prepared observation's log density at each signal to `out`, and returns the largest sum.

    Only a mixture uses `scratch`, which is at least as long as `out`.
    """
    best = LOWEST_RANK
    if code == scalar.POISSON:
        for i in range(out.size):
            out[i] += rising(curve, signal[i])[0]
            best = max(best, rank(out[i]))
    elif code in (scalar.GAMMA, scalar.VOLATILITY):
        for i in range(out.size):
            out[i] += falling(curve, signal[i])[0]
            best = max(best, rank(out[i]))
    elif code == scalar.GAUSSIAN:
        for i in range(out.size):
            out[i] += quadratic(curve, signal[i])[0]
            best = max(best, rank(out[i]))
    elif code == scalar.STUDENT_T:
        for i in range(out.size):
            out[i] += heavy(curve, signal[i])[0]
            best = max(best, rank(out[i]))
    elif code == scalar.MIXTURE:
        _fill_mixture(curve, signal, arguments, scratch[: out.size])
        for i in range(out.size):
            out[i] += scratch[i]
            best = max(best, rank(out[i]))
    else:
        for i in range(out.size):
            out[i] += logistic(curve, signal[i])[0]
            best = max(best, rank(out[i]))
    return of_rank(best)


@long_kernel
def fill_log_density(code: int, curve: Curve, signal: Array, arguments: Array, out: Array) -> None:
    """As `add_log_density`, from 0."""
    if code == scalar.MIXTURE:
        _fill_mixture(curve, signal, arguments, out)
        return
    for i in range(out.size):
        out[i] = 0.0
    add_log_density(code, curve, signal, arguments, out, out[:0])


@long_kernel
def fill_cloud_derivatives(
    code: int, curve: Curve, signal: Array, arguments: Array, slope: Array, second: Array, curvature: Array
) -> None:
    """The derivatives for one prepared observation at each signal, in vector instructions but for a mixture."""
    if code == scalar.POISSON:
        for i in range(signal.size):
            _, slope[i], second[i], curvature[i] = rising(curve, signal[i])
    elif code in (scalar.GAMMA, scalar.VOLATILITY):
        for i in range(signal.size):
            _, slope[i], second[i], curvature[i] = falling(curve, signal[i])
    elif code == scalar.STUDENT_T:
        for i in range(signal.size):
            _, slope[i], second[i], curvature[i] = heavy(curve, signal[i])
    elif code in (scalar.GAUSSIAN, scalar.MIXTURE):
        for i in range(signal.size):
            _, slope[i], second[i], curvature[i] = expand(code, curve, signal[i], arguments)
    else:
        for i in range(signal.size):
            _, slope[i], second[i], curvature[i] = logistic(curve, signal[i])


@kernel
def rough(code: int, y: float, arguments: Array) -> float:
    """As `Family.rough_signal`: the likeliest signal, with half a count added to counts."""
    first = arguments[0]
    if code == scalar.POISSON:
        return np.log((y + 0.5) / first) if first > 0.0 else np.nan
    if code == scalar.NEGATIVE_BINOMIAL:
        return np.log(y + 0.5)
    if code == scalar.BINOMIAL:
        return np.log((y + 0.5) / (first - y + 0.5)) if first > 0.0 else np.nan
    if code == scalar.GAMMA:
        return np.log(y)
    if code in (scalar.VOLATILITY, scalar.T_VOLATILITY):
        return 2.0 * np.log(abs(y - first)) if y != first else np.nan
    if code == scalar.MIXTURE:
        for j in range(0, arguments.size, 3):
            y -= arguments[j] * arguments[j + 1]
    return y


@kernel
def fill_rough(code: int, values: Array, arguments: Array) -> None:
    for i in range(values.size):
        values[i] = rough(code, values[i], arguments[min(i, len(arguments) - 1)])


@long_kernel
def fill_derivatives(
    code: int, y: Array, signal: Array, arguments: Array, slope: Array, second: Array, curvature: Array
) -> None:
    for i in range(y.size):
        if np.isnan(y[i]):
            slope[i] = second[i] = curvature[i] = 0.0
        else:
            _, slope[i], second[i], curvature[i] = terms(code, y[i], signal[i], arguments[min(i, len(arguments) - 1)])
