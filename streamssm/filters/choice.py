"""Which filters run which models, for the errors that point to one that does."""

from typing import Any

from streamssm.core.errors import ModelError
from streamssm.models.systems.tables import is_gaussian, is_linear

_BY_KIND = {
    "Nonlinear": "ExtendedKalmanFilter, UnscentedKalmanFilter or ParticleFilter",
    "Custom": "ParticleFilter or AuxiliaryFilter",
    "Switching": "SwitchingFilter",
    "GLARMA": "GlarmaFilter",
}


def filters_for(model: Any) -> str:
    """The names of filters that run the model on its current values."""
    first = ", once streamssm.offline.fit has given the unknowns values" if getattr(model, "_lacking", None) else ""
    return _filters_for(model) + first


def _filters_for(model: Any) -> str:
    model = getattr(model, "_template", model)
    if is_linear(model):
        return "KalmanFilter" if is_gaussian(model) else "LaplaceFilter or ParticleFilter"
    return next(
        (_BY_KIND[kind.__name__] for kind in type(model).__mro__ if kind.__name__ in _BY_KIND), "its own filter"
    )


def kind_of(model: Any) -> str:
    model = getattr(model, "_template", model)
    return (
        f"a model with {type(model.obs).__name__} observations"
        if is_linear(model)
        else f"a {type(model).__name__} model"
    )


def cannot_run(model: Any, method: str) -> ModelError:
    return ModelError(f"{method} cannot run {kind_of(model)}; use {filters_for(model)}")


def require_gaussian(model: Any, method: str) -> Any:
    """The linear Gaussian model at its current values, or an error that names a filter for what it is instead."""
    if not is_gaussian(model):
        raise cannot_run(model, method)
    return model._concrete()
