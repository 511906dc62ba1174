"""The four curves that the scalar families' log densities follow as functions of the signal.

A family prepares an observation as a `Curve`: (constant, centre, a, b). A shape then gives, at the distance d of the
signal from the centre, the log density, its slope, its second derivative, and a curvature that is never negative.
The compiler drops whichever of these a caller does not use, and lifts the preparation out of a loop over signals.
"""

from streamssm._jit.decorators import inline
from streamssm.particles._maths import LOG_2PI, exp_and_expm1, log, log1p, softplus, stirling_error

Curve = tuple[float, float, float, float]
Terms = tuple[float, float, float, float]


@inline
def quadratic(curve: Curve, signal: float) -> Terms:
    """constant - a d² / 2"""
    constant, centre, a, _ = curve
    d = signal - centre
    return constant - 0.5 * a * d * d, -a * d, -a, a


@inline
def heavy(curve: Curve, signal: float) -> Terms:
    """constant - a log(1 + b d²). The curvature is that of the Gaussian with the same centre and slope."""
    constant, centre, a, b = curve
    d = signal - centre
    shrink = 1.0 / (1.0 + b * d * d)
    curvature = 2.0 * a * b * shrink
    return constant - a * log1p(b * d * d), -curvature * d, curvature * (1.0 - 2.0 * shrink), curvature


@inline
def rising(curve: Curve, signal: float) -> Terms:
    """constant + a d - b (exp(d) - 1)"""
    constant, centre, a, b = curve
    d = signal - centre
    grown, growth = exp_and_expm1(d)
    return constant + (a * d - b * growth), (a - b) - b * growth, -b * grown, b * grown


@inline
def falling(curve: Curve, signal: float) -> Terms:
    """`rising` in -d."""
    value, slope, second, curvature = rising((curve[0], -curve[1], curve[2], curve[3]), -signal)
    return value, -slope, second, curvature


@inline
def logistic(curve: Curve, signal: float) -> Terms:
    """constant + a log(p) + b log(1 - p), where p = 1 / (1 + exp(-d))"""
    constant, centre, a, b = curve
    d = signal - centre
    tail, smaller, larger = softplus(-abs(d))
    p, q = (smaller if d < 0.0 else larger), (larger if d < 0.0 else smaller)
    curvature = (a + b) * p * q
    return constant - (a + b) * tail - (-a if d < 0.0 else b) * d, a * q - b * p, -curvature, curvature


@inline
def factorial_excess(k: float) -> float:
    """log(k!) - (k log k - k), which stays small where log(k!) would swallow a density's digits."""
    excess = 0.5 * (LOG_2PI + log(k)) + stirling_error(k)
    return excess if k > 0.0 else 0.0


@inline
def log_choose(a: float, b: float) -> float:
    """log((a + b)! / (a! b!))"""
    entropy = a * log1p(b / a) + b * log1p(a / b)
    value = entropy + factorial_excess(a + b) - factorial_excess(a) - factorial_excess(b)
    return value if a * b > 0.0 else 0.0
