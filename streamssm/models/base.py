"""What every kind of model offers to users, to filters and to the offline functions."""

import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, Self

from streamssm.core.described import Described
from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.models.files import save_model
from streamssm.models.inputs import InputSpec
from streamssm.models.parameter import Parameter

MAX_STATES = 4_096


class BaseModel(Described):
    """An immutable description of a process, with named parameters and no data."""

    state_names: tuple[str, ...]
    initial_lag: int = 0
    _parameters: dict[str, Parameter]
    _obs_dim: int | None = None  # None if only the data tell
    _inputs: Mapping[str, InputSpec] = {}
    _takes_any_input = False  # user functions read inputs that nothing declares
    _is_learnable = True  # whether a filter that learns can run it
    _whole_steps: str | None = None  # the part that cannot move by a fraction of a step, if any

    @property
    def state_dim(self) -> int:
        return len(self.state_names)

    @property
    def params(self) -> dict[str, Any]:
        """The current value of each parameter by name: a float, an array, or None for an unknown that has none yet."""
        return {name: p.current for name, p in self._parameters.items() if not p.input}

    @property
    def free(self) -> list[str]:
        """The names of the unknown parameters."""
        return [name for name, p in self._parameters.items() if p.free]

    @property
    def input_names(self) -> list[str]:
        """The inputs that the model reads with each observation."""
        return list(self._inputs)

    def with_params(self, values: Mapping[str, Any]) -> Self:
        """A copy with new values. An unknown parameter stays unknown, with the number as its current value."""
        for name in values:
            if name not in self._parameters:
                raise ModelError(f"the model has no parameter {name!r}; it has {', '.join(self._parameters) or 'none'}")
        return self._with_params(values)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the model as JSON, for `load_model` and the command line's `--model`."""
        save_model(self, path)

    def _with_params(self, values: Mapping[str, Any]) -> Self:
        raise NotImplementedError

    def _concrete(self) -> Any:
        """The model that runs at the current values: itself, unless a function builds it."""
        return self

    def _check_observation(self, y: Array, step: Step) -> None:
        """Raises a DataError if y (obs_dim,) lies outside the support."""

    def _check_observations(self, y: Array, rows: Rows) -> None:
        """The same for y (n, obs_dim), naming the row."""

    @cached_property
    def _known(self) -> Batch:
        """The parameters that have a value, each with a last axis of length 1."""
        return {name: p.value[..., None] for name, p in self._parameters.items() if p.value is not None}

    @cached_property
    def _lacking(self) -> list[str]:
        return [name for name, p in self._parameters.items() if p.value is None and not p.input]

    def _values(self) -> Batch:
        """All parameters but the inputs, for a method that runs on current values."""
        if self._lacking:
            names, one = ", ".join(self._lacking), len(self._lacking) == 1
            remedies = f"give {'it one' if one else 'them values'}, or estimate with streamssm.offline.fit"
            if getattr(self, "_template", self)._is_learnable:
                has_priors = all(self._parameters[name].prior is not None for name in self.free)
                remedies += "; or " if has_priors else "; or give priors and "
                remedies += "use a filter that learns, such as LiuWestFilter"
            raise ModelError(f"{names} {'has' if one else 'have'} no value: {remedies}")
        return self._known


def check_model(given: Any, taker: str) -> None:
    """Refuses what is not a model, with the way out of the usual mistakes."""
    if isinstance(given, BaseModel):
        return
    if isinstance(getattr(given, "model", None), BaseModel):
        raise ModelError(f"{taker} takes a model first, not a {type(given).__name__}; pass its .model")
    hint = "; wrap components in Model(...)" if hasattr(given, "terms") else ""
    raise ModelError(f"{taker} takes a model first, not {given!r:.200}{hint}")


def parameter_inputs(parameters: Iterable[Parameter], moves: bool) -> list[tuple[str, InputSpec]]:
    return [(p.input, InputSpec(p.shape, p.constraint, moves)) for p in parameters if p.input]


def merge_inputs(needs: Iterable[tuple[str, InputSpec]]) -> dict[str, InputSpec]:
    """One specification a name, that meets every use of it."""
    merged: dict[str, InputSpec] = {}
    for name, spec in needs:
        other = merged.setdefault(name, spec)
        if other.shape != spec.shape:
            raise ModelError(f"the input {name!r} is used with two shapes, {other.shape} and {spec.shape}")
        strictest = max(other.constraint, spec.constraint, key=lambda c: (c.low, not c.low_allowed, -c.high, c.kind))
        merged[name] = InputSpec(spec.shape, strictest, other.moves or spec.moves, spec.default or other.default)
    return merged


def check_state_count(count: float, what: str) -> None:
    if count > MAX_STATES:
        raise ModelError(f"{what} would have {count:,.0f} states, above the limit of {MAX_STATES:,}")
