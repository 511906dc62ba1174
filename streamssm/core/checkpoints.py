"""Saving, loading, copying and pickling, for filters, monitors and banks.

A checkpoint is an .npz file: a JSON header that describes a tree of values, and the arrays that the tree refers to.
"""

import json
import math
import os
import zipfile
from typing import Any, BinaryIO, ClassVar, Self

import numpy as np

from streamssm.core.atomic import replacing
from streamssm.core.errors import CheckpointError
from streamssm.core.types import Array
from streamssm.models.files import UserCode, check_version, describe, own_class, rebuild
from streamssm.models.part import Described

CHECKPOINT_FORMAT = 1
MAX_UNPACKED_BYTES = 8 * 2**30

Tree = dict[str, Any]
Path = str | os.PathLike[str]


class Saveable:
    """An object that `_snapshot` can describe and `_from_snapshot` rebuild.

    A snapshot is a dict of JSON values, numeric arrays, models, other `Saveable`s, and lists and dicts of them.
    It may share arrays with the object; `_from_snapshot` may keep the arrays that it is given.
    """

    _subclasses: ClassVar[dict[str, type["Saveable"]]] = {}

    def __init_subclass__(cls) -> None:
        Saveable._subclasses[f"{cls.__module__}.{cls.__qualname__}"] = cls

    def _snapshot(self) -> Tree:
        raise NotImplementedError

    @classmethod
    def _from_snapshot(cls, snapshot: Tree) -> Self:
        raise NotImplementedError

    def _verify(self) -> None:
        """After loading a file: raises ValueError unless every array has the shape that the kernels will assume."""

    def save(self, path: Path, *, extra: Any = None) -> None:
        """Writes a checkpoint atomically, for `streamssm.load`. `extra` is any JSON data to keep with it."""
        with replacing(path) as file:
            write_checkpoint(self, file, extra)

    def copy(self) -> Self:
        """An independent copy that continues exactly as this one would."""
        return self._from_snapshot(_copied(self._snapshot()))

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Self:
        return self.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (type(self), self._snapshot())


def _unpickle(kind: type[Saveable], snapshot: Tree) -> Saveable:
    return kind._from_snapshot(_copied(snapshot))


def _copied(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    return value.copy() if isinstance(value, np.ndarray | Saveable) else value


def _encoded(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        arrays[name := f"array_{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, dict):
        return {"tree": {key: _encoded(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_encoded(item, arrays) for item in value]
    if isinstance(value, Saveable):
        kind = type(value)
        name = kind.__name__ if own_class(kind.__name__) is kind else f"{kind.__module__}.{kind.__qualname__}"
        return {"object": name, **_encoded(value._snapshot(), arrays)}
    return {"model": describe(value)} if isinstance(value, Described) else describe(value)


def write_checkpoint(item: Saveable, file: BinaryIO, extra: Any = None) -> None:
    arrays: dict[str, Any] = {}
    content = _encoded(item, arrays)
    header = {"format": "streamssm checkpoint", "version": CHECKPOINT_FORMAT, "content": content, "extra": extra}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    if sum(array.nbytes + 256 for array in arrays.values()) > MAX_UNPACKED_BYTES:
        raise CheckpointError(f"the checkpoint would be above the limit of {MAX_UNPACKED_BYTES >> 30} GiB")
    np.savez(file, **arrays)


class _Reader:
    def __init__(self, archive: zipfile.ZipFile, name: str, model: Any, functions: dict[str, Any]) -> None:
        self.archive, self.name, self.model, self.functions = archive, name, model, functions
        self.description = None if model is None else json.loads(json.dumps(describe(model)))
        self.model_used = False
        self.unread = {info.filename: info.file_size for info in archive.infolist()}
        if sum(self.unread.values()) > MAX_UNPACKED_BYTES:
            raise CheckpointError(f"{name} unpacks to over {MAX_UNPACKED_BYTES >> 30} GiB, which is the limit")

    def array(self, key: str) -> Array:
        size = self.unread.pop(f"{key}.npy")
        with self.archive.open(f"{key}.npy") as member:
            np.lib.format.read_magic(member)
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != size - member.tell():
                raise ValueError(f"{key} is not the array that it claims to be")
            member.seek(0)
            array = np.lib.format.read_array(member, allow_pickle=False)
        return np.require(array, dtype.newbyteorder("="), ["C", "W"])

    def decoded(self, data: Any, key: str = "") -> Any:
        if isinstance(data, list):
            return [self.decoded(item, key) for item in data]
        if not isinstance(data, dict):
            return data
        if "array" in data:
            return self.array(data["array"])
        if "tree" in data:
            tree = {name: self.decoded(item, name) for name, item in data["tree"].items()}
            return self.built(data["object"], tree) if "object" in data else tree
        if "model" in data and data["model"] == self.description:
            self.model_used = True
            return self.model
        try:
            return rebuild(data.get("model", data))
        except UserCode:
            if "model" in data and self.model is not None:
                raise self.other_model() from None
            if key in self.functions:
                return self.functions[key]
            raise CheckpointError(
                f"{self.name} needs your own code, which no file holds: pass it back in, as load(path, {key}=...)"
            ) from None

    def built(self, name: str, tree: Tree) -> Saveable:
        kind = own_class(name) or Saveable._subclasses.get(name)
        if kind is None or not issubclass(kind, Saveable):
            raise CheckpointError(f"{self.name} holds a {name!r:.80}; import the module that defines it before loading")
        item = kind._from_snapshot(tree)
        item._verify()
        return item

    def other_model(self) -> CheckpointError:
        return CheckpointError(f"{self.name} was saved with another model than {self.model!r:.300}")


def read_checkpoint(file: BinaryIO, name: str, model: Any = None, **functions: Any) -> tuple[Any, Any]:
    """The object in an open checkpoint, and the `extra` that was saved with it."""
    try:
        with zipfile.ZipFile(file) as archive:
            reader = _Reader(archive, name, model, functions)
            if "header.npy" not in reader.unread:
                raise CheckpointError(f"{name} is not a streamssm checkpoint: it has no header")
            header = json.loads(reader.array("header").tobytes())
            check_version(header, "checkpoint", CHECKPOINT_FORMAT, name)
            item = reader.decoded(header["content"])
            if not isinstance(item, Saveable):
                raise ValueError("it holds no filter")
            if model is not None and not reader.model_used:
                raise reader.other_model()
            return item, header["extra"]
    except CheckpointError:
        raise
    except Exception as error:  # damage shows up in whichever layer meets it first
        raise CheckpointError(f"{name} is damaged or not a checkpoint: {type(error).__name__}: {error}") from error


def load(path: Path, model: Any = None, **functions: Any) -> Any:
    """Opens the filter, monitor or bank that `save` wrote; it continues to the bit as the original would have.

    A `model` made of your own functions or classes has to be passed back in, and so does an option that was a function,
    under its name. A model that differs from the saved one, and any damage, raise `CheckpointError`.
    """
    with open(path, "rb") as file:
        return read_checkpoint(file, os.fspath(path), model, **functions)[0]
