"""Counts."""

from typing import Any

import numpy as np

from streamssm._jit.decorators import inline, long_kernel
from streamssm.core.types import Array, Batch
from streamssm.models.constraints import Constraint
from streamssm.models.families.scalar import POISSON, ScalarFamily, not_counts
from streamssm.models.families.shapes import Curve, factorial_excess, rising
from streamssm.particles import exp
from streamssm.particles._maths import at, log

COUNT = "a whole number of at least 0"
# NumPy refuses rates near 2 ** 63; long before that a count is Gaussian to every digit.
_LARGEST_RATE = 1e18


def poisson_draws(rate: Array, rng: np.random.Generator) -> Array:
    counts, huge = rng.poisson(np.minimum(rate, _LARGEST_RATE)).astype(np.float64), rate > _LARGEST_RATE
    if huge.any():
        counts[huge] = rate[huge] * rng.normal(1.0, rate[huge] ** -0.5)
    return counts


@inline
def poisson_curve(y: float, exposure: float) -> Curve:
    anchor = y if y > 0.0 else 1.0
    constant, centre = -factorial_excess(y) - (anchor - y), log(anchor / exposure)
    if exposure > 0.0:
        return constant, centre, y, anchor
    return (-np.inf if y > 0.0 else 0.0), 0.0, 0.0, 0.0


@long_kernel
def _fill(out: Array, signal: Array, y: Any, exposure: Any) -> None:
    for i in range(out.size):
        out[i] = rising(poisson_curve(at(y, i), at(exposure, i)), signal[i])[0]


class Poisson(ScalarFamily):
    """Counts with mean `exposure * exp(signal)`.

    >>> from streamssm.models.values import Input
    >>> Poisson(exposure=Input("population"))
    Poisson(exposure=Input('population'))
    """

    discrete = True
    _code = POISSON
    _fill = staticmethod(_fill)

    def __init__(self, exposure: Any = 1.0, *, name: str = "obs") -> None:
        super().__init__(name)
        self.declare("exposure", exposure, Constraint(low=0))

    def invalid(self, y: Array, p: Batch) -> tuple[Array, str] | None:
        unexposed = ((y > 0) & (p["exposure"] == 0)).any(axis=0)
        return not_counts(y) | unexposed, COUNT + (", and 0 where the exposure is" if unexposed.any() else "")

    def admits(self, y: float, p: Batch) -> bool:
        return y >= 0 and y % 1 == 0 and p["exposure"].item(0) > 0

    def sample(self, signal: Array, p: Batch, rng: np.random.Generator) -> Array:
        return poisson_draws(p["exposure"] * exp(signal), rng)

    def moments(self, signal: Array, p: Batch) -> tuple[Array, Array]:
        mean = p["exposure"] * exp(signal)
        return mean, mean.copy()

    def cdf(self, y: Array, signal: Array, p: Batch) -> Array:
        from scipy.special import gammaincc

        return np.where(y < 0, 0, gammaincc(np.floor(np.maximum(y, 0)) + 1, p["exposure"] * exp(signal)))
