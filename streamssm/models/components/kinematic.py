"""Motion driven by continuous white noise."""

import math

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Batch
from streamssm.core.values import Value, whole_number
from streamssm.models.components.base import Nonstationary
from streamssm.models.components.loadings import Loaded, Loadings
from streamssm.models.matrices import Measure, Move, constant, kron
from streamssm.models.parameter import shape_of
from streamssm.models.part import as_matrix, check_state_count

_DERIVATIVES = ("position", "velocity", "acceleration", "jerk", "snap", "crackle", "pop")


class Kinematic(Loaded, Nonstationary):
    """A position driven by continuous white noise, which is exact at any time step.

    Parameters
    ----------
    order : int, default 1
        The derivative that is a random walk: 1 gives position and velocity, and 2 adds acceleration.
    var : number, or array of shape (dim,) or (dim, dim), optional
        That walk's variance in one step. By default it is one unknown number for all axes.
    dim : int, optional
        The number of axes; by default 1, or what the loadings tell. The states are each axis's in turn (x, vx, y, vy),
        and the signal is the positions.
    loadings : array of shape (series,) or (series, dim), or names of series, optional
        The weights with which several series share the axes. A list of names gives the series that see each axis,
        and a mapping gives each named series' weights.
    name : str, default "kinematic"
        The prefix of its states and parameters.

    Examples
    --------
    >>> Kinematic(1, var=0.1).state_names
    ('kinematic.position', 'kinematic.velocity')
    """

    continuous = True

    def __init__(
        self,
        order: int = 1,
        var: Value = None,
        dim: int | None = None,
        *,
        loadings: Loadings = None,
        name: str = "kinematic",
    ) -> None:
        super().__init__(name, dim, loadings)
        self.order = order = whole_number(order, f"the order of {name}")
        if order >= len(_DERIVATIVES):
            raise ModelError(f"the order of {name} must be at most {len(_DERIVATIVES) - 1}, not {order}")
        dim = self.dim
        check_state_count(dim * (order + 1), name)
        self.declare_variance("var", var, dim if shape_of(var, f"{name}.var") else 1)
        self._copy_axes["var"] = 2
        self._name_states([(f"{name}.{state}", axis) for axis in range(dim) for state in _DERIVATIVES[: order + 1]])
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
        return self._loaded(p, Measure(self._design))
