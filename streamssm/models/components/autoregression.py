"""An autoregression about a mean."""

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value, whole_number
from streamssm.models.arma_maxima import arma_maxima
from streamssm.models.components.loadings import Loadings
from streamssm.models.components.panel import Panel
from streamssm.models.constraints import STATIONARY
from streamssm.models.matrices import Move, constant
from streamssm.models.moments import arma_estimates
from streamssm.models.parameter import Parameter
from streamssm.models.part import check_state_count
from streamssm.models.starting import SignalSummary, Trial
from streamssm.models.transforms import partial_autocorrelations


def is_fixed_nonstationary(coef: Parameter, values: Array) -> Array:
    """Which rows of known AR coefficients (rows, order, n) have a unit or explosive root. No unknown ones have."""
    if coef.free:
        return np.zeros(len(values), bool)
    return ~np.asarray((abs(partial_autocorrelations(values.swapaxes(0, 1))) < 1 - 1e-12).all(axis=(0, 2)))


class AR(Panel):
    """An autoregression: x[t] - mean = coef[0] (x[t-1] - mean) + ... + N(0, var).

    The states are x and its lags, mean included. It starts stationary, or diffuse if known coefficients have a unit or
    explosive root.

    Parameters
    ----------
    order : int, default 1
        The number of lags.
    coef : array of shape (order,) or (dim, order), optional
        One row for all copies, or a row for each. By default each copy's are unknown, and held to be stationary.
    var : number, or array of shape (dim,) or (dim, dim), optional
        The variance of the innovations; unknown by default.
    mean : number or array of shape (dim,), default 0
        None is unknown, for each copy.
    dim : int, optional
        The number of correlated copies. By default the shapes of the variances or of the loadings tell it.
    loadings : array of shape (series,) or (series, dim), or names of series, optional
        The weights with which several series share the copies. A list of names gives the series that see each copy,
        and a mapping gives each named series' weights.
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
        self,
        order: int = 1,
        coef: Value = None,
        var: Value = None,
        mean: Value = 0.0,
        *,
        dim: int | None = None,
        loadings: Loadings = None,
        name: str = "ar",
    ) -> None:
        super().__init__(name, dim, loadings, var)
        self.order = order = whole_number(order, f"the order of {name}", 1)
        check_state_count(order, name)
        self._declare_each("coef", coef, STATIONARY, (order,))
        self._declare_noise("var", var)
        self._declare_each("mean", mean)
        self._set_states([name, *(f"{name}.lag{k}" for k in range(1, order))], np.eye(1, order)[0])
        self.held_lags, self._shift = order - 1, constant(np.eye(order, k=-1))

    def move(self, p: Batch, rows: Rows) -> Move:
        first, coef = self._single_design, self._each(p, "coef")
        intercept = self._each(p, "mean") * (1 - sum(coef.swapaxes(0, 1)))
        transition = self._interleaved(self._shift + first[:, :, None] * coef[:, None])
        return Move(transition, self._noise(first, p["var"]), self._stacked(first * intercept[:, None]))

    def diffuse(self, p: Batch, rows: Rows) -> Array:
        copies = is_fixed_nonstationary(self.declared["coef"], self._each(p, "coef"))
        return np.resize(copies, len(self.state_names))

    def starting_value(self, argument: str, data: SignalSummary) -> ArrayLike | None:
        if argument == "loadings":
            return super().starting_value(argument, data)
        copies, lags = self._rough_copies(data).T, {"ar": np.arange(1, self.order + 1)}
        if argument == "mean":
            return self._for_all(argument, [np.nanmean(y) for y in copies])
        if data.integrated:
            return self._with_root(0.5)
        return self._for_all(argument, [arma_estimates(y, lags)["ar"] for y in copies])

    def further_trials(self, data: SignalSummary) -> list[list[Trial]]:
        # An autoregression in white noise is an ARMA process with the same AR part.
        if not self.are_unknown("coef") or data.n_variances < 2:
            return []
        order, y = self.order, self._rough_copies(data)[:, 0]
        coefs = [self._with_root(root) for root in (0.9, -0.6, -0.98)]
        if self.dim > 1:  # copies seldom all alternate, and each search is long
            del coefs[1:]
        elif order > 1 and data.n_processes == 1 and len(y) > 4 * order:
            maxima = arma_maxima(y - np.nanmean(y), [order, 0, order, 0], 2, np.zeros(2 * order))
            coefs[1:] = [found["ar"] * 0.99 ** np.arange(1, order + 1) for _, found in maxima]
        trials = [Trial({"coef": c}, {"var": float(np.prod(1 - partial_autocorrelations(c) ** 2))}) for c in coefs]
        if data.n_processes > 1:  # a slow autoregression can stand in for a level, and a quick one for the noise
            trials.append(Trial({"coef": self._with_root(0.97)}, replaces="components"))
            trials.append(Trial({"coef": self._with_root(0.1)}, replaces="noise"))
        return [[trial] for trial in trials]

    def _with_root(self, root: float) -> Array:
        return root * np.eye(1, self.order)[0]
