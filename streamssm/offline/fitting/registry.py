"""Finding the objective that a fit asks for, among those that models/methods.py lists."""

import inspect
from collections.abc import Mapping
from functools import cache
from typing import cast

from streamssm.core.errors import ModelError
from streamssm.models.methods import offered
from streamssm.models.systems.base import System
from streamssm.offline.fitting.objective import Objective


def find_objective(system: System, likelihood: str, method: str) -> tuple[str, type[Objective]]:
    """The likelihood's name and its objective's class. "auto" takes the first that has the method."""
    places = offered("fit", system.kind)
    if likelihood != "auto" and likelihood not in places:
        known = ", ".join(map(repr, places)) or "none"
        raise ModelError(f"fit has no likelihood {likelihood!r} for {system.description}; it has {known}")
    methods: dict[str, None] = {}
    for name in places if likelihood == "auto" else [likelihood]:
        objective = cast(type[Objective], places[name].load(Objective))
        if method in objective.methods:
            better = objective.better_for(system) if likelihood == "auto" else None
            return find_objective(system, better, method) if better else (name, objective)
        methods |= dict.fromkeys(objective.methods)
    with_it = "" if likelihood == "auto" else f" with likelihood={likelihood!r}"
    known = ", ".join(map(repr, methods)) or "none"
    raise ModelError(f"fit has no method {method!r} for {system.description}{with_it}; it has {known}")


@cache
def _options_of(kind: type) -> set[str]:
    """The keywords that an objective's class takes, itself or through a base class."""
    constructors = [vars(base)["__init__"] for base in kind.__mro__[:-1] if "__init__" in vars(base)]
    return {
        name
        for own in constructors
        for name, p in inspect.signature(own).parameters.items()
        if p.default is not p.empty
    }


def takes_seed(kind: type) -> bool:
    return "seed" in _options_of(kind)


def check_options(kind: type, likelihood: str, options: Mapping[str, object]) -> None:
    if options and (unknown := sorted(set(options) - _options_of(kind))):
        listed = ", ".join(sorted(_options_of(kind))) or "none"
        raise TypeError(f"fit has no option {unknown[0]!r} with likelihood={likelihood!r}; it has {listed}")
