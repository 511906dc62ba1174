"""Takes events from the outbox to each receiver, in order and at least once."""

import asyncio
import sqlite3
import time
from contextlib import suppress

import orjson

from streamssm.core.types import Json, Tree
from streamssm.service.client import CallError, Client
from streamssm.service.config import Alertmanager, Endpoint
from streamssm.service.engine import Engine
from streamssm.service.health import Health
from streamssm.service.incidents import newest_first
from streamssm.service.labels import digest, exported
from streamssm.service.times import read_duration, read_time, time_text

_MOST_EVENTS = 200  # in one request
_RESENDS_IN_A_LIFE = 10  # an alert ends after so many missed resends, which a mere restart does not cause


class Webhook:
    """A receiver has its own place in the outbox, so one that is down or slow holds up no other."""

    path = ""

    def __init__(self, engine: Engine, endpoint: Endpoint, name: str, page_url: str) -> None:
        self._engine, self._page_url, self.name, self.client = engine, page_url, name, Client(endpoint)
        self.id = digest(self.path, endpoint.address)
        self.health = Health(name)
        self.delivered = 0  # the id of the last event
        self._size = _MOST_EVENTS
        self._bell = asyncio.Event()
        engine.bells.append(self._bell)

    async def run(self) -> None:
        database = self._engine.database
        while True:
            try:
                self._bell.clear()
                found = await database.read(self._next_events)
                if found:
                    await self._send([orjson.loads(event) for _, event in found])
                    self.delivered = found[-1][0]
                    self.health.succeed(len(found))
                    await database.write(lambda: self._note_delivered(database.writer))
                if len(found) < self._size:
                    await self._caught_up()
            except Exception as error:  # whatever it was, the events are still in the outbox
                if isinstance(error, CallError) and error.status == 413:
                    self._size = max(self._size // 2, 1)
                await self.health.back_off(error)

    def waiting(self, db: sqlite3.Connection) -> int:
        return max((db.execute("SELECT max(id) FROM outbox").fetchone()[0] or 0) - self.delivered, 0)

    def _next_events(self, db: sqlite3.Connection) -> list[tuple[int, bytes]]:
        query = "SELECT id, event FROM outbox WHERE id > ? ORDER BY id LIMIT ?"
        return db.execute(query, (self.delivered, self._size)).fetchall()

    def _note_delivered(self, db: sqlite3.Connection) -> None:
        db.execute("UPDATE receivers SET delivered = ? WHERE id = ?", (self.delivered, self.id))
        db.execute("DELETE FROM outbox WHERE id <= (SELECT min(delivered) FROM receivers)")

    async def _caught_up(self) -> None:
        await self._bell.wait()

    async def _send(self, events: list[Tree]) -> None:
        status, _ = await self.client.post(self.path, orjson.dumps(self._body(events)))
        if not 200 <= status < 300:
            raise self.client.refusal(status)

    def _body(self, events: list[Tree]) -> Json:
        return {"events": [event | {"url": self._link(event)} for event in events]}

    def _link(self, event: Tree) -> str:
        return f"{self._page_url}#/incidents/{event['incident']}"


class AlertSender(Webhook):
    """Alertmanager knows an alert by its labels, and resolves it at `endsAt` unless it has been sent again by then."""

    path = "/api/v2/alerts"

    def __init__(self, engine: Engine, endpoint: Alertmanager, page_url: str) -> None:
        super().__init__(engine, endpoint, "alertmanager", page_url)
        self._every, self._due = read_duration(endpoint.resend), 0.0

    async def _caught_up(self) -> None:
        if time.monotonic() >= self._due:
            incidents = await self._engine.database.read(lambda db: list(newest_first(db, status="open")))
            for start in range(0, len(incidents), self._size):
                await self._send([one | {"incident": one["id"]} for one in incidents[start : start + self._size]])
                self.health.succeed()
            self._due = time.monotonic() + self._every
        with suppress(TimeoutError):
            await asyncio.wait_for(self._bell.wait(), self._due - time.monotonic())

    def _body(self, events: list[Tree]) -> Json:
        return list(map(self._alert, events))

    def _alert(self, event: Tree) -> Tree:
        now, config = time.time(), self._engine.configs.get(event["watch"])
        own = {"alertname": event["watch"], "watch": event["watch"]} | (config.labels if config else {})
        own |= {"absent": "true"} if event["kind"] == "absent" else {}
        start = min(read_time(event["opened_at"]), now)
        end = now + _RESENDS_IN_A_LIFE * self._every
        if event["status"] == "closed":
            end = max(start, min(read_time(event["closed_at"]), now))
        notes = {name: event[name] for name in ("summary", "reason", "kind", "incident", "ended")}
        notes["description"] = " ".join(filter(None, [config.description if config else None, event["reason"]]))
        notes |= {name: f"{event[name]:.6g}" for name in ("value", "expected", "score") if event[name] is not None}
        return {
            "labels": exported(event["labels"], own, reserved=["absent"]),
            "annotations": {name: text for name, text in notes.items() if text},
            "startsAt": time_text(start),
            "endsAt": time_text(end),
            "generatorURL": self._link(event),
        }


def register(db: sqlite3.Connection, receivers: list[Webhook]) -> None:
    """Finds each receiver's place. A new one starts at the oldest event that is held, so a mended URL loses nothing."""
    known = dict(db.execute("SELECT id, delivered FROM receivers"))
    before_oldest = db.execute("SELECT coalesce(min(id) - 1, 0) FROM outbox").fetchone()[0]
    db.execute("DELETE FROM receivers")
    for receiver in receivers:
        receiver.delivered = known.get(receiver.id, before_oldest)
        db.execute("REPLACE INTO receivers VALUES (?, ?)", (receiver.id, receiver.delivered))
