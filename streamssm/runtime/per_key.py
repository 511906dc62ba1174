"""Keys for the filters and monitors that no bank holds."""

from collections.abc import Iterator
from typing import Self

from streamssm.core.checkpoints import Saveable
from streamssm.core.errors import Code, DataError
from streamssm.core.types import Tree
from streamssm.filters.base import Filter
from streamssm.io import limits
from streamssm.io.messages import option
from streamssm.monitoring.monitor import Monitor


class PerKey(Saveable, tag="PerKey", former_tags=["streamssm.cli.per_key.PerKey"]):
    """One filter or monitor for each key, taken in turn. It suits any method, and is far slower than a bank.

    Parameters
    ----------
    blank : Filter or Monitor
        A new key starts as a copy of it.
    items : dict, optional
        The keys that have a start of their own.

    Examples
    --------
    >>> import streamssm as ssm
    >>> monitors = PerKey(ssm.Monitor())
    >>> report = monitors.started("web").update(7.0)
    >>> list(monitors), monitors["web"].steps
    (['web'], 1)
    """

    def __init__(self, blank: Filter | Monitor, items: dict[str, Filter | Monitor] | None = None) -> None:
        self.blank = blank
        self.items = items or {}

    def started(self, key: str) -> Filter | Monitor:
        """The key's own object, which is made if the key is new.

        Parameters
        ----------
        key : str
        """
        if key not in self.items:
            if len(self.items) >= limits.SEPARATE_KEYS:
                limit = f"this method runs at most {limits.SEPARATE_KEYS:,} keys, which is the limit"
                raise DataError(f"{limit}; {option('expire_after')} forgets silent ones", 0, code=Code.TOO_MANY_KEYS)
            self.items[key] = self.blank.copy()
        return self.items[key]

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[str]:
        return iter(self.items)

    def __contains__(self, key: object) -> bool:
        return key in self.items

    def __getitem__(self, key: str) -> Filter | Monitor:
        return self.items[key]

    def __setitem__(self, key: str, item: Filter | Monitor) -> None:
        self.items[key] = item

    def __delitem__(self, key: str) -> None:
        del self.items[key]

    def _snapshot(self) -> Tree:
        return {"blank": self.blank, "items": self.items}

    @classmethod
    def _from_snapshot(cls, snapshot: Tree) -> Self:
        return cls(snapshot["blank"], snapshot["items"])

    def _verify(self) -> None:
        if not all(type(item) is type(self.blank) for item in self.items.values()):
            raise ValueError("its keys hold different kinds of object")
