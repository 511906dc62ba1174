"""NumPy's and SciPy's ufuncs, by name, in terms of the few operations that a kernel has."""

import math
from collections.abc import Callable
from functools import partial

from streamssm.models.tracing.expressions import BOOL, PRIMITIVES, Scalar, Untraceable, apply, where

exp, expm1, log, log1p, sqrt, sin, cos, arctan2, floor, maximum, minimum, copysign, gammaln, erfc = (
    partial(apply, name)
    for name in (
        *("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "arctan2", "floor", "maximum", "minimum", "copysign"),
        *("gammaln", "erfc"),
    )
)


def sign(x: Scalar) -> Scalar:
    return where(x > 0, 1.0, where(x < 0, -1.0, x * 0.5 - x * 0.5))


def _odd(function: Callable[[Scalar], Scalar]) -> Callable[[Scalar], Scalar]:
    """An odd function from its values for x >= 0, with the right derivative at 0."""
    return lambda x: where(x < 0, -1.0, 1.0) * function(where(x < 0, -x, x))


def _softplus(x: Scalar) -> Scalar:
    return where(x < 0, 0.0, x) + log1p(exp(where(x < 0, x, -x)))


def _logaddexp(a: Scalar, b: Scalar) -> Scalar:
    high, low = where(a < b, b, a), where(a < b, a, b)
    return high + where(abs(high) == math.inf, 0.0, log1p(exp(low - high)))


def _expit(x: Scalar) -> Scalar:
    small = exp(where(x < 0, x, -x))
    return where(x < 0, small, 1.0) / (1 + small)


def _gamma(x: Scalar) -> Scalar:
    return exp(gammaln(x)) * where(x > 0, 1.0, sign(sin(math.pi * x)))


def _log_ndtr(x: Scalar) -> Scalar:
    r = 1 / (x * x)
    tail = -0.5 * x * x - log(-x * math.sqrt(2 * math.pi)) + log1p(r * (-1 + r * (3 + r * (-15 + r * (105 - 945 * r)))))
    smaller = 0.5 * erfc(where(x < 0, -x, x) / math.sqrt(2))
    return where(x < -35, tail, where(x < 0, log(smaller), log1p(-smaller)))


def _bitwise(logical: str) -> Callable[..., Scalar]:
    def rule(*args: Scalar) -> Scalar:
        if any(arg.kind != BOOL for arg in args):
            raise Untraceable("it uses &, |, ^ or ~ on integers, and these can be traced only on booleans")
        return RULES[logical](*args)

    return rule


RULES: dict[str, Callable[..., Scalar]] = {name: partial(apply, name) for name in (*PRIMITIVES, "erf", "erfc")} | {
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "fabs": abs,
    "sign": sign,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "float_power": lambda a, b: a**b,
    "cbrt": _odd(lambda x: x ** (1 / 3)),
    "floor_divide": lambda a, b: apply("rint", (a - a % b) / b),
    "fmod": lambda a, b: where(a < 0, -(-a % abs(b)), a % abs(b)),
    "hypot": lambda a, b: sqrt(a * a + b * b),
    "exp2": lambda x: exp(x * math.log(2)),
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "logaddexp": _logaddexp,
    "tan": lambda x: sin(x) / cos(x),
    "arctan": lambda x: arctan2(x, 1.0),
    "arcsin": lambda x: arctan2(x, sqrt((1 - x) * (1 + x))),
    "arccos": lambda x: arctan2(sqrt((1 - x) * (1 + x)), x),
    "sinh": lambda x: 0.5 * (expm1(x) - expm1(-x)),
    "cosh": lambda x: 0.5 * (exp(x) + exp(-x)),
    "tanh": _odd(lambda x: -expm1(-2 * x) / (2 + expm1(-2 * x))),
    "arcsinh": _odd(lambda x: where(x > 1e9, log(x) + math.log(2), log1p(x + x * x / (1 + sqrt(1 + x * x))))),
    "arccosh": lambda x: log1p(x - 1 + sqrt(x - 1) * sqrt(x + 1)),
    "arctanh": lambda x: 0.5 * (log1p(x) - log1p(-x)),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    "fmax": lambda a, b: where(a != a, b, where(b != b, a, maximum(a, b))),
    "fmin": lambda a, b: where(a != a, b, where(b != b, a, minimum(a, b))),
    "clip": lambda x, low, high: minimum(maximum(x, low), high),
    "heaviside": lambda x, at_zero: where(x == 0, at_zero, 0.5 + 0.5 * sign(x)),
    "greater": lambda a, b: a > b,
    "greater_equal": lambda a, b: a >= b,
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": lambda x: abs(x) < math.inf,
    "signbit": lambda x: copysign(1.0, x) < 0,
    "logical_not": lambda x: x == 0,
    "logical_and": lambda a, b: where(a, b != 0, False),
    "logical_or": lambda a, b: where(a, True, b != 0),
    "logical_xor": lambda a, b: (a != 0) != (b != 0),
    "invert": _bitwise("logical_not"),
    **{f"bitwise_{name}": _bitwise(f"logical_{name}") for name in ("and", "or", "xor")},
    # scipy.special
    "gammaln": gammaln,
    "loggamma": lambda x: where(x < 0, math.nan, gammaln(x)),
    "gamma": _gamma,
    "betaln": lambda a, b: gammaln(a) + gammaln(b) - gammaln(a + b),
    "expit": _expit,
    "log_expit": lambda x: -_softplus(-x),
    "logit": lambda x: log(x / (1 - x)),
    "xlogy": lambda a, b: a * where(a == 0, where(b != b, b, 0.0), log(b)),
    "xlog1py": lambda a, b: a * where(a == 0, where(b != b, b, 0.0), log1p(b)),
    "ndtr": lambda x: 0.5 * erfc(-x / math.sqrt(2)),
    "log_ndtr": _log_ndtr,
}


def _method(name: str) -> Callable[..., Scalar]:
    return lambda *args: RULES[name](*args)


# On an array of objects, which np.array makes of traced rows where it is not replaced, a ufunc calls such a method.
for _name in RULES.keys() - {"conjugate"}:
    setattr(Scalar, _name, _method(_name))
