"""Models as JSON data. Decoding builds only streamssm's own classes and scipy.stats priors; nothing is evaluated."""

import datetime
import importlib
import math
from collections.abc import Mapping
from dataclasses import fields

import numpy as np

from streamssm.core import priors
from streamssm.core.described import Described, saved_arguments_of
from streamssm.core.errors import CheckpointError, ModelError
from streamssm.core.types import Json
from streamssm.core.values import Free, Input

_ORDERED = "observation", "events", "only"  # the mappings whose order is that of the entries of y, or of the states


class UserCode(Exception):
    """A description names a function or class of the user's, which no file holds."""


def own_class(name: str) -> type | None:
    """The public class of this name, or None."""
    package = importlib.import_module("streamssm")
    found = getattr(package, name) if name in package.__all__ else None
    return found if isinstance(found, type) else None


def describe(value: object) -> Json:
    """A model, or any value in one, as plain JSON data."""
    if hasattr(value, "to_timestamp") and not np.iterable(value):  # a pandas Period
        value = value.to_timestamp()
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple | range):
        return [describe(item) for item in value]
    if isinstance(value, dict):
        return {"mapping": _described(value)}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if priors.is_prior(value):
        if isinstance(prior := priors.frozen(value), priors.RandomVariable):
            return {"user": str(prior.variable)}
        name, arguments = priors.prior_arguments(prior)
        return {"prior": name, "arguments": _described(arguments)}
    if isinstance(value, Free | Input):
        given = {f.name: v for f in fields(value) if (v := getattr(value, f.name)) is not f.default}
        given = {key: item for key, item in given.items() if not (key == "structure" and item == "full")}
        return {"type": type(value).__name__, "arguments": _described(given)}
    if isinstance(value, Described):
        if len(terms := getattr(value, "terms", ())) > 1:
            return {"sum": describe(terms)}
        kind = "type" if own_class(type(value).__name__) is type(value) else "user"
        given = saved_arguments_of(value)
        given.pop("compile", None)  # a compiled model is the same model
        return {kind: type(value).__name__, "arguments": _described(given)}
    if hasattr(value, "to_numpy"):
        return describe(value.to_numpy())
    return {"user": "function"}


def _described(arguments: Mapping[str, object]) -> dict[str, Json]:
    return {key: describe(item) for key, item in arguments.items()}


def first_difference(saved: Json, given: Json, where: str = "the model") -> str:
    """Where two descriptions part, as the end of a sentence; empty if they are the same."""
    if saved == given:
        return _first_reordering(saved, given, where)
    if isinstance(saved, dict) and isinstance(given, dict):
        key = next(key for key in [*saved, *given] if saved.get(key, ...) != given.get(key, ...))
        inner = where if key in ("arguments", "mapping", "sum", "type", "user", "value") else key
        return first_difference(saved.get(key, "left out"), given.get(key, "left out"), inner)
    if isinstance(saved, list) and isinstance(given, list) and len(saved) == len(given):
        return next(first_difference(a, b, where) for a, b in zip(saved, given, strict=True) if a != b)
    return f": {where} is {saved!s:.100} in the file, and {given!s:.100} here"


def _first_reordering(saved: Json, given: Json, where: str) -> str:
    """The same for descriptions that are equal, as mappings are whatever the order of their keys."""
    if isinstance(saved, list):
        parts = [(a, b, where) for a, b in zip(saved, given, strict=True) if isinstance(a, dict)]
    elif not isinstance(saved, dict):
        return ""
    elif where in _ORDERED and "mapping" in saved and list(saved["mapping"]) != list(given["mapping"]):
        return first_difference(str(list(saved["mapping"])), str(list(given["mapping"])), f"the order of {where}")
    else:
        parts = [(saved[key], given[key], key) for key in saved]
    return next(filter(None, (_first_reordering(*part) for part in parts)), "")


def rebuild(data: Json) -> Json:
    """The reverse of `describe`."""
    if isinstance(data, list):
        return [rebuild(item) for item in data]
    if not isinstance(data, dict):
        return data
    if "user" in data:
        raise UserCode
    if "float" in data:
        return float(data["float"])
    if "date" in data:
        return (datetime.datetime if "T" in data["date"] else datetime.date).fromisoformat(data["date"])
    if "sum" in data:
        first, *rest = rebuild(data["sum"])
        return sum(rest, first)
    arguments = {key: rebuild(item) for key, item in data["mapping" if "mapping" in data else "arguments"].items()}
    if "mapping" in data:
        return arguments
    if "prior" in data:
        if not priors.is_in_scipy(data["prior"]):
            raise UserCode
        return priors.make_prior(data["prior"], arguments)
    kind = own_class(data["type"])
    if kind is None or not issubclass(kind, Described | Free | Input):
        raise ModelError(f"{data['type']!r} is not a part of a model")
    return kind(**arguments)


def check_version(content: object, name: str, newest: int, path: object) -> None:
    if not isinstance(content, dict) or content.get("format") != f"streamssm {name}":
        raise CheckpointError(f"{path} is not a streamssm {name} file")
    version = content.get("version")
    if type(version) is not int or not 1 <= version <= newest:
        raise CheckpointError(f"{path} has format version {version!r}, and this streamssm reads up to {newest}")
