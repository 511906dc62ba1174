"""The SQLite database in the state folder, and the two threads that use it.

One thread writes. Each piece of work is one transaction, so rows, the events that they bring and the record of their
acknowledgement are saved together or not at all. Another thread reads, so the page never waits for a write.
"""

import asyncio
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Literal, TypeVar

from streamssm.core.errors import CheckpointError, Code

Result = TypeVar("Result")

_VERSION = 1
_SCHEMA = """
CREATE TABLE IF NOT EXISTS watches (name TEXT PRIMARY KEY, basis TEXT, options TEXT, cursor INTEGER, removed REAL);
CREATE TABLE IF NOT EXISTS series
    (number INTEGER PRIMARY KEY AUTOINCREMENT, watch TEXT, labels TEXT, members TEXT, learnt INTEGER);
CREATE TABLE IF NOT EXISTS new_points (watch TEXT, data BLOB);
CREATE INDEX IF NOT EXISTS new_points_of_watch ON new_points (watch);
CREATE TABLE IF NOT EXISTS points (series INTEGER, upto INTEGER, data BLOB);
CREATE INDEX IF NOT EXISTS points_of_series ON points (series, upto);
CREATE TABLE IF NOT EXISTS incidents
    (id TEXT PRIMARY KEY, watch TEXT, series TEXT, stream INTEGER, opened REAL, closed REAL, body BLOB);
CREATE INDEX IF NOT EXISTS incidents_by_time ON incidents (opened, id);
CREATE INDEX IF NOT EXISTS incidents_by_end ON incidents (closed, opened, id);
CREATE INDEX IF NOT EXISTS incidents_of_series ON incidents (series, opened, id);
CREATE TABLE IF NOT EXISTS outbox (id INTEGER PRIMARY KEY AUTOINCREMENT, event BLOB);
CREATE TABLE IF NOT EXISTS receivers (id TEXT PRIMARY KEY, delivered INTEGER);
CREATE TABLE IF NOT EXISTS requests
    (watch TEXT, key BLOB, digest BLOB, count INTEGER, time REAL, PRIMARY KEY (watch, key));
CREATE INDEX IF NOT EXISTS requests_by_time ON requests (time);
CREATE TABLE IF NOT EXISTS pauses (id TEXT PRIMARY KEY, start REAL, stop REAL, saved REAL, body BLOB);
"""


class _Writer(sqlite3.Connection):
    """`SQLiteStore` commits by leaving a `with` block. Here that waits for the end of the whole piece of work."""

    def __exit__(self, *_: object) -> Literal[False]:
        return False


class Database:
    """Opens the folder's database, which one process may use at a time."""

    def __init__(self, folder: str) -> None:
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
        with ExitStack() as stack:

            def connect(name: str, kind: type[sqlite3.Connection], wait: float) -> sqlite3.Connection:
                connection = sqlite3.connect(
                    Path(folder, name), timeout=wait, isolation_level=None, check_same_thread=False, factory=kind
                )
                return stack.enter_context(closing(connection))

            try:
                connect("lock", sqlite3.Connection, 2).execute("BEGIN EXCLUSIVE")  # it ends with the process
                self.writer = connect("state.sqlite", _Writer, 30)
                if self.writer.execute("PRAGMA user_version").fetchone()[0] > _VERSION:
                    raise CheckpointError(f"the state in {folder} was written by a later version of streamssm")
                self.writer.executescript(
                    "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864;"
                    f"BEGIN; {_SCHEMA} PRAGMA user_version = {_VERSION}; COMMIT"
                )
                self._reader = connect("state.sqlite", sqlite3.Connection, 30)
            except sqlite3.Error as error:
                if error.sqlite_errorname == "SQLITE_BUSY":
                    raise CheckpointError(f"another service is using {folder}", code=Code.STATE_IN_USE) from None
                raise CheckpointError(f"the state in {folder} cannot be opened: {error}") from None
            self._writing, self._reading = ThreadPoolExecutor(1, "writer"), ThreadPoolExecutor(1, "reader")
            for threads in (self._writing, self._reading):
                stack.callback(threads.shutdown, cancel_futures=True)
            self.close = stack.pop_all().close

    async def write(
        self, work: Callable[[], Result], failed: Callable[[Exception], None] = lambda error: None
    ) -> Result:
        """Does the work in the writing thread, and commits. If either fails, `failed` is called before other work."""

        def transaction() -> Result:
            try:
                self.writer.execute("BEGIN")
                result = work()
                self.writer.commit()
                return result
            except Exception as error:
                failed(error)
                self.writer.rollback()
                raise

        return await asyncio.get_running_loop().run_in_executor(self._writing, transaction)

    async def read(self, work: Callable[[sqlite3.Connection], Result]) -> Result:
        """Does the work in the reading thread, on the database as it was at one moment."""

        def transaction() -> Result:
            self._reader.execute("BEGIN")
            try:
                return work(self._reader)
            finally:
                self._reader.rollback()

        return await asyncio.get_running_loop().run_in_executor(self._reading, transaction)
