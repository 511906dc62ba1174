"""A stated law of the first state."""

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.models.parameter import shape_of
from streamssm.models.part import Part


class Initial(Part):
    """Its `mean` is one number or a vector, and its `cov` one number, a diagonal or a matrix."""

    def __init__(self, mean: object, cov: object, state_dim: int) -> None:
        super().__init__("initial")
        shape = shape_of(mean, "initial.mean")
        is_number = shape == () or (shape is None and state_dim <= 1)
        self.declare("mean", mean, shape=() if is_number else (state_dim,))
        self.declare_variance("cov", cov, state_dim)


def read_initial_lag(initial_lag: object) -> int:
    if not isinstance(initial_lag, int | np.integer) or initial_lag not in (0, 1):
        raise ModelError(f"initial_lag must be 0 or 1, not {initial_lag!r}")
    return int(initial_lag)
