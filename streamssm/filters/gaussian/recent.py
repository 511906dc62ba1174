"""The estimate of one series at one time, given a Kalman filter's recent rows, and the weight of each figure in it."""

import bisect
import math
from numbers import Integral
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import Code, DataError
from streamssm.core.rows import Rows
from streamssm.core.timeline import Timeline
from streamssm.core.types import Array, Inputs, Time
from streamssm.filters.forecasts.base import normal_quantile, tails
from streamssm.filters.late import Row
from streamssm.filters.series import future_rows
from streamssm.kernels.kalman.tables import NEVER, noise_variances
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.kernels.smoothing.record import Record, record
from streamssm.kernels.smoothing.smoother import smooth_back
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.tables import start_workspace, system_tables


class Nowcast(NamedTuple):
    """The law of one series at one time, given all the data so far. A figure that is known has no variance."""

    series: str | int
    time: Time
    mean: float
    var: float

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The lower and upper ends of the central interval.

        Parameters
        ----------
        level : float, default 0.95
            The interval's probability.
        """
        lower, upper = (normal_quantile(np.array(self.mean), np.array(self.var), q).item() for q in tails(level))
        return lower, upper


class Origin(NamedTuple):
    """A filter's state, position and count of steps before the rows. It has neither of the first two at the start."""

    system: ComponentSystem
    state: Workspace | None
    last: float | None
    steps: int


class RecentRows:
    """The rows after an origin, and a target among them: the entry `place` of `y`. A missing row is added if needed."""

    def __init__(
        self,
        origin: Origin,
        rows: list[Row],
        timeline: Timeline,
        series: str | int | None,
        time: Time | None,
        inputs: Inputs,
    ) -> None:
        system, rows = origin.system, list(rows)
        self.names: tuple[str, ...] | range = timeline.names.columns or range(system.signal_dim)
        entry, latest = self._entry_of(series), rows[-1].index
        index = latest if time is None else timeline.position_of_figure(time, latest)
        if index < rows[0].index:
            raise DataError(f"the time {time} is before the rows that the filter keeps; raise late=", code=Code.LATE)
        at = bisect.bisect_right(rows, index, key=attrgetter("index"))
        self.added = at if rows[at - 1].index != index else None
        if self.added is not None or inputs is not None:
            given = (
                future_rows(system, 1, inputs, timeline.label(index), timeline, rows[at - 1].index, 0).step(0).inputs
            )
            if self.added is not None:
                rows.insert(at, Row(index, np.full(system.signal_dim, np.nan), given))
            elif not np.isnan(rows[at - 1].y).all():
                raise DataError("the filter has a row at that time, with inputs of its own; leave out inputs=")
            else:
                rows[at - 1] = rows[at - 1]._replace(inputs=given)
        self.y, positions = np.array([row.y for row in rows]), np.array([row.index for row in rows], float)
        same = np.flatnonzero(positions == index)
        holding = same[~np.isnan(self.y[same, entry])]
        self.place = int((holding if len(holding) else same)[-1]), entry
        dt = np.diff(positions, prepend=positions[0] - system.initial_lag if origin.last is None else origin.last)
        columns = {name: np.stack([row.inputs[name] for row in rows], axis=-1) for name in system.inputs}
        self.rows = Rows(positions, dt, columns, origin.steps, timeline)
        self._tables = system_tables(system, system.values(), self.rows)._replace(regular=NEVER)
        measures = self._tables.design, self._tables.offset, self._tables.noise
        if not all(np.isfinite(_entry(table, self.place[0])).all() for table in measures):
            raise DataError("the filter's row at that time lacks the model's inputs; give them with inputs=")
        for table in measures:  # inputs may be missing where y is
            np.nan_to_num(table, copy=False)
        self._start = origin.state or start_workspace(system, system.values(), self.rows)

    def _entry_of(self, series: str | int | None) -> int:
        names, count = self.names, len(self.names)
        if series is None and count == 1:
            return 0
        if isinstance(names, tuple) and series is not None and str(series) in names:
            return names.index(str(series))
        if isinstance(series, Integral) and not isinstance(series, bool) and -count <= series < count:
            return int(series) % count
        known = f"{', '.join(names):.300}" if isinstance(names, tuple) else f"numbered from 0 to {count - 1}"
        raise DataError(
            f"{'name a series' if series is None else f'there is no series {series!r:.60}'}; they are {known}"
        )

    def _record(self, start: Workspace, y: Array, **changes: Array) -> Record:
        passed = record(start, self._tables._replace(**changes), y)  # type: ignore[arg-type]
        if passed.done < len(y):
            raise DataError("the figures contradict each other under the model, or the time is too far ahead")
        return passed

    def estimates(self, y: Array) -> tuple[Array, Nowcast]:
        """The mean of every entry given those of y that are not missing, and the law of the target."""
        tables, (t, entry) = self._tables, self.place
        smoothed = smooth_back(self._record(self._start, y), cov=True, scores="shocks")
        noise, pull = tables.noise, smoothed.scores.offset
        mean = (tables.design @ smoothed.mean[1:, :, None])[..., 0] + tables.offset
        mean += noise[..., 0] * pull if noise.shape[2] == 1 else (noise @ pull[..., None])[..., 0]
        mean, var = np.where(np.isnan(y), mean, y), 0.0
        if np.isnan(y[t, entry]):
            design, noise = _entry(tables.design, t), _entry(noise, t)
            loads, var, seen = design[entry], noise_variances(noise)[entry], ~np.isnan(y[t])
            if noise.shape[1] > 1 and seen.any():  # the other errors of the row tell a part of this one
                sd = np.sqrt(np.where(noise.diagonal() > 0, noise.diagonal(), 1.0))[seen]
                slopes = np.linalg.lstsq(noise[np.ix_(seen, seen)] / np.outer(sd, sd), noise[seen, entry] / sd)[0] / sd
                loads, var = loads - slopes @ design[seen], var - slopes @ noise[seen, entry]
            var = max(var + loads @ smoothed.cov[t + 1] @ loads, 0.0)
            if len(smoothed.unbounded):
                diffuse = smoothed.unbounded[t + 1]
                rounding = 1e-12 * (abs(loads) @ abs(diffuse) @ abs(loads))
                var = math.inf if loads @ diffuse @ loads > rounding else var
        time = self.rows.timeline.label(self.rows.index[t])
        return mean, Nowcast(self.names[entry], time, float(mean[t, entry]), float(var))

    def weights(self, y: Array, var: float) -> Array:
        """The slope of the target's mean in each entry of y, given that the target's variance is `var`.

        Were the target observed too, the smoother's u = Cov(y)⁻¹ (y - E y) for a y that is 1 above its mean at the
        target and at its mean elsewhere would be a column of the precision matrix. That holds the regression's slopes.
        """
        unit = np.zeros(y.shape)
        unit[self.place] = 1.0
        if not np.isnan(y[self.place]):
            return unit
        tables, (t, entry), start = self._tables, self.place, self._start.copy()
        start.mean[:] = 0.0
        # More noise on the target changes no slope, and lets it differ from a mean that is known exactly.
        noise = np.array(np.broadcast_to(tables.noise, (len(y), *tables.noise.shape[1:])), order="C")
        noise[t, entry, entry * (noise.shape[2] > 1)] += var or 1.0
        centred = {"intercept": np.zeros(tables.intercept.shape), "offset": np.zeros(tables.offset.shape)}
        passed = self._record(start, np.where(np.isnan(y) & (unit == 0), np.nan, unit), noise=noise, **centred)
        pull = smooth_back(passed, scores="shocks").scores.offset
        return unit - pull / pull[self.place]


def _entry(table: Array, t: int) -> Array:
    return table[min(t, len(table) - 1)]
