"""The watches, and the one way of changing them: a piece of work that is saved whole or undone."""

import asyncio
import sqlite3
import time
from collections.abc import Callable
from typing import TypeVar

from streamssm.monitoring.bank import MonitorBank
from streamssm.service import limits
from streamssm.service.config import Config
from streamssm.service.database import Database
from streamssm.service.health import Health, log
from streamssm.service.incidents import Incidents
from streamssm.service.limits import Refusal
from streamssm.service.times import as_date
from streamssm.service.watch import Watch, erase_watch

Result = TypeVar("Result")


class Engine:
    """Other threads may read `watches`. The `bells` are set after each change."""

    def __init__(self, config: Config, database: Database) -> None:
        self.database, self.configs = database, {watch.name: watch for watch in config.watches}
        self.health = {name: Health(f"the watch {name!r}") for name in self.configs}
        self.watches: dict[str, Watch] = {}
        self.ready = asyncio.Event()
        self.bells: list[asyncio.Event] = []
        self._spoilt = set(self.configs)  # those whose state in memory is not the database's

    async def start(self) -> None:
        await self.database.write(lambda: self._retire(self.database.writer))
        for name in self.configs:
            await self.change(name, lambda watch: None)
        # The first run compiles. No request should have to wait for that once the service says that it is ready.
        await self.database.write(lambda: MonitorBank().update([0.0], ["first"], as_date(0)))
        self.ready.set()

    async def change(self, name: str, work: Callable[[Watch], Result]) -> Result:
        """Does the work on a watch and saves it. After a failure, the next work finds the watch as it was before."""
        is_fresh = False

        def whole() -> Result:
            nonlocal is_fresh
            if name in self._spoilt:
                self.watches.pop(name, None)
                self.watches[name], is_fresh = Watch(self.database.writer, self.configs[name]), True
                self._spoilt.remove(name)
            result = work(self.watches[name])
            self.watches[name].save()
            return result

        def failed(error: Exception) -> None:
            if is_fresh or not isinstance(error, Refusal) or error.changed:
                self._spoilt.add(name)

        result = await self.database.write(whole, failed)
        for bell in self.bells:
            bell.set()
        return result

    async def keep_time(self, name: str) -> None:
        """Notices absence and expiry in a watch whose rows are pushed."""
        config = self.configs[name]

        def look(watch: Watch) -> None:
            watch.tick()
            watch.expire()

        while True:
            await asyncio.sleep(min(max(min(config.absent_seconds or 60, config.expiry_seconds) / 10, 0.1), 10))
            try:
                await self.change(name, look)
            except Exception as error:
                self.health[name].fail(error)

    async def tidy(self) -> None:
        """Deletes what has been kept long enough, once an hour."""
        while True:
            try:
                await self.database.write(lambda: _delete_old(self.database.writer))
            except sqlite3.Error as error:
                log.warning("warning: old records cannot be deleted: %s", error)
            await asyncio.sleep(3_600)

    def _retire(self, db: sqlite3.Connection) -> None:
        """Closes the incidents of watches that have left the file. What they learnt is kept for a while."""
        for (name,) in db.execute("SELECT name FROM watches WHERE removed IS NULL").fetchall():
            if name not in self.configs:
                incidents = Incidents(db, name)
                incidents.end(incidents.open, "the watch was removed")
                db.execute("UPDATE watches SET removed = ? WHERE name = ?", (time.time(), name))


def _delete_old(db: sqlite3.Connection) -> None:
    now = time.time()
    db.execute("DELETE FROM requests WHERE time < ?", (now - limits.IDEMPOTENCY_SECONDS,))
    db.execute("DELETE FROM incidents WHERE closed < ?", (now - limits.CLOSED_INCIDENT_SECONDS,))
    db.execute("DELETE FROM pauses WHERE max(stop, saved) < ?", (now - limits.ENDED_PAUSE_SECONDS,))
    removed = db.execute("SELECT name FROM watches WHERE removed < ?", (now - limits.REMOVED_WATCH_SECONDS,))
    for (name,) in removed.fetchall():
        erase_watch(db, name, "")
