"""Positive amounts, such as durations."""

from typing import Any

import numpy as np

from streamssm._jit.decorators import inline, long_kernel
from streamssm.core.types import Array, Batch
from streamssm.models.constraints import POSITIVE
from streamssm.models.families.scalar import GAMMA, ScalarFamily, spread
from streamssm.models.families.shapes import Curve, factorial_excess, falling
from streamssm.particles import exp
from streamssm.particles._maths import at, log


@inline
def gamma_curve(y: float, shape: float) -> Curve:
    return log(shape) - log(y) - factorial_excess(shape), log(y), shape, shape


@long_kernel
def _fill(out: Array, signal: Array, y: Any, shape: Any) -> None:
    for i in range(out.size):
        out[i] = falling(gamma_curve(at(y, i), at(shape, i)), signal[i])[0]


class Gamma(ScalarFamily):
    """Positive amounts with mean m = exp(signal) and variance m² / shape. A shape of 1 is the exponential.

    >>> Gamma(shape=2.0)
    Gamma(shape=2.0)
    """

    _code = GAMMA
    _fill = staticmethod(_fill)

    def __init__(self, shape: Any = None, *, name: str = "obs") -> None:
        super().__init__(name)
        self.declare("shape", shape, POSITIVE)

    def invalid(self, y: Array, p: Batch) -> tuple[Array, str] | None:
        return np.asarray((y <= 0).any(axis=0)), "above 0"

    def admits(self, y: float, p: Batch) -> bool:
        return y > 0

    def sample(self, signal: Array, p: Batch, rng: np.random.Generator) -> Array:
        # A draw with a small shape can underflow to 0, which is outside the support.
        return np.maximum(rng.gamma(p["shape"], exp(signal) / p["shape"]), np.finfo(np.float64).smallest_subnormal)

    def moments(self, signal: Array, p: Batch) -> tuple[Array, Array]:
        mean, var = spread(signal, exp(signal), exp(2 * signal) / p["shape"])
        return mean, var

    def cdf(self, y: Array, signal: Array, p: Batch) -> Array:
        from scipy.special import gammainc

        return gammainc(p["shape"], p["shape"] * exp(np.log(np.where(y > 0, y, 1)) - signal)) * (y > 0)
