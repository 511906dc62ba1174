"""Saving, loading, copying and pickling, for filters, monitors and banks.

A checkpoint is an .npz file: a JSON header that describes a tree of values, and the arrays that the tree refers to.
Each saved object in the tree has its class's tag, and the schema version of each tagged class that it inherits from.
"""

import contextlib
import io
import json
import math
import os
import threading
import zipfile
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import BinaryIO, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import numpy as np

from streamssm.core.atomic import replacing
from streamssm.core.described import Described
from streamssm.core.encoding import UserCode, check_version, describe, first_difference, own_class, rebuild
from streamssm.core.errors import CheckpointError, ModelError
from streamssm.core.types import Array, Json, Path, Tree

CHECKPOINT_FORMAT = 2
MAX_UNPACKED_BYTES = 8 * 2**30
_NPY_OPENING = 10  # bytes: the magic string, the version, and the length of the rest of the header
_READ_AT_ONCE = 2**18

Migration = Callable[[Tree], Tree]
Saved = TypeVar("Saved", bound="Saveable")


class Schema(NamedTuple):
    """What a class adds to a snapshot. Its version is 1, plus 1 for each migration."""

    tag: str
    migrations: Sequence[Migration]

    @property
    def version(self) -> int:
        return 1 + len(self.migrations)


SCHEMAS: dict[type["Saveable"], Schema] = {}
_CLASSES: dict[str, type["Saveable"]] = {}


@runtime_checkable
class _Named(Protocol):
    series: tuple[str, ...] | None

    def with_series(self, series: Sequence[str] | None) -> object: ...


@runtime_checkable
class _Estimated(Protocol):
    """What a checkpoint needs of a model in order to restore its estimates."""

    @property
    def free(self) -> list[str]: ...
    @property
    def params(self) -> Mapping[str, object]: ...
    def with_params(self, values: Mapping[str, object]) -> Self: ...


class Saveable:
    """An object that `_snapshot` can describe and `_from_snapshot` rebuild.

    A snapshot is a dict of JSON values, numeric arrays, models, other `Saveable`s, and lists and dicts of them.
    It may share arrays with the object; `_from_snapshot` may keep the arrays that it is given.

    A subclass is declared as `class Bank(Saveable, tag="Bank", migrations=[...])`. Files name it by its `tag`, so it
    may be renamed or moved; without one, they name its module. `former_tags` are other names that old files give it.
    Each change to what the class saves appends a migration, which turns the previous version's snapshot into the new
    one. Those of a base class run before those of its subclasses.
    """

    _lock: threading.RLock  # held by whatever reads or changes the state for longer than one call into a kernel

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        self = super().__new__(cls)
        self._lock = threading.RLock()
        return self

    def __init_subclass__(
        cls, tag: str | None = None, migrations: Sequence[Migration] = (), former_tags: Sequence[str] = ()
    ) -> None:
        super().__init_subclass__()
        path = _path_of(cls)
        if tag in _CLASSES and _path_of(_CLASSES[tag]) != path:
            raise TypeError(f"the tag {tag!r} already belongs to {_path_of(_CLASSES[tag])}")
        SCHEMAS[cls] = Schema(tag or path, tuple(migrations))
        _CLASSES.update(dict.fromkeys([tag or path, path, *former_tags], cls))

    def _snapshot(self) -> Tree:
        raise NotImplementedError

    @classmethod
    def _from_snapshot(cls, snapshot: Tree) -> Self:
        raise NotImplementedError

    def _verify(self) -> None:
        """After loading a file: raises ValueError unless every array has the shape that the kernels will assume."""

    def save(self, path: Path, *, extra: Json = None) -> None:
        """Writes a checkpoint atomically, for `streamssm.load`.

        Parameters
        ----------
        path : str or path
            The file to write. A failed write leaves the previous file as it was.
        extra : optional
            Any JSON data to keep with the checkpoint.
        """
        with self._lock, replacing(path) as file:
            write_checkpoint(self, file, extra)

    def copy(self) -> Self:
        """An independent copy that continues exactly as this one would."""
        with self._lock:
            return self._from_snapshot(_copied(self._snapshot()))

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: object) -> Self:
        return self.copy()

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickle, (type(self), self._snapshot())


def _path_of(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _schemas_of(kind: type) -> list[Schema]:
    return [SCHEMAS[base] for base in reversed(kind.__mro__) if base in SCHEMAS]


def tags_of(kind: type) -> list[str]:
    """The tags of a class and of its bases, the narrowest first."""
    return [schema.tag for schema in reversed(_schemas_of(kind))]


def snapshot_of(item: Saveable) -> Tree:
    """The item's state at the newest schema. It may share arrays with the item."""
    return item._snapshot()


def from_snapshot(kind: type[Saved], snapshot: Tree) -> Saved:
    """The inverse of `snapshot_of`. The item may keep the snapshot's arrays."""
    return kind._from_snapshot(snapshot)


def _unpickle(kind: type[Saveable], snapshot: Tree) -> Saveable:
    return kind._from_snapshot(_copied(snapshot))


def _copied(value: Json) -> Json:
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    return value.copy() if isinstance(value, np.ndarray | Saveable) else value


def _encoded(value: object, arrays: dict[str, Array]) -> Json:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        arrays[name := f"array_{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, dict):
        return {"tree": {key: _encoded(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_encoded(item, arrays) for item in value]
    if isinstance(value, Saveable):
        schemas = _schemas_of(type(value))
        versions = {schema.tag: schema.version for schema in schemas if schema.migrations}
        return {"object": schemas[-1].tag, "schemas": versions, **_encoded(snapshot_of(value), arrays)}
    if isinstance(value, Described) and isinstance(value, _Estimated):
        return {"model": describe(value), "estimates": describe({name: value.params[name] for name in value.free})}
    return {"model": describe(value)} if isinstance(value, Described) else describe(value)


def write_checkpoint(item: Saveable, file: BinaryIO, extra: Json = None) -> None:
    arrays: Tree = {}
    content = _encoded(item, arrays)
    header = {"format": "streamssm checkpoint", "version": CHECKPOINT_FORMAT, "content": content, "extra": extra}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    if sum(array.nbytes + 256 for array in arrays.values()) > MAX_UNPACKED_BYTES:
        raise CheckpointError(f"the checkpoint would be above the limit of {MAX_UNPACKED_BYTES >> 30} GiB")
    np.savez(file, **arrays)


@lru_cache(maxsize=256)
def _layout(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[np.generic]]:
    """What a .npy header says. Parsing one takes longer than reading a small array, and most headers repeat."""
    if np.lib.format.read_magic(file := io.BytesIO(header)) != (1, 0):
        raise ValueError("an array is not in version 1.0 of the .npy format")
    return np.lib.format.read_array_header_1_0(file)


class _Reader:
    def __init__(self, archive: zipfile.ZipFile, name: str, model: object, functions: Mapping[str, object]) -> None:
        self.archive, self.name, self.model, self.functions = archive, name, model, functions
        self.model_used, self.difference = False, ""
        self.unread = {info.filename: info.file_size for info in archive.infolist()}
        if sum(self.unread.values()) > MAX_UNPACKED_BYTES:
            raise CheckpointError(f"{name} unpacks to over {MAX_UNPACKED_BYTES >> 30} GiB, which is the limit")

    def array(self, key: str) -> Array:
        size = self.unread.pop(f"{key}.npy")
        with self.archive.open(f"{key}.npy") as member:
            opening = member.read(_NPY_OPENING)
            header = opening + member.read(int.from_bytes(opening[-2:], "little"))
            shape, by_columns, dtype = _layout(header)
            if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != size - len(header):
                raise ValueError(f"{key} is not the array that it claims to be")
            data = np.empty(size - len(header), np.uint8)
            for start in range(0, data.size, _READ_AT_ONCE):
                data.data[start : start + _READ_AT_ONCE] = member.read(_READ_AT_ONCE)
        array = data.view(dtype).reshape(shape, order="F" if by_columns else "C")
        return np.require(array, dtype.newbyteorder("="), ["C", "W"])

    def decoded(self, data: Json, key: str = "") -> Json:
        if isinstance(data, list):
            return [self.decoded(item, key) for item in data]
        if not isinstance(data, dict):
            return data
        if "array" in data:
            return self.array(data["array"])
        if "tree" in data:
            tree = {name: self.decoded(item, name) for name, item in data["tree"].items()}
            return self.built(data["object"], data.get("schemas", {}), tree) if "object" in data else tree
        if "model" in data and (own := self.own_model(data)) is not None:
            return own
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

    def own_model(self, data: Json) -> object:
        """The caller's model with the saved estimates of its unknowns, if it is the one that the data describe."""
        model = self.model
        if model is None:
            return None
        series = data["model"].get("arguments", {}).get("series")
        if isinstance(model, _Named) and (series is None) != (model.series is None):  # a fit names the series
            with contextlib.suppress(ModelError):
                model = model.with_series(series)
        difference = first_difference(data["model"], describe(model))
        if difference and isinstance(model, _Estimated) and "estimates" in data:
            estimates = rebuild(data["estimates"])
            changed = {name: estimates[name] for name in model.free if estimates.get(name) is not None}
            with contextlib.suppress(ModelError):
                model = model.with_params(changed)
                left = first_difference(data["model"], describe(model))
                difference = difference if left and not changed else left  # the copy may spell out more arguments
        self.model_used |= not difference
        self.difference = self.difference or difference
        return None if difference else model

    def built(self, tag: str, versions: Mapping[str, int], tree: Tree) -> Saveable:
        own_class(tag)  # a public class registers itself when it is imported
        if (kind := _CLASSES.get(tag)) is None:
            raise CheckpointError(f"{self.name} holds a {tag!r:.80}; import the module that defines it before loading")
        schemas = _schemas_of(kind)
        newest = {schema.tag: schema.version for schema in schemas}
        for name, version in versions.items():
            if not 1 <= version <= newest.get(name, 1):
                raise CheckpointError(
                    f"{self.name} holds a {name:.80} of schema version {version}, and this streamssm reads up to "
                    f"{newest.get(name, 1)}; upgrade streamssm"
                )
        for schema in schemas:
            for migrate in schema.migrations[versions.get(schema.tag, 1) - 1 :]:
                tree = migrate(tree)
        item = kind._from_snapshot(tree)
        item._verify()
        return item

    def other_model(self) -> CheckpointError:
        return CheckpointError(f"{self.name} was saved with another model than {self.model!r:.300}{self.difference}")


def read_checkpoint(file: BinaryIO, name: str, model: object = None, **functions: object) -> tuple[Json, Json]:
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
    except (CheckpointError, ImportError):  # a file that needs an extra is not damaged
        raise
    except Exception as error:  # damage shows up in whichever layer meets it first
        raise CheckpointError(f"{name} is damaged or not a checkpoint: {type(error).__name__}: {error}") from error


def load(path: Path, model: object = None, **functions: object) -> Json:
    """Opens the filter, monitor or bank that `save` wrote; it continues to the bit as the original would have.

    Parameters
    ----------
    path : str or path
        A checkpoint of this release or of any earlier one.
    model : model, optional
        A model made of your own functions or classes, which no file holds. Its unknown parameters get the estimates
        that were saved.
    **functions
        Each option that was a function, under its name.

    Returns
    -------
    Filter, Bank, Monitor or MonitorBank
        An object of the class that was saved.

    Raises
    ------
    CheckpointError
        If the file is damaged or too new, or if `model` differs from the saved one.

    Examples
    --------
    >>> import tempfile, streamssm as ssm
    >>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0)))
    >>> _ = f.run([1.0, 2.0])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     f.save(f"{folder}/filter.npz")
    ...     ssm.load(f"{folder}/filter.npz").update(3.0) == f.update(3.0)
    True
    """
    with open(path, "rb") as file:
        if file.peek(1).startswith(b"{"):
            raise CheckpointError(f"{path} is JSON, not a checkpoint; open a model file with streamssm.load_model")
        return read_checkpoint(file, os.fspath(path), model, **functions)[0]
