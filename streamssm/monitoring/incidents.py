"""The life of an incident: it opens once, is updated when more is known, and closes after a quiet spell."""

from typing import Any

import numpy as np

from streamssm._jit.as_written import inline, routine

NONE, SPIKE, LEVEL, SLOPE, VARIANCE, REGIME = range(6)
SILENT, OPENED, UPDATED, CLOSED = range(4)
QUIET = 30  # ordinary observations that close an incident
QUIET_AFTER_CHANGE = 80  # longer, so that a return to the old normal still belongs to it

INCIDENT = np.dtype(
    [
        ("id", "i8"),
        ("status", "i8"),  # what happened to it at this step
        ("kind", "i8"),
        ("lasting", "i8"),
        ("onset", "f8"),
        ("position", "f8"),
        ("step", "i8"),
        ("size", "f8"),
        # At its strangest step that was reported:
        ("score", "f8"),
        ("value", "f8"),
        ("expected", "f8"),
        ("lower", "f8"),
        ("upper", "f8"),
        ("is_open", "i8"),
        ("quiet", "i8"),
    ]
)


@inline
def begin(incident: Any, kind: int, onset: float, size: float) -> None:
    incident.id += 1
    incident.status, incident.is_open, incident.lasting = OPENED, 1, 0
    incident.kind, incident.onset, incident.size = kind, onset, size


@inline
def worsen(incident: Any, score: float, error: float) -> None:
    """Reports a step that is far stranger than any reported so far."""
    if score > 1.5 * incident.score and not incident.lasting:
        incident.status = UPDATED
        if incident.kind == SPIKE:
            incident.size = error


@routine
def explain(incident: Any, kind: int, onset: float, size: float) -> None:
    """Puts a confirmed change to the open incident: it names the incident, adds to it, or undoes it."""
    if not incident.lasting or kind == REGIME:
        if not incident.lasting and incident.kind != REGIME:
            incident.onset = min(onset, incident.onset) if incident.quiet >= QUIET // 2 else onset
        incident.kind, incident.size, incident.lasting = kind, size, 1
        incident.quiet = 0
    elif kind == incident.kind:
        before = np.log(incident.size) if kind == VARIANCE else incident.size
        after = before + (np.log(size) if kind == VARIANCE else size)
        if abs(after) < 0.4 * abs(before):
            incident.lasting = 0
        else:
            incident.size = np.exp(after) if kind == VARIANCE else after
    else:
        return
    incident.status = incident.status or UPDATED


@inline
def age(incident: Any, strange: bool, every: float) -> None:
    """Closes the incident once it has been quiet for long enough."""
    incident.quiet = 0 if strange else incident.quiet + 1
    wait = QUIET_AFTER_CHANGE if incident.lasting and incident.kind != REGIME else QUIET
    if incident.is_open and incident.status == SILENT and incident.quiet >= min(wait, every / 10):
        incident.status, incident.is_open = CLOSED, 0
