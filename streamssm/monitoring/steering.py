"""Drives a filter for a monitor: keeps spikes from it, helps it over lasting changes, and follows its regimes."""

import dataclasses
import math
from typing import Any

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array
from streamssm.filters.forecasts.base import Forecast, GaussianForecast
from streamssm.filters.gaussian.kalman import KalmanFilter
from streamssm.monitoring import engine
from streamssm.monitoring.report import KINDS
from streamssm.monitoring.state import copy_states

WITHHELD = 4  # strange values in a row on one side; the next is taken as the new normal
UNPROVEN_REACH = 8.0  # standard deviations, while the monitor has yet to learn how far errors go
IMPLAUSIBLE = 25.0  # the fall in log density at which not even a switch explains a value


@dataclasses.dataclass
class Steering:
    """What is remembered between steps."""

    strange_run: int = 0  # signed by its side
    revisions: float = 0.0  # the sum of all that the data have moved the filter's forecasts
    regime: int = -1
    evidence: float = 0.0  # log odds against `regime`, summed since `challenged_at`
    challenged_at: float = 0.0

    def take(self, f: Any, states: Array, values: Array, step: Step) -> list[float]:
        """One step of the filter and the monitor, with the engine's results. All or nothing."""
        value, mean, sd, forecast = _strangest_entry(f, values, step)
        side = _side(states, (value - mean) / sd)
        if side and forecast is not None and _switches(f):
            side *= _log_density(f, values, step) + math.log(sd) < -IMPLAUSIBLE
        run = self.strange_run if value != value else self.strange_run + side if side * self.strange_run > 0 else side
        if side and abs(run) <= WITHHELD:
            values = np.full_like(values, np.nan)
        elif side and len(values) == 1 and isinstance(f, KalmanFilter) and _log_density(f, values, step) > -math.inf:
            _loosen(f, "level", value - mean, sd)
        f._accept(values, step)
        self.strange_run = run

        # Errors alone would hide a shift as fast as the filter follows it; with the revisions added back it stays.
        track = (value - mean) / sd
        if forecast is not None and len(values) == 1 and value == value:
            track = value - mean + self.revisions
            self.revisions += _revision(f, step, mean)
        switch = self._switch(f, step.index, float(states["every"][0])) if value == value else math.nan
        table = _step(states, value, step.index, mean, sd, track, switch)
        result: list[float] = table[engine.SCORE :, 0].tolist()
        incident = states["incident"][0]
        changed = not math.isnan(table[engine.ONSET, 0])
        if changed and incident["lasting"] and len(values) == 1 and isinstance(f, KalmanFilter):
            _loosen(f, KINDS[incident["kind"]], float(incident["size"]), sd)
        return result

    def _switch(self, f: Any, position: float, every: float) -> float:
        """Where a switch of regime began, if the odds for it have now outgrown the false-alarm budget; else NaN."""
        if not hasattr(f, "regime_probs"):
            return math.nan
        probs = np.maximum(f.regime_probs, 1e-300)
        likeliest = int(probs.argmax())
        if self.regime in (likeliest, -1) or self.regime >= len(probs):
            self.regime, self.evidence = likeliest, 0.0
            return math.nan
        if not self.evidence:
            self.challenged_at = float(position)
        self.evidence += math.log(probs[likeliest]) - math.log(probs[self.regime])
        if self.evidence < math.log(every):
            return math.nan
        self.regime, self.evidence = likeliest, 0.0
        return self.challenged_at


def trial_score(f: Any, states: Array, values: Array, step: Step) -> float:
    """The score of an observation that is not taken. It cannot know of a regime switch."""
    value, mean, sd, _ = _strangest_entry(f, values, step)
    return float(_step(copy_states(states), value, step.index, mean, sd, 0.0, math.nan)[engine.SCORE, 0])


def _step(states: Array, value: float, position: float, *given: float) -> Array:
    table = engine.blank_table(1)
    table[: engine.SCORE, 0] = value, position, 0, *given
    engine.run(states, table, 0)
    return table


def _switches(f: Any) -> bool:
    """Whether the filter's own model allows for jumps."""
    return hasattr(type(f), "regime_probs") or hasattr(type(f), "change_prob")


def _log_density(f: Any, values: Array, step: Step) -> float:
    try:
        return float(f._advance(f._state_at(step), values, step)[1])
    except DataError:
        return -math.inf


def _side(states: Array, z: float) -> int:
    lower, upper = engine.ordinary_range(states)
    if upper == math.inf or states["seen"][0] < 64:
        lower, upper = -UNPROVEN_REACH, UNPROVEN_REACH
    return (z > upper) - (z < lower)


def _strangest_entry(f: Any, values: Array, step: Step) -> tuple[float, float, float, Forecast | None]:
    """The entry of y that lies farthest from its forecast, with that forecast's centre and spread.

    The entry is NaN if none can be judged. Of a model that cannot forecast, minus the log density is watched.
    """
    try:
        forecast = f._forecast(f._state_at(step), step.rows())
    except ModelError:
        missing = np.isnan(values).all()
        return math.nan if missing else min(-_log_density(f, values, step), 1e100), 0.0, 1.0, None
    means, sds = forecast._mean[0].tolist(), np.sqrt(forecast._var[0]).tolist()
    if not math.isfinite(sum(sds)) and not isinstance(forecast, GaussianForecast) and not f.diffuse:
        low, middle, high = (forecast._quantile(q)[0] for q in (0.1587, 0.5, 0.8413))  # tails too heavy for a variance
        means, sds = middle.tolist(), ((high - low) / 2).tolist()
    worst, chosen = -1.0, (math.nan, means[0], sds[0] if 0 < sds[0] < math.inf else math.nan)
    for value, mean, sd in zip(values.tolist(), means, sds, strict=False):
        sd = sd or 1e-9 * (abs(mean) or abs(value) or 1.0)  # known exactly, so that any miss is a wide one
        if sd < math.inf and abs(value - mean) / sd > worst:
            worst, chosen = abs(value - mean) / sd, (value, mean, sd)
    return *chosen, forecast


def _revision(f: Any, step: Step, before: float) -> float:
    """How far the last observation has moved the filter's idea of that observation's mean."""
    try:
        after = float(f._forecast(f._state, step.rows().with_dt(np.zeros(1)))._mean[0, 0])
    except (DataError, ModelError):  # the model has no second measurement of one state
        return 0.0
    return after - before if math.isfinite(after) else 0.0


def _loosen(f: KalmanFilter, kind: str, size: float, sd: float) -> None:
    """Widens the state's law by a change of this size, so that the next values can move it (West and Harrison 1997).

    The states named for the kind of change take it all; a model without one has its whole covariance widened.
    """
    if kind not in ("level", "slope") or f._state is None:
        return
    state, size = f._export(f._state), min(abs(size), 1e6 * sd)
    named = [i for i, name in enumerate(f.model.state_names) if name.rpartition(".")[2] == kind]
    if named:
        state["cov"][named[0], named[0]] += size**2
    else:
        state["cov"] *= 1 + min((size / sd) ** 2, 100.0)
    f._state, f._shortcut = f._restore(state), None
