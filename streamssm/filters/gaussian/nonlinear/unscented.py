"""The unscented Kalman filter."""

import math
import numbers
from typing import Any

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Batch
from streamssm.filters.gaussian.nonlinear.base import LinearisingFilter, State
from streamssm.filters.gaussian.nonlinear.roots import Linearised
from streamssm.models.maps import Map


class UnscentedKalmanFilter(LinearisingFilter, tag="UnscentedKalmanFilter"):
    """Passes 2 state_dim + 1 sigma points through a `Nonlinear` model's functions (Julier and Uhlmann 2004).

    `alpha`, `beta` and `kappa` are those of the scaled transform. The default `kappa`, 3 - state_dim or else 0, matches
    a Gaussian's fourth moment where no weight need be negative. For a linear Gaussian model it is the Kalman filter.

    >>> import streamssm as ssm
    >>> model = ssm.Nonlinear(lambda x: x, lambda x: x**2, state_cov=0.0, obs_cov=1.0, initial=(1.0, 0.5))
    >>> forecast = ssm.UnscentedKalmanFilter(model).forecast()
    >>> forecast.mean.round(4), forecast.var.round(4)
    (array([1.5]), array([3.5]))
    """

    def __init__(
        self,
        model: Any,
        *,
        alpha: float = 1.0,
        beta: float = 0.0,
        kappa: float | None = None,
        history: int | str = 0,
        freq: Any = None,
        snap: bool = False,
    ) -> None:
        super().__init__(model, history=history, freq=freq, snap=snap)
        m = model.state_dim
        kappa = max(3 - m, 0) if kappa is None else kappa
        if not all(isinstance(value, numbers.Real) and math.isfinite(value) for value in (alpha, beta, kappa)):
            raise ModelError(f"alpha, beta and kappa must be numbers, not {alpha!r}, {beta!r} and {kappa!r}")
        if not (alpha > 0 and m + kappa > 0 and beta * m + alpha**2 * kappa >= 0):
            raise ModelError(
                f"alpha={alpha}, beta={beta} and kappa={kappa} could give a negative variance; with {m} states they "
                f"need alpha > 0, kappa > {-m} and {m} beta + alpha**2 kappa >= 0"
            )
        self._reach = alpha * math.sqrt(m + kappa)
        # The transform's covariance has a term (beta - alpha²) shift shift'. Taking this share of the mean bend from
        # each bend has the same effect, and leaves a sum of squares.
        self._centring = 1 - math.sqrt(beta * m + alpha**2 * kappa) / self._reach

    def _linearise(self, function: Map, state: State, step: Step, p: Batch) -> Linearised:
        mean, moves = state["mean"][:, None], self._reach * state["root"]
        values, m = function(np.hstack([mean, mean + moves, mean - moves]), step, p), len(mean)
        changes = function.difference(values[:, 1:], values[:, :1]) / (2 * self._reach)
        slope, bends = changes[:, :m] - changes[:, m:], changes[:, :m] + changes[:, m:]
        total = bends.sum(axis=1)
        return Linearised(values[:, 0] + total / self._reach, slope, bends - self._centring * total[:, None] / m)
