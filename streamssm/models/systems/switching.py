"""A Markov chain over linear systems."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Self, TypeVar, cast

import numpy as np

from streamssm.core.aliases import Axes
from streamssm.core.described import arguments_of, remade
from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.core.values import Free, Value
from streamssm.models.base import BaseModel
from streamssm.models.constraints import SIMPLEX
from streamssm.models.inputs import merge_inputs
from streamssm.models.ordering import Order, implied_orders, stated_order
from streamssm.models.parameter import Parameter
from streamssm.models.systems.base import Kind, System, bind
from streamssm.models.systems.components import ComponentSystem

_Item = TypeVar("_Item")


class SwitchingSystem(System):
    """The system of a `Switching` model: one of the `regimes` holds at each step."""

    kind = Kind.SWITCHING
    whole_steps = "the chain of regimes"
    obs_dim: int

    def __init__(
        self,
        model: BaseModel,
        regimes: tuple[ComponentSystem, ...],
        transition: Value,
        initial_probs: Value,
        order_by: str | None,
    ) -> None:
        super().__init__(model)
        self.regimes = regimes
        self.stated_order = None if order_by is None else stated_order(regimes, order_by)
        self.is_gaussian = all(regime.is_gaussian for regime in regimes)
        first, count = regimes[0], len(regimes)
        self.state_names, self.initial_lag, self.obs_dim = first.state_names, first.initial_lag, first.obs_dim
        named = {regime.series for regime in regimes if regime.series}
        if len(named) > 1:
            raise ModelError(f"all regimes need the same series, in one order, but they have {sorted(named)}")
        self.series = next(iter(named), None)
        self.inputs = merge_inputs(need for regime in regimes for need in regime.inputs.items())
        self.parameters = {}
        for j, regime in enumerate(regimes):
            for parameter in map(copy.copy, regime.parameters.values()):
                parameter.name = f"regime{j}.{parameter.name}"
                self.parameters[parameter.name] = parameter
        if count == 1:  # nothing is left to estimate
            transition = [[1.0]] if transition is None or isinstance(transition, Free) else transition
            initial_probs = None if isinstance(initial_probs, Free) else initial_probs
        own = [Parameter("switching.transition", transition, SIMPLEX, (count, count))]
        own += [] if initial_probs is None else [Parameter("switching.initial_probs", initial_probs, SIMPLEX, (count,))]
        if any(parameter.input for parameter in own):
            raise ModelError("the probabilities of a Switching model cannot be inputs")
        self.parameters |= {parameter.name: parameter for parameter in own}
        if initial_probs is None and "switching.transition" in self.known:
            self.chain(self.known)

    @cached_property
    def orders(self) -> list[Order]:
        """What `in_order` checks. A ModelError if regimes need an order, and none can be chosen."""
        return [self.stated_order] if self.stated_order else implied_orders(self)

    def ordered(self) -> tuple[str, ...]:
        return tuple(name for order in self.orders for name in order.names)

    def in_order(self, values: Batch) -> Array:
        holds, values = super().in_order(values), self.known | values
        for order in self.orders:
            holds &= order.holds(values)
        return holds

    def named(self, series: tuple[str, ...]) -> Self:
        models = [regime.named(series).model for regime in self.regimes]
        return (
            cast(Self, bind(remade(self.model, {"models": models}))) if "models" in arguments_of(self.model) else self
        )

    def check_columns(self, names: tuple[str, ...] | None) -> None:
        for regime in self.regimes:
            regime.check_columns(names)

    def named_states(self, series: tuple[str, ...] | None) -> tuple[str, ...]:
        return self.regimes[0].named_states(series)

    def parameter_axes(self, series: tuple[str, ...] | None) -> Axes:
        each = (regime.parameter_axes(self.series or series) for regime in self.regimes)
        return {f"regime{j}.{name}": axes for j, own in enumerate(each) for name, axes in own.items()}

    def split(self, values: Mapping[str, _Item]) -> list[tuple[ComponentSystem, dict[str, _Item]]]:
        """Each regime, and its share of the values under its own names."""
        return [
            (regime, {name: values[full] for name in regime.parameters if (full := f"regime{j}.{name}") in values})
            for j, regime in enumerate(self.regimes)
        ]

    def chains(self, values: Batch) -> tuple[Array, Array]:
        """The transition matrices (k, k, 1 or n), and the probabilities (k, 1 or n) at the first observation."""
        transition = values["switching.transition"]
        if "switching.initial_probs" in values:
            return transition, values["switching.initial_probs"]
        eye = np.eye(len(transition))
        leaving = transition.T * (1 - eye)
        balance = leaving - eye * leaving.sum(axis=1, keepdims=True)  # without 1 - p, which loses a rare move's digits
        balance[:, -1] = 1
        try:
            probs = np.maximum(np.linalg.solve(balance, eye[-1]), 0).T
        except np.linalg.LinAlgError:
            raise ModelError("the transition has more than one stationary law; give initial_probs") from None
        return transition, probs / probs.sum(axis=0)

    def chain(self, values: Batch) -> tuple[Array, Array]:
        """The same for one set of values, without the last axis."""
        transition, probs = self.chains(values)
        return np.array(transition[..., 0]), np.array(probs[:, 0])

    def admits(self, y: float) -> bool:
        """A quick yes for most scalar observations; after a no, `check_observation` decides."""
        return all(regime.admits(y) for regime in self.regimes)

    def check_observation(self, y: Array, step: Step) -> None:
        for regime in () if self.is_gaussian else self.regimes:
            regime.check_observation(y, step)

    def check_observations(self, y: Array, rows: Rows) -> None:
        failures = []
        for regime in self.regimes:
            try:
                regime.check_observations(y, rows)
            except DataError as error:
                failures.append(error)
        if failures:
            raise min(failures, key=lambda error: error.index or 0)
