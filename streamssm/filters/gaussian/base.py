"""What the Kalman filter shares with its extended, unscented and ensemble forms: innovations and a gate."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from streamssm.core.rows import Step
from streamssm.core.types import Array, Json, Tree
from streamssm.filters.base import Filter
from streamssm.filters.gaussian.innovations import Innovation, read_gate
from streamssm.filters.stepping import State
from streamssm.models.base import BaseModel


def _with_innovation(snapshot: Tree) -> Tree:
    """Schema 2 keeps the last innovation, which an older file cannot tell."""
    return snapshot | {"innovation": Innovation.none().export()}


class GaussianFilter(Filter[State], tag="GaussianFilter", migrations=[_with_innovation]):
    """A subclass defines `_innovate`. An innovation is worked out only when it is read, or when a gate needs it."""

    def __init__(self, model: BaseModel, *, gate: float | None, **common: Json) -> None:
        super().__init__(model, **common)
        self._gate = read_gate(gate)
        if self._gate is not None:  # so that a filter without one pays nothing
            self._take_admitted, vars(self)["_take"] = self._take, self._take_gated
        self._noted = 0, Innovation.none()  # an innovation, and the count of steps at which it is the last
        self._last_update: tuple[State, Array, Step] | None = None  # with the state before it

    def _innovate(self, state: State, y: Array, step: Step) -> Innovation:
        """The innovation that y, which is not wholly missing, would have after this state."""
        raise NotImplementedError

    def _last_innovation(self) -> Innovation:
        if self._last_update is None or np.isnan(self._last_update[1]).all():
            return Innovation.none()
        return self._innovate(*self._last_update)

    @property
    def innovation(self) -> Innovation:
        """The last observation minus its forecast: `.value`, its `.cov`, and `.nis`, its normalised square."""
        with self._lock:
            if self._noted[0] != self._steps:
                self._noted = self._steps, self._last_innovation()
            return self._noted[1]

    def _screened(self, y: Array, step: Step) -> tuple[Array, Innovation]:
        """y without what lies beyond the gate, and the innovation of all of it. Each sensor is judged on its own."""
        assert self._gate is not None
        if np.isnan(y).all():
            return y, Innovation.none()
        innovation, y = self._innovate(self._state_at(step), y, step), y.copy()
        innovation.screen(self._gate, self._bound.sensors.values() or [slice(0, len(y))])
        y[innovation.rejected] = np.nan
        return y, innovation

    def _take_gated(self, y: Array, step: Step) -> float:
        y, innovation = self._screened(y, step)
        logp = self._take_admitted(y, step)
        self._noted = step.count + 1, innovation
        return logp

    def _take(self, y: Array, step: Step) -> float:
        before = self._state
        logp = super()._take(y, step)
        self._last_update = self._start(step) if before is None else before, y, step
        return logp

    def _logpdf(self, y: Array, step: Step) -> float:
        return super()._logpdf(y if self._gate is None else self._screened(y, step)[0], step)

    def _details(self, state: State) -> Mapping[str, float | Array]:
        return {} if self._gate is None else {"nis": self._noted[1].nis, "gated": self._noted[1].gated}

    def _set_state(self, mean: Array, cov: Array | None) -> None:
        self._noted = self._steps, self.innovation  # it may rest on the state that is replaced
        super()._set_state(mean, cov)

    def _snapshot(self) -> Tree:
        return super()._snapshot() | {"innovation": self.innovation.export()}

    @classmethod
    def _from_snapshot(cls, snapshot: Tree) -> Self:
        self = super()._from_snapshot(snapshot)
        self._noted = self._steps, Innovation.restore(snapshot["innovation"])
        return self
