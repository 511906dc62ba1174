"""Each scalar family beside SciPy's version of it, and a family as a user would write one."""

import numpy as np
from scipy import special, stats

from streamssm.models import families
from streamssm.models.constraints import POSITIVE


class Logistic(families.Family):
    """Logistic noise, with nothing but what a family must have."""

    def __init__(self, scale=None):
        super().__init__()
        self.declare("scale", scale, POSITIVE)

    def log_density(self, y, signal, p):
        z = (y[0] - signal[0]) / p["scale"]
        return -z - 2 * np.logaddexp(0, -z) - np.log(p["scale"])

    def sample(self, signal, p, rng):
        return rng.logistic(signal, p["scale"])


class _Mixture:
    def __init__(self, signal):
        self.parts = [(0.8, stats.norm(signal + 0.1, 0.5)), (0.2, stats.norm(signal - 1, 2))]

    def logpdf(self, y):
        return np.logaddexp(*(np.log(weight) + part.logpdf(y) for weight, part in self.parts))

    def cdf(self, y):
        return sum(weight * part.cdf(y) for weight, part in self.parts)

    def mean(self):
        return sum(weight * part.mean() for weight, part in self.parts)

    def var(self):
        return sum(weight * part.moment(2) for weight, part in self.parts) - self.mean() ** 2


# name: (the family, the law of y given the signal)
SCALAR = {
    "gaussian": (families.Gaussian(0.7), lambda s: stats.norm(s, 0.7**0.5)),
    "student_t": (families.StudentT(5, 0.7), lambda s: stats.t(5, s, (0.7 * 3 / 5) ** 0.5)),
    "mixture": (families.GaussianMixture([0.8, 0.2], [0.1, -1], [0.25, 4]), _Mixture),
    "poisson": (families.Poisson(2.5), lambda s: stats.poisson(2.5 * np.exp(s))),
    "negative_binomial": (families.NegativeBinomial(3.5), lambda s: stats.nbinom(3.5, 3.5 / (3.5 + np.exp(s)))),
    "binomial": (families.Binomial(7), lambda s: stats.binom(7, special.expit(s))),
    "gamma": (families.Gamma(2.5), lambda s: stats.gamma(2.5, scale=np.exp(s) / 2.5)),
    "volatility": (families.Volatility(0.2), lambda s: stats.norm(0.2, np.exp(s / 2))),
    "t_volatility": (families.Volatility(0.2, 6), lambda s: stats.t(6, 0.2, np.exp(s / 2) * (4 / 6) ** 0.5)),
    "user": (Logistic(0.6), lambda s: stats.logistic(s, 0.6)),
}


def log_density(law, y):
    return law.logpdf(y) if hasattr(law, "logpdf") else law.logpmf(y)


def values(family):
    """The family's current values, as its methods take them."""
    return {name: parameter.value[..., None] for name, parameter in family.declared.items()}
