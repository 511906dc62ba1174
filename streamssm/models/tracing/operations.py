"""What the source of a traced kernel calls, by the names of its operations."""

import math

import numpy as np

from streamssm._jit.decorators import borrowing, inline, pointwise
from streamssm._jit.scratch import scratch
from streamssm.core.types import Array
from streamssm.particles import _maths, _rejection, _trigonometry, _weights


@inline
def select(condition: float, yes: float, no: float) -> float:
    return yes if condition != 0.0 else no


@inline
def maximum(a: float, b: float) -> float:
    return a if (a > b) | (a != a) else b


@inline
def minimum(a: float, b: float) -> float:
    return a if (a < b) | (a != a) else b


@inline
def remainder(a: float, b: float) -> float:
    """a - b floor(a / b), which has the sign of b even where the quotient is rounded up to a whole number."""
    left = a - b * np.floor(a / b)
    return left + b if left * b < 0.0 else left - b if abs(left) >= abs(b) else left


@inline
def power(a: float, b: float) -> float:
    """exp(b log |a|), with the sign that a whole b gives it. Whole powers of whole numbers stay whole."""
    size, whole = _maths.exp(b * _maths.log(abs(a))), b == np.floor(b)
    size = 1.0 if (b == 0.0) | (abs(a) == 1.0) else np.rint(size) if whole & (b > 0.0) & (a == np.floor(a)) else size
    return (np.nan if not whole else size if 0.5 * b == np.floor(0.5 * b) else -size) if a < 0.0 else size


@inline
def gammaln(x: float) -> float:
    """log |Gamma(x)|. Below 0 it is log(pi / |sin(pi x)|) - log Gamma(1 - x)."""
    value = _maths.log_gamma(1.0 - x if x <= 0.0 else x)
    mirrored = math.log(math.pi) - _maths.log(abs(_trigonometry.sin(math.pi * (x - np.rint(x))))) - value
    return x if abs(x) == np.inf else mirrored if x <= 0.0 else value


@inline
def digamma(x: float) -> float:
    """The derivative of `gammaln`, by psi(z) = psi(z + 1) - 1 / z and the series in 1 / z, with reflection below 0."""
    z, total = 1.0 - x if x <= 0.0 else x, 0.0
    for _ in range(12):
        total, z = total - 1.0 / z, z + 1.0
    series = _maths.polynomial((1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12), 1.0 / (z * z)) / (z * z)
    total += _maths.log(z) - 0.5 / z - series
    return total - math.pi * _trigonometry.cos(math.pi * x) / _trigonometry.sin(math.pi * x) if x <= 0.0 else total


@pointwise
def look_up(table: Array, position: float) -> float:
    """table[position], for a position that is within the table or NaN."""
    entry = table[np.uint32(np.int32(position if position >= 0.0 else 0.0))]
    return entry if position >= 0.0 else np.nan


@borrowing
def copy_row(row: Array, new: Array, k: int, first: int) -> None:
    for i in range(row.size):
        new[np.uint64(k), np.uint64(first + i)] = row[i]


NAMES: dict[str, object] = {
    "np": np,
    "math": math,
    "scratch": scratch,
    **{kernel.__name__: kernel for kernel in (select, maximum, minimum, remainder, power, gammaln, digamma)},
    **{kernel.__name__: kernel for kernel in (look_up, copy_row)},
    **{name: getattr(_maths, name) for name in ("exp", "expm1", "log", "log1p")},
    **{name: getattr(_trigonometry, name) for name in ("sin", "cos", "arctan2")},
    **{name: getattr(_rejection, name) for name in ("seeded_uniform", "draw_gamma", "draw_poisson", "draw_binomial")},
    **{name: getattr(_weights, name) for name in ("rank", "of_rank", "LOWEST_RANK")},
}
