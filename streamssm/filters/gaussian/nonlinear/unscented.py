"""The unscented Kalman filter."""

import math
import numbers
from functools import partial

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Batch, FrequencyLike, Late
from streamssm.filters.gaussian.nonlinear.base import LinearisingFilter
from streamssm.filters.gaussian.nonlinear.compiled import CompiledUpdate
from streamssm.filters.gaussian.nonlinear.roots import Linearised
from streamssm.filters.gaussian.nonlinear.steps import LinearisedSteps, State
from streamssm.models.base import BaseModel
from streamssm.models.maps import Map
from streamssm.models.systems.additive import AdditiveSystem


class UnscentedKalmanFilter(LinearisingFilter, tag="UnscentedKalmanFilter"):
    """Passes 2 state_dim + 1 sigma points through a `Nonlinear` model's functions (Julier and Uhlmann 2004).

    For a linear Gaussian model it is the Kalman filter.

    Parameters
    ----------
    model : model
        A `Nonlinear` model, or a linear Gaussian one.
    alpha, beta : float, default 1 and 0
        The spread of the scaled transform, and the further weight of its central point in covariances.
    kappa : float, optional
        By default 3 - state_dim, which matches a Gaussian's fourth moment, or 0 where that would be negative.
    lag : int, optional
        Keeps a fixed-lag smoother, which `lagged` reads.
    gate : float, optional
        A probability, such as 0.999, beyond which a sensor's reading is left out, as for `KalmanFilter`.
    history : int or "all", default 0
        How many of the latest observations to keep.
    freq : str, timedelta or number, optional
        The length of a step. By default it is read from the first dates.
    snap : bool, optional
        Whether to round times to the nearest step, as for `Filter`.
    late : number or duration, optional
        How late a row may arrive or be revised, as for `Filter`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> model = ssm.Nonlinear(lambda x: x, lambda x: x**2, state_cov=0.0, obs_cov=1.0, initial=(1.0, 0.5))
    >>> forecast = ssm.UnscentedKalmanFilter(model).forecast()
    >>> forecast.mean.round(4), forecast.var.round(4)
    (array([1.5]), array([3.5]))
    """

    def __init__(
        self,
        model: BaseModel,
        *,
        alpha: float = 1.0,
        beta: float = 0.0,
        kappa: float | None = None,
        lag: int | None = None,
        gate: float | None = None,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
        late: Late = None,
    ) -> None:
        super().__init__(model, gate=gate, history=history, freq=freq, snap=snap, late=late)
        _sigma_weights(self._bound.state_dim, alpha, beta, kappa)  # checked for a linear model too
        self._use(partial(UnscentedSteps, alpha=alpha, beta=beta, kappa=kappa), lag)


def _sigma_weights(m: int, alpha: float, beta: float, kappa: float | None) -> tuple[float, float]:
    """How many standard deviations the sigma points reach, and the centring of their second differences."""
    kappa = max(3 - m, 0) if kappa is None else kappa
    if not all(isinstance(value, numbers.Real) and math.isfinite(value) for value in (alpha, beta, kappa)):
        raise ModelError(f"alpha, beta and kappa must be numbers, not {alpha!r}, {beta!r} and {kappa!r}")
    if not (alpha > 0 and m + kappa > 0 and beta * m + alpha**2 * kappa >= 0):
        raise ModelError(
            f"alpha={alpha}, beta={beta} and kappa={kappa} could give a negative variance; with {m} states they "
            f"need alpha > 0, kappa > {-m} and {m} beta + alpha**2 kappa >= 0"
        )
    reach = alpha * math.sqrt(m + kappa)
    # The transform's covariance has a term (beta - alpha²) shift shift'. Taking this share of the mean curvature from
    # each curvature has the same effect, and leaves a sum of squares.
    return reach, 1 - math.sqrt(beta * m + alpha**2 * kappa) / reach


class UnscentedSteps(LinearisedSteps):
    def __init__(
        self, system: AdditiveSystem, alpha: float = 1.0, beta: float = 0.0, kappa: float | None = None
    ) -> None:
        super().__init__(system)
        self._reach, self._centring = _sigma_weights(system.state_dim, alpha, beta, kappa)
        self.compiled = CompiledUpdate(system, self._reach, self._centring) if CompiledUpdate.serves(system) else None

    def linearise(self, function: Map, state: State, step: Step, p: Batch) -> Linearised:
        mean, moves = state["mean"][:, None], self._reach * state["root"]
        values, m = function(np.hstack([mean, mean + moves, mean - moves]), step, p), len(mean)
        changes = function.difference(values[:, 1:], values[:, :1]) / (2 * self._reach)
        slope, curvatures = changes[:, :m] - changes[:, m:], changes[:, :m] + changes[:, m:]
        total = curvatures.sum(axis=1)
        return Linearised(values[:, 0] + total / self._reach, slope, curvatures - self._centring * total[:, None] / m)
