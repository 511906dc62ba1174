"""Observation families: how y depends on the signal."""

from streamssm.models.families.base import Derivatives, Family
from streamssm.models.families.binomial import Binomial
from streamssm.models.families.gamma import Gamma
from streamssm.models.families.gaussian import Gaussian
from streamssm.models.families.gaussian_mixture import GaussianMixture
from streamssm.models.families.multinomial import Multinomial
from streamssm.models.families.negative_binomial import NegativeBinomial
from streamssm.models.families.poisson import Poisson
from streamssm.models.families.student_t import StudentT
from streamssm.models.families.volatility import Volatility

__all__ = [
    "Binomial",
    "Derivatives",
    "Family",
    "Gamma",
    "Gaussian",
    "GaussianMixture",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
    "Volatility",
]
