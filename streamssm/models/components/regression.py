"""Effects of inputs."""

from collections.abc import Sequence

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Batch
from streamssm.core.values import Free, Input, Value, whole_number
from streamssm.models.components.base import Nonstationary, input_names, stacked_inputs
from streamssm.models.constraints import VARIANCE
from streamssm.models.matrices import Measure, Move, apply, constant
from streamssm.models.parameter import as_value, shape_of
from streamssm.models.part import as_matrix, check_state_count


def _regressors(names: Sequence[str], next_argument: object, name: str) -> tuple[str, ...]:
    if isinstance(names, str) and isinstance(next_argument, str):
        raise ModelError(f"the names of {name} go in one list, as in [{names!r}, {next_argument!r}]")
    return input_names(names, f"the names of {name}")


class Regression(Nonstationary):
    """The effects of inputs, whose coefficients are states: they are learnt online, and may drift.

    Parameters
    ----------
    names : list of str
        The inputs. The input "intercept" is 1 unless it is given.
    var : number, or array of shape (k,) or (k, k), default 0
        The variance with which the k coefficients drift. An unknown one without a value, or with a prior, is one
        for each.
    name : str, default "regression"
        The prefix of its states and parameters.

    Examples
    --------
    >>> Regression(["price", "promotion"]).state_names
    ('regression.price', 'regression.promotion')
    """

    continuous = True

    def __init__(self, names: Sequence[str], var: Value = 0.0, *, name: str = "regression") -> None:
        super().__init__(name)
        self.regressors = _regressors(names, var, name)
        size, given = len(self.regressors), as_value(var)
        check_state_count(size, name)
        shape = shape_of(var, f"{name}.var")
        if isinstance(given, Free) and shape is None and size > 1:
            self.declare("var", var, VARIANCE, (size,))
        else:
            self.declare_variance("var", var, 1 if isinstance(given, Input) else size)
        self.state_names = tuple(f"{name}.{regressor}" for regressor in self.regressors)
        self._identity = constant(np.eye(size))

    def move(self, p: Batch, rows: Rows) -> Move:
        return Move(self._identity, as_matrix(p["var"], len(self.regressors)) * rows.dt)

    def measure(self, p: Batch, rows: Rows) -> Measure:
        return Measure(stacked_inputs(self.regressors, rows)[None])


class FixedEffects(Nonstationary):
    """The effects of inputs, whose coefficients are parameters.

    Parameters
    ----------
    names : list of str
        The inputs. The input "intercept" is 1 unless it is given.
    coef : array of shape (k,) or (dim, k), optional
        The coefficients of the k inputs; unknown by default.
    dim : int, optional
        The number of series; by default the shape of `coef` tells it.
    name : str, default "fixed_effects"
        The prefix of its states and parameters.

    Examples
    --------
    >>> FixedEffects(["intercept", "trend"], coef=[0.2, -3.7]).state_names
    ()
    """

    continuous = True
    effects_argument = "coef"

    def __init__(
        self, names: Sequence[str], coef: Value = None, *, dim: int | None = None, name: str = "fixed_effects"
    ) -> None:
        super().__init__(name)
        self.regressors = _regressors(names, coef, name)
        shape = shape_of(coef, f"{name}.coef") or ()
        self.signal_dim = whole_number((shape[0] if len(shape) == 2 else 1) if dim is None else dim, "dim", 1)
        self.declare("coef", coef, shape=(self.signal_dim,) * (self.signal_dim > 1) + (len(self.regressors),))

    def move(self, p: Batch, rows: Rows) -> Move:
        return Move(np.zeros((0, 0, 1)), np.zeros((0, 0, 1)))

    def measure(self, p: Batch, rows: Rows) -> Measure:
        coef = p["coef"].reshape(self.signal_dim, len(self.regressors), -1)
        return Measure(np.zeros((self.signal_dim, 0, 1)), apply(coef, stacked_inputs(self.regressors, rows)))
