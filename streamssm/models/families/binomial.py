"""Successes in a known number of trials."""

import numpy as np

from streamssm._jit.decorators import pointwise
from streamssm.core.errors import DataError, ModelError
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value, whole_number
from streamssm.models.constraints import Constraint
from streamssm.models.families.base import Family
from streamssm.models.families.compiled import LogDensity
from streamssm.models.families.scalar import ScalarFamily, not_counts
from streamssm.models.families.shapes import Curve, log_choose, logistic
from streamssm.particles import exp


def declare_trials(family: Family, trials: Value) -> None:
    family.declare("trials", trials, Constraint(low=0))
    declared = family.declared["trials"]
    if declared.free:
        raise ModelError(f"{declared.name} must be known: a whole number, or an Input")
    if not declared.input:
        whole_number(declared.current, declared.name)


def whole_trials(p: Batch) -> Array:
    if (p["trials"] % 1).any():
        raise DataError(f"the number of trials must be whole, not {p['trials'][p['trials'] % 1 > 0][0]}")
    return p["trials"].astype(np.int64)


def binomial_cdf(y: Array, trials: Array, failure: Array) -> Array:
    from scipy.special import betainc

    k = np.floor(np.clip(y, 0, trials))
    return np.where(y < 0, 0, np.where(k >= trials, 1, betainc(np.maximum(trials - k, 1), k + 1, failure)))


class BinomialDensity(LogDensity):
    """log C(trials, y) + y log(p) + (trials - y) log(1 - p), where p = 1 / (1 + exp(-signal))."""

    names = ("trials",)
    discrete = True
    shape = staticmethod(logistic)

    @staticmethod
    @pointwise
    def prepare(y: float, arguments: Array) -> Curve:
        failures = arguments[0] - y
        return log_choose(y, failures), 0.0, y, failures

    @staticmethod
    @pointwise
    def rough(y: float, arguments: Array) -> float:
        return np.log((y + 0.5) / (arguments[0] - y + 0.5)) if arguments[0] > 0.0 else np.nan


BINOMIAL = BinomialDensity()


class Binomial(ScalarFamily):
    """The number of successes in `trials`, each with log odds `signal`. One trial gives binary data.

    Parameters
    ----------
    trials : int or Input, default 1
        The number of trials, which must be known.
    name : str, default "obs"
        The prefix of its parameters' names.

    Examples
    --------
    >>> Binomial(trials=10)
    Binomial(trials=10)
    """

    discrete = True
    _density: LogDensity = BINOMIAL

    def __init__(self, trials: Value = 1, *, name: str = "obs") -> None:
        super().__init__(name)
        declare_trials(self, trials)

    def invalid(self, y: Array, p: Batch) -> tuple[Array, str] | None:
        trials = p["trials"]
        if (fractional := (np.floor(trials) < trials) & ~np.isnan(y).all(axis=0)).any():
            return fractional | not_counts(y) | (y > trials).any(axis=0), "a count out of a whole number of trials"
        limit = f"{trials.item():.0f}, " if trials.size == 1 else ""
        return not_counts(y) | (y > trials).any(axis=0), f"a whole number from 0 to {limit}the number of trials"

    def admits(self, y: float, p: Batch) -> bool:
        trials = p["trials"].item(0)
        return 0 <= y <= trials and y % 1 == 0 and trials % 1 == 0

    def sample(self, signal: Array, p: Batch, rng: np.random.Generator) -> Array:
        return rng.binomial(whole_trials(p), 1 / (1 + exp(-signal))).astype(np.float64)

    def moments(self, signal: Array, p: Batch) -> tuple[Array, Array]:
        mean = p["trials"] / (1 + exp(-signal))
        return mean, mean / (1 + exp(signal))

    def cdf(self, y: Array, signal: Array, p: Batch) -> Array:
        return binomial_cdf(y, p["trials"], 1 / (1 + exp(signal)))
