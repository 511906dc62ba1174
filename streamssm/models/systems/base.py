"""What every system has: parameters, the inputs that it reads, and checks of observations."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Self, cast

import numpy as np

from streamssm.core.aliases import Axes, aliased, subscript
from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.models.angles import FLAT
from streamssm.models.inputs import InputSpec
from streamssm.models.parameter import Parameter
from streamssm.models.systems.kinds import Kind

if TYPE_CHECKING:
    from streamssm.models.base import BaseModel


class System:
    """A model as the engine sees it. Each model makes its system once, and `bind` hands it out.

    Methods that take `values` expect every parameter that is not an input, each with a last axis, as from `values()`.
    """

    kind: Kind
    state_names: tuple[str, ...]
    parameters: dict[str, Parameter]
    series: tuple[str, ...] | None = None  # the names of the entries of y, if the model has them
    initial_lag = 0  # the steps from the start to the first observation
    obs_dim: int | None = None  # None if only the data tell
    inputs: Mapping[str, InputSpec] = {}
    takes_any_input = False  # user functions read inputs that nothing declares
    whole_steps: str | None = None  # the part that cannot move by a fraction of a step, if any
    whole_moves = False  # whether the model's functions cross a gap in one move, and not step by step
    state_wrapping = obs_wrapping = FLAT  # which entries of the state and of y are angles
    sensors: Mapping[str, slice] = {}  # where each named sensor's entries lie in y
    stated_start = True  # a stated start belongs to position 0; a stationary or diffuse one holds at any position
    is_compiled = False  # whether the user's functions are traced into kernels
    is_built = False  # whether a function builds another system for each set of values

    def __init__(self, model: "BaseModel") -> None:
        self.model = model

    def __reduce__(self) -> tuple[object, ...]:
        return bind, (self.model,)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.model!r}>"

    @property
    def description(self) -> str:
        """For error messages."""
        return f"a {type(self.model).__name__} model"

    @property
    def state_dim(self) -> int:
        return len(self.state_names)

    @property
    def free(self) -> list[str]:
        """The names of the unknown parameters."""
        return [name for name, p in self.parameters.items() if p.free]

    @property
    def params(self) -> dict[str, float | Array | None]:
        """The current values as users see them."""
        return {name: p.current for name, p in self.parameters.items() if not p.input}

    @cached_property
    def known(self) -> Batch:
        """The parameters that have a value, each with a last axis of length 1."""
        return {name: p.value[..., None] for name, p in self.parameters.items() if p.value is not None}

    @cached_property
    def lacking(self) -> list[str]:
        """The unknown parameters that have no value yet."""
        return [name for name, p in self.parameters.items() if p.value is None and not p.input]

    def named_states(self, series: tuple[str, ...] | None) -> tuple[str, ...]:
        """The `state_names`, in which a state that belongs to one series has its name in place of its number."""
        return self.state_names

    def shown_states(self, series: tuple[str, ...] | None) -> tuple[str, ...]:
        """The states' names in the results of a stream with these series. The numbered names still find them."""
        return aliased(self.named_states(self.series or series), self.state_names)

    def parameter_axes(self, series: tuple[str, ...] | None) -> Axes:
        """What the entries of each parameter are called, where the model or the stream has names for its series."""
        return {}

    def entry_labels(self, names: Iterable[str]) -> tuple[str, ...]:
        """A name for each unknown entry of these parameters, such as "ar.coef[1]" or "obs.var[north]"."""
        shown, numbered, axes = [], [], self.parameter_axes(None)
        for name in names:
            entries = self.parameters[name].transform.entries
            for place in np.argwhere(entries).tolist() if entries.size > 1 else [[]] * int(entries.sum()):
                shown.append(name + subscript(place, axes.get(name, ())))
                numbered.append(name + subscript(place))
        return aliased(shown, numbered)

    def for_columns(self, names: tuple[str, ...] | None) -> Self:
        """The system of a model that is estimated on columns of these names, and so keeps to them."""
        system = self.named(names) if names and not self.series and len(set(names)) == len(names) else self
        system.check_columns(names)
        return system

    def check_columns(self, names: tuple[str, ...] | None) -> None:
        """A model without names takes columns by position, so its values must not be labelled in another order."""

    def named(self, series: tuple[str, ...]) -> Self:
        """The system of the same model for series of these names, if the model can hold names."""
        return self

    def values(self) -> Batch:
        """All parameters but the inputs, for a method that runs on current values."""
        if self.lacking:
            names, one = ", ".join(self.lacking), len(self.lacking) == 1
            remedies = f"give {'it one' if one else 'them values'}, or estimate with streamssm.offline.fit"
            if self.kind in Kind.SIMULATED | Kind.SWITCHING | Kind.GLARMA:
                has_priors = all(self.parameters[name].prior is not None for name in self.free)
                remedies += "; or " if has_priors else "; or give priors and "
                remedies += "use a filter that learns, such as LiuWestFilter"
            raise ModelError(f"{names} {'has' if one else 'have'} no value: {remedies}")
        return self.known

    def with_params(self, values: Mapping[str, object]) -> Self:
        """The system of the model with these values."""
        return cast(Self, bind(self.model.with_params(values)))

    @property
    def template(self) -> "System":
        """A system that tells the structure: this one, or for a built one, what its function returns."""
        return self

    def concrete(self) -> "System":
        """The system that runs at the current values: this one, unless a function builds it."""
        return self

    def moves(self, step: Step) -> Iterable[Step]:
        """The moves that lead to a step, for a model made of functions; none if no time has passed."""
        return (step,) if step.dt == 1 or (self.whole_moves and step.dt) else step.split()

    def take_form_of(self, other: "System") -> None:
        """Reads time, angles and sensors as the other system does."""
        self.whole_steps, self.whole_moves, self.sensors = other.whole_steps, other.whole_moves, other.sensors
        self.series = other.series
        self.state_wrapping, self.obs_wrapping = other.state_wrapping, other.obs_wrapping

    def ordered(self) -> tuple[str, ...]:
        """The parameters that `in_order` reads. A ModelError if regimes need an order, and none can be chosen."""
        return ()

    def in_order(self, values: Batch) -> Array:
        """Which of the n sets of values keep the regimes in their order. The prior is 0 at the others."""
        return np.ones(max([1, *(value.shape[-1] for value in values.values())]), bool)

    def check_observation(self, y: Array, step: Step) -> None:
        """Raises a DataError if y (obs_dim,) lies outside the support."""

    def check_observations(self, y: Array, rows: Rows) -> None:
        """The same for y (n, obs_dim), naming the row."""


def bind(model: object, taker: str = "this function") -> System:
    """The model's system. What is not a model is refused, with the way out of the usual mistakes."""
    if isinstance(system := _system_of(model), System):
        return system
    if _system_of(getattr(model, "model", None)) is not None:
        raise ModelError(f"{taker} takes a model first, not a {type(model).__name__}; pass its .model")
    hint = "; wrap components in Model(...)" if hasattr(model, "terms") else ""
    raise ModelError(f"{taker} takes a model first, not {model!r:.200}{hint}")


def _system_of(model: object) -> object:
    return getattr(model, "__system__", None)
