"""The life of an incident: it opens once, is updated when more is known, and closes when all is ordinary again."""

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.monitoring.settings import Record

NONE, SPIKE, LEVEL, SLOPE, VARIANCE, REGIME, ABSENT = range(7)
OPEN, OPENED, UPDATED, CLOSED = range(4)
MOST_EVENTS = 4  # at one row: an absence opens and closes, and one incident closes as another opens

INCIDENT = np.dtype(
    [
        ("id", "i8"),
        ("is_open", "i8"),
        ("status", "i8"),  # what happened to it at the present row; OPEN for nothing
        ("kind", "i8"),
        ("lasting", "i8"),
        ("recovered", "i8"),
        ("quiet", "i8"),  # ordinary steps in a row; for an absence, late values in a row
        ("onset", "f8"),
        ("size", "f8"),
        ("position", "f8"),  # of the row that brought its last event
        ("step", "i8"),
        # At its strangest reported step:
        ("tail", "i8"),  # which detector fired, and on which side
        ("metric", "i8"),
        ("score", "f8"),
        ("value", "f8"),
        ("expected", "f8"),
        ("lower", "f8"),
        ("upper", "f8"),
    ]
)
INCIDENTS = np.dtype(
    [
        ("count", "i8"),  # so far
        ("last_value_at", "f8"),  # the position from which an absence is counted
        ("is_timing", "i8"),  # whether there is one yet
        ("event_count", "i8"),  # at the present row
        ("current", INCIDENT),
        ("absence", INCIDENT),
        ("events", INCIDENT, (MOST_EVENTS,)),
    ]
)


@inline
def begin(incidents: Record, incident: Record, kind: int, onset: float, size: float) -> None:
    incidents.count += 1
    incident.id, incident.status, incident.is_open = incidents.count, OPENED, 1
    incident.lasting = incident.recovered = incident.quiet = 0
    incident.kind, incident.onset, incident.size = kind, onset, size


@inline
def describe(incident: Record, tail: int, metric: int, score: float, cell: Record) -> None:
    """Makes the present step the one that the incident's events tell of."""
    incident.tail, incident.metric, incident.score, incident.value = tail, metric, score, cell.y
    incident.expected, incident.lower, incident.upper = cell.expected, cell.lower, cell.upper
    incident.status = incident.status or UPDATED


@inline
def close(incident: Record, recovered: bool) -> None:
    incident.status, incident.is_open, incident.recovered = CLOSED, 0, recovered


@routine
def explain(incident: Record, kind: int, onset: float, size: float) -> None:
    """Puts a confirmed change to the open incident: it names the incident, or adds to a change of its own kind."""
    if not incident.lasting or kind == REGIME:
        if not incident.lasting and incident.kind != REGIME:
            incident.onset = onset
        incident.kind, incident.size, incident.lasting, incident.recovered = kind, size, 1, 0
    elif kind == incident.kind:
        incident.size = incident.size * size if kind == VARIANCE else incident.size + size
        incident.lasting = kind != VARIANCE or not 2 / 3 < incident.size < 3 / 2
        incident.recovered = not incident.lasting
    else:
        return
    incident.status = incident.status or UPDATED


@routine
def publish(incidents: Record, incident: Record, position: float, step: int) -> None:
    """Adds what has happened to the incident to the present row's events."""
    if incident.status != OPEN:
        incident.position, incident.step = position, step
        incidents.events[incidents.event_count] = incident
        incidents.event_count += 1
        incident.status = OPEN
