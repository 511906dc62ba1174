"""Looking ahead in a stream that can be read only once."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from streamssm.io.errors import InputError

T = TypeVar("T")

PAUSE_SECONDS = 0.1


class Feed(Generic[T]):
    """Items that can be looked at before they are taken. None among them stands for a pause in a pipe."""

    def __init__(self, items: Iterator[T | None], live: bool = True) -> None:
        self._items = items
        self._live = live
        self._held: deque[T] = deque()
        self._failure: InputError | None = None

    def __iter__(self) -> Iterator[T | None]:
        while True:
            if self._held:
                yield self._held.popleft()
            elif self._failure:
                raise self._failure
            else:
                try:
                    yield next(self._items)
                except StopIteration:
                    return

    def peek(self) -> Iterator[T | None]:
        """The coming items, left in place. A failure further on waits until the items before it have been taken."""
        yield from list(self._held)
        try:
            for item in self._items:
                if item is not None:
                    self._held.append(item)
                yield item
        except InputError as failure:
            if not self._held:
                raise
            self._failure = failure

    def growing(self, size: Callable[[T], int], enough: int) -> Iterator[list[T]]:
        """Ever more of the coming items, up to a total `size` of `enough`. A slow pipe shows what it has so far."""
        items, total, shown, deadline = list[T](), 0, 0, time.monotonic() + 3 * PAUSE_SECONDS
        for item in self.peek():
            if item is not None:
                items.append(item)
                if (total := total + size(item)) >= enough:
                    break
            if len(items) > shown and (item is None or (self._live and time.monotonic() > deadline)):
                shown = len(items)
                yield items
        yield items

    def arrived(self) -> Iterator[T]:
        """The coming items, as far as they can be had without waiting long or holding many."""
        deadline, held = time.monotonic() + 3 * PAUSE_SECONDS, len(self._held)
        for count, item in enumerate(self.peek(), 1):
            if item is None:
                return
            yield item
            if count >= held and (time.monotonic() > deadline or count >= 64):
                return
