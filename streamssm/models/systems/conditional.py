"""A linear Gaussian system, some of whose inputs are functions of a sampled Markov process."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property

import numpy as np

from streamssm.core.aliases import Axes
from streamssm.core.errors import ModelError
from streamssm.core.rows import ONE, Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.models.base import BaseModel
from streamssm.models.constraints import VARIANCE
from streamssm.models.inputs import merge_inputs
from streamssm.models.part import Names, as_matrix
from streamssm.models.systems.base import Kind, System
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.markov import MarkovSystem, read_only

Given = Callable[[Array, Step, Batch], object]


class ConditionalSystem(System):
    """The system of a `ConditionallyLinear` model. Its states are the `sampled` ones, then the `linear` ones.

    `given` computes some of the linear system's inputs from the sampled states.
    """

    kind = Kind.CONDITIONAL
    takes_any_input = True

    def __init__(
        self, model: BaseModel, linear: ComponentSystem, sampled: MarkovSystem, given: Mapping[str, Given]
    ) -> None:
        super().__init__(model)
        self.linear, self.sampled, self.given = linear, sampled, given
        if clash := [name for name in sampled.parameters if name in linear.parameters]:
            raise ModelError(f"{clash[0]!r} cannot be a name in params, since the linear model has it")
        if clash := [name for name in sampled.state_names if name in linear.state_names]:
            raise ModelError(f"{clash[0]!r} cannot be in state_names, since the linear model has it")
        self.parameters = sampled.parameters | {
            name: parameter for name, parameter in linear.parameters.items() if parameter.input not in given
        }
        self.state_names = sampled.state_names + linear.state_names
        self.obs_dim, self.initial_lag = linear.obs_dim, linear.initial_lag
        self.series = linear.series
        self.whole_steps = linear.whole_steps or sampled.whole_steps
        others = [(name, spec) for name, spec in linear.inputs.items() if name not in given]
        self.inputs = merge_inputs([*others, *sampled.inputs.items()])

    def named_states(self, series: Names | None) -> Names:
        return self.sampled.state_names + self.linear.named_states(series)

    def parameter_axes(self, series: Names | None) -> Axes:
        return self.linear.parameter_axes(series)

    @cached_property
    def moving(self) -> list[str]:
        """Those of `given` that a move may read."""
        return [name for name in self.given if self.linear.inputs[name].moves]

    def rows_at(self, state: Array, step: Step, p: Batch, names: Iterable[str] | None = None) -> Rows:
        """The step as the linear system reads it, with a row for each of the sampled states (k, n)."""
        state, n = read_only(state), state.shape[1]
        inputs = {name: self._input(name, state, step, p) for name in (self.given if names is None else names)}
        return self._rows(inputs, step, n)

    def trial_rows(self, step: Step, levels: Array) -> Rows:
        """The same with stand-ins for the sampled inputs, one row for each level, to tell what depends on them."""
        inputs = {}
        for name in self.given:
            spec = self.linear.inputs[name]
            unit = np.eye(spec.shape[0]) if spec.constraint.kind == "covariance" else np.ones(spec.shape)
            inputs[name] = unit[..., None] * levels
        return self._rows(inputs, step, len(levels))

    def _rows(self, inputs: Batch, step: Step, n: int) -> Rows:
        for name in self.linear.inputs:
            if name not in self.given:
                inputs[name] = np.asarray(step.inputs[name])[..., None]
        inputs = {name: v if v.shape[-1] == n else v.repeat(n, axis=-1) for name, v in inputs.items()}
        dt = ONE if step.dt == 1 else np.array([step.dt], float)
        return Rows(np.full(n, step.index, float), dt, inputs, step.count, step.timeline)

    def _input(self, name: str, state: Array, step: Step, p: Batch) -> Array:
        """One function's checked result, with a last axis. A value that is not finite is left to kill its particle."""
        spec, n, value = self.linear.inputs[name], state.shape[1], np.asarray(self.given[name](state, step, p))
        if value.dtype.kind not in "biuf":
            raise ModelError(f"given[{name!r}] must return real numbers, not {value!r:.60}")
        rows = np.moveaxis(np.atleast_1d(value).astype(float, copy=False), -1, 0)
        is_diagonal = spec.constraint.kind == "covariance" and rows.shape[1:] in ((), spec.shape[:1])
        if len(rows) not in (1, n) or (fitted := rows if is_diagonal else spec.fitted(rows)) is None:
            raise ModelError(f"given[{name!r}] returned shape {value.shape}, but {n} particles need {(*spec.shape, n)}")
        value, constraint = np.moveaxis(fitted, 0, -1), VARIANCE if is_diagonal else spec.constraint
        if not (allowed := constraint.allows(value)).all():
            refused = ~allowed & np.isfinite(value).reshape(-1, len(rows)).all(axis=0)
            if refused.any():
                raise ModelError(f"given[{name!r}] must be {constraint}, not {value[..., refused.argmax()].tolist()}")
        return as_matrix(value, spec.shape[0]) if is_diagonal else value
