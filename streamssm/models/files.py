"""Models as JSON. Reading builds only streamssm's own classes and scipy.stats priors; nothing is evaluated."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from streamssm.core.atomic import replacing
from streamssm.core.described import Described
from streamssm.core.encoding import UserCode, check_version, describe, rebuild
from streamssm.core.errors import CheckpointError, ModelError
from streamssm.core.types import Path, Tree

if TYPE_CHECKING:
    from streamssm.models.base import BaseModel

MODEL_FORMAT = 1
MAX_MODEL_BYTES = 256 * 2**20


def save_model(model: Described, path: Path) -> None:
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


def load_model(path: Path) -> "BaseModel":
    """Reads a model that `model.save` or `streamssm fit --output` wrote.

    Parameters
    ----------
    path : str or path
        A model file of this release or of any earlier one.

    Raises
    ------
    CheckpointError
        If the file is damaged or too new.

    Examples
    --------
    >>> import tempfile, streamssm as ssm
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ssm.Model(ssm.Level(var=2.0)).save(f"{folder}/model.json")
    ...     ssm.load_model(f"{folder}/model.json").params
    {'level.var': 2.0, 'obs.var': None}
    """
    with model_file(path, "model", MODEL_FORMAT) as content:
        model = rebuild(content["model"])
    if not hasattr(model, "__system__"):
        raise CheckpointError(f"{path} does not hold a whole model")
    return model


@contextmanager
def model_file(path: Path, kind: str, newest: int) -> Iterator[Tree]:
    """The content of a file of this kind. Whatever the block cannot read in it becomes a `CheckpointError`."""
    with open(path, "rb") as file:
        text = file.read(MAX_MODEL_BYTES + 1)
    if len(text) > MAX_MODEL_BYTES:
        raise CheckpointError(f"{path} is above the limit of {MAX_MODEL_BYTES >> 20} MiB for a model file")
    if text.startswith(b"PK"):
        raise CheckpointError(f"{path} looks like a checkpoint, not a model file; open it with streamssm.load")
    try:
        content = json.loads(text)
        check_version(content, kind, newest, path)
        yield content
    except CheckpointError:
        raise
    except UserCode:
        raise CheckpointError(
            f"{path} is not a valid model file: it names your own code, which no file holds"
        ) from None
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError) as error:
        raise CheckpointError(f"{path} is not a valid model file: {error}") from None
