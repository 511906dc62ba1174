"""Counts."""

import numpy as np

from streamssm._jit.decorators import pointwise
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value
from streamssm.models.constraints import Constraint
from streamssm.models.families.compiled import LogDensity
from streamssm.models.families.scalar import ScalarFamily, not_counts
from streamssm.models.families.shapes import Curve, factorial_excess, rising
from streamssm.particles import exp
from streamssm.particles._maths import log

COUNT = "a whole number of at least 0"
# NumPy refuses rates near 2 ** 63; long before that a count is Gaussian to every digit.
_LARGEST_RATE = 1e18


def poisson_draws(rate: Array, rng: np.random.Generator) -> Array:
    counts, huge = rng.poisson(np.minimum(rate, _LARGEST_RATE)).astype(np.float64), rate > _LARGEST_RATE
    if huge.any():
        counts[huge] = rate[huge] * rng.normal(1.0, rate[huge] ** -0.5)
    return counts


class PoissonDensity(LogDensity):
    """y log(m) - m - log(y!), where m = exposure exp(signal)."""

    names = ("exposure",)
    discrete = True
    shape = staticmethod(rising)

    @staticmethod
    @pointwise
    def prepare(y: float, arguments: Array) -> Curve:
        exposure, anchor = arguments[0], y if y > 0.0 else 1.0
        constant, centre = -factorial_excess(y) - (anchor - y), log(anchor / exposure)
        if exposure > 0.0:
            return constant, centre, y, anchor
        return (-np.inf if y > 0.0 else 0.0), 0.0, 0.0, 0.0

    @staticmethod
    @pointwise
    def rough(y: float, arguments: Array) -> float:
        return np.log((y + 0.5) / arguments[0]) if arguments[0] > 0.0 else np.nan


POISSON = PoissonDensity()


class Poisson(ScalarFamily):
    """Counts with mean `exposure * exp(signal)`.

    Parameters
    ----------
    exposure : float, prior, Free or Input, default 1
        The size of what is observed, such as a population or a length of time.
    name : str, default "obs"
        The prefix of its parameters' names.

    Examples
    --------
    >>> from streamssm import Input
    >>> Poisson(exposure=Input("population"))
    Poisson(exposure=Input('population'))
    """

    discrete = True
    _density: LogDensity = POISSON

    def __init__(self, exposure: Value = 1.0, *, name: str = "obs") -> None:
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
