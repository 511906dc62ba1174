"""A damped stochastic cycle."""

from typing import Any

import numpy as np

from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.models.components.base import Component
from streamssm.models.constraints import PROBABILITY, Constraint
from streamssm.models.matrices import Measure, Move, constant
from streamssm.models.part import as_matrix

PERIOD = Constraint(low=2)
_FIRST = constant([[1, 0]])


def rotation(turns: Array) -> Array:
    """The (2, 2, n) rotation by these fractions of a circle; quarter turns are exact."""
    cos, sin = np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)
    matrix = np.array([[cos, sin], [-sin, cos]])
    return np.where(4 * turns % 1 == 0, matrix.round(), matrix)


class Cycle(Component):
    """A pair of states that turns once in `period` steps, shrinks by `damping`, and takes noise `var` (Harvey 1989).

    Any of the three may be unknown. It starts stationary, or diffuse if the damping is 1.

    >>> Cycle(period=40, damping=0.9, var=1.0).state_names
    ('cycle', 'cycle.quadrature')
    """

    continuous = True

    def __init__(self, period: Any = None, damping: Any = None, var: Any = None, *, name: str = "cycle") -> None:
        super().__init__(name)
        self.declare("period", period, PERIOD)
        self.declare("damping", damping, PROBABILITY)
        self.declare_variance("var", var)
        self.state_names = (name, f"{name}.quadrature")

    def move(self, p: Batch, rows: Rows) -> Move:
        damping, dt = p["damping"], rows.dt
        with np.errstate(divide="ignore", invalid="ignore"):
            rate = 2 * np.log(damping)
            span = np.where((damping == 1) | (dt == 0), dt, np.expm1(rate * dt) / np.expm1(rate))
        turns = dt % p["period"] / p["period"]
        return Move(damping**dt * rotation(turns), as_matrix((p["var"] * span).reshape(-1), 2))

    def measure(self, p: Batch, rows: Rows) -> Measure:
        return Measure(_FIRST)

    def diffuse(self, p: Batch, rows: Rows) -> Array:
        return np.full(2, p["damping"].min() >= 1)
