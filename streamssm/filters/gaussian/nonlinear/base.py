"""What the extended and unscented filters share."""

import math
from collections.abc import Callable
from typing import Self

import numpy as np

from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Inputs, Observation, Time, Tree
from streamssm.core.values import whole_number
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.gaussian.base import GaussianFilter
from streamssm.filters.gaussian.innovations import Innovation
from streamssm.filters.gaussian.kalman import KalmanFilter
from streamssm.filters.gaussian.moments import Lagged, whole_cov
from streamssm.filters.gaussian.nonlinear.compiled import CompiledUpdate
from streamssm.filters.gaussian.nonlinear.smoothing import LinearisedLag
from streamssm.filters.gaussian.nonlinear.steps import LinearisedSteps, State
from streamssm.filters.gaussian.smoothers import FixedLagSmoother
from streamssm.models.matrices import noise_factor
from streamssm.models.methods import concrete_as
from streamssm.models.mixing import refuse_mixing
from streamssm.models.systems.additive import AdditiveSystem
from streamssm.models.systems.base import Kind
from streamssm.models.systems.components import ComponentSystem

_PLAIN, _FLOAT = frozenset({np.ndarray, float, np.float64}), np.dtype(float)
_HOOKS = "_start", "_advance", "_moments", "_forecast", "_innovate", "_state_with", "_export", "_restore"


def _with_trail(snapshot: Tree) -> Tree:
    """Schema 2 keeps what `lag=` needs."""
    return snapshot | {"trail": None}


class LinearisingFilter(GaussianFilter, tag="LinearisingFilter", migrations=[_with_trail]):
    """Runs a subclass's `LinearisedSteps`. A linear Gaussian model goes to the Kalman filter's steps instead."""

    _compiled: CompiledUpdate | None = None  # set if a regular update needs nothing but the kernel

    def _use(self, steps: Callable[[AdditiveSystem], LinearisedSteps], lag: int | None) -> None:
        lag = None if lag is None else whole_number(lag, "lag", 0, ValueError)
        self._fixed_lag: FixedLagSmoother | LinearisedLag | None = None
        if self._bound.kind is Kind.GAUSSIAN:
            exact = KalmanFilter(self.model)
            for hook in _HOOKS:
                setattr(self, hook, getattr(exact, hook))
            if lag is not None:
                self._fixed_lag = FixedLagSmoother(concrete_as(self._bound, ComponentSystem, type(self).__name__), lag)
        else:
            self._linearised = steps(concrete_as(self._bound, AdditiveSystem, type(self).__name__))
            refuse_mixing(self._bound, self._linearised.uses_jacobians)
            if lag is not None:
                self._fixed_lag = LinearisedLag(self._linearised, lag)
            extras = lag, self._gate, self._history, self._late_window
            if all(x is None for x in extras) and not self._bound.inputs and self._largest == math.inf:
                self._compiled = self._linearised.compiled if type(self).__module__.startswith("streamssm.") else None

    def update(self, y: Observation, inputs: Inputs = None, time: Time | None = None) -> float:
        """As `Filter.update`."""
        # The general reading of a row takes longer than the kernel, so the commonest kind of row skips it.
        if (compiled := self._compiled) is not None and time is None and inputs is None:
            values = np.array(y, ndmin=1) if type(y) in _PLAIN else None
            with self._lock:
                state, last = self._state, self._index
                if values is not None and values.dtype is _FLOAT and state is not None and last is not None:
                    step = Step(last + 1, 1.0, {}, self._steps, self._timeline)
                    if values.shape == (self._width,) and (done := compiled(state, values, step)) is not None:
                        (self._state, logp), self._last_update = done, (state, values, step)
                        self._index, self._steps, self._loglik = step.index, step.count + 1, self._loglik + logp
                        return logp
        return super().update(y, inputs, time)

    @property
    def lagged(self) -> Lagged:
        """The `.mean` (state_dim,) and `.cov` of the state `lag` updates ago, given all the data so far."""
        if self._fixed_lag is None:
            raise AttributeError(f"this filter keeps no past states; make it with {type(self).__name__}(model, lag=k)")
        with self._lock:
            if isinstance(self._fixed_lag, LinearisedLag):
                return self._fixed_lag.oldest(self._current)
            return self._fixed_lag.oldest() or Lagged(self.mean, self.cov, 0)

    def _take(self, y: Array, step: Step) -> float:
        before, logp = self._state, super()._take(y, step)
        if isinstance(self._fixed_lag, FixedLagSmoother):
            self._fixed_lag.take(y[None], step.rows())
        elif self._fixed_lag is not None and before is not None and step.count:
            self._fixed_lag.past.append((before, step))
        return logp

    def _innovate(self, state: State, y: Array, step: Step) -> Innovation:
        return self._linearised.innovation(state, y, step)

    def _state_with(self, state: State, mean: Array, cov: Array | None) -> State:
        root = state["root"] if cov is None else noise_factor(whole_cov(cov, len(mean))[..., None])[..., 0]
        return {"mean": self._bound.state_wrapping.in_range(mean.copy()), "root": root}

    def _set_state(self, mean: Array, cov: Array | None) -> None:
        super()._set_state(mean, cov)
        if isinstance(self._fixed_lag, FixedLagSmoother):
            self._fixed_lag.restart(self._current)
        elif self._fixed_lag is not None:
            self._fixed_lag.past.clear()

    def _start(self, step: Step) -> State:
        return self._linearised.start(step)

    def _advance(self, state: State, y: Array, step: Step) -> tuple[State, float]:
        return self._linearised.advance(state, y, step)

    def _moments(self, state: State) -> tuple[Array, Array]:
        return state["mean"], state["root"] @ state["root"].T

    def _forecast(self, state: State, rows: Rows) -> Forecast:
        return self._linearised.forecast(state, rows)

    def _snapshot(self) -> Tree:
        return super()._snapshot() | {"trail": self._fixed_lag and self._fixed_lag.export()}

    @classmethod
    def _from_snapshot(cls, snapshot: Tree) -> Self:
        self = super()._from_snapshot(snapshot)
        if self._fixed_lag and snapshot["trail"]:
            self._fixed_lag.restore(snapshot["trail"], self._timeline)
        return self

    def _verify(self) -> None:
        if isinstance(self._state, dict):
            m = self._bound.state_dim
            if (self._state["mean"].shape, self._state["root"].shape) != ((m,), (m, m)):
                raise ValueError("the state does not fit the model")
