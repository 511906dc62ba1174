"""The record of incidents. Each change to one also puts an event in the outbox, in the same transaction."""

import sqlite3
import time
from collections.abc import Iterable, Iterator

import orjson

from streamssm.core.types import Tree
from streamssm.monitoring.report import Event
from streamssm.service.labels import digest
from streamssm.service.series import Series
from streamssm.service.times import read_time, time_text


class Incidents:
    """One watch's incidents. `open` has those that are open, by the series' number and the monitor's own id."""

    def __init__(self, db: sqlite3.Connection, watch: str) -> None:
        self._db, self._watch = db, watch
        found = db.execute("SELECT stream, body FROM incidents WHERE closed IS NULL AND watch = ?", (watch,))
        bodies = [(number, orjson.loads(body)) for number, body in found]
        self.open: dict[tuple[int, int], Tree] = {(number, body["number"]): body for number, body in bodies}

    def note(self, series: Series, event: Event) -> None:
        """Records a monitor's event, or an incident that it has open."""
        key, fields = (series.number, event.id), event.to_dict()
        known = self.open.get(key)
        if known is None and event.status == "closed":
            return
        del fields["key"]
        if known is None:
            own = {"watch": self._watch, "labels": dict(series.labels), "series": series.id, "number": event.id}
            unique = digest(series.id, *key, fields["time"], time.time())
            known = own | {"id": unique, "opened_at": fields["time"], "closed_at": None, "ended": None, "events": 0}
        elif event.status == "closed" and "contributions" in known:
            fields["contributions"] = known["contributions"]
        status = event.status if key in self.open else "opened"
        self._save(key, known | fields | {"id": known["id"]}, status)

    def end(self, keys: Iterable[tuple[int, int]], why: str) -> None:
        """Closes incidents whose monitors can say no more about them."""
        for key in list(keys):
            incident = self.open[key]
            now = time_text(max(time.time(), read_time(incident["time"])))
            self._save(key, incident | {"time": now, "recovered": False, "ended": why}, "closed")

    def _save(self, key: tuple[int, int], incident: Tree, status: str) -> None:
        is_closed = status == "closed"
        incident |= {"status": "closed" if is_closed else "open", "closed_at": incident["time"] if is_closed else None}
        incident |= {"events": incident["events"] + 1, "summary": _summary(incident)}
        if is_closed:
            del self.open[key]
        else:
            self.open[key] = incident
        times = read_time(incident["opened_at"]), time.time() if is_closed else None
        row = incident["id"], self._watch, incident["series"], key[0], *times, orjson.dumps(incident)
        self._db.execute("REPLACE INTO incidents VALUES (?, ?, ?, ?, ?, ?, ?)", row)
        event = incident | {
            "id": f"{incident['id']}-{incident['events']}",
            "incident": incident["id"],
            "status": status,
        }
        del event["events"]
        # Without receivers, nothing would ever empty the outbox.
        self._db.execute("INSERT INTO outbox (event) SELECT ? FROM receivers LIMIT 1", (orjson.dumps(event),))


def _summary(incident: Tree) -> str:
    """What happened, in a few words. For a joint incident it tells of the metric with the greatest share."""
    size, metric = incident["size"] or 0.0, next(iter(incident.get("contributions") or ()), None)
    amount = f"{abs(size):,.0f}" if 1_000 <= abs(size) < 1e12 else f"{abs(size):.3g}"
    went, side, turn = ("rose", "above", "up") if size > (incident["kind"] == "variance") else ("fell", "below", "down")
    subject, verb = {
        "absent": ("No values", "are coming"),
        "regime": ("The regime", "has switched"),
        "level": ("The level", f"{went} by {amount}"),
        "slope": ("The trend", f"turned {turn} by {amount} a step"),
        "variance": ("The noise", f"{went} to {amount} times its usual size"),
    }.get(incident["kind"], ("The value", f"{went} {amount} {side} the forecast"))
    if metric is not None:
        subject = metric if subject == "The value" else f"{subject} of {metric}"
    return f"{subject} {verb}"


def newest_first(
    db: sqlite3.Connection,
    *,
    id: str | None = None,
    watch: str | None = None,
    series: str | None = None,
    status: str | None = None,
    since: float | None = None,
    until: float | None = None,
    before: str | None = None,
) -> Iterator[Tree]:
    """Incidents by the time at which they opened. `before` is the id of the last one of the previous page."""
    conditions = {
        "id = ?": id,
        "watch = ?": watch,
        "series = ?": series,
        "opened >= ?": since,
        "opened < ?": until,
        "(opened, id) < (SELECT opened, id FROM incidents WHERE id = ?)": before,
    }
    given = {condition: value for condition, value in conditions.items() if value is not None}
    state = {None: "1", "open": "closed IS NULL", "closed": "+closed IS NOT NULL"}[status]
    query = f"SELECT body FROM incidents WHERE {' AND '.join([state, *given])} ORDER BY opened DESC, id DESC"
    return (orjson.loads(body) for (body,) in db.execute(query, list(given.values())))
