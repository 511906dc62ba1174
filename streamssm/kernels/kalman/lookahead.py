"""Forecasts of a fixed number of rows ahead, from every row of a series."""

import math

from streamssm._jit.as_written import long_kernel
from streamssm._jit.lanes import address
from streamssm.core.types import Array
from streamssm.kernels.kalman.filtering import exact_step, set_row
from streamssm.kernels.kalman.tables import STILL, Tables
from streamssm.kernels.kalman.workspace import FORECASTING, STEADY, view


@long_kernel
def look_ahead(
    buffer: Array, trial: Array, matrices: tuple, y: Array, missing: Array, horizon: int, mean: Array, var: Array
) -> int:
    """mean[t], var[t] = the moments of y[t + horizon - 1] given y[:t], for each of their rows; NaN if they overflow.

    The state takes as many rows of y as `mean` has. Returns how many it took, which is fewer if one failed.
    `trial` is scratch of the buffer's size, and `missing` is NaN in the shape of y.
    """
    base, tables, before = address(buffer), Tables(*matrices), STILL
    view(base).flags[FORECASTING] = view(base).flags[STEADY] = 0
    for t in range(mean.shape[0]):
        for i in range(buffer.size):
            trial[i] = buffer[i]
        k, known, value = view(address(trial)), before, 0.0
        k.flags[FORECASTING], k.flags[STEADY] = 1, 0
        for row in range(t, t + horizon):
            move, known = set_row(address(trial), tables, missing, row, row == 0, known)
            value += exact_step(address(trial), move != STILL, False)
        for i in range(k.p):
            mean[t, i], var[t, i] = k.forecast_mean[i] + 0.0 * value, k.forecast_var[i]
        move, before = set_row(base, tables, y, t, t == 0, before)
        if math.isnan(exact_step(base, move != STILL, move == tables.regular)):
            return t
    return mean.shape[0]
