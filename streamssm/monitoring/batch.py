"""Many rows through default monitors, in compiled code."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats
from streamssm.core.timeline import Timeline
from streamssm.core.types import Array
from streamssm.monitoring import engine
from streamssm.monitoring.clock import NUMBERS
from streamssm.monitoring.report import Reports, event_of, place


def read_values(y: Any, allow_infinite: bool = False) -> Array:
    """One number a row, as a new array."""
    values = as_floats(y, "y", many=True)
    if values.ndim == 0 or values.shape[1:] not in ((), (1,)):
        raise DataError(f"y has shape {values.shape}, but a monitor without a filter needs (n,): one number a row")
    values = values.flatten()
    if not allow_infinite and np.isinf(values).any():
        i = int(np.isinf(values).argmax())
        raise DataError(f"y is {values[i]}, which is not finite; use NaN for a missing value", i)
    return values


def refuse_inputs(inputs: Any) -> None:
    if inputs is not None and (not hasattr(inputs, "keys") or len(inputs.keys())):
        raise DataError("a monitor without a filter takes no inputs; give Monitor a filter whose model uses them")


def take_rows(
    states: Array,
    streams: Array,
    y: Array,
    positions: Array,
    timeline: Timeline | None,
    keys: Sequence[Any] = (None,),
    labels: Any = None,
) -> Reports:
    """Gives row i to `states[streams[i]]`, whose key is `keys[streams[i]]`."""
    table, timeline = engine.blank_table(len(y)), timeline or NUMBERS
    table[engine.Y], table[engine.POSITION], table[engine.STREAM] = y, positions, streams
    first, incidents = states["first"], states["incident"]
    done, events = 0, []
    while done < len(y):
        done = engine.run(states, table, done)
        if table[engine.STATUS, done - 1]:
            i = streams[done - 1]
            events.append(event_of(incidents[i], timeline, first[i], keys[i]))
    changed = ~np.isnan(table[engine.ONSET])
    onsets = zip(table[engine.ONSET, changed].tolist(), first[streams[changed]].tolist(), strict=True)
    return Reports(y, table[engine.SCORE :].copy(), events, [place(timeline, *onset) for onset in onsets], labels)
