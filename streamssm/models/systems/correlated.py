"""A linear Gaussian system whose two noises are correlated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import ONE, Rows
from streamssm.core.types import Array, Batch
from streamssm.models.base import BaseModel
from streamssm.models.components.linear import Linear
from streamssm.models.constraints import is_covariance
from streamssm.models.families import Family
from streamssm.models.matrices import FullMeasure, FullMove, Move, Start, constant, product, repeated
from streamssm.models.parameter import Parameter
from streamssm.models.part import as_matrix
from streamssm.models.systems.components import ComponentSystem

_COVARIANCES = "linear.cov", "obs.var", "linear.cross_cov"


class _Split(NamedTuple):
    regression: Array  # of ε on η
    rest: Array  # the covariance of what that leaves
    is_valid: Array  # where the three covariances fit together


class CorrelatedSystem(ComponentSystem):
    """The next step's noise η joins the state, and ε is split into its regression on η and an independent rest.

    Every Gaussian method then applies unchanged.
    """

    def __init__(
        self,
        model: BaseModel,
        linear: Linear,
        obs: Family,
        initial: Sequence[object] | None,
        initial_lag: int,
        cross_cov: object,
    ) -> None:
        super().__init__(model, (linear,), obs, initial, initial_lag)
        self._linear = linear
        cross = Parameter("linear.cross_cov", cross_cov, shape=(linear.noises, self.signal_dim))
        self.parameters[cross.name] = cross
        self.size += linear.noises
        if any(self.parameters[name].input for name in _COVARIANCES):
            raise ModelError("with cross_cov, none of state_cov, obs_cov and cross_cov can be an Input")
        if set(_COVARIANCES).isdisjoint(self.lacking) and not self._split(self.known).is_valid:
            raise ModelError("cross_cov is too large: with state_cov and obs_cov it must form a covariance matrix")

    def _split(self, values: Batch) -> _Split:
        given = as_matrix(values["linear.cov"], self._linear.noises), as_matrix(values["obs.var"], self.signal_dim)
        cross = values["linear.cross_cov"]
        n = max(array.shape[-1] for array in (*given, cross))
        state, obs, cross = (np.broadcast_to(a, (*a.shape[:2], n)).transpose(2, 0, 1) for a in (*given, cross))
        valid = is_covariance(np.block([[state, cross], [cross.mT, obs]]))
        sd = np.sqrt(np.diagonal(state, axis1=1, axis2=2))[:, None]
        sd = np.where(sd > 0, sd, 1)
        regression = cross.mT / sd @ np.linalg.pinv(state / sd / sd.mT, rcond=1e-13, hermitian=True) / sd
        rest = obs - regression @ cross
        left = np.diagonal(rest, axis1=1, axis2=2) > 1e-13 * np.diagonal(obs, axis1=1, axis2=2)
        rest = np.where(valid[:, None, None], (rest + rest.mT) / 2 * (left[:, None] & left[..., None]), np.nan)
        return _Split(regression.transpose(1, 2, 0), rest.transpose(1, 2, 0), valid)

    def _widened(self, square: Array, corner: Array | None = None) -> Array:
        m = self.state_dim
        whole = np.zeros((self.size, self.size, max(square.shape[-1], 1 if corner is None else corner.shape[-1])))
        whole[:m, :m], whole[m:, m:] = square, 0 if corner is None else corner
        return whole

    def move(self, values: Batch, rows: Rows) -> FullMove:
        m, noises = self.state_dim, self._linear.noises
        plain = super().move(values, rows.with_dt(ONE))
        selection = self.arguments_of(self._linear, values, rows).get("selection", constant(np.eye(m)))
        feed = product(constant(np.eye(self.size, m)), product(selection, constant(np.eye(noises, self.size, m))))
        cov = self._widened(np.zeros((m, m, 1)), as_matrix(values["linear.cov"], noises))
        move = Move(self._widened(plain.transition) + feed, cov, np.pad(plain.intercept, ((0, noises), (0, 0))))
        return FullMove._make(move if (rows.dt == 1).all() else repeated(move, rows.dt))

    def measure(self, values: Batch, rows: Rows) -> FullMeasure:
        measure = super().measure(values, rows)
        design = np.pad(measure.design, ((0, 0), (0, self._linear.noises), (0, 0)))
        regression = np.pad(self._split(values).regression, ((0, 0), (self.state_dim, 0), (0, 0)))
        return FullMeasure(design + regression, measure.offset)

    def obs_arguments(self, values: Batch, rows: Rows) -> Batch:
        rest = self._split(values).rest
        return {"var": rest[0, 0] if self.signal_dim == 1 else rest}

    def initial_law(self, values: Batch, rows: Rows, diffuse: Array | None = None) -> Start:
        start = super().initial_law(values, rows, diffuse)
        noises = self._linear.noises
        cov = self._widened(start.cov, as_matrix(values["linear.cov"], noises))
        return Start(np.pad(start.mean, ((0, noises), (0, 0))), cov, np.pad(start.diffuse, (0, noises)))
