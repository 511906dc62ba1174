"""A shortcut for streams with regressors: the measurement as a fixed linear map of a few numbers."""

from typing import Any

import numpy as np

from streamssm.core.rows import ONE, Rows, Step
from streamssm.core.types import Array
from streamssm.kernels.kalman.filtering import set_measure_from
from streamssm.models.components.intervention import Intervention
from streamssm.models.components.linear import Linear
from streamssm.models.components.regression import FixedEffects, Regression
from streamssm.models.systems.tables import system_tables

_LINEAR_IN_INPUTS = (Regression, FixedEffects, Linear, Intervention)


class Features:
    """The features of a step are 1, its inputs, and each intervention's weight. Building matrices costs far more."""

    @staticmethod
    def suit(model: Any) -> bool:
        varying = [part for part in model.components if part.regressors or part.timed]
        scalar = all(not spec.shape for spec in model._inputs.values())
        return scalar and not model._move_varies and all(type(part) in _LINEAR_IN_INPUTS for part in varying)

    def __init__(self, model: Any, step: Step) -> None:
        values, self._names = model._values(), list(model._inputs)
        count = len(self._names) + 1
        probes = Rows(np.zeros(count), np.ones(count), dict(zip(self._names, np.eye(count)[1:], strict=True)))
        probes.timeline = step.timeline
        self.tables = tuple(system_tables(model, values, probes.part(0, 1).with_dt(ONE)))
        # Without the constant offset, each input's effect is found exactly and not as a difference.
        design, offset = model._measure(values, probes)
        bare = {name: 0 * value if name.endswith(".obs_intercept") else value for name, value in values.items()}
        effects = model._measure(bare, probes).offset
        columns = [*design[0], effects[0], model._noise(values, probes)[0, 0]]
        weights = np.array([np.broadcast_to(column, count) for column in columns]).T
        weights[1:] -= weights[0]
        weights[0, -2] = offset[0, 0]
        parts = zip(model.components, model._spans, strict=True)
        states = [(part, span.start) for part, span in parts if part.timed]
        self._interventions = [(part._weight, part._position(probes)) for part, _ in states]
        weights[0, [state for _, state in states]] = 0
        self._weights = np.ascontiguousarray(np.vstack([weights, np.eye(len(columns))[[state for _, state in states]]]))
        self._features = np.ones(len(self._weights))

    def set(self, buffer: Array, step: Step) -> None:
        features, inputs, at = self._features, step.inputs, 1
        for name in self._names:
            features[at] = inputs[name]
            at += 1
        for weight, position in self._interventions:
            features[at] = weight(step.index, position)
            at += 1
        set_measure_from(buffer, features, self._weights)
