"""Pauses: times in which the series that match some labels learn nothing and open no incident."""

import secrets
import sqlite3
import time
from typing import Annotated

import msgspec

from streamssm.core.types import Tree
from streamssm.service import limits
from streamssm.service.labels import Matcher, read_matchers
from streamssm.service.limits import Refusal
from streamssm.service.series import Series
from streamssm.service.times import LAST_TIME, read_duration, read_time, time_text


class Pause(msgspec.Struct, frozen=True):
    id: str
    matchers: list[Matcher]
    start: float
    end: float
    comment: str

    def covers(self, watch: str, series: Series) -> bool:
        """A joint series is paused with any of its members."""
        members = (dict(labels, watch=watch) for labels in series.members)
        return any(all(matcher.matches(labels) for matcher in self.matchers) for labels in members)

    def shown(self) -> Tree:
        status = "planned" if time.time() < self.start else "active" if time.time() < self.end else "ended"
        return msgspec.to_builtins(self) | {
            "start": time_text(self.start),
            "end": time_text(self.end),
            "status": status,
        }


class _Request(msgspec.Struct, forbid_unknown_fields=True):
    matchers: dict[str, str] | list[Matcher | str] | str
    start: float | str | None = None
    end: float | str | None = None
    duration: str | None = None
    comment: Annotated[str, msgspec.Meta(max_length=limits.LABEL_VALUE)] = ""


def read_pause(body: bytes) -> Pause:
    """From the body of a request. A mistake is a `ValueError`."""
    asked = msgspec.json.decode(body, type=_Request)
    given, matchers = asked.matchers, []
    if isinstance(given, dict):
        given = [Matcher(name, value) for name, value in given.items()]
    for one in [given] if isinstance(given, str) else given:
        found, words = read_matchers(one) if isinstance(one, str) else ([one], [])
        if words:
            raise ValueError(f'{words[0]!r:.60} is not a matcher such as service="api" or watch=~".+"')
        matchers += found
    if not 1 <= len(matchers) <= limits.MATCHERS:
        raise ValueError(f'a pause needs 1 to {limits.MATCHERS} matchers; to pause everything, use watch=~".+"')
    if (asked.end is None) == (asked.duration is None):
        raise ValueError("a pause needs either an end or a duration")
    start = time.time() if asked.start is None else read_time(asked.start)
    end = start + read_duration(asked.duration or "") if asked.end is None else read_time(asked.end)
    if not start < end < LAST_TIME:
        raise ValueError("a pause must end after it starts, and before the year 2200")
    return Pause(secrets.token_hex(8), matchers, start, end, asked.comment)


def all_pauses(db: sqlite3.Connection) -> list[Pause]:
    """The newest first."""
    found = db.execute("SELECT body FROM pauses ORDER BY rowid DESC")
    return [msgspec.json.decode(body, type=Pause) for (body,) in found]


def save_pause(db: sqlite3.Connection, pause: Pause) -> None:
    if sum(other.end > time.time() for other in all_pauses(db) if other.id != pause.id) >= limits.PAUSES:
        raise Refusal(422, f"{limits.PAUSES:,} pauses have yet to end, which is the limit")
    row = pause.id, pause.start, pause.end, time.time(), msgspec.json.encode(pause)
    db.execute("REPLACE INTO pauses VALUES (?, ?, ?, ?, ?)", row)


def end_pause(db: sqlite3.Connection, id: str) -> Pause:
    """Ends a pause now. Rows from before now that are still to come stay paused."""
    pause = next((pause for pause in all_pauses(db) if pause.id == id), None)
    if pause is None:
        raise Refusal(404, "there is no such pause")
    now = time.time()
    pause = msgspec.structs.replace(pause, start=min(pause.start, now), end=min(pause.end, now))
    save_pause(db, pause)
    return pause


def pauses_between(db: sqlite3.Connection, first: float, last: float) -> list[Pause]:
    found = db.execute("SELECT body FROM pauses WHERE start <= ? AND stop > ?", (last, first))
    return [msgspec.json.decode(body, type=Pause) for (body,) in found]
