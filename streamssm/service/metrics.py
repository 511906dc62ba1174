"""`/metrics`: each series' score and band, and the service's own health."""

import math
from collections.abc import Iterator, Sequence

from prometheus_client import Metric, ProcessCollector, generate_latest

from streamssm.service.delivery import Webhook
from streamssm.service.engine import Engine
from streamssm.service.labels import exported

_FAMILIES = {
    "score": "How strange the last value was: so strange a step is expected once in about 10**score.",
    "expected": "The forecast of the last value.",
    "lower": "The least value that would have been ordinary.",
    "upper": "The greatest value that would have been ordinary.",
    "incident_open": "1 while the series has an open incident.",
    "ready": "1 once the state has been loaded.",
    "watch_up": "0 while the watch's query or the saving of its state fails.",
    "watch_series": "The series that the watch holds.",
    "watch_open_incidents": "The watch's open incidents.",
    "watch_last_success_timestamp_seconds": "When the watch last took rows.",
    "watch_rows_total": "The rows that the watch has taken since the service started.",
    "watch_failures_total": "The watch's failed queries and saves.",
    "receiver_up": "0 while calls to the receiver fail.",
    "receiver_waiting_events": "The events in the outbox that the receiver has yet to take.",
    "receiver_events_total": "The events that the receiver has taken since the service started.",
    "receiver_failures_total": "The failed calls to the receiver.",
}


class Exposition:
    """A collector of the present values. `waiting` has the length of each receiver's queue."""

    def __init__(self, engine: Engine, receivers: Sequence[Webhook], waiting: Sequence[int]) -> None:
        self._families = {
            name: Metric(f"streamssm_{name.removesuffix('_total')}", text, "counter" if "_total" in name else "gauge")
            for name, text in _FAMILIES.items()
        }
        self._add({}, ready=engine.ready.is_set())
        for name, health in engine.health.items():
            own = {"watch": name}
            self._add(own, watch_up=health.error is None, watch_last_success_timestamp_seconds=health.last_success or 0)
            self._add(own, watch_rows_total=health.count, watch_failures_total=health.failures)
        for receiver, count in zip(receivers, waiting, strict=True):
            own, health = {"receiver": receiver.name}, receiver.health
            self._add(own, receiver_up=health.error is None, receiver_waiting_events=count)
            self._add(own, receiver_events_total=health.count, receiver_failures_total=health.failures)
        for watch in list(engine.watches.values()):
            own, troubled = {"watch": watch.name}, {number for number, _ in list(watch.incidents.open)}
            self._add(own, watch_series=len(watch.series), watch_open_incidents=len(watch.incidents.open))
            for series in list(watch.series.values()):
                labels = exported(dict(series.labels), own)
                self._add(labels, incident_open=series.number in troubled)
                for point in watch.current(series):
                    if point.member == 0:
                        self._add(labels, score=point.score)
                    member = exported(dict(series.members[point.member]), own) if series.names else labels
                    self._add(member, expected=point.expected, lower=point.lower, upper=point.upper)

    def _add(self, labels: dict[str, str], **values: float) -> None:
        for name, value in values.items():
            if not math.isnan(value):
                self._families[name].add_sample(f"streamssm_{name}", labels, value)

    def collect(self) -> Iterator[Metric]:
        yield from self._families.values()
        yield from ProcessCollector(registry=None).collect()

    def text(self) -> bytes:
        return generate_latest(self)
