"""Forecasts for the streams that a model cannot serve: those that never change, and those that are too short."""

from typing import NamedTuple

import numpy as np
from scipy import special

from streamssm.core.types import Array


class Average(NamedTuple):
    """The law of a new draw from a normal sample of `size` values: mean + scale t(size - 1). Each is (dim,)."""

    mean: Array
    scale: Array
    size: Array

    @classmethod
    def of(cls, y: Array) -> "Average":
        """From y (n, dim), which may have missing values. With fewer than two values the spread is unknown."""
        count = np.isfinite(y).sum(axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):
            first = y[np.isfinite(y).argmax(axis=0), np.arange(y.shape[1])]  # so that a constant comes back exactly
            mean = first + np.nansum(y - first, axis=0) / count
            var = np.nansum((y - mean) ** 2, axis=0) / (count - 1) * (1 + 1 / count)
        return cls(mean, np.where(count > 1, np.sqrt(var), np.inf), count)

    @property
    def is_constant(self) -> bool:
        return not self.scale.any()

    def quantile(self, q: float) -> Array:
        return self.mean if q == 0.5 else self.mean + self.scale * special.stdtrit(np.maximum(self.size - 1, 1), q)
