"""Parameter values that differ from key to key. They are columns of the store."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from streamssm.core.described import arguments_of, signature_of
from streamssm.core.encoding import describe
from streamssm.core.errors import ModelError
from streamssm.core.labels import pandas_index
from streamssm.core.types import Array, Batch
from streamssm.models.parameter import same_but_for_ones

PREFIX = "param "


def own_values(store: Mapping[str, Array], slots: Any) -> Batch:
    return {name.removeprefix(PREFIX): array[..., slots] for name, array in store.items() if name.startswith(PREFIX)}


def in_key_order(params: Any, keys: Callable[[], list[Any]]) -> Any:
    """Values in a mapping, or in a pandas object labelled by the keys, go by their labels; others go by position."""

    def ordered(name: str, given: Any) -> Any:
        if isinstance(given, Mapping):
            by_key = given
        elif (labels := pandas_index(given)) is not None:
            by_key = dict(zip(labels.tolist(), np.asarray(given), strict=True))
            if len(by_key) < len(labels) or not by_key.keys() >= set(keys()):
                return given
        else:
            return given
        if absent := [key for key in keys() if key not in by_key]:
            raise ModelError(f"{name} has no value for the key {absent[0]!r:.60}")
        return [by_key[key] for key in keys()]

    return {name: ordered(name, given) for name, given in params.items()} if hasattr(params, "items") else params


def read_params(model: Any, params: Any, n: int) -> Batch:
    """Each name's values for n keys, checked as a model checks its own, with the keys along the last axis."""
    if not hasattr(params, "items"):
        raise ModelError(f"params must map parameter names to one value for each key, not be a {type(params).__name__}")
    values = {}
    for name, given in params.items():
        if name not in model.params:
            raise ModelError(f"the model has no parameter {name!r}; it has {', '.join(model.params) or 'none'}")
        p, array = model._parameters[name], np.asarray(given)
        if array.dtype.kind not in "biuf":
            raise ModelError(f"the values of {name} must be numbers")
        if array.shape[:1] != (n,) or not same_but_for_ones(array.shape[1:], p.shape):
            raise ModelError(f"{name} has shape {array.shape}, but {n} keys need {(n, *p.shape)}")
        values[name] = array = np.moveaxis(array.reshape(n, *p.shape), 0, -1).astype(float)
        if not array.size:
            continue
        if not (allowed := p.constraint.allows(array)).all():
            i = int(allowed.argmin())
            raise ModelError(f"{name} must be {p.constraint}, not {array[..., i].tolist()} (for the key at index {i})")
        if p.constraint.kind == "covariance":
            values[name] = (array + array.swapaxes(0, 1)) / 2
    for name, array in values.items():
        if array.size and model._parameters[name].free:
            _check_range(model._parameters[name], array)
    return values


def _check_range(p: Any, values: Array) -> None:
    """A key's model must be one that `with_params` accepts."""
    low, high = getattr(p.transform, "low", None), getattr(p.transform, "high", None)
    if low is not None and high is not None:
        entries = values[p.transform.entries].reshape(-1, values.shape[-1])
        outside = ((entries < np.reshape(low, (-1, 1))) | (entries > np.reshape(high, (-1, 1)))).any(axis=0)
        if outside.any():
            i = int(outside.argmax())
            raise ModelError(f"{p.name} is {values[..., i].tolist()} for the key at index {i}, outside its bounds")


def differences(model: Any, other: Any) -> Batch:
    """The values of `other` that are not the model's; a `ModelError` if the two differ in more than values."""
    if other is model:
        return {}
    if _outline(other) != _outline(model):
        raise ModelError(f"the filter's model, {other!r:.200}, differs from the bank's in more than its values")
    theirs, known = other._values(), model._known
    return {
        name: value for name, value in theirs.items() if name not in known or not np.array_equal(value, known[name])
    }


def _outline(model: Any) -> Any:
    """All of a model but its values, free of how its arguments happened to be written."""
    parameters = {name: (p.shape, p.input) for name, p in model._parameters.items()}
    if not hasattr(model, "_parts"):
        return parameters, model._build
    return parameters, model.initial_lag, [(type(part), _settings(part)) for part in model._parts]


def _settings(part: Any) -> Any:
    bound = signature_of(type(part).__init__).bind(part, **arguments_of(part))
    bound.apply_defaults()
    return describe({key: value for key, value in list(bound.arguments.items())[1:] if key not in part.declared})
