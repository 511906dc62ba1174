"""Returns whose variance moves."""

from typing import Any

import numpy as np

from streamssm._jit.decorators import inline, long_kernel
from streamssm.core.types import Array, Batch
from streamssm.models.families.scalar import T_VOLATILITY, VOLATILITY, ScalarFamily, spread
from streamssm.models.families.shapes import Curve, falling, logistic
from streamssm.models.families.student_t import DEGREES_OF_FREEDOM, unit_t_cdf, unit_t_draws, unit_t_peak
from streamssm.particles import exp
from streamssm.particles._maths import LOG_2PI, at, log

# Below the log of any float's square. It cancels from the density, which is then right for a return of exactly 0 too.
_LOG_OF_ZERO = -1500.0


@inline
def _log_square(z: float) -> float:
    value = 2.0 * log(abs(z))
    return _LOG_OF_ZERO if z == 0.0 else value


@inline
def volatility_curve(y: float, loc: float) -> Curve:
    centre = _log_square(y - loc)
    return -0.5 * (LOG_2PI + centre + 1.0), centre, 0.5, 0.5


@inline
def t_volatility_curve(y: float, loc: float, df: float) -> Curve:
    centre = _log_square(y - loc) - log(df - 2.0)
    return unit_t_peak(df) - 0.5 * centre, centre, 0.5 * df, 0.5


@long_kernel
def _fill_gaussian(out: Array, signal: Array, y: Any, loc: Any) -> None:
    for i in range(out.size):
        out[i] = falling(volatility_curve(at(y, i), at(loc, i)), signal[i])[0]


@long_kernel
def _fill_t(out: Array, signal: Array, y: Any, loc: Any, df: Any) -> None:
    for i in range(out.size):
        out[i] = logistic(t_volatility_curve(at(y, i), at(loc, i), at(df, i)), signal[i])[0]


class Volatility(ScalarFamily):
    """Stochastic volatility (Taylor 1982): y has mean `loc` and variance exp(signal).

    It is Gaussian, or Student's t if `df` is given; `df=Free()` leaves the degrees of freedom unknown.

    >>> Volatility(df=8)
    Volatility(df=8)
    """

    _code: int | None = VOLATILITY

    def __init__(self, loc: Any = 0.0, df: Any = None, *, name: str = "obs") -> None:
        super().__init__(name)
        self.declare("loc", loc)
        self._fill = _fill_gaussian if df is None else _fill_t
        if df is not None:
            self.declare("df", df, DEGREES_OF_FREEDOM)
            self._code = T_VOLATILITY if self._code == VOLATILITY else None

    def sample(self, signal: Array, p: Batch, rng: np.random.Generator) -> Array:
        if "df" in p:
            return p["loc"] + unit_t_draws(p["df"], exp(signal / 2), rng)
        return rng.normal(p["loc"], exp(signal / 2))

    def moments(self, signal: Array, p: Batch) -> tuple[Array, Array]:
        mean, var = spread(signal, p["loc"], exp(signal))
        return mean, var

    def cdf(self, y: Array, signal: Array, p: Batch) -> Array:
        from scipy.special import ndtr

        z = (y - p["loc"]) * exp(-signal / 2)
        return unit_t_cdf(p["df"], z) if "df" in p else ndtr(z)
