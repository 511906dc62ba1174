"""Parameter values that differ from key to key. They are columns of the store."""

from collections.abc import Mapping

import numpy as np

from streamssm.core.described import arguments_of, signature_of
from streamssm.core.encoding import describe
from streamssm.core.errors import DataError, ModelError
from streamssm.core.labels import column_names, pandas_index
from streamssm.core.types import Array, Batch, Json
from streamssm.filters.banks.labels import KeyList, by_key
from streamssm.filters.banks.store import Slots
from streamssm.models.parameter import Parameter, same_but_for_ones
from streamssm.models.part import Part, acting_class
from streamssm.models.systems.base import System
from streamssm.models.systems.built import BuiltSystem
from streamssm.models.systems.components import ComponentSystem

PREFIX = "param "


def own_values(store: Mapping[str, Array], slots: Slots) -> Batch:
    return {name.removeprefix(PREFIX): array[..., slots] for name, array in store.items() if name.startswith(PREFIX)}


def in_key_order(params: Json, keys: KeyList) -> Json:
    """Values in a mapping, or in a pandas object labelled by the keys, go by their labels; others go by position."""

    def ordered(name: str, given: Json) -> Json:
        labels = pandas_index(given)
        if labels is not None and labels.is_unique and set(labels) >= set(keys()):
            given = dict(zip(labels.tolist(), np.asarray(given), strict=True))
        return by_key(given, name, keys)

    try:
        if (columns := column_names(params)) is not None:
            params = {name: params[name] for name in columns}
        return {name: ordered(name, given) for name, given in params.items()} if hasattr(params, "items") else params
    except DataError as error:
        raise ModelError(error.reason) from None


def read_params(system: System, params: Json, n: int) -> Batch:
    """Each name's values for n keys, checked as a model checks its own, with the keys along the last axis."""
    if not hasattr(params, "items"):
        raise ModelError(f"params must map parameter names to one value for each key, not be a {type(params).__name__}")
    values = {}
    for name, given in params.items():
        if name not in system.params:
            raise ModelError(f"the model has no parameter {name!r}; it has {', '.join(system.params) or 'none'}")
        p, array = system.parameters[name], np.asarray(given)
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
        if array.size and system.parameters[name].free:
            _check_range(system.parameters[name], array)
    return values


def _check_range(p: Parameter, values: Array) -> None:
    """A key's model must be one that `with_params` accepts."""
    low, high = getattr(p.transform, "low", None), getattr(p.transform, "high", None)
    if low is not None and high is not None:
        entries = values[p.transform.entries].reshape(-1, values.shape[-1])
        outside = ((entries < np.reshape(low, (-1, 1))) | (entries > np.reshape(high, (-1, 1)))).any(axis=0)
        if outside.any():
            i = int(outside.argmax())
            raise ModelError(f"{p.name} is {values[..., i].tolist()} for the key at index {i}, outside its bounds")


def differences(system: System, other: System) -> Batch:
    """The values of `other` that are not the model's; a `ModelError` if the two differ in more than values."""
    if other is system:
        return {}
    if _outline(other) != _outline(system):
        raise ModelError(f"the filter's model, {other.model!r:.200}, differs from the bank's in more than its values")
    theirs, known = other.values(), system.known
    return {
        name: value for name, value in theirs.items() if name not in known or not np.array_equal(value, known[name])
    }


def _outline(system: System) -> object:
    """All of a model but its values, free of how its arguments happened to be written."""
    parameters = {name: (p.shape, p.input) for name, p in system.parameters.items()}
    if not isinstance(system, ComponentSystem):
        return parameters, system.build if isinstance(system, BuiltSystem) else type(system)
    return parameters, system.initial_lag, [(acting_class(part), _settings(part)) for part in system.parts]


def _settings(part: Part) -> object:
    bound = signature_of(type(part).__init__).bind(part, **arguments_of(part))
    bound.apply_defaults()
    settings = {key: value for key, value in list(bound.arguments.items())[1:] if key not in part.declared}
    return describe(
        {k: (acting_class(v).__name__, _settings(v)) if isinstance(v, Part) else v for k, v in settings.items()}
    )
