"""Heavy-tailed noise."""

import numpy as np

from streamssm._jit.decorators import inline, pointwise
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value
from streamssm.models.constraints import Constraint
from streamssm.models.families.compiled import LogDensity
from streamssm.models.families.scalar import ScalarFamily, broadcast_copies
from streamssm.models.families.shapes import Curve, heavy
from streamssm.particles._maths import LOG_2PI, log, log_rising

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


class StudentTDensity(LogDensity):
    """A constant less (df + 1) / 2 times log(1 + (y - signal)² / ((df - 2) var))."""

    names = ("df", "var")
    log_concave = False
    shape = staticmethod(heavy)

    @staticmethod
    @pointwise
    def prepare(y: float, arguments: Array) -> Curve:
        df, var = arguments[0], arguments[1]
        return unit_t_peak(df) - 0.5 * log(var), y, 0.5 * (df + 1.0), 1.0 / ((df - 2.0) * var)


STUDENT_T = StudentTDensity()


class StudentT(ScalarFamily):
    """y = signal + noise from Student's t, which shrugs off outliers. `var` is the noise's variance, so `df` exceeds 2.

    Parameters
    ----------
    df : float, prior, Free or Input, optional
        The degrees of freedom, above 2. By default it is unknown.
    var : float, prior, Free or Input, optional
        The variance of the noise, above 0. By default it is unknown.
    name : str, default "obs"
        The prefix of its parameters' names.

    Examples
    --------
    >>> StudentT(df=4, var=1.0)
    StudentT(df=4, var=1.0)
    """

    _density: LogDensity = STUDENT_T

    def __init__(self, df: Value = None, var: Value = None, *, name: str = "obs") -> None:
        super().__init__(name)
        self.declare("df", df, DEGREES_OF_FREEDOM)
        self.declare("var", var, NOISE_VARIANCE)

    def sample(self, signal: Array, p: Batch, rng: np.random.Generator) -> Array:
        return signal + unit_t_draws(p["df"], broadcast_copies(signal, np.sqrt(p["var"]))[0], rng)

    def moments(self, signal: Array, p: Batch) -> tuple[Array, Array]:
        mean, var = broadcast_copies(signal, signal, p["var"])
        return mean, var

    def cdf(self, y: Array, signal: Array, p: Batch) -> Array:
        return unit_t_cdf(p["df"], (y - signal) / np.sqrt(p["var"]))
