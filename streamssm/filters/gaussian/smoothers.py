"""Smoothing on a live Kalman filter: at a fixed lag, and of a fixed point."""

from typing import Any, Self

import numpy as np

from streamssm.core.rows import Rows
from streamssm.core.types import Array
from streamssm.filters.gaussian.moments import Lagged, Moments
from streamssm.kernels.kalman.filtering import NO_ROWS, NO_VALUES, run
from streamssm.kernels.kalman.tables import NEVER, Tables
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.models.systems.tables import start_workspace, system_tables


def _advance(work: Workspace, tables: Tables, y: Array) -> None:
    run(work.buffer, tuple(tables), y, 0.0, NO_VALUES, NO_ROWS, NO_ROWS, NO_ROWS, NO_ROWS)


class Trail:
    """A second filter that stays `lag` + 1 rows behind, and those rows. They are smoothed only when someone asks."""

    def __init__(self, model: Any, lag: int) -> None:
        self._model, self._lag = model, lag
        self._anchor: Any = None
        self._y = np.empty((0, model.signal_dim))
        self._rows = Rows(np.empty(0), np.empty(0), {})

    def take(self, y: Array, rows: Rows) -> None:
        model, old = self._model, self._rows
        if self._anchor is None:
            self._anchor, old = start_workspace(model, model._values(), rows), rows.part(0, 0)
        inputs = {name: np.concatenate([old.inputs[name], new], axis=-1) for name, new in rows.inputs.items()}
        rows = Rows(np.append(old.index, rows.index), np.append(old.dt, rows.dt), inputs, 0, rows.timeline)
        y = np.concatenate([self._y, y])
        if (passed := max(len(y) - self._lag - 1, 0)) > 0:
            _advance(self._anchor, system_tables(model, model._values(), rows.part(0, passed)), y[:passed])
        self._y, self._rows = y[passed:], rows.part(passed, len(y))

    def oldest(self) -> Lagged:
        from streamssm.kernels.smoothing.record import record
        from streamssm.kernels.smoothing.smoother import smooth_back

        model, m = self._model, self._model.state_dim
        smoothed = smooth_back(
            record(self._anchor, system_tables(model, model._values(), self._rows), self._y), cov=True
        )
        return Lagged(smoothed.mean[1, :m].copy(), smoothed.whole_cov()[1, :m, :m].copy(), len(self._y) - 1)

    def export(self) -> dict[str, Any]:
        if self._anchor is None:
            return {}
        rows = self._rows
        return {
            "anchor": self._anchor.export(),
            "y": self._y,
            "index": rows.index,
            "dt": rows.dt,
            "inputs": rows.inputs,
        }

    def restore(self, saved: dict[str, Any], timeline: Any) -> None:
        model, n = self._model, len(saved["y"])
        self._anchor = Workspace(model._size, model.signal_dim)
        self._anchor.restore(saved["anchor"])
        inputs = {name: saved["inputs"][name].reshape(*spec.shape, n) for name, spec in model._inputs.items()}
        self._y = saved["y"].astype(float).reshape(n, model.signal_dim)
        self._rows = Rows(saved["index"].reshape(n), saved["dt"].reshape(n), inputs, 0, timeline)


class Pin:
    """A second filter whose state is followed by a copy of it that never moves."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._work = Workspace(2 * model._size, model.signal_dim)

    @classmethod
    def of(cls, model: Any, state: Workspace) -> Self:
        self, now = cls(model), state.export()
        self._work.start(np.tile(now["mean"], 2), np.tile(now["cov"], (2, 2)), np.tile(now["factor"], 2), now["flat"])
        return self

    @classmethod
    def restored(cls, model: Any, saved: dict[str, Array]) -> Self:
        self = cls(model)
        self._work.restore(saved)
        return self

    def take(self, y: Array, rows: Rows) -> None:
        tables, m = system_tables(self._model, self._model._values(), rows), self._model._size
        square = ((0, 0), (0, m), (0, m))
        doubled = tables._replace(
            transition=np.pad(tables.transition, square) + np.diag(np.arange(2 * m) >= m),
            cov=np.pad(tables.cov, square),
            intercept=np.pad(tables.intercept, square[:2]),
            design=np.pad(tables.design, ((0, 0), (0, 0), (0, m))),
            regular=NEVER,
        )
        _advance(self._work, doubled, y)

    def moments(self) -> Moments:
        copy = slice(self._model._size, self._model._size + self._model.state_dim)
        return Moments(self._work.mean[copy].copy(), self._work.cov()[copy, copy])

    def export(self) -> dict[str, Array]:
        return self._work.export()
