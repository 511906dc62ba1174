"""Overdispersed counts."""

import numpy as np

from streamssm._jit.decorators import pointwise
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value
from streamssm.models.constraints import POSITIVE
from streamssm.models.families.compiled import LogDensity
from streamssm.models.families.poisson import COUNT, poisson_draws
from streamssm.models.families.scalar import ScalarFamily, not_counts
from streamssm.models.families.shapes import Curve, log_choose, logistic
from streamssm.particles import exp
from streamssm.particles._maths import log, log1p


class NegativeBinomialDensity(LogDensity):
    """log C(y + size - 1, y) + y log(1 - p) + size log(p), where p = size / (size + exp(signal))."""

    names = ("size",)
    discrete = True
    shape = staticmethod(logistic)

    @staticmethod
    @pointwise
    def prepare(y: float, arguments: Array) -> Curve:
        size = arguments[0]
        return log_choose(y, size) - log1p(y / size), log(size), y, size

    @staticmethod
    @pointwise
    def rough(y: float, arguments: Array) -> float:
        return np.log(y + 0.5)


NEGATIVE_BINOMIAL = NegativeBinomialDensity()


class NegativeBinomial(ScalarFamily):
    """Counts with mean m = exp(signal) and variance m + m² / size. As `size` grows they become Poisson.

    Parameters
    ----------
    size : float, prior, Free or Input, optional
        Above 0; the smaller, the more the counts vary. By default it is unknown.
    name : str, default "obs"
        The prefix of its parameters' names.

    Examples
    --------
    >>> NegativeBinomial(size=5.0)
    NegativeBinomial(size=5.0)
    """

    discrete = True
    _density: LogDensity = NEGATIVE_BINOMIAL

    def __init__(self, size: Value = None, *, name: str = "obs") -> None:
        super().__init__(name)
        self.declare("size", size, POSITIVE)

    def invalid(self, y: Array, p: Batch) -> tuple[Array, str] | None:
        return not_counts(y), COUNT

    def admits(self, y: float, p: Batch) -> bool:
        return y >= 0 and y % 1 == 0

    def sample(self, signal: Array, p: Batch, rng: np.random.Generator) -> Array:
        return poisson_draws(rng.gamma(p["size"], exp(signal) / p["size"]), rng)

    def moments(self, signal: Array, p: Batch) -> tuple[Array, Array]:
        var = exp(signal) * (1 + exp(signal) / p["size"])
        return exp(np.broadcast_to(signal, var.shape)), var

    def cdf(self, y: Array, signal: Array, p: Batch) -> Array:
        from scipy.special import betainc, betaincc, expit

        above, odds = np.floor(np.maximum(y, 0)) + 1, signal - np.log(p["size"])
        # Each form keeps its digits where the probability that it is given is the smaller one.
        cdf = np.where(odds > 0, betainc(p["size"], above, expit(-odds)), betaincc(above, p["size"], expit(odds)))
        return np.where(y < 0, 0, np.where(y == np.inf, 1, cdf))
