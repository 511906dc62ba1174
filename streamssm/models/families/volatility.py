"""Returns whose variance moves."""

import numpy as np

from streamssm._jit.decorators import inline, pointwise
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value
from streamssm.models.families.compiled import LogDensity
from streamssm.models.families.scalar import ScalarFamily, broadcast_copies
from streamssm.models.families.shapes import Curve, falling, logistic
from streamssm.models.families.student_t import DEGREES_OF_FREEDOM, unit_t_cdf, unit_t_draws, unit_t_peak
from streamssm.particles import exp
from streamssm.particles._maths import LOG_2PI, log

# Below the log of any float's square. It cancels from the density, which is then right for a return of exactly 0 too.
_LOG_OF_ZERO = -1500.0


@inline
def _log_square(z: float) -> float:
    value = 2.0 * log(abs(z))
    return _LOG_OF_ZERO if z == 0.0 else value


class VolatilityDensity(LogDensity):
    """-(log(2π) + signal + (y - loc)² exp(-signal)) / 2."""

    names: tuple[str, ...] = ("loc",)
    shape = staticmethod(falling)

    @staticmethod
    @pointwise
    def prepare(y: float, arguments: Array) -> Curve:
        centre = _log_square(y - arguments[0])
        return -0.5 * (LOG_2PI + centre + 1.0), centre, 0.5, 0.5

    @staticmethod
    @pointwise
    def rough(y: float, arguments: Array) -> float:
        return 2.0 * np.log(abs(y - arguments[0])) if y != arguments[0] else np.nan


class TVolatilityDensity(VolatilityDensity):
    """A constant less (signal + (df + 1) log(1 + (y - loc)² exp(-signal) / (df - 2))) / 2."""

    names = ("loc", "df")
    shape = staticmethod(logistic)

    @staticmethod
    @pointwise
    def prepare(y: float, arguments: Array) -> Curve:
        df = arguments[1]
        centre = _log_square(y - arguments[0]) - log(df - 2.0)
        return unit_t_peak(df) - 0.5 * centre, centre, 0.5 * df, 0.5


class Volatility(ScalarFamily):
    """Stochastic volatility (Taylor 1982): y has mean `loc` and variance exp(signal).

    It is Gaussian, or Student's t if `df` is given; `df=Free()` leaves the degrees of freedom unknown.

    Parameters
    ----------
    loc : float, prior, Free or Input, default 0
        The mean of y.
    df : float, prior, Free or Input, optional
        The degrees of freedom, above 2.
    name : str, default "obs"
        The prefix of its parameters' names.

    Examples
    --------
    >>> Volatility(df=8)
    Volatility(df=8)
    """

    _density: LogDensity = VolatilityDensity()

    def __init__(self, loc: Value = 0.0, df: Value = None, *, name: str = "obs") -> None:
        super().__init__(name)
        self.declare("loc", loc)
        if df is not None:
            self.declare("df", df, DEGREES_OF_FREEDOM)
            self._density = TVolatilityDensity()

    def sample(self, signal: Array, p: Batch, rng: np.random.Generator) -> Array:
        if "df" in p:
            return p["loc"] + unit_t_draws(p["df"], exp(signal / 2), rng)
        return rng.normal(p["loc"], exp(signal / 2))

    def moments(self, signal: Array, p: Batch) -> tuple[Array, Array]:
        mean, var = broadcast_copies(signal, p["loc"], exp(signal))
        return mean, var

    def cdf(self, y: Array, signal: Array, p: Batch) -> Array:
        from scipy.special import ndtr

        z = (y - p["loc"]) * exp(-signal / 2)
        return unit_t_cdf(p["df"], z) if "df" in p else ndtr(z)
