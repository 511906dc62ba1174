"""Systems that a function builds from parameter values: those of `Parametric` models."""

from collections.abc import Callable, Mapping, Sequence
from typing import Generic, TypeVar, cast

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.models.base import BaseModel
from streamssm.models.matrices import FullMeasure, FullMove, Start
from streamssm.models.parameter import Parameter
from streamssm.models.systems.base import System, bind
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.switching import SwitchingSystem

Build = Callable[..., BaseModel]
Built = TypeVar("Built", bound=System)
_Result = TypeVar("_Result")


class BuiltSystem(System, Generic[Built]):
    """Its parameters are the function's arguments, and all else is that of the systems that the function returns.

    The `template` is the one at the current values or, where there are none, at typical ones.
    """

    is_built = True

    def __init__(self, model: BaseModel, build: Build, parameters: dict[str, Parameter], template: Built) -> None:
        super().__init__(model)
        self.build, self.parameters, self._template = build, parameters, template
        self.kind, self.state_names, self.obs_dim = template.kind, template.state_names, template.obs_dim
        self.initial_lag, self.stated_start = template.initial_lag, template.stated_start
        self.inputs, self.takes_any_input = template.inputs, template.takes_any_input
        self.take_form_of(template)
        self._last_batch: tuple[Batch, list[Built]] = ({}, [])
        self._last_built: dict[bytes, Built] = {}

    @property
    def description(self) -> str:
        return self._template.description

    @property
    def template(self) -> Built:
        return self._template

    def concrete(self) -> Built:
        self.values()
        return self._template

    def check_columns(self, names: tuple[str, ...] | None) -> None:
        self._template.check_columns(names)

    def named_states(self, series: tuple[str, ...] | None) -> tuple[str, ...]:
        return self._template.named_states(series)

    def each(self, values: Batch) -> list[Built]:
        """The system at each set of values, by one call of the function for each set that is new."""
        last, systems = self._last_batch
        if not systems or any(not np.array_equal(last[name], values[name]) for name in self.parameters):
            own = {name: np.array(values[name]) for name in self.parameters}
            n = max([1, *(value.shape[-1] for value in own.values())])
            columns = np.vstack([np.empty((0, n)), *(_spread(value, n) for value in own.values())])
            keys, found = [column.tobytes() for column in columns.T], dict[bytes, Built]()
            for i, key in enumerate(keys):
                if key not in found:
                    one = {name: v[..., i % v.shape[-1]] for name, v in own.items()}
                    found[key] = self._last_built.get(key) or cast(Built, _built(self.build, one))
            if any(system.state_names != self.state_names for system in found.values()):
                raise ModelError("build must return models with the same states for all values")
            systems, self._last_built = [found[key] for key in keys], found
            self._last_batch = own, systems
        return systems

    def ordered(self) -> tuple[str, ...]:
        return tuple(self.parameters) if self._template.ordered() else ()

    def in_order(self, values: Batch) -> Array:
        if not self.ordered():
            return super().in_order(values)
        return np.concatenate([system.in_order(system.values()) for system in self.each(self.known | values)])

    def check_observation(self, y: Array, step: Step) -> None:
        self._template.check_observation(y, step)

    def check_observations(self, y: Array, rows: Rows) -> None:
        self._template.check_observations(y, rows)


class BuiltLinearSystem(BuiltSystem[ComponentSystem], LinearSystem):
    """The matrices of the built systems side by side, so that it serves wherever a linear system does."""

    def __init__(
        self, model: BaseModel, build: Build, parameters: dict[str, Parameter], template: ComponentSystem
    ) -> None:
        super().__init__(model, build, parameters, template)
        self.obs, self.signal_dim, self.initial = template.obs, template.signal_dim, template.initial
        self.components, self.spans, self.size = template.components, template.spans, template.size
        self.move_varies, self.measure_varies = template.move_varies, template.measure_varies
        self.obs_varies = template.obs_varies

    def _of_each(
        self, values: Batch, rows: Rows, call: Callable[[ComponentSystem, Batch, Rows], _Result]
    ) -> list[_Result]:
        """What `call` gives for each set's system, with its own row if there is one a set."""
        systems = self.each(values)
        if 1 < len(systems) == len(rows):
            return [call(system, system.values(), rows.part(i, i + 1)) for i, system in enumerate(systems)]
        found = {system: call(system, system.values(), rows) for system in dict.fromkeys(systems)}
        return [found[system] for system in systems]

    def move(self, values: Batch, rows: Rows) -> FullMove:
        moves = self._of_each(values, rows, lambda system, *given: system.move(*given))
        return FullMove(*map(_joined, zip(*moves, strict=True)))

    def measure(self, values: Batch, rows: Rows) -> FullMeasure:
        measures = self._of_each(values, rows, lambda system, *given: system.measure(*given))
        return FullMeasure(*map(_joined, zip(*measures, strict=True)))

    def noise(self, values: Batch, rows: Rows) -> Array:
        return _joined(self._of_each(values, rows, lambda system, *given: system.noise(*given)))

    def obs_arguments(self, values: Batch, rows: Rows) -> Batch:
        each = self._of_each(values, rows, lambda system, *given: system.obs_arguments(*given))
        return {key: _joined([arguments[key] for arguments in each]) for key in each[0]}

    def initial_law(self, values: Batch, rows: Rows, diffuse: Array | None = None) -> Start:
        laws = self._of_each(values, rows, lambda system, own, row: system.initial_law(own, row, diffuse))
        means, covs, flags = zip(*laws, strict=True)
        same = np.array([np.array_equal(own, flags[0]) for own in flags])
        return Start(np.where(same, _joined(means), np.nan), _joined(covs), flags[0])

    def admits(self, y: float) -> bool:
        return self._template.admits(y)


class BuiltSwitchingSystem(BuiltSystem[SwitchingSystem]):
    """The regimes and chains of the built systems side by side, so that each particle may have its own."""

    obs_dim: int

    def __init__(
        self, model: BaseModel, build: Build, parameters: dict[str, Parameter], template: SwitchingSystem
    ) -> None:
        super().__init__(model, build, parameters, template)
        self.is_gaussian = template.is_gaussian
        self.regimes = tuple(_BuiltRegime(self, j) for j in range(len(template.regimes)))

    def each(self, values: Batch) -> list[SwitchingSystem]:
        systems = super().each(values)
        if any(len(getattr(system, "regimes", ())) != len(self.regimes) for system in set(systems)):
            raise ModelError("build must return models with the same number of regimes for all values")
        return systems

    def split(self, values: Batch) -> list[tuple["_BuiltRegime", Batch]]:
        """As `SwitchingSystem.split`. Each regime depends on all the values."""
        return [(regime, values) for regime in self.regimes]

    def chains(self, values: Batch) -> tuple[Array, Array]:
        """As `SwitchingSystem.chains`."""
        systems = self.each(values)
        names = [name for name in self._template.parameters if name.startswith("switching.")]
        return self._template.chains({name: _joined([system.known[name] for system in systems]) for name in names})


class _BuiltRegime(BuiltLinearSystem):
    def __init__(self, whole: BuiltSwitchingSystem, number: int) -> None:
        super().__init__(whole.model, whole.build, whole.parameters, whole.template.regimes[number])
        self._whole, self._number = whole, number

    def each(self, values: Batch) -> list[ComponentSystem]:
        return [system.regimes[self._number] for system in self._whole.each(values)]


AnySwitching = SwitchingSystem | BuiltSwitchingSystem


def built_system(model: BaseModel, build: Build, parameters: dict[str, Parameter]) -> System:
    template = _built(build, {name: p.typical() for name, p in parameters.items()})
    if isinstance(template, ComponentSystem):
        return BuiltLinearSystem(model, build, parameters, template)
    if isinstance(template, SwitchingSystem):
        return BuiltSwitchingSystem(model, build, parameters, template)
    return BuiltSystem(model, build, parameters, template)


def _built(build: Build, values: Mapping[str, Array]) -> System:
    model = build(**{name: value.copy() if value.ndim else float(value) for name, value in values.items()})
    if not isinstance(model, BaseModel):
        raise ModelError(f"build must return a model, not {model!r}")
    system = bind(model)
    if system.lacking:
        raise ModelError(f"build left {', '.join(system.lacking)} without a value; pass it in as a parameter")
    return system.concrete()


def _spread(value: Array, n: int) -> Array:
    return np.broadcast_to(value, (*value.shape[:-1], n)).reshape(-1, n)


def _joined(arrays: Sequence[Array]) -> Array:
    return np.concatenate(arrays, axis=-1)
