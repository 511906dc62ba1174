"""Jacobians from a trace, by the chain rule. At a kink the slope is the mean of the two sides, as differences give."""

import math
from collections.abc import Callable

import numpy as np

from streamssm.models.tracing.arrays import Traced
from streamssm.models.tracing.expressions import Node, Operand, Scalar, apply, in_order, scalar, where
from streamssm.models.tracing.ufuncs import cos, exp, floor, log, sign, sin


def _ratio(top: Operand, bottom: Scalar) -> Scalar:
    """0 where the bottom is 0, so that a speed times a velocity has a slope at rest."""
    return where(bottom == 0, 0.0, top / bottom)


def _shares(first: Scalar, second: Scalar) -> tuple[Scalar, Scalar]:
    share = where(first > second, 1.0, where(first == second, 0.5, 0.0))
    return share, 1 - share


# From the result and the arguments, the derivative with respect to each argument. Other operations are flat.
_PARTIALS: dict[str, Callable[..., tuple[Operand, ...]]] = {
    "add": lambda f, a, b: (1.0, 1.0),
    "subtract": lambda f, a, b: (1.0, -1.0),
    "multiply": lambda f, a, b: (b, a),
    "divide": lambda f, a, b: (1 / b, -f / b),
    "negative": lambda f, a: (-1.0,),
    "absolute": lambda f, a: (sign(a),),
    "copysign": lambda f, a, b: (sign(a) * sign(f), 0.0),
    "remainder": lambda f, a, b: (1.0, -floor(a / b)),
    "power": lambda f, a, b: (where(a == 0, b == 1, b * f / a), where(a == 0, 0.0, f * log(a))),
    "sqrt": lambda f, a: (_ratio(0.5, f),),
    "exp": lambda f, a: (f,),
    "expm1": lambda f, a: (exp(a),),
    "log": lambda f, a: (1 / a,),
    "log1p": lambda f, a: (1 / (1 + a),),
    "sin": lambda f, a: (cos(a),),
    "cos": lambda f, a: (-sin(a),),
    "arctan2": lambda f, y, x: (_ratio(x, x * x + y * y), _ratio(-y, x * x + y * y)),
    "maximum": lambda f, a, b: _shares(a, b),
    "minimum": lambda f, a, b: _shares(b, a),
    "gammaln": lambda f, a: (apply("digamma", a),),
    "erf": lambda f, a: (2 / math.sqrt(math.pi) * exp(-a * a),),
    "erfc": lambda f, a: (-2 / math.sqrt(math.pi) * exp(-a * a),),
}


def slopes_of(values: Traced, dim: int) -> Traced:
    """For traced rows (size, n), the entries of each particle's Jacobian, (size * dim, n)."""
    slopes = _jacobian([entry.node for entry in values.entries[:, 0]], dim)
    return Traced(np.array([[Scalar(slope, j) for j in range(values.shape[1])] for slope in slopes], object))


def _jacobian(outputs: list[Node], dim: int) -> list[Node]:
    """The derivative of each output with respect to each of `dim` states, row by row."""
    slopes: dict[Node, dict[object, Scalar]] = {}
    zero = scalar(0.0)
    for node in in_order(outputs):
        found = slopes[node] = {node.detail: scalar(1.0)} if node.op == "state" else {}
        inner, args = [slopes[arg] for arg in node.args], [Scalar(arg) for arg in node.args]
        if node.op == "select":  # not a sum of products, since the side that is not taken may be NaN
            found |= {k: where(args[0], inner[1].get(k, zero), inner[2].get(k, zero)) for k in inner[1] | inner[2]}
        elif node.op in _PARTIALS and any(inner):
            for partial, of_argument in zip(_PARTIALS[node.op](Scalar(node), *args), inner, strict=True):
                for k, slope in of_argument.items():
                    term = partial * slope
                    if node.op in ("maximum", "minimum"):  # likewise
                        term = where(partial, term, 0.0)
                    found[k] = found.get(k, zero) + term
    return [slopes[output].get(k, zero).node for output in outputs for k in range(dim)]
