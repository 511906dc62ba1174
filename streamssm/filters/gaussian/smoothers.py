"""Smoothing on a live Kalman filter: at a fixed lag, and of a fixed point."""

from typing import Self

import numpy as np

from streamssm.core.rows import Rows
from streamssm.core.timeline import Timeline
from streamssm.core.types import Array, Tree
from streamssm.filters.gaussian.moments import Lagged, Moments
from streamssm.kernels.kalman.filtering import advance
from streamssm.kernels.kalman.tables import NEVER
from streamssm.kernels.kalman.workspace import AUGMENTED, Workspace
from streamssm.kernels.smoothing.record import record
from streamssm.kernels.smoothing.smoother import smooth_back
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.tables import start_workspace, system_tables


class FixedLagSmoother:
    """A second filter that stays `lag` + 1 rows behind, and those rows. They are smoothed only when someone asks."""

    def __init__(self, system: LinearSystem, lag: int) -> None:
        self._system, self._lag = system, lag
        self.restart(None)

    def restart(self, state: Workspace | None) -> None:
        """Forgets the rows. The next ones follow this state, or the model's start."""
        self._anchor = state and state.copy()
        self._y = np.empty((0, self._system.signal_dim))
        self._rows = Rows(np.empty(0), np.empty(0), {})

    def take(self, y: Array, rows: Rows) -> None:
        system, old = self._system, self._rows
        if self._anchor is None:
            self._anchor = start_workspace(system, system.values(), rows)
        old = old if len(old) else rows.part(0, 0)
        inputs = {name: np.concatenate([old.inputs[name], new], axis=-1) for name, new in rows.inputs.items()}
        rows = Rows(np.append(old.index, rows.index), np.append(old.dt, rows.dt), inputs, 0, rows.timeline)
        y = np.concatenate([self._y, y])
        if (passed := max(len(y) - self._lag - 1, 0)) > 0:
            advance(self._anchor, system_tables(system, system.values(), rows.part(0, passed)), y[:passed])
        self._y, self._rows = y[passed:], rows.part(passed, len(y))

    def oldest(self) -> Lagged | None:
        """None if it holds no row."""
        if self._anchor is None or not len(self._y):
            return None
        system, m = self._system, self._system.state_dim
        y, rows = self._y, self._rows
        if not self._anchor.diffuse() and not self._anchor.flags[AUGMENTED]:
            smoothed = smooth_back(record(self._anchor, system_tables(system, system.values(), rows), y), cov=True)
            return Lagged(smoothed.mean[1, :m].copy(), smoothed.whole_cov()[1, :m, :m].copy(), len(y) - 1)
        # Only a forward pass can go on from a diffuse phase that is ill conditioned.
        work = self._anchor.copy()
        advance(work, system_tables(system, system.values(), rows.part(0, 1)), y[:1])
        point = FixedPointSmoother.of(system, work)
        if len(y) > 1:
            point.take(y[1:], rows.part(1, len(y)))
        return Lagged(*point.moments(), len(y) - 1)

    def export(self) -> Tree:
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

    def restore(self, saved: Tree, timeline: Timeline) -> None:
        system, n = self._system, len(saved["y"])
        self._anchor = Workspace.restored(system.size, system.signal_dim, saved["anchor"], system.independent_noise)
        inputs = {name: saved["inputs"][name].reshape(*spec.shape, n) for name, spec in system.inputs.items() if n}
        self._y = saved["y"].astype(float).reshape(n, system.signal_dim)
        self._rows = Rows(saved["index"].reshape(n), saved["dt"].reshape(n), inputs, 0, timeline)


class FixedPointSmoother:
    """A second filter whose state is followed by a copy of it that never moves."""

    def __init__(self, system: LinearSystem, work: Workspace) -> None:
        self._system, self._work = system, work

    @classmethod
    def of(cls, system: LinearSystem, state: Workspace) -> Self:
        return cls(system, state.doubled())

    @classmethod
    def restored(cls, system: LinearSystem, saved: dict[str, Array]) -> Self:
        return cls(system, Workspace.restored(2 * system.size, system.signal_dim, saved, system.independent_noise))

    def take(self, y: Array, rows: Rows) -> None:
        tables, m = system_tables(self._system, self._system.values(), rows), self._system.size
        square = ((0, 0), (0, m), (0, m))
        doubled = tables._replace(
            transition=np.pad(tables.transition, square) + np.diag(np.arange(2 * m) >= m),
            cov=np.pad(tables.cov, square),
            intercept=np.pad(tables.intercept, square[:2]),
            design=np.pad(tables.design, ((0, 0), (0, 0), (0, m))),
            regular=NEVER,
        )
        advance(self._work, doubled, y)

    def moments(self) -> Moments:
        copy = slice(self._system.size, self._system.size + self._system.state_dim)
        return Moments(self._work.mean[copy].copy(), self._work.cov()[copy, copy])

    def export(self) -> dict[str, Array]:
        return self._work.export()
