"""The extended Kalman filter."""

import numpy as np

from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch, FrequencyLike, Late
from streamssm.filters.gaussian.nonlinear.base import LinearisingFilter
from streamssm.filters.gaussian.nonlinear.compiled import CompiledUpdate
from streamssm.filters.gaussian.nonlinear.roots import Linearised
from streamssm.filters.gaussian.nonlinear.steps import LinearisedSteps, State
from streamssm.models.base import BaseModel
from streamssm.models.maps import Map
from streamssm.models.systems.additive import AdditiveSystem

_ROUNDING = 4 * np.finfo(float).eps
_FIRST_STEP, _GROWTH, _ATTEMPTS = 1e-5, 1e3, 5  # in standard deviations of each state
_ENOUGH = 1e-11  # of the result's standard deviation


class ExtendedKalmanFilter(LinearisingFilter, tag="ExtendedKalmanFilter"):
    """Replaces a `Nonlinear` model's functions by their tangents at the state's mean (Jazwinski 1970).

    Jacobians that the model lacks come from differences, or from its trace if it is compiled.
    For a linear Gaussian model it is the Kalman filter.

    Parameters
    ----------
    model : model
        A `Nonlinear` model, or a linear Gaussian one.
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
    >>> model = ssm.Nonlinear(lambda x: x, np.exp, state_cov=0.01, obs_cov=0.1, initial=(0.0, 1.0))
    >>> f = ssm.ExtendedKalmanFilter(model)
    >>> round(f.update(1.55), 4), f.mean.round(4)
    (-1.1041, array([0.5]))
    """

    def __init__(
        self,
        model: BaseModel,
        *,
        lag: int | None = None,
        gate: float | None = None,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
        late: Late = None,
    ) -> None:
        super().__init__(model, gate=gate, history=history, freq=freq, snap=snap, late=late)
        self._use(ExtendedSteps, lag)


class ExtendedSteps(LinearisedSteps):
    uses_jacobians = True

    def __init__(self, system: AdditiveSystem) -> None:
        super().__init__(system)
        self.compiled = CompiledUpdate(system) if CompiledUpdate.serves(system) else None

    def linearise(self, function: Map, state: State, step: Step, p: Batch) -> Linearised:
        mean, root = state["mean"], state["root"]
        centre = function(mean[:, None], step, p)[:, 0].copy()
        jacobian = function.jacobian(mean, step, p, len(centre))
        if jacobian is None:
            jacobian = jacobian_by_differences(function, mean, np.sqrt((root * root).sum(axis=1)), step, p)
        return Linearised(centre, jacobian @ root, np.empty((len(centre), 0)))


def jacobian_by_differences(function: Map, mean: Array, sd: Array, step: Step, p: Batch) -> Array:
    """The Jacobian by central differences, with steps that follow each state's spread, whatever its units.

    Where rounding blurs a difference, as beside a large offset, a longer step replaces it if the two agree.
    """
    size, m = np.maximum(_FIRST_STEP * sd, 64 * _ROUNDING * abs(mean)) * (sd > 0), len(mean)
    jacobian, blur, trusted = np.zeros((1, m)), np.full((1, m), np.inf), np.ones((1, m), bool)
    for attempt in range(_ATTEMPTS):
        moves = np.diag(size)
        values = function(mean[:, None] + np.hstack([moves, -moves]), step, p)
        ahead, behind, span = values[:, :m], values[:, m:], (mean + size) - (mean - size)
        span[span == 0] = np.inf
        slope = function.difference(ahead, behind) / span
        if attempt:
            trusted = trusted & (abs(slope - jacobian) <= blur)
        jacobian, blur = np.where(trusted, slope, jacobian), _ROUNDING * (abs(ahead) + abs(behind)) / span
        spread = abs(jacobian) @ sd
        blurred = trusted & (blur * sd > _ENOUGH * spread[:, None]) & (spread > 0)[:, None]
        if attempt and not blurred.any():
            break
        size = size * _GROWTH
    return jacobian
