"""The law from which points on the unconstrained scale are proposed."""

import math

import numpy as np

from streamssm.core.types import Array
from streamssm.particles import moments

_DF = 6  # its tails must be heavier than the posterior's


class Student:
    """A multivariate Student t law with the centre `mean` (size, 1) and the scale matrix `cov`."""

    def __init__(self, mean: Array, cov: Array) -> None:
        size, least = len(mean), np.square(1e-12 * mean[:, 0]) + 1e-300
        self.mean, self.cov = mean, cov
        self.factor = np.linalg.cholesky(cov + np.diag(1e-9 * cov.diagonal() + least))
        self._inverse = np.linalg.inv(self.factor)
        self._peak = math.lgamma((_DF + size) / 2) - math.lgamma(_DF / 2) - size / 2 * math.log(_DF * math.pi)
        self._peak -= np.log(self.factor.diagonal()).sum()

    @classmethod
    def fitted(cls, z: Array, weights: Array, wider: float = 1.0) -> "Student":
        """With the mean of the weighted points (size, n), and a scale that is `wider` than their sd."""
        mean, cov = moments(np.ascontiguousarray(z), weights)
        return cls(mean[:, None], wider * wider * cov)

    def towards(self, other: "Student", share: float) -> "Student":
        """With the moments of a mixture in which the other law has this share."""
        gap = other.mean - self.mean
        cov = (1 - share) * self.cov + share * other.cov + share * (1 - share) * gap * gap.T
        return Student(self.mean + share * gap, cov)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        normals = rng.standard_normal((len(self.mean), n))
        return self.mean + self.factor @ normals * np.sqrt(_DF / rng.chisquare(_DF, n))

    def log_density(self, z: Array) -> Array:
        distances = np.square(self._inverse @ (z - self.mean)).sum(axis=0)
        return self._peak - (_DF + len(z)) / 2 * np.log1p(distances / _DF)
