"""Heavy-tailed noise."""

from typing import Any

import numpy as np

from streamssm._jit.decorators import inline, long_kernel
from streamssm.core.types import Array, Batch
from streamssm.models.constraints import Constraint
from streamssm.models.families.scalar import STUDENT_T, ScalarFamily, spread
from streamssm.models.families.shapes import Curve, heavy
from streamssm.particles._maths import LOG_2PI, at, log, log_rising

DEGREES_OF_FREEDOM = Constraint(low=2, low_allowed=False)
NOISE_VARIANCE = Constraint("variance", low=0, low_allowed=False)


@inline
def unit_t_peak(df: float) -> float:
    """The log density at 0 of Student's t scaled to variance 1."""
    return log_rising(0.5 * df, 0.5) - 0.5 * (LOG_2PI + log((df - 2.0) / df))


def unit_t_draws(df: Array, scale: Array, rng: np.random.Generator) -> Array:
    scale = scale * np.sqrt((df - 2) / df)
    return scale * rng.standard_t(df, scale.shape)


def unit_t_cdf(df: Array, z: Array) -> Array:
    from scipy.special import stdtr

    return stdtr(df, z * np.sqrt(df / (df - 2)))


@inline
def student_t_curve(y: float, df: float, var: float) -> Curve:
    return unit_t_peak(df) - 0.5 * log(var), y, 0.5 * (df + 1.0), 1.0 / ((df - 2.0) * var)


@long_kernel
def _fill(out: Array, signal: Array, y: Any, df: Any, var: Any) -> None:
    for i in range(out.size):
        out[i] = heavy(student_t_curve(at(y, i), at(df, i), at(var, i)), signal[i])[0]


class StudentT(ScalarFamily):
    """y = signal + noise from Student's t, which shrugs off outliers. `var` is the noise's variance, so `df` exceeds 2.

    >>> StudentT(df=4, var=1.0)
    StudentT(df=4, var=1.0)
    """

    _code = STUDENT_T
    _fill = staticmethod(_fill)

    def __init__(self, df: Any = None, var: Any = None, *, name: str = "obs") -> None:
        super().__init__(name)
        self.declare("df", df, DEGREES_OF_FREEDOM)
        self.declare("var", var, NOISE_VARIANCE)

    def sample(self, signal: Array, p: Batch, rng: np.random.Generator) -> Array:
        return signal + unit_t_draws(p["df"], spread(signal, np.sqrt(p["var"]))[0], rng)

    def moments(self, signal: Array, p: Batch) -> tuple[Array, Array]:
        mean, var = spread(signal, signal, p["var"])
        return mean, var

    def cdf(self, y: Array, signal: Array, p: Batch) -> Array:
        return unit_t_cdf(p["df"], (y - signal) / np.sqrt(p["var"]))
