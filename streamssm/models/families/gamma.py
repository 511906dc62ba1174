"""Positive amounts, such as durations."""

import numpy as np

from streamssm._jit.decorators import pointwise
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value
from streamssm.models.constraints import POSITIVE
from streamssm.models.families.compiled import LogDensity
from streamssm.models.families.scalar import ScalarFamily, broadcast_copies
from streamssm.models.families.shapes import Curve, factorial_excess, falling
from streamssm.particles import exp
from streamssm.particles._maths import log


class GammaDensity(LogDensity):
    """k log(k y / m) - k y / m - log(y) - log Γ(k), where m = exp(signal) and k is the family's shape."""

    names = ("shape",)
    shape = staticmethod(falling)

    @staticmethod
    @pointwise
    def prepare(y: float, arguments: Array) -> Curve:
        k = arguments[0]
        return log(k) - log(y) - factorial_excess(k), log(y), k, k

    @staticmethod
    @pointwise
    def rough(y: float, arguments: Array) -> float:
        return np.log(y)


GAMMA = GammaDensity()


class Gamma(ScalarFamily):
    """Positive amounts with mean m = exp(signal) and variance m² / shape. A shape of 1 is the exponential.

    Parameters
    ----------
    shape : float, prior, Free or Input, optional
        Above 0. By default it is unknown.
    name : str, default "obs"
        The prefix of its parameters' names.

    Examples
    --------
    >>> Gamma(shape=2.0)
    Gamma(shape=2.0)
    """

    _density: LogDensity = GAMMA

    def __init__(self, shape: Value = None, *, name: str = "obs") -> None:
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
        mean, var = broadcast_copies(signal, exp(signal), exp(2 * signal) / p["shape"])
        return mean, var

    def cdf(self, y: Array, signal: Array, p: Batch) -> Array:
        from scipy.special import gammainc

        return gammainc(p["shape"], p["shape"] * exp(np.log(np.where(y > 0, y, 1)) - signal)) * (y > 0)
