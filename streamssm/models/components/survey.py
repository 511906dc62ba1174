"""The sampling errors of a rotating panel."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value, whole_number
from streamssm.models.components.base import input_names, stacked_inputs
from streamssm.models.components.loadings import Loaded, Loadings
from streamssm.models.constraints import POSITIVE, Constraint
from streamssm.models.matrices import Measure, Move, constant
from streamssm.models.parameter import shape_of
from streamssm.models.part import Names, as_matrix, check_state_count
from streamssm.models.starting import SignalSummary

_CORRELATION = Constraint(low=-1, high=1)


class SurveyErrors(Loaded):
    """The sampling errors of a rotating panel's waves, whose standard errors are known (Pfeffermann 1991).

    The error of wave j is `scale[j] * se[j] * u[j]`, where the state u[j] has variance 1. The first wave is a new
    sample, so its u is white noise. Each later wave is the sample that made the wave before it `lag` steps earlier:

        u[j][t] = corr * u[j-1][t-lag] + N(0, 1 - corr²)

    Parameters
    ----------
    standard_errors : list of str
        The inputs that hold each wave's standard error, from the first interview to the last.
    corr : number, or array of shape (waves - 1,), optional
        The correlation between a sample's errors at two interviews in a row. By default it is one unknown number.
    lag : int, default 1
        The steps between a sample's interviews: 3 for monthly figures from quarterly interviews.
    scale : number, or array of shape (waves,), default 1
        A factor on the standard errors, for when they are only approximate. None is unknown, for each wave.
    loadings : array of shape (series, waves), or names of series, optional
        Which series are the waves, in a model that has others too.
    name : str, default "survey_error"
        The prefix of its states and parameters.

    Examples
    --------
    >>> SurveyErrors(["se1", "se2"], corr=0.2, lag=2).state_names
    ('survey_error[0]', 'survey_error[1]', 'survey_error.lag1[0]')
    """

    regressor_range = Constraint(low=0)

    def __init__(
        self,
        standard_errors: Sequence[str],
        corr: Value = None,
        lag: int = 1,
        *,
        scale: Value = 1.0,
        loadings: Loadings = None,
        name: str = "survey_error",
    ) -> None:
        inputs = input_names(standard_errors, f"the standard_errors of {name}")
        super().__init__(name, waves := len(inputs), loadings)
        self.regressors, lag = inputs, whole_number(lag, f"the lag of {name}", 1)
        check_state_count(size := waves + (lag - 1) * (waves - 1), name)
        if waves > 1:
            self.declare("corr", corr, _CORRELATION, (waves - 1,) if shape_of(corr, f"{name}.corr") else ())
        elif corr is not None:
            raise ModelError(f"{name} has one wave, so it has no corr between waves")
        self.declare("scale", scale, POSITIVE, () if shape_of(scale, f"{name}.scale") == () else (waves,))
        self._copy_axes["scale"] = 1
        past = [(f"{name}.lag{k}", wave) for k in range(1, lag) for wave in range(waves - 1)]
        self._name_states([*((name, wave) for wave in range(waves)), *past])
        # The states of all waves but the last, by their age.
        ages = np.append(np.arange(waves - 1), np.arange(waves, size)).reshape(lag, waves - 1)
        self._shift, self._handing_on = np.zeros((2, size, size, 1))
        self._shift[ages[1:], ages[:-1]] = 1
        self._handing_on[np.arange(1, waves), ages[-1]] = 1

    def move(self, p: Batch, rows: Rows) -> Move:
        given = p.get("corr", np.zeros(1))
        corr = np.zeros((len(self._shift), given.shape[-1]))
        corr[1 : self.dim] = given
        var = (np.arange(len(corr)) < self.dim)[:, None] * (1 - corr**2)
        return Move(self._shift + self._handing_on * corr[:, None], as_matrix(var, len(var)))

    def measure(self, p: Batch, rows: Rows) -> Measure:
        sizes = p["scale"] * stacked_inputs(self.regressors, rows)
        return self._loaded(p, Measure(sizes[:, None] * constant(np.eye(self.dim, len(self._shift)))))

    def diffuse(self, p: Batch, rows: Rows) -> Array:
        return np.zeros(len(self.state_names), bool)

    def axis_labels(self, argument: str, series: Names) -> list[Names]:
        return [self.copy_labels(series)[1:]] if argument == "corr" else super().axis_labels(argument, series)

    def starting_value(self, argument: str, data: SignalSummary) -> ArrayLike | None:
        return {"corr": 0.2, "scale": 1.0}.get(argument) or super().starting_value(argument, data)
