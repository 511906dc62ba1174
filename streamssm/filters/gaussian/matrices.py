"""Puts the matrices of a single step into a workspace. Building them costs far more than the step, so it is avoided."""

import numpy as np

from streamssm.core.rows import ONE, UNIT_ROW, Rows, Step
from streamssm.core.types import Array
from streamssm.kernels.kalman.filtering import set_measure_from, set_step
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.models.components.holidays import Holidays
from streamssm.models.components.intervention import Intervention
from streamssm.models.components.linear import Linear
from streamssm.models.components.regression import FixedEffects, Regression
from streamssm.models.part import acting_class
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.tables import system_tables

_LINEAR_IN_INPUTS = (Regression, FixedEffects, Linear, Intervention, Holidays)
_AHEAD = 512  # steps whose holidays are looked up at once


class StepMatrices:
    """Remembers which workspace holds the matrices of a step of length 1, so that they are set only once."""

    def __init__(self, system: ComponentSystem) -> None:
        self._system = system
        self.are_constant = not (system.inputs or system.measure_varies)
        self._unit = tuple(system_tables(system, system.values(), UNIT_ROW)) if self.are_constant else ()
        self._is_affine = not self.are_constant and AffineMeasure.suits(system)
        self._measure: AffineMeasure | None = None
        self._holder: Workspace | None = None

    def load(self, work: Workspace, step: Step) -> None:
        if step.dt != 1 or not (self.are_constant or self._is_affine):
            self.forget()
            set_step(work.buffer, tuple(system_tables(self._system, self._system.values(), step.rows())))
            return
        if self._is_affine and self._measure is None:
            self._measure = AffineMeasure(self._system, step)
            self._unit = self._measure.tables
        self.load_constant(work)
        if self._measure is not None:
            self._measure.set(work.buffer, step)

    def load_constant(self, work: Workspace) -> None:
        """Sets what all steps of length 1 share."""
        if work is not self._holder:
            set_step(work.buffer, self._unit)
            self._holder = work

    def forget(self) -> None:
        """To be called when other code sets a workspace's matrices."""
        self._holder = None


class AffineMeasure:
    """A scalar measurement as a linear map of a step's features: 1, its inputs, interventions and holidays."""

    @staticmethod
    def suits(system: ComponentSystem) -> bool:
        varying = [part for part in system.components if part.regressors or part.timed]
        scalar = system.signal_dim == 1 and all(not spec.shape for spec in system.inputs.values())
        linear = all(acting_class(part) in _LINEAR_IN_INPUTS and "loadings" not in part.declared for part in varying)
        return scalar and linear and not system.move_varies

    def __init__(self, system: ComponentSystem, step: Step) -> None:
        values, self._names = system.values(), list(system.inputs)
        count = len(self._names) + 1
        probes = Rows(np.zeros(count), np.ones(count), dict(zip(self._names, np.eye(count)[1:], strict=True)))
        probes.timeline = step.timeline
        self.tables = tuple(system_tables(system, values, probes.part(0, 1).with_dt(ONE)))
        # Without the constant offset, each input's effect is found exactly and not as a difference.
        design, offset = system.measure(values, probes)
        bare = {name: 0 * value if name.endswith(".obs_intercept") else value for name, value in values.items()}
        effects = system.measure(bare, probes).offset
        columns = [*design[0], effects[0], system.noise(values, probes)[0, 0]]
        weights = np.array([np.broadcast_to(column, count) for column in columns]).T
        weights[1:] -= weights[0]
        weights[0, -2] = offset[0, 0]
        parts = list(zip(system.components, system.spans, strict=True))
        interventions = [(part, span.start) for part, span in parts if isinstance(part, Intervention)]
        self._interventions = [(part.weight, part.position(probes)) for part, _ in interventions]
        holidays = [(part, span) for part, span in parts if isinstance(part, Holidays)]
        self._holidays, self._calendar, self._first = [part for part, _ in holidays], np.empty((0, 0)), 0.0
        states = [state for _, state in interventions]
        states += [i for _, span in holidays for i in range(span.start, span.stop)]
        weights[0, states] = 0
        self._weights = np.ascontiguousarray(np.vstack([weights, np.eye(len(columns))[states]]))
        self._features = np.ones(len(self._weights))

    def set(self, buffer: Array, step: Step) -> None:
        features, inputs, at = self._features, step.inputs, 1
        for name in self._names:
            features[at] = inputs[name]
            at += 1
        for weight, position in self._interventions:
            features[at] = weight(step.index, position)  # type: ignore[arg-type]  # a number serves as well
            at += 1
        if self._holidays:
            features[at:] = self._holidays_at(step)
        set_measure_from(buffer, features, self._weights)

    def _holidays_at(self, step: Step) -> Array:
        if not 0 <= (row := step.index - self._first) < len(self._calendar) or row % 1:
            rows = Rows(step.index + np.arange(float(_AHEAD)), np.ones(_AHEAD), {}, timeline=step.timeline)
            self._calendar = np.vstack([part.measure({}, rows).design[0] for part in self._holidays]).T
            self._first, row = step.index, 0
        return self._calendar[int(row)]
