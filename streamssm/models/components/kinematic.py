"""Motion driven by continuous white noise."""

import math

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Batch
from streamssm.core.values import Value, whole_number
from streamssm.models.components.base import Nonstationary
from streamssm.models.matrices import Measure, Move, constant, kron
from streamssm.models.parameter import shape_of
from streamssm.models.part import as_matrix, check_state_count

_DERIVATIVES = ("position", "velocity", "acceleration", "jerk", "snap", "crackle", "pop")


class Kinematic(Nonstationary):
    """A position driven by continuous white noise, which is exact at any time step.

    Parameters
    ----------
    order : int, default 1
        The derivative that is a random walk: 1 gives position and velocity, and 2 adds acceleration.
    var : number, or array of shape (dim,) or (dim, dim), optional
        That walk's variance in one step. By default it is one unknown number for all axes.
    dim : int, default 1
        The number of axes. The states are each axis's in turn (x, vx, y, vy), and the signal is the positions.
    name : str, default "kinematic"
        The prefix of its states and parameters.

    Examples
    --------
    >>> Kinematic(1, var=0.1).state_names
    ('kinematic.position', 'kinematic.velocity')
    """

    continuous = True

    def __init__(self, order: int = 1, var: Value = None, dim: int = 1, *, name: str = "kinematic") -> None:
        super().__init__(name)
        self.order = order = whole_number(order, f"the order of {name}")
        if order >= len(_DERIVATIVES):
            raise ModelError(f"the order of {name} must be at most {len(_DERIVATIVES) - 1}, not {order}")
        self.dim = self.signal_dim = dim = whole_number(dim, f"dim of {name}", 1)
        check_state_count(dim * (order + 1), name)
        self.declare_variance("var", var, dim if shape_of(var, f"{name}.var") else 1)
        axes = [f"[{i}]" for i in range(dim)] if dim > 1 else [""]
        self.state_names = tuple(f"{name}.{state}{axis}" for axis in axes for state in _DERIVATIVES[: order + 1])
        self._identity = constant(np.eye(dim))
        self._design = kron(self._identity, constant(np.eye(1, order + 1)))
        factorials = np.array([math.factorial(k) for k in range(order + 1)], float)
        i, j = np.indices((order + 1, order + 1))
        self._lead, self._lead_weight = abs(j - i), constant((j >= i) / factorials[abs(j - i)])
        self._power = 2 * order + 1 - i - j
        self._power_weight = constant(1 / (self._power * factorials[order - i] * factorials[order - j]))

    def move(self, p: Batch, rows: Rows) -> Move:
        powers = np.ones((2 * self.order + 2, len(rows.dt)))
        powers[1:] = rows.dt
        powers = powers.cumprod(axis=0)
        transition, cov = powers[self._lead] * self._lead_weight, powers[self._power] * self._power_weight
        return Move(kron(self._identity, transition), kron(as_matrix(p["var"], self.dim), cov))

    def measure(self, p: Batch, rows: Rows) -> Measure:
        return Measure(self._design)
