"""Systems made of whole systems: one on a transformed scale, or the average of several."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array
from streamssm.models.base import BaseModel
from streamssm.models.inputs import merge_inputs
from streamssm.models.systems.base import Kind, System

_Item = TypeVar("_Item")
_FEW_ROWS = 64  # to check after a refusal, so that many refusals do not cost a pass over the whole series each


class BoxCox(NamedTuple):
    """z = ((y / scale)^power - 1) / power, which at a power of 0 is log(y / scale) (Box and Cox 1964)."""

    power: float
    scale: float = 1.0

    @property
    def name(self) -> str:
        return {0: "log", 0.5: "square root", 1: "none"}.get(self.power, f"power {self.power:g}")

    def refuses(self, y: Array) -> Array:
        return y <= 0 if self.power == 0 else (y < 0) & (self.power != 1)

    def forward(self, y: Array) -> Array:
        """Values that it refuses become minus infinity."""
        with np.errstate(divide="ignore", invalid="ignore"):
            z = np.log(y / self.scale) if self.power == 0 else ((y / self.scale) ** self.power - 1) / self.power
        return np.where(self.refuses(y), -np.inf, z)

    def inverse(self, z: Array) -> Array:
        """Whatever lies below the image of 0 becomes 0."""
        with np.errstate(over="ignore"):
            if self.power in (0, 1):
                return self.scale * (z + 1 if self.power else np.exp(z))
            return self.scale * np.maximum(self.power * z + 1, 0) ** (1 / self.power)

    def log_jacobian(self, y: Array) -> Array:
        """log dz/dy, or 0 where y is missing. A 0 has no finite one, and gets that of y = scale."""
        relative = np.where(y > 0, y / self.scale, 1.0)
        return np.where(np.isnan(y), 0.0, (self.power - 1) * np.log(relative) - math.log(self.scale))


class CombinedSystem(System):
    """The `members` keep their own states and parameters, whose names get the `prefixes`."""

    obs_dim = 1

    def __init__(self, model: BaseModel, members: Sequence[System], prefixes: Sequence[str]) -> None:
        super().__init__(model)
        self.members, self.prefixes = tuple(members), tuple(prefixes)
        if any(member.obs_dim not in (1, None) for member in members):
            raise ModelError(f"{type(model).__name__} takes models of one series, not of several")
        if len({member.initial_lag for member in members}) > 1:
            raise ModelError("the models of an Average must have the same initial_lag")
        self.initial_lag = members[0].initial_lag
        self.inputs = merge_inputs(need for member in members for need in member.inputs.items())
        self.takes_any_input = any(member.takes_any_input for member in members)
        self.stated_start = any(member.stated_start for member in members)
        self.whole_steps = next((member.whole_steps for member in members if member.whole_steps), None)
        named = list(zip(prefixes, members, strict=True))
        self.state_names = tuple(prefix + name for prefix, member in named for name in member.state_names)
        self.parameters = {}
        for prefix, member in named:
            for name, parameter in member.parameters.items():
                self.parameters[prefix + name] = own = copy.copy(parameter) if prefix else parameter
                own.name = prefix + name

    def split(self, values: Mapping[str, _Item]) -> list[dict[str, _Item]]:
        """Each member's share of the values, under its own names."""
        return [
            {name: values[prefix + name] for name in member.parameters if prefix + name in values}
            for prefix, member in zip(self.prefixes, self.members, strict=True)
        ]

    def seen_by(self, member: System, y: Array, rows: Rows) -> Array:
        """The observations (n, 1) as a member takes them."""
        raise NotImplementedError

    def check_observation(self, y: Array, step: Step) -> None:
        try:
            self.check_observations(y[None], step.rows())
        except DataError as error:
            raise error.at(None) from None


class TransformedSystem(CombinedSystem):
    """The system of a `Transformed` model."""

    kind = Kind.TRANSFORMED

    def __init__(self, model: BaseModel, member: System, transform: BoxCox) -> None:
        super().__init__(model, [member], [""])
        self.transform = transform

    def seen_by(self, member: System, y: Array, rows: Rows) -> Array:
        return self.transform.forward(y)

    def check_observation(self, y: Array, step: Step) -> None:
        if not (y[0] > 0 and self.members[0].kind is Kind.GAUSSIAN):
            super().check_observation(y, step)

    def check_observations(self, y: Array, rows: Rows) -> None:
        if (bad := self.transform.refuses(y[:, 0])).any():
            i, needs = int(bad.argmax()), "of at least 0" if self.transform.power else "above 0"
            raise DataError(f"y is {y[i, 0]}, but the transform ({self.transform.name}) needs values {needs}", i)
        if self.members[0].kind is not Kind.GAUSSIAN:
            self.members[0].check_observations(self.transform.forward(y), rows)


class AverageSystem(CombinedSystem):
    """The system of an `Average`. It takes any value that one of its members can take."""

    kind = Kind.AVERAGE

    def __init__(
        self, model: BaseModel, members: Sequence[System], weights: Array, forgetting: float, lower: float, whole: bool
    ) -> None:
        super().__init__(model, members, [f"model{j}." for j in range(len(members))])
        self.weights, self.forgetting, self.lower, self.whole = weights, forgetting, lower, whole
        self._takes_all = any(member.kind is Kind.GAUSSIAN for member in members)

    @property
    def description(self) -> str:
        return "an Average of models"

    def seen_by(self, member: System, y: Array, rows: Rows) -> Array:
        """What the member cannot take is missing for it."""
        y, start, count = y.copy(), 0, len(y)
        while start < len(y):
            try:
                member.check_observations(y[start : start + count], rows.part(start, start + count))
                start, count = start + count, 2 * count
            except DataError as error:
                start, count = start + (error.index or 0) + 1, _FEW_ROWS
                y[start - 1] = np.nan
        return y

    def check_observation(self, y: Array, step: Step) -> None:
        if not self._takes_all:
            super().check_observation(y, step)

    def check_observations(self, y: Array, rows: Rows) -> None:
        if not self._takes_all:
            refused = np.all([np.isnan(self.seen_by(member, y, rows)) for member in self.members], axis=0)
            self.members[0].check_observations(np.where(refused, y, np.nan), rows)
