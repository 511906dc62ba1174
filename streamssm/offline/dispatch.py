"""Choosing the function that does an offline task for a kind of model."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any

from streamssm.core.errors import ModelError
from streamssm.filters.choice import kind_of
from streamssm.models.base import check_model
from streamssm.models.systems.tables import is_gaussian, is_linear

# By kind of model, then by method: "module:function" within streamssm.offline. "auto" takes a kind's first method.
Methods = Mapping[str, Mapping[str, str]]


def model_kind(model: Any) -> str:
    """One of "gaussian", "non_gaussian" (a linear signal), or the name of one of streamssm's other model classes."""
    check_model(model, "an offline function")
    model = getattr(model, "_template", model)
    if is_linear(model):
        return "gaussian" if is_gaussian(model) else "non_gaussian"
    return next(kind.__name__ for kind in type(model).__mro__ if kind.__module__.startswith("streamssm."))


def choose(methods: Methods, model: Any, task: str, option: str, name: str, instead: str) -> tuple[str, Callable]:
    """The method's name and its function. `instead` says what to use for a kind of model that has none."""
    offered = methods.get(model_kind(model))
    if not offered:
        raise ModelError(f"{task} cannot run {kind_of(model)}; use {instead}")
    name = next(iter(offered)) if name == "auto" else name
    if name not in offered:
        choices = " or ".join(f"{option}={choice!r}" for choice in offered)
        raise ModelError(f"{task} has no {option}={name!r} for {kind_of(model)}; use {choices}")
    module, function = offered[name].split(":")
    return name, getattr(importlib.import_module(f"streamssm.offline.{module}"), function)
