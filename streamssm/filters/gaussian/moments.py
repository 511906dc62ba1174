"""A mean and a covariance."""

from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array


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
