"""An autoregression about a mean."""

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value, whole_number
from streamssm.models.arma_maxima import arma_maxima
from streamssm.models.components.base import Component
from streamssm.models.constraints import STATIONARY
from streamssm.models.matrices import Measure, Move, constant
from streamssm.models.moments import arma_estimates
from streamssm.models.parameter import Parameter
from streamssm.models.part import check_state_count
from streamssm.models.starting import SignalSummary, Trial
from streamssm.models.transforms import partial_autocorrelations


def is_fixed_nonstationary(coef: Parameter, values: Array) -> bool:
    """Whether known AR coefficients have a unit or explosive root. Unknown ones are held to be stationary."""
    return not coef.free and not (abs(partial_autocorrelations(values)) < 1 - 1e-12).all()


class AR(Component):
    """An autoregression: x[t] - mean = coef[0] (x[t-1] - mean) + ... + N(0, var).

    The states are x and its lags, mean included. It starts stationary, or diffuse if known coefficients have a unit or
    explosive root.

    Parameters
    ----------
    order : int, default 1
        The number of lags.
    coef : array of shape (order,), optional
        Unknown by default, and then held to be stationary.
    var : number, optional
        The variance of the innovations; unknown by default.
    mean : number, default 0
        None is unknown.
    name : str, default "ar"
        The prefix of its states and parameters.

    Examples
    --------
    >>> AR(2, coef=[0.5, 0.2], var=1.0).state_names
    ('ar', 'ar.lag1')
    """

    noise_enters_signal = True
    mean_argument = "mean"

    def __init__(
        self, order: int = 1, coef: Value = None, var: Value = None, mean: Value = 0.0, *, name: str = "ar"
    ) -> None:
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

    def starting_value(self, argument: str, data: SignalSummary) -> ArrayLike:
        if argument == "mean":
            return np.nanmean(data.signal[:, 0])
        if data.integrated:
            return self._with_root(0.5)
        return arma_estimates(data.signal[:, 0], {"ar": np.arange(1, self.order + 1)})["ar"]

    def further_trials(self, data: SignalSummary) -> list[list[Trial]]:
        # An autoregression in white noise is an ARMA process with the same AR part.
        if not self.are_unknown("coef") or data.n_variances < 2:
            return []
        order, y = self.order, data.signal[:, 0]
        coefs = [self._with_root(root) for root in (0.9, -0.6, -0.98)]
        if order > 1 and data.n_processes == 1 and len(y) > 4 * order:
            maxima = arma_maxima(y - np.nanmean(y), [order, 0, order, 0], 2, np.zeros(2 * order))
            coefs[1:] = [found["ar"] * 0.99 ** np.arange(1, order + 1) for _, found in maxima]
        trials = [Trial({"coef": c}, {"var": float(np.prod(1 - partial_autocorrelations(c) ** 2))}) for c in coefs]
        if data.n_processes > 1:  # a slow autoregression can stand in for a level, and a quick one for the noise
            trials.append(Trial({"coef": self._with_root(0.97)}, replaces="components"))
            trials.append(Trial({"coef": self._with_root(0.1)}, replaces="noise"))
        return [[trial] for trial in trials]

    def _with_root(self, root: float) -> Array:
        return root * np.eye(1, self.order)[0]
