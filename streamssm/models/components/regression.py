"""Effects of inputs."""

from collections.abc import Sequence

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Batch
from streamssm.core.values import Free, Input, Value
from streamssm.models.components.base import Nonstationary, input_names, stacked_inputs
from streamssm.models.components.loadings import Loaded, Loadings
from streamssm.models.components.panel import Panel
from streamssm.models.constraints import VARIANCE
from streamssm.models.matrices import Measure, Move, apply, constant, kron
from streamssm.models.parameter import as_value, shape_of
from streamssm.models.part import Names, as_matrix, check_state_count


def _regressors(names: Sequence[str], next_argument: object, name: str) -> tuple[str, ...]:
    if isinstance(names, str) and isinstance(next_argument, str):
        raise ModelError(f"the names of {name} go in one list, as in [{names!r}, {next_argument!r}]")
    return input_names(names, f"the names of {name}")


class Regression(Panel, Nonstationary):
    """The effects of inputs, whose coefficients are states: they are learnt online, and may drift.

    Parameters
    ----------
    names : list of str
        The inputs. The input "intercept" is 1 unless it is given.
    var : number, or array of shape (k,) or (k, k), default 0
        The variance with which the k coefficients drift. An unknown one without a value, or with a prior, is one
        for each. With copies, k counts the coefficients of all, input by input; or an array of shape (dim,) or
        (dim, dim) holds for each input alike.
    dim : int, optional
        The number of copies, each with effects of its own. By default 1, or what the loadings tell.
    loadings : array of shape (series,) or (series, dim), or names of series, optional
        The weights with which several series share the copies. A list of names gives the series that see each copy,
        and a mapping gives each named series' weights.
    name : str, default "regression"
        The prefix of its states and parameters.

    Examples
    --------
    >>> Regression(["price", "promotion"]).state_names
    ('regression.price', 'regression.promotion')
    """

    continuous = True

    def __init__(
        self,
        names: Sequence[str],
        var: Value = 0.0,
        *,
        dim: int | None = None,
        loadings: Loadings = None,
        name: str = "regression",
    ) -> None:
        super().__init__(name, dim, loadings)
        self.regressors = _regressors(names, var, name)
        size, given = len(self.regressors) * self.dim, as_value(var)
        check_state_count(size, name)
        shape = shape_of(var, f"{name}.var")
        self._alike = self.dim > 1 and (size == self.dim or (shape or (0,))[0] == self.dim)
        if isinstance(given, Free) and shape is None and size > 1:
            self.declare("var", var, VARIANCE, (size,))
        else:
            self.declare_variance("var", var, 1 if isinstance(given, Input) else self.dim if self._alike else size)
        self._copy_axes["var"] = 2 * self._alike
        self._set_states([f"{name}.{regressor}" for regressor in self.regressors], np.zeros(len(self.regressors)))
        self._still, self._each_input = constant(np.eye(size)), constant(np.eye(len(self.regressors)))

    def move(self, p: Batch, rows: Rows) -> Move:
        if self._alike:
            return Move(self._still, kron(self._each_input, as_matrix(p["var"], self.dim)) * rows.dt)
        return Move(self._still, as_matrix(p["var"], len(self._still)) * rows.dt)

    def measure(self, p: Batch, rows: Rows) -> Measure:
        return self._spread(p, stacked_inputs(self.regressors, rows)[None])

    def axis_labels(self, argument: str, series: Names) -> list[Names]:
        if argument == "var" and not self._alike:
            return [tuple(state.removeprefix(f"{self.name}.") for state in self.named_states(series))] * 2
        return super().axis_labels(argument, series)


class FixedEffects(Loaded, Nonstationary):
    """The effects of inputs, whose coefficients are parameters.

    Parameters
    ----------
    names : list of str
        The inputs. The input "intercept" is 1 unless it is given.
    coef : array of shape (k,) or (dim, k), optional
        The coefficients of the k inputs; unknown by default.
    dim : int, optional
        The number of copies, each with a row of `coef`. By default the shape of `coef` or of the loadings tells it.
    loadings : array of shape (series,) or (series, dim), or names of series, optional
        The weights with which several series share the copies. A list of names gives the series that see each copy,
        and a mapping gives each named series' weights.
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
        self,
        names: Sequence[str],
        coef: Value = None,
        *,
        dim: int | None = None,
        loadings: Loadings = None,
        name: str = "fixed_effects",
    ) -> None:
        regressors = _regressors(names, coef, name)
        shape = shape_of(coef, f"{name}.coef") or ()
        super().__init__(name, shape[0] if dim is None and loadings is None and len(shape) == 2 else dim, loadings)
        self.regressors = regressors
        self.declare("coef", coef, shape=(self.dim,) * (self.dim > 1) + (len(self.regressors),))

    def move(self, p: Batch, rows: Rows) -> Move:
        return Move(np.zeros((0, 0, 1)), np.zeros((0, 0, 1)))

    def measure(self, p: Batch, rows: Rows) -> Measure:
        coef = p["coef"].reshape(self.dim, len(self.regressors), -1)
        return self._loaded(p, Measure(np.zeros((self.dim, 0, 1)), apply(coef, stacked_inputs(self.regressors, rows))))

    def axis_labels(self, argument: str, series: Names) -> list[Names]:
        if argument == "coef":
            return [self.copy_labels(series)] * (self.dim > 1) + [self.regressors]
        return super().axis_labels(argument, series)
