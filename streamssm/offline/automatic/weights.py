"""Weights from the errors that the candidates would have made."""

from collections.abc import Sequence

import numpy as np

from streamssm.core.rows import Rows
from streamssm.core.types import Array
from streamssm.filters.default import default_filter
from streamssm.filters.handle import Handle
from streamssm.filters.output import RunOutput
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import bind

ORIGINS = 16
_NEGLIGIBLE = 0.1  # of the largest weight


def error_weights(models: Sequence[BaseModel], y: Array, rows: Rows, horizon: int) -> Array | None:
    """The inverse squares of the mean squared errors (after Bates and Granger 1969), as the absolute errors tell them.

    The errors are those up to `horizon` steps ahead of origins in the later half of y. None if there are none.
    """
    origins = range(len(y) - horizon, len(y) // 2, -(horizon // 2 + 1))[:ORIGINS][::-1]
    errors = np.array([_absolute_error(model, y, rows, origins, horizon) for model in models])
    if not 0 < errors.min() < np.inf:
        return None
    weights = (errors.min() / errors) ** 4
    return weights * (weights >= _NEGLIGIBLE)


def _absolute_error(model: BaseModel, y: Array, rows: Rows, origins: range, horizon: int) -> float:
    handle, total = Handle(default_filter(bind(model))), 0.0
    for start, stop in zip([0, *origins], origins, strict=False):
        list(handle.take_many(y[start:stop, None], rows.part(start, stop), RunOutput(stop - start, model.state_dim, 1)))
        ahead = rows.part(stop, stop + horizon)
        ahead.inputs = {name: np.nan_to_num(values) for name, values in ahead.inputs.items()}  # NaN only where y is
        total += np.nansum(abs(handle.forecast(handle.state, ahead).mean - y[stop : stop + horizon]))
    return float(total)
