"""Which objective fits which kind of model."""

import importlib
import inspect
from functools import cache
from typing import Any

from streamssm.core.errors import ModelError
from streamssm.filters.choice import kind_of
from streamssm.models.systems.tables import is_gaussian, is_linear

# (kind of model, likelihood): "module:class" under streamssm.offline. A kind's first line is what "auto" chooses.
# A kind is "gaussian", "linear" (components with another family), or the name of a model's class.
OBJECTIVES = {
    ("gaussian", "exact"): "fitting.gaussian.objective:GaussianObjective",
    ("gaussian", "diffuse"): "fitting.gaussian.objective:GaussianObjective",
    ("gaussian", "concentrated"): "fitting.gaussian.concentrated:ConcentratedObjective",
    **{
        ("gaussian", name): "fitting.latent.objective:ExactObjective" for name in ("laplace", "importance", "ais", "ep")
    },
    ("linear", "laplace"): "fitting.latent.objective:LaplaceObjective",
    ("linear", "importance"): "fitting.latent.objective:ImportanceObjective",
    ("linear", "ais"): "fitting.latent.objective:LinearisedObjective",
    ("linear", "ep"): "fitting.latent.objective:PropagationObjective",
    ("linear", "corrected"): "fitting.latent.expansion:CorrectedObjective",
    ("linear", "relative"): "fitting.latent.complete:RelativeObjective",
    ("Nonlinear", "unscented"): "fitting.approximate:UnscentedObjective",
    ("Nonlinear", "extended"): "fitting.approximate:ExtendedObjective",
    ("Switching", "kim"): "fitting.switching:KimObjective",
    ("Switching", "imm"): "fitting.switching:ImmObjective",
    ("Switching", "single"): "fitting.switching:SingleObjective",
    ("linear", "kim"): "fitting.switching:KimObjective",
    ("linear", "imm"): "fitting.switching:ImmObjective",
    ("linear", "single"): "fitting.switching:SingleObjective",
    ("GLARMA", "exact"): "fitting.glarma.objective:GlarmaObjective",
    ("linear", "particle"): "fitting.particle.objective:ParticleObjective",
    ("Nonlinear", "particle"): "fitting.particle.objective:ParticleObjective",
    ("Custom", "particle"): "fitting.particle.objective:ParticleObjective",
}


def kinds_of(model: Any) -> list[str]:
    """From the narrowest to the widest; a `Parametric` is of the kind that it builds."""
    model = getattr(model, "_template", model)
    linear = ["gaussian"] * is_gaussian(model) + ["linear"] * is_linear(model)
    return linear + [kind.__name__ for kind in type(model).__mro__]


@cache
def located(place: str) -> Any:
    module, _, name = place.partition(":")
    return getattr(importlib.import_module(f"streamssm.offline.{module}"), name)


def find_objective(model: Any, likelihood: str, method: str) -> tuple[str, Any]:
    """The likelihood's name and its objective's class. "auto" takes the first that has the method."""
    places: dict[str, str] = {}
    for kind in kinds_of(model):
        places |= {name: place for (own, name), place in OBJECTIVES.items() if own == kind and name not in places}
    if likelihood != "auto" and likelihood not in places:
        known = ", ".join(map(repr, places)) or "none"
        raise ModelError(f"fit has no likelihood {likelihood!r} for {kind_of(model)}; it has {known}")
    methods: dict[str, None] = {}
    for name in places if likelihood == "auto" else [likelihood]:
        objective = located(places[name])
        if method in objective.methods:
            return name, objective
        methods |= dict.fromkeys(objective.methods)
    with_it = "" if likelihood == "auto" else f" with likelihood={likelihood!r}"
    known = ", ".join(map(repr, methods)) or "none"
    raise ModelError(f"fit has no method {method!r} for {kind_of(model)}{with_it}; it has {known}")


def takes_seed(kind: type) -> bool:
    """Whether an objective of this class takes a `seed`, itself or through a base class."""
    return any("seed" in inspect.signature(base.__init__).parameters for base in kind.__mro__)  # type: ignore[misc]
