"""Models as JSON. Reading builds only streamssm's own classes and scipy.stats priors; nothing is evaluated."""

import datetime
import importlib
import json
import math
import os
from dataclasses import fields
from typing import Any

import numpy as np

from streamssm.core.atomic import replacing
from streamssm.core.errors import CheckpointError, ModelError
from streamssm.models import priors
from streamssm.models.part import Described
from streamssm.models.values import Free, Input

MODEL_FORMAT = 1
MAX_MODEL_BYTES = 256 * 2**20


class UserCode(Exception):
    """A description names a function or class of the user's, which no file holds."""


def own_class(name: Any) -> Any:
    """The public class of this name, or None."""
    package = importlib.import_module("streamssm")
    found = getattr(package, name) if name in package.__all__ else None
    return found if isinstance(found, type) else None


def describe(value: Any) -> Any:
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
        name, arguments = priors.prior_arguments(value)
        return {"prior": name, "arguments": _described(arguments)}
    if isinstance(value, Free | Input):
        given = {f.name: v for f in fields(value) if (v := getattr(value, f.name)) is not f.default}
        given = {key: item for key, item in given.items() if not (key == "structure" and item == "full")}
        return {"type": type(value).__name__, "arguments": _described(given)}
    if isinstance(value, Described):
        if hasattr(value, "_terms") and len(value._terms) > 1:
            return {"sum": describe(value._terms)}
        kind = "type" if own_class(type(value).__name__) is type(value) else "user"
        return {kind: type(value).__name__, "arguments": _described(value._arguments())}
    if hasattr(value, "to_numpy"):
        return describe(value.to_numpy())
    return {"user": "function"}


def _described(arguments: dict[str, Any]) -> dict[str, Any]:
    return {key: describe(item) for key, item in arguments.items()}


def rebuild(data: Any) -> Any:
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
        return priors.make_prior(data["prior"], arguments)
    kind = own_class(data["type"])
    if kind is None or not issubclass(kind, Described | Free | Input):
        raise ModelError(f"{data['type']!r} is not a part of a model")
    return kind(**arguments)


def save_model(model: Described, path: str | os.PathLike[str]) -> None:
    description = describe(model)
    try:
        rebuild(description)
    except UserCode:
        raise ModelError(
            "a model with your own functions or classes cannot be written as JSON; keep its code, and save model.params"
        ) from None
    content = {"format": "streamssm model", "version": MODEL_FORMAT, "model": description}
    with replacing(path) as file:
        file.write(json.dumps(content, indent=1).encode() + b"\n")


def check_version(content: Any, name: str, newest: int, path: Any) -> None:
    if not isinstance(content, dict) or content.get("format") != f"streamssm {name}":
        raise CheckpointError(f"{path} is not a streamssm {name} file")
    version = content.get("version")
    if type(version) is not int or not 1 <= version <= newest:
        raise CheckpointError(f"{path} has format version {version!r}, and this streamssm reads up to {newest}")


def load_model(path: str | os.PathLike[str]) -> Any:
    """Reads a model that `model.save` or `streamssm fit --output` wrote. Damage raises `CheckpointError`."""
    with open(path, "rb") as file:
        text = file.read(MAX_MODEL_BYTES + 1)
    if len(text) > MAX_MODEL_BYTES:
        raise CheckpointError(f"{path} is above the limit of {MAX_MODEL_BYTES >> 20} MiB for a model file")
    if text.startswith(b"PK"):
        raise CheckpointError(f"{path} looks like a checkpoint, not a model file; open it with streamssm.load")
    try:
        content = json.loads(text)
        check_version(content, "model", MODEL_FORMAT, path)
        model = rebuild(content["model"])
    except CheckpointError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError, UserCode) as error:
        raise CheckpointError(f"{path} is not a valid model file: {error or type(error).__name__}") from None
    if not hasattr(model, "with_params"):
        raise CheckpointError(f"{path} does not hold a whole model")
    return model
