"""What a bank of Laplace filters does in its own way."""

import math

import numpy as np

from streamssm._jit.as_written import long_kernel
from streamssm._jit.lanes import address
from streamssm.core.errors import DataError
from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.filters.banks.kalman import KalmanMethod, Marginals
from streamssm.filters.banks.states import augmented_of, check_done, put_workspace, states_of, workspace_of
from streamssm.filters.banks.store import Store
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.gaussian.laplace import general, steps
from streamssm.filters.gaussian.laplace.filter import REFUSED, LaplaceFilter
from streamssm.filters.gaussian.laplace.mixture import MixtureForecast, is_entrywise
from streamssm.kernels.batched.columns import (
    NO_ROOM,
    States,
    load_augmented,
    load_cov,
    load_mean,
    save_augmented,
    save_state,
    write_marginals,
)
from streamssm.kernels.kalman.filtering import set_row
from streamssm.kernels.kalman.tables import NEVER, STILL, Tables
from streamssm.kernels.kalman.workspace import FORECASTING, Workspace, view
from streamssm.models.families.compiled import LogDensity, compiled_density, pack


@long_kernel
def _run_streams(
    columns: tuple,
    augmented: Array,
    slots: Array,
    matrices: tuple,
    y: Array,
    outputs: tuple,
    buffer: Array,
    density: LogDensity,
    arguments: Array,
) -> int:
    """As the Kalman `run_streams`, a row at a time: the quadrature of each outweighs its algebra."""
    states, tables, base, before = States(*columns), Tables(*matrices), address(buffer), STILL
    logp, mean, var, signal_mean, signal_var = outputs
    k = view(base)
    k.flags[FORECASTING] = signal_mean.shape[0] > 0
    for t in range(y.shape[0]):
        move, before = set_row(base, tables, y, t, t == 0, before)
        load_mean(base, states, slots[t])
        load_cov(base, states, slots[t])
        load_augmented(base, augmented, slots[t])
        logp[t] = steps.step(base, move != STILL, density, arguments[min(t, arguments.shape[0] - 1)])
        if math.isnan(logp[t]):
            return t
        if not save_augmented(base, augmented, slots[t]):
            return NO_ROOM
        save_state(base, states, slots[t])
        if mean.shape[0]:
            write_marginals(states, slots[t], k.m, mean, var, t)
        for i in range(k.p if k.flags[FORECASTING] else 0):
            signal_mean[t, i], signal_var[t, i] = k.forecast_mean[i], k.forecast_var[i]
    return y.shape[0]


def _row_of(tables: Tables, t: int) -> Tables:
    move = int(tables.moves[min(t, len(tables.moves) - 1)])

    def entries(some: tuple[Array, ...], index: int) -> list[Array]:
        return [table[min(index, len(table) - 1)][None] for table in some]

    moves = np.array([STILL if move == STILL else 0])
    return Tables._make([*entries(tables[:3], max(move, 0)), moves, *entries(tables[4:7], t), NEVER])


class LaplaceMethod(KalmanMethod):
    filter_class = LaplaceFilter

    def advance(
        self, store: Store, slots: Array, y: Array, rows: Rows, own: Batch, out: Marginals, forecasting: bool
    ) -> Forecast | None:
        system, family, tables = self.system, self.system.obs, self.tables(rows, own)
        m, width, p = system.size, system.signal_dim, system.obs_arguments(system.known | own, rows)
        mean, var = np.empty((2, len(y) * forecasting, width))
        roots = np.empty((len(y), width, width)) if forecasting and not is_entrywise(family, width) else None
        if (density := compiled_density(family)) is not None:
            buffer, outputs = Workspace(m, width).buffer, (*out, mean, var)
            columns, augmented, arguments = states_of(store), augmented_of(store), pack(family, p)
            done = _run_streams(columns, augmented, slots, tuple(tables), y, outputs, buffer, density, arguments)
            check_done(done, len(y), REFUSED)
        for t, slot in enumerate(slots.tolist() if density is None else ()):  # the family has only Python methods
            work, row = workspace_of(store, slot, m, width), _row_of(tables, t)
            if forecasting and (signal := general.predict(ahead := work.copy(), row)):
                mean[t], var[t] = signal
                if roots is not None:
                    roots[t] = general.signal_root(ahead, row.design[0])
            values = {name: value[..., min(t, value.shape[-1] - 1), None] for name, value in p.items()}
            out.logp[t] = general.step(work, row, y[t], family, values)
            if not np.isfinite(out.logp[t]):
                raise DataError(REFUSED, t)
            put_workspace(store, slot, work)
            if len(out.mean):
                out.mean[t], out.var[t] = work.mean[: system.state_dim], work.cov().diagonal()[: system.state_dim]
        return MixtureForecast(family, p, mean, var, rows, None, roots) if forecasting else None

    def noise(self, values: Batch, rows: Rows) -> Array:
        return np.zeros((1, self.system.signal_dim, self.system.signal_dim))
