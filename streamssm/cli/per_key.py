"""`--key` for the filters and monitors that no bank holds: one object a key, taken in turn."""

from collections.abc import Callable
from typing import Any, Self

from streamssm.core.checkpoints import Saveable
from streamssm.core.errors import DataError
from streamssm.core.types import Tree
from streamssm.io import limits
from streamssm.io.table import Chunk


class PerKey(Saveable, tag="PerKey", former_tags=["streamssm.cli.per_key.PerKey"]):
    """Each key that is not among `items` starts as a copy of `blank`, and gives what its rows alone would.

    State files name this class by its module, so neither may be renamed.
    """

    def __init__(self, blank: Any, items: dict[str, Any] | None = None) -> None:
        self.blank = blank
        self.items = items or {}

    def give(self, key: str, take: Callable[[Any], Any]) -> Any:
        """Calls `take` on the key's own object."""
        if key not in self.items:
            if len(self.items) >= limits.SEPARATE_KEYS:
                raise DataError(f"this method runs at most {limits.SEPARATE_KEYS:,} keys, which is the limit", 0)
            self.items[key] = self.blank.copy()
        return take(self.items[key])

    def _snapshot(self) -> Tree:
        return {"blank": self.blank, "items": self.items}

    @classmethod
    def _from_snapshot(cls, snapshot: Tree) -> Self:
        self = cls(snapshot["blank"])
        self.items = snapshot["items"]
        return self

    def _verify(self) -> None:
        if not all(type(item) is type(self.blank) for item in self.items.values()):
            raise ValueError("its keys hold different kinds of object")


def sample_of(item: Any) -> Any:
    """An object that shows the model and the options."""
    return item.blank if isinstance(item, PerKey) else item


def next_turn(item: Any, chunk: Chunk) -> Chunk:
    """The rows at the top of `chunk` that `item` can take at once."""
    if chunk.keys is None or not isinstance(item, PerKey):
        return chunk
    first = chunk.keys[0]
    return chunk[: next((row for row, key in enumerate(chunk.keys) if key != first), len(chunk))]
