"""A stated law of the first state."""

from streamssm.models.parameter import shape_of
from streamssm.models.part import Part


class Initial(Part):
    """Its `mean` is one number or a vector, and its `cov` one number, a diagonal or a matrix."""

    def __init__(self, mean: object, cov: object, state_dim: int) -> None:
        super().__init__("initial")
        self.declare("mean", mean, shape=() if shape_of(mean, "initial.mean") == () else _vector(state_dim, mean))
        self.declare_variance("cov", cov, state_dim)


def _vector(length: int, given: object) -> tuple[int, ...]:
    return (length,) if length > 1 or shape_of(given, "initial.mean") else ()
