"""Turns the readings of cumulative counters into rates."""

import numpy as np

from streamssm._jit.as_written import kernel
from streamssm.core.types import Array


@kernel
def to_rates(streams: Array, all_metrics: Array, rows: Array, cells: Array) -> None:
    """Replaces each reading of a counter by its rise per second, per unit of time, or per row if rows have no times.

    The first reading gives no rate. Nor does one that has fallen, since the counter was reset at an unknown moment.
    """
    for i in range(len(rows)):
        k, position = int(rows[i].stream), rows[i].position
        for j in range(all_metrics.shape[1] if streams[k].rules.counter else 0):
            m, reading = all_metrics[k, j], cells[i, j].y
            m.counter_rows += m.counter_rows > 0
            span = position - m.counter_at if position - m.counter_at == position - m.counter_at else m.counter_rows - 1
            cells[i, j].y = np.nan
            rows[i].has_reading += reading == reading
            if reading == reading and (span > 0 or not m.counter_rows):
                if m.counter_rows and reading >= m.counter:
                    cells[i, j].y = min((reading - m.counter) / span, 1e308)
                m.counter, m.counter_at, m.counter_rows = reading, position, 1
            elif reading == reading and span < 0 and reading >= m.counter:  # the last time was wrong, not this one
                m.counter, m.counter_at, m.counter_rows = reading, position, 1
