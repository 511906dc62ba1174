"""Gaussian noise."""

from typing import Any, Self

import numpy as np

from streamssm._types import Array, Batch
from streamssm.models.families.base import Family
from streamssm.models.parameter import shape_of
from streamssm.models.part import as_matrix


class Gaussian(Family):
    """y = signal + N(0, var). For a vector signal `var` is one number for all, one each, or a matrix; it may be 0."""

    def __init__(self, var: Any = None, *, name: str = "obs") -> None:
        super().__init__(name)
        self.declare_variance("var", var, (shape_of(var, f"{name}.var") or (1,))[0])

    def for_signal(self, signal_dim: int) -> Self:
        family = self._replace({})
        family.declare_variance("var", self._arguments().get("var"), signal_dim)
        return family

    def log_density(self, y: Array, signal: Array, p: Batch) -> Array:
        return -0.5 * (np.log(2 * np.pi * p["var"]) + (y - signal) ** 2 / p["var"]).sum(axis=0)

    def sample(self, signal: Array, p: Batch, rng: np.random.Generator) -> Array:
        variances, axes = np.linalg.eigh(np.moveaxis(as_matrix(p["var"], len(signal)), -1, 0))
        noise = np.sqrt(np.maximum(variances, 0)) * rng.standard_normal(signal.T.shape)
        return signal + (axes @ noise[..., None])[..., 0].T
