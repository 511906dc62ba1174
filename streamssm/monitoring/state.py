"""A monitored stream's whole state as one record of fixed size, and its form in a checkpoint."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamssm.core.types import Array
from streamssm.monitoring import baseline, calibration, changes, incidents, season, views

WARM_UP = 12  # observations that are only collected
LEAST_EVERY = 10

STATE = np.dtype(
    [
        ("every", "f8"),
        ("filtered", "i8"),  # whether a filter of the user's supplies the forecasts
        ("steps", "i8"),
        ("seen", "i8"),  # steps that had a value
        ("first", "f8"),  # position
        ("latest", "f8"),
        ("spacing", "f8"),
        ("regularity", "i8"),  # how firmly the positions keep to that spacing
        ("origin", "f8"),  # inside, a value is (y - origin) / unit
        ("unit", "f8"),  # 0 while the stream has been constant
        ("credit", "f8"),  # the log of the factor by which false alarms have fallen short of the budget
        ("owed", "f8"),  # what the open incident took from it
        ("fatigue", "f8"),  # recent changes, discounted
        ("steadiness", "f8"),  # the recent share of steps at which a slow level forecast best
        ("settled_at", "i8"),  # the count of values when a change last explained an incident
        ("known_period", "i8"),
        ("early", "f8", (WARM_UP,)),
        ("incident", incidents.INCIDENT),
        ("views", views.VIEWS),
        ("baseline", baseline.BASELINE),
        ("changes", changes.CHANGES),
    ]
)


def read_every(every: Any) -> float:
    if isinstance(every, bool) or not isinstance(every, int | float | np.number) or not LEAST_EVERY <= every < math.inf:
        raise ValueError(
            "false_alarm_every is the mean number of observations between false alarms, "
            f"and must be a finite number of at least {LEAST_EVERY}, not {every!r:.60}"
        )
    return float(every)


def fresh_states(n: int, every: float, filtered: bool = False) -> Array:
    states = np.zeros(n, STATE)
    states["every"], states["filtered"] = every, filtered
    return states


def copy_states(states: Array) -> Array:
    return states.view(np.uint8).copy().view(STATE)  # as bytes: NumPy copies records field by field


def _fields(records: Array, prefix: str = "") -> Iterator[tuple[str, Array]]:
    for name in records.dtype.names or ():
        if records[name].dtype.names:
            yield from _fields(records[name], f"{prefix}{name}.")
        else:
            yield prefix + name, records[name]


def export_states(states: Array) -> dict[str, Array]:
    """Views of the fields by name, each with a first axis over the streams: free of the record's layout."""
    return dict(_fields(states))


def restore_states(saved: dict[str, Array]) -> Array:
    states = np.zeros(len(saved["every"]), STATE)
    for name, field in _fields(states):
        if (saved[name].shape, saved[name].dtype) != (field.shape, field.dtype):
            raise ValueError(f"{name} has shape {saved[name].shape} and type {saved[name].dtype}")
        field[...] = saved[name]
    return states


def verify_states(states: Array) -> None:
    """Raises ValueError unless every number that the kernels use as an index or a count is in range."""
    fields = export_states(states)
    below = {
        "baseline.best": 2 * baseline.PLAIN,
        "baseline.best_seasonal": 2 * baseline.PLAIN,
        "baseline.season.period": season.LONGEST + 1,
        "views.tails.count": calibration.KEPT + 1,
        "incident.kind": incidents.REGIME + 1,
        "changes.kind": incidents.REGIME + 1,
        "changes.start": fields["changes.count"] + 1,
    }
    for name, values in fields.items():
        counts = values.dtype.kind == "i" and name not in ("baseline.outliers", "changes.past_kind")
        if counts and not ((values >= 0) & (values < below.get(name, 2**62))).all():
            raise ValueError(f"{name} is out of range")
    if not (fields["every"] >= LEAST_EVERY).all():
        raise ValueError("false_alarm_every is out of range")
