"""The order in which a chain's regimes are held, so that their labels cannot be exchanged."""

from itertools import combinations, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.types import Array, Batch
from streamssm.core.values import show
from streamssm.models.parameter import Parameter
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.transforms import Simplex

if TYPE_CHECKING:
    from streamssm.models.systems.switching import SwitchingSystem


class Order(NamedTuple):
    """The flat `entry` of the parameter `name` rises along these regimes."""

    regimes: tuple[int, ...]
    name: str
    entry: int

    @property
    def names(self) -> list[str]:
        return [f"regime{j}.{self.name}" for j in self.regimes]

    def numbers(self, values: Batch) -> list[Array]:
        return [values[name].reshape(-1, values[name].shape[-1])[self.entry] for name in self.names]

    def holds(self, values: Batch) -> Array:
        rises = (low < high for low, high in pairwise(self.numbers(values)))
        return np.logical_and.reduce(np.broadcast_arrays(True, *rises))


def stated_order(regimes: tuple[ComponentSystem, ...], order_by: object) -> Order:
    """What `order_by` asks for: "name" for a number or an array's first unknown entry, or "name[i]"."""
    shared = [name for name in regimes[0].params if all(name in regime.params for regime in regimes)]
    name, bracket, index = order_by.removesuffix("]").partition("[") if isinstance(order_by, str) else ("", "", "")
    if name not in shared:
        raise ModelError(
            f"order_by must name a parameter that every regime has ({', '.join(shared)}), not {order_by!r}"
        )
    each = [regime.parameters[name] for regime in regimes]
    size = min(int(np.prod(p.shape)) for p in each)
    if not size or (bracket and not (index.isdecimal() and int(index) < size)):
        raise ModelError(f"order_by is {order_by!r}, but {name} has {size} entries, which count from 0")
    first = next((int(p.transform.entries.argmax()) for p in each if p.free), 0)
    return Order(tuple(range(len(regimes))), name, int(index) if bracket else min(first, size - 1))


def require_attainable(order: Order, system: "SwitchingSystem") -> None:
    """Fixed values that do not rise leave no prior to truncate to."""
    parameters = (system.parameters[name] for name in order.names)
    fixed = [p for p in parameters if not (p.free and p.transform.entries.flat[order.entry])]
    for low, high in pairwise(fixed):
        if not (first := low.typical().flat[order.entry]) < (second := high.typical().flat[order.entry]):
            raise ModelError(
                f"order_by asks that {order.name} rises from each regime to the next, but {low.name} is fixed at "
                f"{first:g} and {high.name} at {second:g}; order by an unknown that tells the regimes apart"
            )


def implied_orders(system: "SwitchingSystem") -> list[Order]:
    """Exchangeable regimes are ordered by their only unknown number. If they have several, the user must choose."""
    orders = []
    for group in exchangeable(system):
        regime = system.regimes[group[0]]
        unknown = [
            (name, int(i)) for name in regime.free for i in np.flatnonzero(regime.parameters[name].transform.entries)
        ]
        if len(unknown) > 1:
            names = [f"{name}[{i}]" if np.prod(regime.parameters[name].shape) > 1 else name for name, i in unknown]
            raise ModelError(
                f"regimes {' and '.join(map(str, group))} have the same priors, so their labels could be exchanged; "
                f"give Switching order_by= one of {', '.join(map(repr, names)):.300}, whichever tells them apart best, "
                "or give them different priors"
            )
        orders += [Order(group, *number) for number in unknown]
    return orders


def exchangeable(system: "SwitchingSystem") -> list[tuple[int, ...]]:
    """The groups of two or more regimes whose labels can be exchanged without changing the prior or the likelihood."""
    declared = [_declaration(regime) for regime in system.regimes]
    chain = [_entries(p) for name, p in system.parameters.items() if name.startswith("switching.")]
    leader = list(range(len(declared)))
    for i, j in combinations(range(len(declared)), 2):
        if leader[i] == i and leader[j] == j and declared[i] == declared[j]:
            swap = np.arange(len(declared))
            swap[[i, j]] = j, i
            if all(np.array_equal(each, each[np.ix_(*[swap] * each.ndim)]) for each in chain):
                leader[j] = i
    groups = [tuple(j for j, own in enumerate(leader) if own == i) for i in sorted(set(leader))]
    return [group for group in groups if len(group) > 1]


def relabelled(system: "SwitchingSystem", values: Batch) -> Batch:
    """One set of values, with the labels of exchangeable regimes changed to follow `order_by`, if there is one."""
    if system.stated_order is None:
        return values
    numbers, source = np.concatenate(system.stated_order.numbers(values)), np.arange(len(system.regimes))
    for group in map(np.array, exchangeable(system)):
        source[group] = group[numbers[group].argsort()]
    own = system.split(values)
    moved = {f"regime{j}.{name}": value for j, i in enumerate(source) for name, value in own[i][1].items()}
    chain = {name: value for name, value in values.items() if name.startswith("switching.")}
    return moved | {name: value[np.ix_(*[source] * (value.ndim - 1))] for name, value in chain.items()}


def _entries(p: Parameter) -> Array:
    """Each entry's fixed value, or for an unknown one minus its Dirichlet weight."""
    if not p.free:
        return p.typical()
    unknown = p.transform.free if isinstance(p.transform, Simplex) else p.transform.entries
    return np.where(unknown, -1 if p.concentration is None else -p.concentration, p.transform.base)


def _declaration(regime: ComponentSystem) -> list[object]:
    """All that is said of a regime but the current values of its unknowns."""
    unknown = {name: regime.parameters[name] for name in regime.free}
    return [
        [(type(part), part.name) for part in regime.parts],
        [(part.state_names, part.regressors, part.drivers) for part in regime.components],
        [(name, p.input or show(p.value)) for name, p in regime.parameters.items() if not p.free],
        [(name, show(p.prior), show(p.free.bounds), show(_entries(p))) for name, p in unknown.items() if p.free],
    ]
