"""TRANSITIONAL: use models/methods.py and system.description."""

from typing import Any

from streamssm.core.errors import ModelError
from streamssm.models import methods
from streamssm.models.systems.base import Kind, bind


def filters_for(model: Any) -> str:
    return methods.filters_for(bind(model))


def kind_of(model: Any) -> str:
    return bind(model).description


def cannot_run(model: Any, method: str) -> ModelError:
    return methods.cannot_run(bind(model), method)


def require_gaussian(model: Any, method: str) -> Any:
    if bind(model).kind is not Kind.GAUSSIAN:
        raise cannot_run(model, method)
    return bind(model).concrete().model
