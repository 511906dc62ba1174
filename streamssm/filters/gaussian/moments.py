"""A mean and a covariance, and normal draws that have them."""

from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.models.matrices import noise_factor
from streamssm.models.part import as_matrix


class Moments(NamedTuple):
    """A `mean` (..., dim) and its `cov` (..., dim, dim)."""

    mean: Array
    cov: Array

    @property
    def var(self) -> Array:
        return np.diagonal(self.cov, axis1=-2, axis2=-1)


class Lagged(NamedTuple):
    """The state `lag` updates ago, given all the data so far. Early in a stream it is the first state."""

    mean: Array
    cov: Array
    lag: int


def deviations_with(variance: Array, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Normal draws (dim, n), for a variance that is one number, a diagonal or a matrix."""
    normal = rng.standard_normal(shape)
    if variance.ndim == 2:
        return noise_factor(variance[..., None])[..., 0] @ normal
    return np.sqrt(variance).reshape(-1, 1) * normal


def centred_draws(mean: Array, variance: Array, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Normal draws (dim, n) whose own mean is exactly `mean`."""
    deviations = deviations_with(variance, shape, rng)
    return mean.reshape(-1, 1) + (deviations - deviations.mean(axis=1, keepdims=True))


def whole_cov(variance: Array, dim: int) -> Array:
    """One variance, a diagonal or a matrix, as a matrix (dim, dim)."""
    return as_matrix(variance[..., None], dim)[..., 0]
