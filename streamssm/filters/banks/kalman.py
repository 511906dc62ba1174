"""What a bank of Kalman filters does in its own way."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamssm.core.rows import ONE, UNIT_ROW, Rows
from streamssm.core.types import Array, Batch
from streamssm.filters.banks.states import augmented_of, check_done, states_of
from streamssm.filters.banks.store import Store
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import Forecast, GaussianForecast
from streamssm.filters.gaussian.kalman import REFUSED, KalmanFilter
from streamssm.kernels.batched.streams import run_streams, scratch
from streamssm.kernels.kalman.filtering import NO_ROWS
from streamssm.kernels.kalman.tables import NEVER, STILL, Tables
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.tables import by_row, system_tables


class Marginals(NamedTuple):
    """What each row gave. `mean` and `var`, of the states, have no rows unless they are wanted."""

    logp: Array
    mean: Array
    var: Array

    @classmethod
    def empty(cls, n: int, state_dim: int | None = None) -> "Marginals":
        if state_dim is None:
            return cls(np.empty(n), NO_ROWS, NO_ROWS)
        return cls(np.empty(n), *np.empty((2, n, state_dim)))


class KalmanMethod:
    """`own` below holds the values that the streams do not share, with an entry for each row."""

    filter_class: Callable[..., Filter[Workspace]] = KalmanFilter

    def __init__(self, system: LinearSystem) -> None:
        self.system = system
        self._regular: Tables | None = None

    def advance(
        self, store: Store, slots: Array, y: Array, rows: Rows, own: Batch, out: Marginals, forecasting: bool
    ) -> Forecast | None:
        """Takes the rows and, if `forecasting`, returns the law that each met. An error must be undone."""
        system = self.system
        mean, var = np.empty((2, len(y) * forecasting, system.signal_dim))
        tables, memory = tuple(self.tables(rows, own)), scratch(system.size, system.signal_dim)
        done = run_streams(states_of(store), augmented_of(store), slots, tables, y, (*out, mean, var), memory)
        check_done(done, len(y), REFUSED)
        return GaussianForecast(mean, var, rows, None) if forecasting else None

    def tables(self, rows: Rows, own: Batch) -> Tables:
        system, dt, values = self.system, rows.dt, self.system.known | own
        if not (own or system.inputs or system.measure_varies) and (dt is ONE or (dt == 1).all()):
            self._regular = self._regular or system_tables(system, values, UNIT_ROW, self.noise(values, UNIT_ROW))
            return self._regular
        if dt is ONE:
            rows = rows.with_dt(dt := np.ones(len(rows)))
        if not own:
            return system_tables(system, values, rows, self.noise(values, rows))
        still = dt == 0
        move, measure = system.move(values, rows.with_dt(np.where(still, 1.0, dt))), system.measure(values, rows)
        moves = np.where(still, STILL, np.arange(len(dt)) if max(part.shape[-1] for part in move) > 1 else 0)
        return Tables._make([*map(by_row, move), moves, *map(by_row, measure), self.noise(values, rows), NEVER])

    def noise(self, values: Batch, rows: Rows) -> Array:
        return by_row(self.system.noise(values, rows))
