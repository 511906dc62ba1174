"""Elementary functions for use inside kernels.

They have no branch, table or library call, so that a loop over them compiles to vector instructions.
"""

import math

import numpy as np

from streamssm._jit.decorators import inline, long_kernel

from ._types import Floats

LOG_2PI = math.log(2 * math.pi)
_LOG2_E = 1 / math.log(2)
# log 2 in two parts; the first has trailing zeros, so that its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
# Adding this to a small float rounds it, and leaves it plus the exponent bias in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_SMALLEST_NORMAL = 2.0**-1022
_ROOT_HALF_BITS, _ONE_BITS, _WHOLE_BITS = np.array([math.sqrt(0.5), 1.0, 2.0**52]).view(np.int64).tolist()
_FRACTION = 2**52 - 1

# The Taylor series of (exp(r) - 1 - r) / r² for |r| <= 0.3466, and of 2 (atanh(s) / s - 1) / s² in s² <= 0.02944. Each
# is cut to the fewest terms that keep all digits, by Chebyshev economisation.
_EXP_EVEN = (2.76200864914645e-07, 2.480152129975e-05, 0.001388888891721154, 0.04166666666662413, 0.5000000000000001)
_EXP_ODD = (2.51052151656494e-08, 2.75572554044176e-06, 0.000198412698748175, 0.008333333333326136, 0.1666666666666667)
_ATANH_EVEN = (0.1461722010170369, 0.18182891314269, 0.28571428626199113, 0.666666666666667)
_ATANH_ODD = (0.15331654528864483, 0.22222211101879027, 0.3999999999989895)
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


@inline
def to_bits(x: float) -> np.int64:
    return np.float64(x).view(np.int64)


@inline
def from_bits(bits: np.int64) -> float:
    return np.int64(bits).view(np.float64)


@inline
def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Horner's rule, from the highest power down."""
    value = coefficients[0]
    for k in range(1, len(coefficients)):
        value = value * x + coefficients[k]
    return value


@inline
def _small_expm1(r: float) -> float:
    """exp(r) - 1 for |r| <= log(2) / 2. Even and odd powers are summed apart, which halves the chain of latencies."""
    square = r * r
    return r + square * (polynomial(_EXP_EVEN, square) + r * polynomial(_EXP_ODD, square))


@inline
def _power_of_two(rounded: float) -> float:
    """2 ** k from k + `_ROUNDER`, for a whole k from -1022 to 1023."""
    return from_bits(to_bits(rounded) << 52)


@inline
def _split_exp(x: float) -> tuple[float, float]:
    """k + `_ROUNDER` and exp(r) - 1, where x = k log(2) + r for the nearest whole k."""
    rounded = x * _LOG2_E + _ROUNDER
    k = rounded - _ROUNDER
    return rounded, _small_expm1(x - k * _LN2_HIGH - k * _LN2_LOW)


@inline
def exp_in_range(x: float) -> float:
    """exp(x) for |x| < 708, or NaN."""
    rounded, small = _split_exp(x)
    scale = _power_of_two(rounded)
    return scale + scale * small


@inline
def exp(x: float) -> float:
    rounded, small = _split_exp(min(max(x, -746.0), 710.0))  # in this order, they keep a NaN
    # Scaling in two steps overflows, and underflows gradually, just where the true value does.
    half = 0.5 * (rounded - _ROUNDER) + _ROUNDER
    scale = _power_of_two(half)
    return (scale + scale * small) * _power_of_two(rounded - half + _ROUNDER)


@inline
def expm1(x: float) -> float:
    small, large = _small_expm1(x), exp(x) - 1.0
    return small if abs(x) < 0.34 else large


@inline
def exp_and_expm1(x: float) -> tuple[float, float]:
    """Both for the price of one, with x held within ±708, so that they stay finite."""
    rounded, small = _split_exp(min(max(x, -708.0), 708.0))
    scale = _power_of_two(rounded)
    return scale + scale * small, (scale - 1.0) + scale * small


@inline
def _scaled_log(x: float, exponent: float) -> float:
    """log(x * 2 ** exponent) for a positive normal x, by log(1 + f) = 2 atanh(f / (2 + f))."""
    bits = to_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)
    f = from_bits((bits & _FRACTION) + _ROOT_HALF_BITS) - 1.0
    # The exponent becomes the fraction of 2 ** 52: AVX2 can neither shift nor convert a signed 64-bit integer.
    exponent += from_bits(np.int64(np.uint64(bits) >> np.uint64(52)) | _WHOLE_BITS) - (2.0**52 + 1023)
    s = f / (2.0 + f)
    z = s * s
    tail = z * (polynomial(_ATANH_EVEN, z * z) + z * polynomial(_ATANH_ODD, z * z))
    return exponent * _LN2_HIGH + (f - (s * (f - tail) - exponent * _LN2_LOW))


@inline
def log_in_range(x: float) -> float:
    """log(x) for a positive, finite x that is not subnormal."""
    return _scaled_log(x, -0.0)


@inline
def log(x: float) -> float:
    subnormal = x < _SMALLEST_NORMAL
    value = _scaled_log(x * (2.0**54 if subnormal else 1.0), -54.0 if subnormal else 0.0)
    value = value if x < np.inf else x
    value = -np.inf if x == 0.0 else value
    return np.nan if x < 0.0 else value


@inline
def log1p(x: float) -> float:
    rounded = 1.0 + x
    lost = (x - (rounded - 1.0)) / rounded
    value = log(rounded) + (lost if abs(lost) < 1.0 else 0.0)
    return x if rounded == 1.0 else value


@inline
def softplus(x: float) -> tuple[float, float, float]:
    """log(1 + exp(x)), then its derivative p = 1 / (1 + exp(-x)), and 1 - p."""
    small = exp(-abs(x))
    rounded = 1.0 + small
    larger = 1.0 / rounded
    smaller = small * larger
    lost = (small - (rounded - 1.0)) * (1.0 - 0.5 * small)  # near enough to `larger`, whose division few callers need
    value = (0.0 if x < 0.0 else x) + (log_in_range(rounded) + lost)
    return value, (smaller if x < 0.0 else larger), (larger if x < 0.0 else smaller)


@inline
def stirling_error(x: float) -> float:
    """log Gamma(x) - ((x - 1/2) log x - x + log(2 pi) / 2), for x > 0.

    Densities written with it keep their digits at counts and shapes where differences of log Gamma lose them all.
    """
    small = x < 10.0
    z = x + 10.0 if small else x
    inverse = 1.0 / z
    series = inverse * polynomial(_STIRLING, inverse * inverse)
    u = x * (x + 9.0)  # x (x + 1) ... (x + 9), with its factors paired from both ends
    rising = u * (u + 8.0) * (u + 14.0) * (u + 18.0) * (u + 20.0)
    shift = (z - 0.5) * log_in_range(z) - (x - 0.5) * log(x) - 10.0 - log(rising)
    return series + (shift if small else 0.0)


@inline
def log_rising(a: float, k: float) -> float:
    """log(Gamma(a + k) / (Gamma(a) a ** k)), which tends to 0 as a grows."""
    return (a + k - 0.5) * log1p(k / a) - k + stirling_error(a + k) - stirling_error(a)


@inline
def log_gamma(x: float) -> float:
    return (x - 0.5) * log(x) - x + 0.5 * LOG_2PI + stirling_error(x)


@long_kernel
def fill_exp(x: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = exp(x[i])


@long_kernel
def fill_log(x: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = log(x[i])


@long_kernel
def fill_log1p(x: Floats, out: Floats) -> None:
    for i in range(out.size):
        out[i] = log1p(x[i])
