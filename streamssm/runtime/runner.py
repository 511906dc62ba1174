"""The loop: rows in, results out, and a checkpoint that never runs ahead of the results."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

from streamssm.core.types import Json, Time
from streamssm.monitoring.report import Event
from streamssm.runtime.batch import Batch
from streamssm.runtime.interfaces import Checkpoint, Pause, Sink, Source, StateStore
from streamssm.runtime.state import KeyedState, Taken

_BATCH_SECONDS = 0.2  # about the longest that a signal, a commit or a result waits
# Copies for `rescue` may take this long at first and this share of the time later, and are made of small states only.
_COPY_SECONDS, _COPY_SHARE, _MOST_KEYS_COPIED = 0.05, 0.02, 1_000

Guard = Callable[[], AbstractContextManager[object]]


class Runner:
    """Updates a state with a source's rows, hands the results to sinks, and commits state and position together.

    Parameters
    ----------
    start : KeyedState or Checkpoint
        A new state, or what `store.load()` gave. The source is then moved to the checkpoint's position.
    source : Source, optional
        `run` reads it. Without one, push batches to `take`.
    sinks : sequence of Sink, optional
    store : StateStore, optional
    commit_every : float
        The seconds between commits. They are further apart if saving would take more than a fifth of the time.
    options : mapping, optional
        JSON data to keep in each checkpoint, in place of those of `start`.
    rescues : bool
        Whether to keep a recent copy of a small state, for `rescue`. Leave it off if a sink writes within the store's
        transaction.
    updating, saving : functions that give a context manager, optional
        They enclose each update together with its results, and each commit. A program can hold signals back in them.

    Examples
    --------
    >>> import streamssm as ssm
    >>> class Printer(Sink):
    ...     def write(self, batch, result):
    ...         for event in result.events:
    ...             print(event.key, event.status)
    >>> runner = Runner(KeyedState(ssm.MonitorBank()), sinks=[Printer()])
    >>> runner.take(Batch.of([7.0, 3.0] * 100 + [7.0, 9.0], keys=["web", "db"] * 101))
    db opened
    """

    def __init__(
        self,
        start: KeyedState | Checkpoint,
        source: Source | None = None,
        sinks: Sequence[Sink] = (),
        store: StateStore | None = None,
        *,
        commit_every: float = 1.0,
        options: Mapping[str, Json] | None = None,
        rescues: bool = False,
        updating: Guard = nullcontext,
        saving: Guard = nullcontext,
    ) -> None:
        start = start if isinstance(start, Checkpoint) else Checkpoint(start)
        self.state, self.source, self.sinks, self.store = start.state, source or Source(), list(sinks), store
        self.options = dict(start.options if options is None else options)
        if start.position is not None:
            self.source.seek(start.position)
        self._earlier = start.earlier
        self._every, self._rescues, self._updating, self._saving = commit_every, rescues, updating, saving
        self._size = 1
        self._unsaved = False
        self._whole = True  # false while the state may hold rows whose results are not out
        self._recent: Checkpoint | None = None
        self._begun, self._copying = time.monotonic(), 0.0
        self._due = self._begun + commit_every

    def run(self) -> None:
        """Takes the source's rows until it ends or something raises, and commits in either case."""
        try:
            for batch in self.source:
                if batch is Pause.LONG:
                    self.commit()
                elif isinstance(batch, Batch):
                    self.take(batch)
                self._tick()
        finally:
            if self._whole:
                self.commit()
            else:
                self.rescue()

    def take(self, batch: Batch) -> None:
        """Takes one batch, a moment's work at a time, and commits whenever that is due.

        A row that the state refuses goes to the source's `refuse`. If a sink raises, the runner is of no further use:
        its state is ahead of the results. Start another from the store.

        Parameters
        ----------
        batch : Batch
        """
        if batch.corrects:
            self._take_back()
        if batch.provisional and self.store is not None:
            self._earlier = self._copy()
        while batch:
            self._keep_recent()
            with self._updating():
                self._whole = False
                taken = self._take_some(batch)
                self._whole = True
            batch = batch[len(taken.batch) :]
            if taken.error is not None:
                with self._updating():
                    self.source.refuse(batch[:1], taken.error.at(None))
                    self.source.advance(batch[:1])
                    self._unsaved = True
                batch = batch[1:]
            self._tick()

    def tick(self, time: Time) -> None:
        """Moves the monitors' clocks to this time without data, and hands the absences that they find to the sinks.

        Parameters
        ----------
        time : number or date
        """
        with self._updating():
            self._whole = False
            self._announce(self.state.tick(time))
            self._whole = True

    def commit(self) -> None:
        """Expires keys, and saves the state with the source's position if either has changed."""
        if not self._whole:
            raise RuntimeError("the state holds rows whose results were not delivered; start again from the store")
        with self._saving():
            start = time.monotonic()
            self._forget(self.state.expire(now=True))
            if self._earlier is not None and not self.source.provisional:
                self._earlier, self._unsaved = None, True
            if self.store is not None and (self._unsaved or self.state.edited):
                self._unsaved, self._recent = False, None
                self.store.save(Checkpoint(self.state, self.source.position(), self.options, self._earlier))
                self.state.mark_saved()
            now = time.monotonic()
            self._due = now + (self._every and max(self._every, 5 * (now - start)))

    def rescue(self) -> None:
        """Saves the recent copy that `rescues` keeps, when an update cannot end. Another thread may call it."""
        with self._saving():
            recent, self._recent = self._recent, None
            if recent is not None and self.store is not None:
                self.store.save(recent)

    def _take_some(self, batch: Batch) -> Taken:
        start = time.monotonic()
        self.state.prepare(batch)
        taken = self.state.take(batch[: self._size])
        self._forget(self.state.expired())
        if taken.result is not None:
            for sink in self.sinks:
                sink.write(taken.batch, taken.result)
            self._announce(taken.absences)
            self.source.advance(taken.batch)
            self._unsaved = True
            if self.store is not None:
                self.store.record(taken.batch)
        self._forget(self.state.expire())
        done, seconds = len(taken.batch), time.monotonic() - start
        if taken.error or seconds > _BATCH_SECONDS or done == self._size:
            self._size = max(1, min(8 * done + 8, int(done * _BATCH_SECONDS / max(seconds, 1e-6))))
        return taken

    def _announce(self, events: Sequence[Event]) -> None:
        for sink in self.sinks if events else ():
            sink.announce(events)

    def _take_back(self) -> None:
        """Returns to the moment before the provisional row."""
        if (earlier := self._earlier) is not None:
            with self._updating():
                self.state.become(earlier.state)
                self.source.seek(earlier.position)
                self._earlier = self._recent = None

    def _forget(self, keys: list[str]) -> None:
        if keys:
            self._unsaved = True
            self.source.forget(keys)
            for sink in self.sinks:
                sink.forget(keys)

    def _copy(self) -> Checkpoint:
        return Checkpoint(self.state.copy(), self.source.position(), self.options)

    def _keep_recent(self) -> None:
        start = time.monotonic()
        has_time = self._copying < _COPY_SECONDS + _COPY_SHARE * (start - self._begun)
        if self._rescues and self.store is not None and self._unsaved and has_time and not self.source.provisional:
            if self.state.n_keys <= _MOST_KEYS_COPIED:
                self._recent = self._copy()
            self._copying += time.monotonic() - start

    def _tick(self) -> None:
        if time.monotonic() >= self._due:
            self.commit()
        for sink in self.sinks:
            sink.tick()
