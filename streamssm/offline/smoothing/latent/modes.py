"""`mode`: the likeliest path of the states."""

import math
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
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.smoothing.gaussian import exact_smooth
from streamssm.offline.smoothing.latent.newton import MAX_ITERATIONS, TOLERANCE, peak_of
from streamssm.offline.smoothing.latent.proposal import Proposal
from streamssm.offline.smoothing.latent.result import LatentStates
from streamssm.offline.smoothing.result import SmoothResult

if TYPE_CHECKING:
    import pandas as pd


class Mode:
    """The likeliest states `mean` (n, state_dim), and their `signal`, (n,) or (n, signal_dim).

    `var` and `cov` are those of the Gaussian approximation there. For a `Nonlinear` model the signal is the value of
    the observation function. `converged` is False if `iterations` ran out, or no step led higher.
    """

    def __init__(self, around: SmoothResult, signal: Array, iterations: int, converged: bool) -> None:
        self.mean, self.cov, self.var, self.signal = around.mean, around.cov, around.var, signal
        self.state_names, self.iterations, self.converged = around.state_names, iterations, converged
        self.unidentified: tuple[str, ...] = getattr(around, "unidentified", ())
        self.series = around._series

    @property
    def time(self) -> Array:
        return self.series.time

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame indexed by time: y, the signal, and each state, with its variance as `<state>.var`."""
        columns = {"y": self.series.y, "signal": self.signal}
        return self.series.frame(columns | state_columns(self.state_names, self.mean, self.var))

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
    """The path of the states at which their density given y is highest, by damped Newton steps, each in linear time.

    The search ends at a step whose squared length, in posterior standard deviations, is below `tol`; `tol=0` runs
    `max_iter` steps. One that fails gives a `ConvergenceWarning`. With heavy tails or a `Nonlinear` model the mode may
    be a local one. An improper posterior is a `ModelError`. After Durbin and Koopman (2012), section 10.6.

    >>> import streamssm as ssm
    >>> found = mode(ssm.Model(ssm.Level(var=0.1), ssm.Poisson()), [0, 0, 3, 5, 4])
    >>> np.exp(found.signal).round(1), found.converged
    (array([1.5, 1.7, 2.4, 3.1, 3.3]), True)
    """
    system = bind(model, "mode")
    compute = choose("mode", system, instead="smooth").load(Mode)
    max_iter = MAX_ITERATIONS if max_iter is None else whole_number(max_iter, "max_iter", 1, ValueError)
    if tol is not None and not (isinstance(tol, int | float | np.number) and 0 <= tol < math.inf):
        raise ValueError(f"tol must be a number of at least 0, not {tol!r}")
    series = whole_series(system, y, inputs, time, freq, snap)
    return compute(system.concrete(), series, max_iter, TOLERANCE if tol is None else tol)


def gaussian_mode(system: LinearSystem, series: Series, max_iter: int, tol: float) -> Mode:
    smoothed = exact_smooth(system.model, series)
    return Mode(smoothed, smoothed.signal, 1, True)


def latent_mode(system: LinearSystem, series: Series, max_iter: int, tol: float) -> Mode:
    peak = peak_of(system, series, max_iter, tol)
    peak.warn_if_unidentified()
    around = LatentStates(peak, *(np.array(array) for array in Proposal(peak).smoothed[:2]))
    return Mode(around, around.signal, peak.iterations, peak.converged)
