"""A model with values of its own for each key: what `fit --key --output` writes, and `--model` reads."""

import hashlib
import json
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import streamssm
from streamssm.core.atomic import replacing
from streamssm.core.encoding import describe, rebuild
from streamssm.core.types import Array, FrequencyLike, Tree
from streamssm.filters.banks.params import read_params
from streamssm.io.errors import InputError
from streamssm.io.formula import read_model
from streamssm.io.messages import counted, log, option
from streamssm.models.base import BaseModel
from streamssm.models.files import model_file
from streamssm.models.systems.base import bind

if TYPE_CHECKING:
    from streamssm.offline.fitting.many.result import Fits

_NAME, _VERSION = "keyed model", 1


class Keyed(NamedTuple):
    """A model, and other values of its parameters for some keys.

    `params[name]` has a row for each of the `keys`, and any other key takes the values of the `model`. The model is
    None if the user gave none.
    """

    model: BaseModel | None
    keys: tuple[str, ...] = ()
    params: dict[str, Array] = {}  # noqa: RUF012 (never changed)

    @property
    def required(self) -> BaseModel:
        """The model, for a use that needs one."""
        if self.model is None:
            raise InputError(f"no model is given; see {option('model')}")
        return self.model

    def models(self) -> dict[str, BaseModel]:
        return {
            key: self.required.with_params({name: values[i] for name, values in self.params.items()})
            for i, key in enumerate(self.keys)
        }

    def bank(self, freq: FrequencyLike, snap: bool | None) -> "streamssm.Bank":
        return streamssm.Bank(self.required, list(self.keys), params=self.params or None, freq=freq, snap=snap)

    def kept(self) -> dict[str, str]:
        """A hash of the keys' values, by which a state file can tell that they have changed."""
        return {"values": hashlib.sha256(json.dumps(self._content()).encode()).hexdigest()} if self.keys else {}

    def save(self, path: str) -> None:
        with replacing(path) as file:
            file.write(json.dumps(self._content()).encode() + b"\n")

    def _content(self) -> Tree:
        head = {"format": f"streamssm {_NAME}", "version": _VERSION, "model": describe(self.required)}
        return head | {"keys": self.keys, "params": {name: values.tolist() for name, values in self.params.items()}}


def of_fits(fits: "Fits") -> Keyed:
    from streamssm.offline.fitting.many.result import central_model  # slow to import, and only fits need it

    params = fits.params
    return Keyed(central_model(fits.model, params), tuple(map(str, fits)), params)


def read_models(text: str | None, key: Sequence[str] | None) -> Keyed:
    """A formula, a model file or a file of keyed models. `key` has the key's columns, if any were named."""
    if text is None or not _is_keyed(text):
        return Keyed(None if text is None else read_model(text))
    if key is None:
        raise InputError(f"{text} holds values for each key, so it needs {option('key')}")
    with model_file(text, _NAME, _VERSION) as content:
        model, keys = rebuild(content["model"]), tuple(content["keys"])
        if set(map(type, keys)) != {str} or len(set(keys)) < len(keys):
            raise ValueError("its keys must be distinct texts")
        params = read_params(bind(model), content["params"], len(keys))
    log.warning(f"{text} has values for {counted(len(keys), 'key')}; any other key takes those of the most central one")
    return Keyed(model, keys, {name: np.moveaxis(values, -1, 0) for name, values in params.items()})


def _is_keyed(text: str) -> bool:
    if not os.path.isfile(text):
        return False
    with open(text, "rb") as file:
        return f'"streamssm {_NAME}"'.encode() in file.read(200)
