"""Series with a missing row for each step of a gap, for the methods that cannot cross one in a single move."""

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.rows import MAX_STEPPED_GAP, Rows
from streamssm.core.types import Array


def split_rows(y: Array, rows: Rows, counts: Array) -> tuple[Array, Rows, Array]:
    """Makes `counts[t]` rows of row t, all missing but the last. Also returns the places of the given rows.

    Each missing row moves by one step, and the given row moves by what is left.
    """
    source, places = np.arange(len(rows)).repeat(counts), counts.cumsum() - 1
    dt, filled = np.ones(len(source)), np.full((len(source), y.shape[1]), np.nan)
    dt[places], filled[places] = rows.dt - (counts - 1), y
    ahead = places[source] - np.arange(len(source))
    index = rows.index[source] - np.where(ahead > 0, ahead - 1 + dt[places][source], 0)
    inputs = {name: values[..., source] for name, values in rows.inputs.items()}
    return filled, Rows(index, dt, inputs, rows.count, rows.timeline), places


def one_by_one(y: Array, rows: Rows, longest: float | None = None) -> tuple[Array, Rows]:
    """The same series with its gaps split into steps. If `longest` is given, longer gaps stay as they are."""
    if longest is None and rows.dt.max() > MAX_STEPPED_GAP:
        raise DataError(
            f"a gap of {rows.dt.max():g} steps is above the limit of {MAX_STEPPED_GAP:,} for a method that takes them "
            "one by one; use method='pmmh'"
        )
    split = (rows.dt > 1) & (rows.dt <= (longest or np.inf))
    if not split.any():
        return y, rows
    return split_rows(y, rows, np.where(split, np.ceil(rows.dt), 1).astype(np.int64))[:2]
