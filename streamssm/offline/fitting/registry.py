"""Which objective fits which kind of model."""

import inspect
from typing import Any

from streamssm.core.errors import ModelError
from streamssm.filters.choice import kind_of
from streamssm.models.methods import offered
from streamssm.models.systems.base import bind


def find_objective(model: Any, likelihood: str, method: str) -> tuple[str, Any]:
    """The likelihood's name and its objective's class. "auto" takes the first that has the method."""
    places = offered("fit", bind(model, "fit").kind)
    if likelihood != "auto" and likelihood not in places:
        known = ", ".join(map(repr, places)) or "none"
        raise ModelError(f"fit has no likelihood {likelihood!r} for {kind_of(model)}; it has {known}")
    methods: dict[str, None] = {}
    for name in places if likelihood == "auto" else [likelihood]:
        objective: Any = places[name].load(object)
        if method in objective.methods:
            return name, objective
        methods |= dict.fromkeys(objective.methods)
    with_it = "" if likelihood == "auto" else f" with likelihood={likelihood!r}"
    known = ", ".join(map(repr, methods)) or "none"
    raise ModelError(f"fit has no method {method!r} for {kind_of(model)}{with_it}; it has {known}")


def takes_seed(kind: type) -> bool:
    """Whether an objective of this class takes a `seed`, itself or through a base class."""
    return any("seed" in inspect.signature(base.__init__).parameters for base in kind.__mro__)  # type: ignore[misc]
