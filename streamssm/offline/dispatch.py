"""TRANSITIONAL: use system.kind."""

from typing import Any

from streamssm.models.systems.base import bind


def model_kind(model: Any) -> str:
    names = {"GAUSSIAN": "gaussian", "ADDITIVE": "Nonlinear", "MARKOV": "Custom", "SWITCHING": "Switching"}
    return (names | {"GLARMA": "GLARMA"}).get(str(bind(model, "an offline function").kind.name), "non_gaussian")
