"""Brings the checkpoints of version 1 monitors up to date, with their cycle, thresholds and open incident.

Version 1 had one table of named arrays, with a first axis over the streams. It kept one cycle, 1,024 recent values,
means of 24 values further back, and for each of seven views a tail fitted to its greatest peaks.
"""

import math
from collections.abc import Callable

import numpy as np

from streamssm.core.timeline import Timeline
from streamssm.core.types import Array, Tree
from streamssm.filters.handle import Handle
from streamssm.monitoring import calibration, incidents, thresholds
from streamssm.monitoring.clock import position_of_step, read_position, timeline_for
from streamssm.monitoring.detectors import changes
from streamssm.monitoring.detectors.errors import DRIFT, OUTLIER, SHIFT, SPREAD
from streamssm.monitoring.engine import STREAM
from streamssm.monitoring.forecasters import history, seasons, smoothers
from streamssm.monitoring.forecasters.filtered import FilterForecaster
from streamssm.monitoring.metrics import FIRST_VALUES
from streamssm.monitoring.options import DEFAULTS, set_options
from streamssm.monitoring.pace import GAPS, judged_step
from streamssm.monitoring.settings import Record
from streamssm.monitoring.state import export_records
from streamssm.monitoring.streams import Streams

# Of version 1: its smoothers, of which the second set saw the cycle, and its views with their shares of the budget.
_GAINS = np.array([1 / 256, 1 / 32, 1 / 8, 1 / 4, 1 / 2, 1.0, 1 / 32, 0.15, 0.4, 0.8, 1.0])
_SLOW_TREND, _BIN = 6, 24
_ERROR, _SCALED, _VALUE = 0, 1, 5
_SHARES = {_ERROR: 1 / 6, _SCALED: 1 / 16, _VALUE: 2 / 5}


def monitor_from_version_1(tree: Tree) -> Tree:
    if len(tree["state"]["every"]) != 1:
        raise ValueError("the state is not that of one monitor")
    if (filter := tree["filter"]) is None:
        return _streams(tree).export()
    timeline = Handle(filter).timeline
    own = timeline_for(timeline.dated, timeline.zone).export() if tree["state"]["steps"][0] else None
    streams = _streams(tree | {"timeline": own}, lambda index: position_of_step(timeline, index)[0])
    steering = tree["steering"] | {"filter": filter}
    if steering["evidence"]:
        steering["challenged_at"] = position_of_step(timeline, steering["challenged_at"])[0]
    streams.forecasters[0] = FilterForecaster.restore(steering)
    if (width := filter.history.observations.shape[1]) > 1:  # only the strangest entry was watched, so each starts anew
        streams.has_width, streams.records["thresholds"] = False, 0
        streams.fix_width(width, None)
    return streams.export()


def bank_from_version_1(tree: Tree) -> Tree:
    template = np.zeros(1, STREAM)
    set_options(template, DEFAULTS | {"false_alarm_every": tree["false_alarm_every"]})
    return {
        "keys": tree["keys"],
        "streams": _streams(tree).export(),
        "template": export_records(template),
        "filter": None,
        "expire_after": None,
        "heard_at": np.full(len(tree["keys"]), np.nan),
        "calls": 0,
    }


def _streams(tree: Tree, position: Callable[[float], float] = float) -> Streams:
    """`position` turns a position of version 1, which around a filter was one of its steps, into a time."""
    state = tree["state"]
    streams = Streams(len(state["every"]))
    streams.timeline = tree["timeline"] and Timeline.restore(tree["timeline"])
    streams.has_width = bool(state["seen"].any())
    for k in range(len(streams.records)):
        old, s = {name: values[k] for name, values in state.items()}, streams.records[k]
        set_options(streams.records[k : k + 1], DEFAULTS | {"false_alarm_every": float(old["every"])})
        s["filtered"] = old["filtered"]
        if streams.timeline and old["steps"]:
            _move_pace(old, s["pace"], streams.timeline, position)
            _move_metric(old, s, streams.metrics[k, 0], position)
            _move_incident(old, s, streams.metrics[k, 0], position)
    return streams


def _move_pace(old: Tree, pace: Record, timeline: Timeline, position: Callable[[float], float]) -> None:
    pace["rows"], pace["dated"], pace["first"] = old["steps"], timeline.dated, position(old["first"])
    pace["latest"] = pace["position"] = position(old["latest"])
    pace["offset"] = pace["first_offset"] = read_position(timeline, timeline.label(pace["latest"]))[2]
    if old["spacing"]:
        pace["gaps"] = pace["step"] = position(old["latest"] + old["spacing"]) - pace["latest"]
        pace["gap_count"] = GAPS + 1
        pace["step"] = judged_step(pace)
        pace["elapsed"] = pace["phase"] = (pace["latest"] - pace["first"]) / pace["step"]


def _move_metric(old: Tree, s: Record, m: Record, position: Callable[[float], float]) -> None:
    seen, c, now = int(old["seen"]), m["changes"], round(float(s["pace"]["phase"]))
    m["seen"], m["origin"], m["unit"], c["count"] = seen, old["origin"], old["unit"], seen
    c["position"][: min(seen, changes.WINDOW)] = [position(at) for at in old["changes.position"][:seen]]
    if seen < FIRST_VALUES:
        c["value"][:seen], c["phase"][:seen] = old["early"][:seen], now + np.arange(1 - seen, 1)
        m["last_y"] = old["early"][seen - 1]
        return
    clock, period = int(old["baseline.season.clock"]), int(old["baseline.season.period"])
    c["value"], c["phase"] = old["changes.value"], old["changes.clock"] + now + 1 - clock
    c["unseen"], c["change_rate"], c["flatness"] = old["changes.unseen"], old["fatigue"], old["steadiness"]
    c["start"] = seen if old["filtered"] else old["changes.start"]
    values = _past_values(old)
    _fill_history(m["baseline"]["history"], values, now)
    m["last_y"], m["usual_move"] = old["origin"] + old["unit"] * old["baseline.last"], old["changes.roughness"]
    if not old["filtered"]:
        m["ties"], m["least_move"] = (
            (np.diff(values[-min(clock, 1_024) :]) == 0).sum(),
            old["views.quantum"] * old["unit"],
        )

    b, best = m["baseline"], int(old["baseline.best"])
    first = len(_GAINS) * (best >= len(_GAINS))
    shape = old["baseline.season.shape"][:period].astype(float) if first else np.zeros(1)
    if first:
        bins = min(period, seasons.BINS)
        season = b["seasons"][0]
        season["period"], season["period_error"], season["bins"] = period, 0.03 * period, bins
        season["start"], season["local"], season["cycles"] = now + 1 - clock, 1, min(clock / period, 8)
        season["shape"][:bins] = np.interp(np.arange(bins) * period / bins, np.arange(period), shape)
        b["season_count"] = 1
    level, slope, loss = (old[f"baseline.{name}"][first:] for name in ("level", "slope", "loss"))
    best -= first
    b["growth"] = b["slope"] = slope[_SLOW_TREND] if loss[_SLOW_TREND] < loss[0] / 2 and best >= _SLOW_TREND else 0.0
    slow = level[_SLOW_TREND] - b["growth"] if b["growth"] else level[0]
    b["local"] = b["cycle_level"] = b["mean"] = b["line"] = slow
    b["age"] = b["smoothers"]["age"] = b["smoothers"]["loss_age"] = min(max(old["baseline.age"], FIRST_VALUES), 256)
    b["learnt_at"], b["smoothers"]["level"] = s["pace"]["elapsed"], level[best] - slope[best]
    b["smoothers"]["best"] = abs(np.log(smoothers.LEVEL_GAINS[:_SLOW_TREND] / _GAINS[best])).argmin()
    b["smoothers"]["loss"] = loss[best]

    # The sizes of the slower errors, which version 1 did not keep, come from the values since the last change.
    ago = np.arange(-min(max(seen - old["changes.start"], FIRST_VALUES), len(values), 1_024), 0)
    left = values[ago] - shape[(clock + ago) % len(shape)] - b["growth"] * ago
    left = np.clip(left - np.median(left), *np.quantile(left - np.median(left), [0.005, 0.995]))
    _move_errors(old, s, m, left, float(shape.var()))
    m["errors"]["last"] = old["baseline.last"] - shape[(clock - 1) % len(shape)]


def _past_values(old: Tree) -> Array:
    """As many past values as version 1 kept, oldest first; the older ones are the means of their bins."""
    clock, recent, bins = int(old["baseline.season.clock"]), old["baseline.season.recent"], old["baseline.season.bins"]
    steps = np.arange(max(clock // _BIN - len(bins), 0) * _BIN, clock)
    values = np.where(steps >= clock - len(recent), recent[steps % len(recent)], bins[steps // _BIN % len(bins)])
    return values.astype(float) + old["baseline.season.anchor"]


def _fill_history(past: Record, values: Array, now: int) -> None:
    for ring, width in enumerate(history.WIDTHS.tolist()):
        cells = np.arange(now + 1 - len(values), now + 1) // width
        totals, counts = np.bincount(cells - cells[0], values), np.bincount(cells - cells[0])
        past["cell"][ring], past["total"][ring], past["count"][ring] = cells[-1], totals[-1], counts[-1]
        means = (totals / counts)[:-1][-history.CELLS :]
        past["means"][ring, np.arange(cells[-1] - len(means), cells[-1]) % history.CELLS] = means
        past["filled"][ring] = past["next_search"][ring] = len(means)


def _move_errors(old: Tree, s: Record, m: Record, left: Array, swing: float) -> None:
    """`left` are recent values less the level and the cycle, and `swing` is the cycle's variance."""
    e, b, scale = m["errors"], m["baseline"], max(float(old["baseline.scale"]), float(old["baseline.floor"]))
    slow = max(float(left.var()), scale**2)
    e["variance"], e["age"] = [scale**2, slow, slow, slow + swing], min(old["seen"], 1_024)
    b["line_loss"], b["mean_loss"] = slow, slow * (16 if b["growth"] else 1)
    e["raw_age"], e["roughness"] = min(old["seen"], 1_024), 1.0
    e["raw_variance"][OUTLIER] = (2 + scale / math.sqrt(slow) + math.sqrt(slow / (slow + swing))) ** 2
    for k, memory in ((SHIFT, "shift_memory"), (DRIFT, "drift_memory")):
        weights = (1 - 1 / s["settings"][memory]) ** np.arange(len(left)) / s["settings"][memory]
        e["raw_variance"][k] = max(np.mean(np.convolve(left, weights)[: len(left)] ** 2) / slow, weights @ weights)
    e["raw_variance"][SPREAD] = 1 / s["settings"]["spread_memory"]

    tails, count = s["thresholds"]["tails"], min(int(old["seen"]), 10_000)
    limits = [_limit(old, side, scale, swing == 0 and not b["growth"]) for side in range(2)]
    if np.isfinite(limits).all():
        s["thresholds"]["count"] = s["thresholds"]["fitted_at"] = count
        s["thresholds"]["mean_square"] = 1.0
        heavier = max(_shape_for(max(limits)) + 0.1, 0.0) / thresholds.SHAPE_PER_RATIO
        s["thresholds"]["mean_size"] = thresholds.NORMAL_RATIO - heavier
        for i in range(thresholds.TAILS):
            is_point = i < 2 * SHIFT or i == thresholds.SCORE
            _fill_tail(tails[i], count, limits[i % 2] if is_point else 4.5, math.log(old["every"]) + 1.2)
        s["gate"] = old["origin"] + old["unit"] * scale * np.array([-limits[1], limits[0]])


def _limit(old: Tree, side: int, scale: float, is_level: bool) -> float:
    """How many standard deviations above (side 0) or below its forecast a value had to be, to be strange."""
    limits = {}
    for view, share in _SHARES.items():
        base, spread, power, wait = (
            old[f"views.tails.{k}"][2 * view + side] for k in ("base", "spread", "power", "log_wait")
        )
        depth = max(math.log(old["every"] / share) - old["credit"] - wait, 0.0)
        limits[view] = base + spread * math.expm1(min(depth / power, 50)) if power else math.inf
    room = limits[_VALUE] - (1 - 2 * side) * old["views.centre"] if is_level else math.inf
    return max(min(limits[_SCALED], limits[_ERROR] / scale, room / scale), 3.5)


def _shape_for(limit: float) -> float:
    """The shape of a law of unit variance with such a limit: that of the normal law at 4, and of t(3) at 18."""
    return min(max(0.3 * math.log(limit / 4) - 0.12, -0.12), 0.4)


def _fill_tail(tail: Record, count: int, limit: float, depth: float) -> None:
    """Gives the tail the counts of a generalised Pareto law, for which `calibration.fit` finds about this limit."""
    shape = _shape_for(limit)
    body, top = shape - calibration.SHAPE_GROWTH, -math.log(calibration.TOP_RATE)
    depths = np.log(count / (np.arange(count // 2) + 0.5))
    far = (
        (1.35 + 2 * max(shape, 0.0)) * math.exp(body * (top - math.log(2))) * math.expm1(shape * (depth - top)) / shape
    )
    values = np.expm1(body * (depths - math.log(2))) / body
    values *= limit / (math.expm1(body * (top - math.log(2))) / body + far)
    edges = calibration.SMALLEST * np.exp(np.arange(calibration.BINS + 1) / calibration.PER_LOG)
    tail["counts"], tail["total"] = np.histogram(np.minimum(values, edges[-1]), edges)[0], count


def _move_incident(old: Tree, s: Record, m: Record, position: Callable[[float], float]) -> None:
    log, incident = s["incidents"], s["incidents"]["current"]
    log["count"], log["last_value_at"], log["is_timing"] = old["incident.id"], s["pace"]["latest"], 1
    for name in ("id", "is_open", "kind", "lasting", "step", "size", "score", "value", "expected", "lower", "upper"):
        incident[name] = old[f"incident.{name}"]
    incident["onset"], incident["position"] = position(old["incident.onset"]), position(old["incident.position"])
    incident["quiet"], incident["recovered"] = 0, not old["incident.lasting"]
    detector = {incidents.SPIKE: OUTLIER, incidents.VARIANCE: SPREAD}.get(int(incident["kind"]), SHIFT)
    incident["tail"] = 2 * detector + (incident["size"] < (detector == SPREAD))
    s["episode"]["quiet"] = old["incident.quiet"]
    if incident["lasting"] and incident["kind"] == incidents.LEVEL and m["unit"] and not old["filtered"]:
        trip, now = m["excursion"], s["pace"]["elapsed"]
        trip["former_level"] = m["baseline"]["smoothers"]["level"][0] - incident["size"] / m["unit"]
        trip["former_at"], trip["former_until"] = now, now + s["settings"]["memory"]
        trip["former_growth"], trip["former_variance"] = m["baseline"]["growth"], m["errors"]["variance"]
