"""The base of every component, and their sum."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamssm.core.described import Described
from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.models.matrices import Measure, Move, nonstationary_states
from streamssm.models.part import Part


class Addable:
    @property
    def terms(self) -> tuple["Component", ...]:
        raise NotImplementedError

    def __add__(self, other: Any) -> "Sum":
        if not isinstance(other, Addable):
            hint = "; a family is the second argument of Model" if isinstance(other, Part) else ""
            raise ModelError(f"only components can be added to a component, not {other!r}{hint}")
        return Sum(self.terms + other.terms)

    def __radd__(self, other: Any) -> Any:
        return self if isinstance(other, int) and other == 0 else self + other  # sum() starts from 0


class Component(Part, Addable):
    """A linear Gaussian process that adds to the signal.

    A subclass sets `state_names`, declares its parameters, and defines `move` and `measure`. All arrays, in and out,
    have a last axis of length 1 or n (see `Part`). `rows` has `.index`, `.dt` and `.inputs`.
    """

    state_names: tuple[str, ...] = ()
    signal_dim = 1
    continuous = False  # whether `move` reads `rows.dt`; otherwise it makes one step, and gaps repeat it
    timed = False  # whether `measure` reads `rows.index`
    regressors: tuple[str, ...] = ()  # the inputs that `measure` reads
    drivers: tuple[str, ...] = ()  # the inputs that `move` reads

    @property
    def terms(self) -> tuple["Component", ...]:
        return (self,)

    def move(self, p: Batch, rows: Rows) -> Move:
        """The step into each row."""
        raise NotImplementedError

    def measure(self, p: Batch, rows: Rows) -> Measure:
        """This component's share of the signal."""
        raise NotImplementedError

    def diffuse(self, p: Batch, rows: Rows) -> Array:
        """Which states start diffuse. The others start stationary, and must not depend on those that do."""
        return nonstationary_states(self.move(p, rows).transition)


class Nonstationary(Component):
    """A component whose states all start diffuse."""

    def diffuse(self, p: Batch, rows: Rows) -> Array:
        return np.ones(len(self.state_names), bool)


class Sum(Described, Addable):
    """Components added together."""

    def __init__(self, terms: tuple[Component, ...]) -> None:
        self._components = tuple(terms)

    @property
    def terms(self) -> tuple[Component, ...]:
        return self._components

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._components))


def input_names(names: Any, what: str) -> tuple[str, ...]:
    """One name or several, as a tuple without repeats."""
    # A set has no order for the states to follow, and an iterator could not be read again for a copy.
    is_list = np.iterable(names) and not isinstance(names, set | frozenset | Iterator)
    listed = (names,) if isinstance(names, str) else tuple(names) if is_list else ()
    if not listed or not all(isinstance(name, str) and name for name in listed):
        raise ModelError(f"{what} must be a list of input names, not {names!r}")
    if len(set(listed)) < len(listed):
        raise ModelError(f"{what} names an input twice: {list(listed)}")
    return tuple(map(str, listed))


def stacked_inputs(names: tuple[str, ...], rows: Rows) -> Array:
    """The named inputs as (len(names), n)."""
    return np.array([rows.inputs[name] for name in names])
