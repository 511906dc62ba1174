"""`mode`: the likeliest path of the states."""

from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.series import Series
from streamssm.core.types import Array, FrequencyLike, Inputs, Observations, TimesLike
from streamssm.core.values import whole_number
from streamssm.filters.output import state_columns
from streamssm.filters.series import whole_series
from streamssm.models.base import BaseModel
from streamssm.models.methods import choose
from streamssm.models.systems.base import bind
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.checks import check_tolerance
from streamssm.offline.smoothing.gaussian import exact_smooth
from streamssm.offline.smoothing.latent.newton import MAX_ITERATIONS, TOLERANCE, signal_mode
from streamssm.offline.smoothing.latent.proposal import Proposal
from streamssm.offline.smoothing.latent.result import LatentStates
from streamssm.offline.smoothing.result import SmoothResult

if TYPE_CHECKING:
    import pandas as pd


class Mode:
    """The likeliest path of the states, as `mode` returns it.

    Attributes
    ----------
    mean : array of shape (n, state_dim)
        The states at the mode. `state_names` names the columns.
    var, cov : arrays of shape (n, state_dim) and (n, state_dim, state_dim)
        The variances and covariances of the Gaussian approximation there.
    signal : array of shape (n,) or (n, signal_dim)
        For a `Nonlinear` model, the value of the observation function.
    iterations, converged : int and bool
        The search has not converged if its steps ran out, or none led higher.
    unidentified : tuple of str
        The states that the data do not determine.
    series : Series
        The observations, with their inputs and times.

    Examples
    --------
    >>> import streamssm as ssm
    >>> ssm.offline.mode(ssm.Model(ssm.Level(var=0.0), ssm.Poisson()), [1, 3]).signal.round(4)
    array([0.6931, 0.6931])
    """

    def __init__(self, around: SmoothResult, signal: Array, iterations: int, converged: bool) -> None:
        self.mean, self.cov, self.var, self.signal = around.mean, around.cov, around.var, signal
        self.state_names, self.iterations, self.converged = around.state_names, iterations, converged
        self.unidentified: tuple[str, ...] = around.unidentified
        self.series = around.series

    @property
    def time(self) -> Array:
        """The time of each row."""
        return self.series.time

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame indexed by time: y, the signal, and each state, with its variance as `<state>.var`."""
        columns = {"y": self.series.y, "signal": self.signal}
        return self.series.frame(columns | state_columns(self.state_names, self.mean, self.var), self.state_names)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<Mode of {len(self.mean)} rows after {self.iterations} iterations{state}>"


def mode(
    model: BaseModel,
    y: Observations,
    *,
    inputs: Inputs = None,
    time: TimesLike | None = None,
    freq: FrequencyLike = None,
    snap: bool | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
) -> Mode:
    """The likeliest path of the states, by damped Newton steps (Durbin and Koopman 2012, section 10.6).

    With heavy tails or a `Nonlinear` model the mode may be a local one. A search that fails gives a
    `ConvergenceWarning`. States that the data do not bound are named in a warning and in the result's `unidentified`.

    Parameters
    ----------
    model : model
        The model, at its current values.
    y : array of shape (n,) or (n, obs_dim), pandas object or history
        The observations, with NaN where they are missing.
    inputs : mapping or data frame, optional
        For each of the model's `input_names`, one value a row or one for all.
    time : array of shape (n,), optional
        Numbers or dates. By default they are y's dates, or else one step apart.
    freq, snap : optional
        The length of a step, and whether to round times to steps, as for a filter.
    max_iter : int, default 500
        The most steps to take. Each takes time linear in the series.
    tol : float, optional
        The search ends at a step whose squared length, in posterior standard deviations, is below this. With 0 it takes
        `max_iter` steps.

    Returns
    -------
    Mode

    Examples
    --------
    >>> import streamssm as ssm
    >>> found = mode(ssm.Model(ssm.Level(var=0.1), ssm.Poisson()), [0, 0, 3, 5, 4])
    >>> np.exp(found.signal).round(1), found.converged
    (array([1.5, 1.7, 2.4, 3.1, 3.3]), True)
    """
    system = bind(model, "mode")
    compute = choose("mode", system, instead="smooth").load(Mode)
    max_iter = MAX_ITERATIONS if max_iter is None else whole_number(max_iter, "max_iter", 1, ValueError)
    check_tolerance(tol)
    series = whole_series(system, y, inputs, time, freq, snap)
    return compute(system.concrete(), series, max_iter, TOLERANCE if tol is None else tol)


def gaussian_mode(system: ComponentSystem, series: Series, max_iter: int, tol: float) -> Mode:
    smoothed = exact_smooth(system, series)
    return Mode(smoothed, smoothed.signal, 1, True)


def latent_mode(system: LinearSystem, series: Series, max_iter: int, tol: float) -> Mode:
    at_mode = signal_mode(system, series, max_iter, tol)
    at_mode.warn_if_unidentified()
    smoothed = Proposal(at_mode).smoothed
    around = LatentStates(at_mode, np.array(smoothed.mean), np.array(smoothed.cov))
    return Mode(around, around.signal, at_mode.iterations, at_mode.converged)
