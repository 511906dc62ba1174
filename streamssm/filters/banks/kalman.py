"""What a bank of Kalman filters does in its own way."""

from typing import Any, NamedTuple

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.rows import ONE, UNIT_ROW, Rows
from streamssm.core.types import Array, Batch
from streamssm.filters.banks.states import states_of
from streamssm.filters.banks.store import Store
from streamssm.filters.forecasts.base import Forecast, GaussianForecast
from streamssm.filters.gaussian.kalman import REFUSED, KalmanFilter
from streamssm.kernels.batched.streams import run_streams, scratch
from streamssm.kernels.kalman.tables import NEVER, STILL, Tables
from streamssm.models.systems.tables import by_row, system_tables


class Marginals(NamedTuple):
    """What each row gave. `mean` and `var`, of the states, have no rows unless they are wanted."""

    logp: Array
    mean: Array
    var: Array


class KalmanMethod:
    """`own` below holds the values that the streams do not share, with an entry for each row."""

    filter_class: Any = KalmanFilter

    def __init__(self, model: Any) -> None:
        self.model = model
        self._regular: Tables | None = None

    def advance(
        self, store: Store, slots: Array, y: Array, rows: Rows, own: Batch, out: Marginals, forecasting: bool
    ) -> Forecast | None:
        """Takes the rows and, if `forecasting`, returns the law that each met. An error must be undone."""
        model = self.model
        mean, var = np.empty((2, len(y) * forecasting, model.signal_dim))
        tables, memory = tuple(self.tables(rows, own)), scratch(model._size, model.signal_dim)
        if (done := run_streams(states_of(store), slots, tables, y, (*out, mean, var), memory)) < len(y):
            raise DataError(REFUSED, done)
        return GaussianForecast(mean, var, rows, None) if forecasting else None  # type: ignore[arg-type]

    def tables(self, rows: Rows, own: Batch) -> Tables:
        model, dt, values = self.model, rows.dt, self.model._known | own
        if not (own or model._inputs or model._measure_varies) and (dt is ONE or (dt == 1).all()):
            self._regular = self._regular or system_tables(model, values, UNIT_ROW, self.noise(values, UNIT_ROW))
            return self._regular
        if dt is ONE:
            rows = rows.with_dt(dt := np.ones(len(rows)))
        if not own:
            return system_tables(model, values, rows, self.noise(values, rows))
        still = dt == 0
        move, measure = model._move(values, rows.with_dt(np.where(still, 1.0, dt))), model._measure(values, rows)
        moves = np.where(still, STILL, np.arange(len(dt)) if max(part.shape[-1] for part in move) > 1 else 0)
        return Tables._make([*map(by_row, move), moves, *map(by_row, measure), self.noise(values, rows), NEVER])

    def noise(self, values: Batch, rows: Rows) -> Array:
        return by_row(self.model._noise(values, rows))
