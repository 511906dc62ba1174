"""A linear Gaussian model given as matrices, with noises that may be correlated."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from streamssm.core.described import arguments_of
from streamssm.core.errors import ModelError
from streamssm.core.rows import ONE, Rows
from streamssm.core.types import Array, Batch
from streamssm.models.components.linear import Linear
from streamssm.models.constraints import is_covariance
from streamssm.models.families import Gaussian
from streamssm.models.matrices import FullMeasure, FullMove, Move, Start, constant, product, repeated
from streamssm.models.model import Model
from streamssm.models.parameter import Parameter, shape_of
from streamssm.models.part import as_matrix


class LinearGaussian(Model):
    """`Linear` with `Gaussian` noise. With u the `inputs` of step t:

        state[t] = transition @ state[t-1] + intercept + input_coef @ u + selection @ η[t],  η ~ N(0, state_cov)
        y[t] = design @ state[t] + obs_intercept + obs_input_coef @ u + ε[t],  ε ~ N(0, obs_cov)

    `cross_cov` is Cov(η[t+1], ε[t]). The parameters are called `linear.<argument>`, but for `linear.cov` (`state_cov`)
    and `obs.var` (`obs_cov`).

    >>> LinearGaussian(transition=0.9, design=1, state_cov=0.5, obs_cov=None).free
    ['obs.var']
    """

    def __init__(
        self,
        transition: Any,
        design: Any,
        state_cov: Any = None,
        obs_cov: Any = None,
        *,
        initial: Any = None,
        initial_lag: int = 0,
        cross_cov: Any = None,
        intercept: Any = None,
        obs_intercept: Any = None,
        inputs: Sequence[str] | None = None,
        input_coef: Any = None,
        obs_input_coef: Any = None,
        selection: Any = None,
        state_dim: int | None = None,
        obs_dim: int | None = None,
    ) -> None:
        passed = ("intercept", "obs_intercept", "inputs", "input_coef", "obs_input_coef", "selection", "state_dim")
        options = {key: value for key, value in arguments_of(self).items() if key in passed}
        # Where the transition or the design is an Input or unknown, the start and the noise may tell the sizes.
        if state_dim is None and isinstance(initial, tuple | list) and shape_of(transition, "transition") is None:
            options["state_dim"] = _length(*initial)
        if obs_dim is None and shape_of(design, "design") is None:
            obs_dim = _length(obs_cov, obs_intercept)
        try:
            self._linear = Linear(transition, design, state_cov, signal_dim=obs_dim, **options)
            super().__init__(self._linear, Gaussian(obs_cov), initial=initial, initial_lag=initial_lag)
        except ModelError as error:
            message = str(error).replace("linear.cov", "state_cov (linear.cov)").replace("obs.var", "obs_cov (obs.var)")
            raise ModelError(message) from None
        self._correlated = cross_cov is not None
        if self._correlated:
            cross = Parameter("linear.cross_cov", cross_cov, shape=(self._linear._noises, self.signal_dim))
            self._parameters[cross.name] = cross
            self._size += self._linear._noises
            if any(self._parameters[name].input for name in ("linear.cov", "obs.var", cross.name)):
                raise ModelError("with cross_cov, none of state_cov, obs_cov and cross_cov can be an Input")
            if not {"linear.cov", "obs.var", cross.name} & set(self._lacking) and not self._joint(self._known)[1]:
                raise ModelError("cross_cov is too large: with state_cov and obs_cov it must form a covariance matrix")

    def _with_params(self, values: Mapping[str, Any]) -> Self:
        renamed = {"linear.cov": "state_cov", "obs.var": "obs_cov"}
        changes = {
            renamed.get(name, name.removeprefix("linear.")): self._parameters[name].given_with(value)
            for name, value in values.items()
            if not name.startswith("initial.")
        }
        return self._replace(changes | self._initial_with(values))

    # With cross_cov the next step's noise η is appended to the state, and ε is split into its regression on η and an
    # independent rest. Every Gaussian method then applies unchanged.

    def _joint(self, values: Batch) -> tuple[tuple[Array, Array], Array]:
        """The regression of ε on η and the rest's covariance; and where the three covariances fit together."""
        given = as_matrix(values["linear.cov"], self._linear._noises), as_matrix(values["obs.var"], self.signal_dim)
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
        return (regression.transpose(1, 2, 0), rest.transpose(1, 2, 0)), valid

    def _widened(self, square: Array, corner: Array | None = None) -> Array:
        m = self.state_dim
        whole = np.zeros((self._size, self._size, max(square.shape[-1], 1 if corner is None else corner.shape[-1])))
        whole[:m, :m], whole[m:, m:] = square, 0 if corner is None else corner
        return whole

    def _move(self, values: Batch, rows: Rows) -> FullMove:
        if not self._correlated:
            return super()._move(values, rows)
        m, noises = self.state_dim, self._linear._noises
        plain = super()._move(values, rows.with_dt(ONE))
        selection = self._arguments_of(self._linear, values, rows).get("selection", constant(np.eye(m)))
        feed = product(constant(np.eye(self._size, m)), product(selection, constant(np.eye(noises, self._size, m))))
        cov = self._widened(np.zeros((m, m, 1)), as_matrix(values["linear.cov"], noises))
        move = Move(self._widened(plain.transition) + feed, cov, np.pad(plain.intercept, ((0, noises), (0, 0))))
        return FullMove._make(move if (rows.dt == 1).all() else repeated(move, rows.dt))

    def _measure(self, values: Batch, rows: Rows) -> FullMeasure:
        measure = super()._measure(values, rows)
        if not self._correlated:
            return measure
        design = np.pad(measure.design, ((0, 0), (0, self._linear._noises), (0, 0)))
        regression = np.pad(self._joint(values)[0][0], ((0, 0), (self.state_dim, 0), (0, 0)))
        return FullMeasure(design + regression, measure.offset)

    def _obs_arguments(self, values: Batch, rows: Rows) -> Batch:
        if not self._correlated:
            return super()._obs_arguments(values, rows)
        rest = self._joint(values)[0][1]
        return {"var": rest[0, 0] if self.signal_dim == 1 else rest}

    def _start(self, values: Batch, rows: Rows, diffuse: Array | None = None) -> Start:
        start = super()._start(values, rows, diffuse)
        if not self._correlated:
            return start
        noises = self._linear._noises
        cov = self._widened(start.cov, as_matrix(values["linear.cov"], noises))
        return Start(np.pad(start.mean, ((0, noises), (0, 0))), cov, np.pad(start.diffuse, (0, noises)))


def _length(*values: Any) -> int | None:
    """Of the first of them that is an array."""
    return next((shape[0] for value in values if (shape := shape_of(value, "a value of LinearGaussian"))), None)
