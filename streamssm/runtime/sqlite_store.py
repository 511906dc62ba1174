"""Checkpoints in an SQLite database, at a cost that follows what has changed and not what is held."""

import io
import json
import sqlite3
import zlib
from collections.abc import Iterable
from typing import cast

import numpy as np

from streamssm.core.checkpoints import read_checkpoint, write_checkpoint
from streamssm.core.errors import CheckpointError, Code
from streamssm.core.types import Tree
from streamssm.filters.banks.bank import Bank
from streamssm.io.table import Chunk
from streamssm.monitoring.bank import MonitorBank
from streamssm.runtime.batch import Batch, key_list
from streamssm.runtime.interfaces import Checkpoint, StateStore
from streamssm.runtime.per_key import PerKey
from streamssm.runtime.state import Item, KeyedState, Many

_KEYS_IN_A_PART = 256
_MOST_ENTRIES = 5_000  # in the journal; each takes its own call to load
# A base is the item without its keys, and a part is a small bank of some keys. A key without a part has been removed.
# `entry` is the last entry of the journal that a base or a key had taken when it was saved.
_TABLES = {
    "streamssm_heads": "name TEXT PRIMARY KEY, position TEXT, options TEXT",
    "streamssm_bases": "name TEXT PRIMARY KEY, item BLOB, state TEXT, entry INTEGER",
    "streamssm_parts": "id INTEGER PRIMARY KEY, name TEXT, size INTEGER, item BLOB",
    "streamssm_keys": "name TEXT, key TEXT, part INTEGER, entry INTEGER, PRIMARY KEY (name, key)",
    "streamssm_journal": "id INTEGER PRIMARY KEY, name TEXT, rows BLOB",
    "streamssm_earlier": "name TEXT PRIMARY KEY, item BLOB, state TEXT, position TEXT",
}


class SQLiteStore(StateStore):
    """Keeps a checkpoint as a snapshot of each key, and a journal of the rows since.

    A commit appends the new rows to the journal, which is quick. It also saves the keys that were given to
    `KeyedState.touch`, and no others. Once the journal is long, all the keys that have changed are saved and the
    journal is emptied. `load` takes the journal's rows again, without telling any sink.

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
        self._rows = self._entries = 0  # of the journal
        self._has_snapshot = self._can_journal = False
        self._changed, self._removed = set[str](), set[str]()  # since each was last saved
        self._empty_bank: Bank | None = None

    def record(self, batch: Batch) -> None:
        self._pending.append(batch)

    def save(self, checkpoint: Checkpoint) -> None:
        state = checkpoint.state
        rows, entries = self._rows + sum(map(len, self._pending)), self._entries + bool(self._pending)
        self._removed |= state.removed
        self._changed = (self._changed - state.removed) | state.changed
        is_long = rows > self._most_rows or entries > _MOST_ENTRIES
        empties_journal = is_long or not self._can_journal or (state.edited and len(state.touched) >= state.n_keys)
        # The journal cannot repeat an edit. Nor can it repeat an expiry, once the state has been saved beyond it.
        keys = self._changed if empties_journal else state.touched | (self._removed & self._changed)
        try:
            with self._db:
                if not self._db.in_transaction:
                    self._db.execute("BEGIN")
                if empties_journal:
                    self._run("DELETE FROM streamssm_journal WHERE name = ?")
                elif self._pending:
                    self._run("INSERT INTO streamssm_journal (name, rows) VALUES (?, ?)", _packed(self._pending))
                if empties_journal or state.edited:
                    self._save_snapshot(state, keys)
                head = json.dumps(checkpoint.position), json.dumps(checkpoint.options)
                self._run("REPLACE INTO streamssm_heads VALUES (?, ?, ?)", *head)
                self._save_earlier(checkpoint.earlier)
        except sqlite3.Error as error:
            message = f"the state {self._name!r} cannot be written, and is left as it was: {error}"
            raise CheckpointError(message, code=Code.STATE_UNWRITABLE) from None
        self._pending, (self._rows, self._entries) = [], (0, 0) if empties_journal else (rows, entries)
        self._has_snapshot, self._can_journal = True, state.opening is None  # else the item may yet be made again
        if empties_journal or state.edited:
            self._changed, self._removed = self._changed - keys, set()

    def load(self) -> Checkpoint | None:
        self._reset()
        head = self._run("SELECT position, options FROM streamssm_heads WHERE name = ?").fetchone()
        if head is None:
            return None
        base, notes, last_saved = self._run("SELECT item, state, entry FROM streamssm_bases WHERE name = ?").fetchone()
        item = self._item(base)
        keys = self._run("SELECT key, part, entry FROM streamssm_keys WHERE name = ?").fetchall()
        self._empty_bank = item.copy() if isinstance(item, Bank) else None
        places, taken = {key: part for key, part, _ in keys}, {key: entry for key, _, entry in keys if entry}
        for number, data in self._run("SELECT id, item FROM streamssm_parts WHERE name = ? ORDER BY id"):
            part = self._item(data)
            _merge(item, part, [key for key in cast(Iterable[str], part) if places.get(key) == number])
        state = KeyedState.restore(item, json.loads(notes))
        lagging = KeyedState(item)  # takes the rows that the saved record of expiry has seen already
        state.changed.clear()
        lagging.changed = state.changed
        for entry, data in self._run("SELECT id, rows FROM streamssm_journal WHERE name = ? ORDER BY id"):
            batch, own = _unpacked(data), lagging if entry <= last_saved else state
            self._rows, self._entries = self._rows + len(batch), self._entries + 1
            if own is lagging:
                batch = batch[np.array([taken.get(key, 0) < entry for key in key_list(batch.rows)])]
            while batch:
                batch = batch[len(own.take(batch).batch) or 1 :]
            own.expire()
        state.expire(now=True)
        self._has_snapshot, self._can_journal = True, state.opening is None
        position, options = map(json.loads, head)
        return Checkpoint(state, position, options, self._load_earlier(options))

    def delete(self) -> None:
        """Removes this name's state from the database."""
        with self._db:
            for table in _TABLES:
                self._run(f"DELETE FROM {table} WHERE name = ?")
        self._reset()

    def _save_earlier(self, earlier: Checkpoint | None) -> None:
        """The checkpoint from before a provisional row is rare, so it is saved whole."""
        if earlier is None:
            self._run("DELETE FROM streamssm_earlier WHERE name = ?")
        else:
            row = _bytes(earlier.state.item), json.dumps(earlier.state.export()), json.dumps(earlier.position)
            self._run("REPLACE INTO streamssm_earlier VALUES (?, ?, ?, ?)", *row)

    def _load_earlier(self, options: Tree) -> Checkpoint | None:
        row = self._run("SELECT item, state, position FROM streamssm_earlier WHERE name = ?").fetchone()
        if row is None:
            return None
        item, state, position = row
        return Checkpoint(KeyedState.restore(self._item(item), json.loads(state)), json.loads(position), options)

    def _save_snapshot(self, state: KeyedState, keys: set[str]) -> None:
        (entry,) = self._run("SELECT coalesce(max(id), 0) FROM streamssm_journal WHERE name = ?").fetchone()
        base = state.item
        if isinstance(base, Many):
            self._empty_bank = self._empty_bank if self._can_journal else None
            self._save_keys(base, state.keys, keys, entry)
            base = self._part(base, [])
        self._run("REPLACE INTO streamssm_bases VALUES (?, ?, ?, ?)", _bytes(base), json.dumps(state.export()), entry)

    def _save_keys(self, item: Many, held: list[str], keys: set[str], entry: int) -> None:
        """Writes these keys, notes those that are gone, and drops the parts that no key needs."""
        gone = [(self._name, key, entry) for key in self._removed]
        self._db.executemany("REPLACE INTO streamssm_keys VALUES (?, ?, NULL, ?)", gone)
        if not entry:
            (stored,) = self._run("SELECT total(size) FROM streamssm_parts WHERE name = ?").fetchone()
            is_whole = not self._has_snapshot or stored > 3 * len(held) + _KEYS_IN_A_PART
            self._run("DELETE FROM streamssm_keys WHERE name = ? AND (part IS NULL OR ?)", is_whole)
            self._run("UPDATE streamssm_keys SET entry = 0 WHERE name = ? AND entry > 0")
            keys = set(held) if is_whole else keys
        ordered = [key for key in held if key in keys]
        for start in range(0, len(ordered), _KEYS_IN_A_PART):
            own = ordered[start : start + _KEYS_IN_A_PART]
            data = _bytes(self._part(item, own))
            part = self._run(
                "INSERT INTO streamssm_parts (name, size, item) VALUES (?, ?, ?)", len(own), data
            ).lastrowid
            places = [(self._name, key, part, entry) for key in own]
            self._db.executemany("REPLACE INTO streamssm_keys VALUES (?, ?, ?, ?)", places)
        needed = "SELECT part FROM streamssm_keys WHERE name = ? AND part IS NOT NULL"
        self._run(f"DELETE FROM streamssm_parts WHERE name = ? AND id NOT IN ({needed})", self._name)

    def _part(self, item: Many, keys: list[str]) -> Many:
        """The item with these keys alone."""
        if isinstance(item, MonitorBank):
            return item.select(keys)
        if isinstance(item, PerKey):
            return PerKey(item.blank, {key: item[key] for key in keys})
        if self._empty_bank is None:
            self._empty_bank = item.copy()
            for key in item:
                del self._empty_bank[key]
        _merge(part := self._empty_bank.copy(), item, keys)
        return part

    def _run(self, statement: str, *values: object) -> sqlite3.Cursor:
        return self._db.execute(statement, (self._name, *values))

    def _item(self, data: bytes) -> Item:
        name = f"the state {self._name!r}"
        try:
            return cast(Item, read_checkpoint(io.BytesIO(zlib.decompress(data)), name, self._model)[0])
        except zlib.error as error:
            raise CheckpointError(f"{name} is damaged: {error}") from None


def _merge(item: Item, other: Item, keys: list[str]) -> None:
    if isinstance(item, MonitorBank) and isinstance(other, MonitorBank):
        item.merge(other if len(keys) == len(other) else other.select(keys))
    elif isinstance(item, PerKey) and isinstance(other, PerKey):
        item.items.update((key, other[key]) for key in keys)
    elif isinstance(item, Bank) and isinstance(other, Bank):
        for key in keys:
            item[key] = other[key]
    else:
        raise CheckpointError("the state is damaged: its keys are of another kind than its bank")


def _bytes(item: Item) -> bytes:
    write_checkpoint(item, file := io.BytesIO())
    return zlib.compress(file.getbuffer(), 1)


def _packed(batches: list[Batch]) -> bytes:
    batch = Batch.join(batches)
    rows = batch.rows
    keys = None if rows.keys is None else rows.keys.tolist()
    codes = {key: code for code, key in enumerate(dict.fromkeys(keys or ()))}
    header = json.dumps(
        [batch.zone, batch.names, keys and list(codes), list(rows.inputs), rows.time is not None]
    ).encode()
    arrays = [np.frombuffer(header, np.uint8), rows.y, np.fromiter(map(codes.__getitem__, keys or ()), np.int32)]
    file = io.BytesIO()
    for array in (*arrays, *rows.inputs.values(), *([] if rows.time is None else [rows.time])):
        np.save(file, array)
    return file.getvalue()


def _unpacked(data: bytes) -> Batch:
    file = io.BytesIO(data)
    zone, metrics, keys, names, has_time = json.loads(np.load(file).tobytes())
    y, codes = np.load(file), np.load(file)
    inputs = {name: np.load(file) for name in names}
    time = np.load(file) if has_time else None
    rows = Chunk(np.zeros(len(y), np.int64), y, time, keys and np.array(keys, object)[codes], inputs)
    return Batch(rows, zone, metrics and tuple(metrics))
