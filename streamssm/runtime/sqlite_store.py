"""Checkpoints in an SQLite database, at a cost that follows what has changed and not what is held."""

import io
import json
import sqlite3
import zlib
from collections.abc import Iterable
from typing import Protocol, Self, cast

import numpy as np

from streamssm.core.checkpoints import Saveable, read_checkpoint, write_checkpoint
from streamssm.core.errors import CheckpointError, Code
from streamssm.io.table import Chunk
from streamssm.runtime.batch import Batch
from streamssm.runtime.interfaces import Checkpoint, StateStore
from streamssm.runtime.state import Item, KeyedState, Many

_KEYS_IN_A_PART = 256
_TABLES = {
    "streamssm_heads": "name TEXT PRIMARY KEY, position TEXT, options TEXT",
    "streamssm_bases": "name TEXT PRIMARY KEY, item BLOB, state TEXT",
    "streamssm_parts": "id INTEGER PRIMARY KEY, name TEXT, size INTEGER, item BLOB",
    "streamssm_keys": "name TEXT, key TEXT, part INTEGER, PRIMARY KEY (name, key)",
    "streamssm_journal": "id INTEGER PRIMARY KEY, name TEXT, rows BLOB",
}


class _Streams(Protocol):
    """What the kinds of `Many` share."""

    def __getitem__(self, key: str) -> Saveable: ...
    def __setitem__(self, key: str, item: Saveable) -> None: ...
    def __delitem__(self, key: str) -> None: ...
    def copy(self) -> Self: ...


class SQLiteStore(StateStore):
    """Keeps a checkpoint as a snapshot of each key, and a journal of the rows since.

    A commit appends the new rows to the journal, which is quick. Once the journal is long, or after
    `KeyedState.touch`, the keys that have changed are saved and the journal is emptied. `load` takes the journal's rows
    again, without telling any sink.

    `save` commits the connection's transaction. What a sink has written on the same connection, such as an outbox, is
    therefore committed together with the rows that caused it, or not at all.

    Parameters
    ----------
    connection : sqlite3.Connection
        The store's tables have names that start with "streamssm_". One process at a time may use a `name`.
    name : str
        Tells apart the states in one database.
    journal_rows : int
        The most rows in the journal. With 0, every commit saves the changed keys.
    model : model, optional
        As for `streamssm.load`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> from streamssm.runtime import Runner
    >>> store = SQLiteStore(sqlite3.connect(":memory:"), "latency")
    >>> runner = Runner(store.load() or KeyedState(ssm.MonitorBank()), store=store)
    >>> runner.take(Batch.of([7.0, 3.0], keys=["web", "db"]))
    >>> runner.commit()
    >>> store.load().state.keys
    ['web', 'db']
    """

    def __init__(
        self, connection: sqlite3.Connection, name: str = "", *, journal_rows: int = 1_000_000, model: object = None
    ) -> None:
        self._db, self._name, self._most_rows, self._model = connection, name, journal_rows, model
        self._reset()
        for table, columns in _TABLES.items():
            connection.execute(f"CREATE TABLE IF NOT EXISTS {table} ({columns})")

    def _reset(self) -> None:
        self._pending: list[Batch] = []
        self._journalled = 0
        self._has_snapshot = self._can_journal = False
        self._changed, self._removed = set[str](), set[str]()  # since the snapshot
        self._empty: _Streams | None = None  # the item without its keys

    def record(self, batch: Batch) -> None:
        self._pending.append(batch)

    def save(self, checkpoint: Checkpoint) -> None:
        state, rows = checkpoint.state, self._journalled + sum(map(len, self._pending))
        self._removed |= state.removed
        self._changed = (self._changed - state.removed) | state.changed
        is_snapshot = rows > self._most_rows or state.edited or not self._can_journal
        try:
            with self._db:
                if not self._db.in_transaction:
                    self._db.execute("BEGIN")
                if is_snapshot:
                    self._save_snapshot(state)
                elif self._pending:
                    self._run("INSERT INTO streamssm_journal (name, rows) VALUES (?, ?)", _packed(self._pending))
                head = json.dumps(checkpoint.position), json.dumps(checkpoint.options)
                self._run("REPLACE INTO streamssm_heads VALUES (?, ?, ?)", *head)
        except sqlite3.Error as error:
            message = f"the state {self._name!r} cannot be written, and is left as it was: {error}"
            raise CheckpointError(message, code=Code.STATE_UNWRITABLE) from None
        self._pending, self._journalled, self._has_snapshot = [], 0 if is_snapshot else rows, True
        self._can_journal = state.opening is None  # until the step is known, the item may be made again
        if is_snapshot:
            self._changed, self._removed = set(), set()

    def load(self) -> Checkpoint | None:
        self._reset()
        head = self._run("SELECT position, options FROM streamssm_heads WHERE name = ?").fetchone()
        if head is None:
            return None
        base, notes = self._run("SELECT item, state FROM streamssm_bases WHERE name = ?").fetchone()
        item = self._item(base)
        if isinstance(item, Many):
            streams = cast(_Streams, item)
            self._empty = streams.copy()
            places = dict(self._run("SELECT key, part FROM streamssm_keys WHERE name = ?"))
            for number, data in self._run("SELECT id, item FROM streamssm_parts WHERE name = ? ORDER BY id"):
                part = self._item(data)
                for key in cast(Iterable[str], part):
                    if places.get(key) == number:
                        streams[key] = cast(_Streams, part)[key]
        state = KeyedState.restore(item, json.loads(notes))
        state.changed.clear()
        for (data,) in self._run("SELECT rows FROM streamssm_journal WHERE name = ? ORDER BY id"):
            batch = _unpacked(data)
            self._journalled += len(batch)
            while batch:
                batch = batch[len(state.take(batch).batch) or 1 :]
            state.expire()
        state.expire(now=True)
        self._has_snapshot, self._can_journal = True, state.opening is None
        return Checkpoint(state, json.loads(head[0]), json.loads(head[1]))

    def delete(self) -> None:
        """Removes this name's state from the database."""
        with self._db:
            for table in _TABLES:
                self._run(f"DELETE FROM {table} WHERE name = ?")
        self._reset()

    def _save_snapshot(self, state: KeyedState) -> None:
        base: object = state.item
        if isinstance(state.item, Many):
            base = self._save_keys(state, cast(_Streams, state.item))
        self._run("REPLACE INTO streamssm_bases VALUES (?, ?, ?)", _bytes(base), json.dumps(state.export()))
        self._run("DELETE FROM streamssm_journal WHERE name = ?")

    def _save_keys(self, state: KeyedState, streams: _Streams) -> _Streams:
        """Writes the changed keys in parts, each a small bank, and drops the parts that no key needs."""
        keys = state.keys
        stored = self._run("SELECT total(size) FROM streamssm_parts WHERE name = ?").fetchone()[0]
        is_whole = not self._has_snapshot or stored > 3 * len(keys) + _KEYS_IN_A_PART
        if self._empty is None or not self._can_journal or (state.edited and len(self._changed) >= len(keys)):
            self._empty = streams.copy()
            for key in reversed(keys):
                del self._empty[key]
        if is_whole:
            self._run("DELETE FROM streamssm_keys WHERE name = ?")
        gone = [(self._name, key) for key in self._removed]
        self._db.executemany("DELETE FROM streamssm_keys WHERE name = ? AND key = ?", gone)
        changed = keys if is_whole else [key for key in keys if key in self._changed]
        for start in range(0, len(changed), _KEYS_IN_A_PART):
            part, own = self._empty.copy(), changed[start : start + _KEYS_IN_A_PART]
            for key in own:
                part[key] = streams[key]
            added = self._run("INSERT INTO streamssm_parts (name, size, item) VALUES (?, ?, ?)", len(own), _bytes(part))
            places = [(self._name, key, added.lastrowid) for key in own]
            self._db.executemany("REPLACE INTO streamssm_keys VALUES (?, ?, ?)", places)
        needed = "SELECT part FROM streamssm_keys WHERE name = ?"
        self._run(f"DELETE FROM streamssm_parts WHERE name = ? AND id NOT IN ({needed})", self._name)
        return self._empty

    def _run(self, statement: str, *values: object) -> sqlite3.Cursor:
        return self._db.execute(statement, (self._name, *values))

    def _item(self, data: bytes) -> Item:
        name = f"the state {self._name!r}"
        try:
            return cast(Item, read_checkpoint(io.BytesIO(zlib.decompress(data)), name, self._model)[0])
        except zlib.error as error:
            raise CheckpointError(f"{name} is damaged: {error}") from None


def _bytes(item: object) -> bytes:
    assert isinstance(item, Saveable)
    write_checkpoint(item, file := io.BytesIO())
    return zlib.compress(file.getbuffer(), 1)


def _packed(batches: list[Batch]) -> bytes:
    batch = Batch.join(batches)
    rows = batch.rows
    keys = None if rows.keys is None else rows.keys.tolist()
    codes = {key: code for code, key in enumerate(dict.fromkeys(keys or ()))}
    header = json.dumps([batch.zone, keys and list(codes), list(rows.inputs), rows.time is not None]).encode()
    arrays = [np.frombuffer(header, np.uint8), rows.y, np.fromiter(map(codes.__getitem__, keys or ()), np.int32)]
    file = io.BytesIO()
    for array in (*arrays, *rows.inputs.values(), *([] if rows.time is None else [rows.time])):
        np.save(file, array)
    return file.getvalue()


def _unpacked(data: bytes) -> Batch:
    file = io.BytesIO(data)
    zone, keys, names, has_time = json.loads(np.load(file).tobytes())
    y, codes = np.load(file), np.load(file)
    inputs = {name: np.load(file) for name in names}
    time = np.load(file) if has_time else None
    return Batch(Chunk(np.zeros(len(y), np.int64), y, time, keys and np.array(keys, object)[codes], inputs), zone)
