"""An autoregression about a mean."""

from typing import Any

import numpy as np

from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.core.values import whole_number
from streamssm.models.components.base import Component
from streamssm.models.constraints import STATIONARY
from streamssm.models.matrices import Measure, Move, constant
from streamssm.models.parameter import Parameter
from streamssm.models.part import check_state_count
from streamssm.models.transforms import partial_autocorrelations


def is_fixed_nonstationary(coef: Parameter, values: Array) -> bool:
    """Whether known AR coefficients have a unit or explosive root. Unknown ones are held to be stationary."""
    return not coef.free and not (abs(partial_autocorrelations(values)) < 1 - 1e-12).all()


class AR(Component):
    """x[t] - mean = coef[0] (x[t-1] - mean) + ... + N(0, var). The states are x and its lags, mean included.

    It starts stationary, or diffuse if fixed coefficients have a unit or explosive root.

    >>> AR(2, coef=[0.5, 0.2], var=1.0).state_names
    ('ar', 'ar.lag1')
    """

    def __init__(self, order: int = 1, coef: Any = None, var: Any = None, mean: Any = 0.0, *, name: str = "ar") -> None:
        super().__init__(name)
        self.order = order = whole_number(order, f"the order of {name}", 1)
        check_state_count(order, name)
        self.declare("coef", coef, STATIONARY, (order,))
        self.declare_variance("var", var)
        self.declare("mean", mean)
        self.state_names = (name, *(f"{name}.lag{k}" for k in range(1, order)))
        self._shift, self._design = constant(np.eye(order, k=-1)), constant(np.eye(1, order))
        self._first = self._design[0]

    def move(self, p: Batch, rows: Rows) -> Move:
        first = self._first
        intercept = p["mean"] * (1 - sum(p["coef"]))
        return Move(self._shift + first[:, None] * p["coef"], first[:, None] * first * p["var"], first * intercept)

    def measure(self, p: Batch, rows: Rows) -> Measure:
        return Measure(self._design)

    def diffuse(self, p: Batch, rows: Rows) -> Array:
        return np.full(self.order, is_fixed_nonstationary(self.declared["coef"], p["coef"]))
