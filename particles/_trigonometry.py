"""Sine, cosine and arctangent for use inside kernels. Like `_maths`, they have no branch, table or library call."""

import math

import numpy as np

from streamssm._jit.decorators import inline, long_kernel

from ._maths import from_bits, polynomial, to_bits
from ._types import Floats

# pi / 2 in four parts. The first three have 22 bits, so their products with a whole number below 2 ** 31 are exact.
_HALF_PI = 1.570796012878418, 3.139164164167596e-07, 6.223371969669989e-14, 2.0222662487959506e-21
# Adding this to a whole number leaves it in the low bits.
_ROUNDER = 1.5 * 2.0**52
_SINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(17, 2, -2))
_COSINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(16, 1, -2))
_ARCTAN = tuple((-1) ** (k // 2) / k for k in range(21, 2, -2))
_TAN_PI_16, _TAN_PI_8, _TAN_3_PI_16 = (math.tan(k * math.pi / 16) for k in (1, 2, 3))


@inline
def _turned_sine(x: float, quarters: int) -> float:
    """sin(x + quarters pi / 2). Beyond |x| = 3e9 the error grows to that of rounding x itself."""
    k = np.rint(x * (2 / math.pi))
    r = x - k * _HALF_PI[0] - k * _HALF_PI[1] - k * _HALF_PI[2] - k * _HALF_PI[3]
    r = 1.0 if abs(r) > 1.0 else r
    square, quadrant = r * r, to_bits(k + _ROUNDER) + quarters
    sine, cosine = r + r * square * polynomial(_SINE, square), 1.0 + square * polynomial(_COSINE, square)
    return from_bits(to_bits(cosine if quadrant & 1 else sine) ^ (quadrant >> 1 << 63))


@inline
def sin(x: float) -> float:
    return _turned_sine(x, np.int64(0))


@inline
def cos(x: float) -> float:
    return _turned_sine(x, np.int64(1))


@inline
def arctan2(y: float, x: float) -> float:
    """The angle is folded into an octant, and turned back by 0, pi / 8 or pi / 4, which leaves a short series."""
    steep = abs(y) > abs(x)
    low, high = (abs(x) if steep else abs(y)), (abs(y) if steep else abs(x))
    scale = 0.25 if high > 1e300 else 1e100 if high < 1e-200 else 1.0
    low = (1.0 if low == np.inf else 0.0 * low) if high == np.inf else low * scale
    high = 1.0 if (high == np.inf) | (high == 0.0) else high * scale
    near, far = low <= _TAN_PI_16 * high, low > _TAN_3_PI_16 * high
    tangent, turn = (0.0 if near else 1.0 if far else _TAN_PI_8), (0.0 if near else 2.0 if far else 1.0)
    t = (low - tangent * high) / (high + tangent * low)
    angle = turn * (math.pi / 8) + (t + t * (t * t) * polynomial(_ARCTAN, t * t))
    angle = math.pi / 2 - angle if steep else angle
    return math.copysign(math.pi - angle if to_bits(x) < 0 else angle, y)


@long_kernel
def fill_sin(x: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = sin(x[i])


@long_kernel
def fill_cos(x: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = cos(x[i])


@long_kernel
def fill_arctan(x: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = arctan2(x[i], 1.0)
