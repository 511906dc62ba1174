"""The slow and rare work of a stream, done between its rows: the first fit, the test for a change, seasons and jobs."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from streamssm._jit.as_written import kernel, routine
from streamssm._jit.decorators import entry_point
from streamssm._jit.scratch import scratch
from streamssm.core.types import Array
from streamssm.monitoring import metrics, rules
from streamssm.monitoring.detectors import changes
from streamssm.monitoring.detectors.breaks import fit_line
from streamssm.monitoring.engine import STREAM
from streamssm.monitoring.forecasters import discovery, history, jobs, smoothers
from streamssm.monitoring.forecasters.baseline import LOCAL, REFERENCES, SEASONAL, STEP
from streamssm.monitoring.incidents import NONE
from streamssm.monitoring.metrics import CLOSE_WINDOW, CONFIRM, FIRST_VALUES, NOTE_BURST, SEARCH, START
from streamssm.monitoring.pace import DAY, YEAR, judged_step
from streamssm.monitoring.robust import median, without_outliers
from streamssm.monitoring.settings import Record

MONTH = YEAR / 12


@routine
def _start(metric: Record, pace: Record) -> None:
    """Learns from the first values together, so that a spike among them leaves no trace."""
    m, b, e, n = metric, metric.baseline, metric.errors, FIRST_VALUES
    clean, work = scratch(n), scratch(n)
    for i in range(n):
        work[i] = m.changes.value[i]
    without_outliers(work, clean, m.least_move if m.ties else 0.0)
    for i in range(n):
        work[i] = clean[i]
    m.origin = median(work, n)
    for i in range(n):
        m.unit = max(m.unit, min(abs(clean[i] - m.origin), 1e300))
    for i in range(n):
        clean[i], m.changes.value[i] = metrics.inside(m, clean[i]), metrics.inside(m, m.changes.value[i])
        history.remember(b.history, m.changes.phase[i], clean[i])
    b.mean, slope = fit_line(clean, 0, n, True)
    moves = 0.0
    for i in range(n):
        b.mean_loss += (clean[i] - b.mean) ** 2 / (n - 1)
        b.line_loss += (clean[i] - b.mean - slope * (i - (n - 1) / 2)) ** 2 / (n - 2)
        moves += (clean[i] - clean[max(i - 1, 0)]) ** 2 / (n - 1)
    b.line, b.slope = (
        b.mean + slope * (n - 1) / 2,
        slope * (n - 1) / max(m.changes.phase[n - 1] - m.changes.phase[0], 1.0),
    )
    b.growth = b.slope if b.line_loss < 0.1 * b.mean_loss else 0.0
    b.local = b.cycle_level = b.line if b.growth else b.mean
    b.age = b.smoothers.age = n
    b.learnt_at, e.last = pace.elapsed, clean[n - 1]
    for i in range(smoothers.COUNT):
        b.smoothers.level[i] = b.local + smoothers.LEVEL_GAINS[i] * (clean[n - 1] - b.local)
    b.smoothers.best = 5 if moves < b.mean_loss else 1
    for k in range(REFERENCES):
        e.variance[k], e.age[k] = (
            2 * (b.line_loss if b.growth else min(moves, b.mean_loss) if k == STEP else b.mean_loss),
            n,
        )
    e.raw_variance[1], e.raw_age, e.roughness = 16.0, 4.0, 1.0


@routine
def _confirm(s: Record, metric: Record, width: int) -> None:
    """Tests for a lasting change. The price grows with the stream's age, and with its recent changes."""
    c, b, e = metric.changes, metric.baseline, metric.errors
    age = min(metric.seen, rules.every(s.rules, s.pace))
    price = (2 + s.settings.change_price * math.log(age * width)) * (1 + c.change_rate / 10)
    # How curved the stream may be without a change: less during an excursion, not at all if it has long been flat.
    degree = 0 if c.flatness > 0.6 else 1 if s.episode.quiet < min(s.settings.close_after, s.thresholds.count) else 2
    floor = 0.1 * max(metric.usual_move, e.floor)
    if changes.confirm(c, b, s.pace.phase - s.pace.elapsed, degree, price, floor, metric.quantum):
        if changes.recurs(c, b.seasons[0].period if b.season_count else 0.0):
            c.kind = NONE
        else:
            c.change_rate, c.flatness = c.change_rate + 1, 0.0


@kernel
def _compiled_work(streams: Array, all_metrics: Array, k: int) -> int:
    """Does the work that is compiled. Returns what is still due, with -1 for the stream's own."""
    s, left = streams[k], 0
    for j in range(all_metrics.shape[1]):
        m = all_metrics[k, j]
        if m.due & START:
            _start(m, s.pace)
        if m.due & CONFIRM:
            _confirm(s, m, all_metrics.shape[1])
        m.due &= ~(START | CONFIRM)
        left |= m.due
    return left | s.pace.in_doubt | s.incidents.event_count


@cache
def _entry() -> Callable[[Array, Array, int], int]:
    return entry_point(_compiled_work, np.zeros(0, STREAM), np.zeros((0, 1), metrics.METRIC), 0)


def catch_up(streams: Array, all_metrics: Array, k: int) -> bool:
    """Does all that stream k is due. Returns whether its last row brought events."""
    if not _entry()(streams, all_metrics, k):
        return False
    s, own = streams[k], all_metrics[k]
    if s["pace"]["in_doubt"]:
        _change_step(s["pace"], own, judged_step(s["pace"]))
    for j, due in enumerate(own["due"].tolist()):
        if due & SEARCH:
            review_seasons(s, own, j)
        if due & CLOSE_WINDOW:
            jobs.close_window(
                own[j]["baseline"]["jobs"], s["pace"]["position"] + s["pace"]["offset"], s["pace"]["step"]
            )
        if due & NOTE_BURST:
            _note_burst(s, own[j])
    own["due"] = 0
    return bool(s["incidents"]["event_count"])


def _change_step(pace: Record, own: Array, step: float) -> None:
    """Restates in steps of a new length all that is counted in steps. The history starts again."""
    factor, pace["step"] = pace["step"] / step, step
    pace["in_doubt"] = pace["misfit"] = 0
    if factor == 1:
        return
    b, trip = own["baseline"], own["excursion"]
    for record, names in (
        (pace, ["elapsed", "phase"]),
        (b, ["learnt_at"]),
        (b["seasons"], ["period", "period_error", "start"]),
        (own["changes"], ["phase", "past_phase"]),
        (trip, ["former_at", "former_until"]),
    ):
        for name in names:
            record[name] *= factor
    for slopes in (b["slope"], b["growth"], b["smoothers"]["slope"], trip["former_growth"]):
        slopes /= factor
    history.clear(b["history"])


def _declared(s: Record) -> list[float]:
    """The declared seasons in the units of positions."""
    lengths = s["rules"]["seasons"][: s["rules"]["season_count"]].tolist()
    return [size if is_duration else size * (s["pace"]["step"] or 1.0) for size, is_duration in lengths]


def review_seasons(s: Record, own: Array, j: int) -> None:
    """Lets metric j's seasons change, and if they do, forgets the errors that were made without them."""
    pace, b, e = s["pace"], own[j]["baseline"], own[j]["errors"]
    step = pace["step"] or 1.0
    declared = None if s["rules"]["finds_seasons"] else [p / step for p in _declared(s) if p != MONTH]
    left = discovery.review(b, pace, declared, int(s["episode"]["length"]) if s["episode"]["away"] else 0)
    if left is None:
        return
    variance, period = e["variance"], discovery.in_use(b)["period"].max(initial=0)
    before, variance[SEASONAL] = variance[SEASONAL], 1.5 * left + min(variance[STEP], 4 * left)
    if variance[SEASONAL] < before / 2 or variance[SEASONAL] > before:
        e["age"][[LOCAL, SEASONAL]] = np.minimum(e["age"][[LOCAL, SEASONAL]], [200, max(period, 200)])
        e["raw_age"] = min(e["raw_age"], 200)
        e["raw_variance"][1] = max(e["raw_variance"][1], 9.0)
    variance[LOCAL] = min(variance[LOCAL], variance[SEASONAL]) if variance[SEASONAL] < before else variance[SEASONAL]
    if variance[SEASONAL] < variance[STEP]:
        variance[STEP], e["age"][STEP], e["roughness"], e["usual_roughness"] = variance[SEASONAL], 16, 1.0, 0.0
        b["smoothers"]["loss"], b["smoothers"]["loss_age"] = 0.0, 0
    b["age"] = max(min(b["age"], 2 * period), 16)
    e["last"], e["raw"] = b["smoothers"]["level"][0], 0.0
    own[j]["excursion"]["former_until"] = own[j]["excursion"]["count"] = 0
    jobs.keep_narrow(b["jobs"], step)


def _note_burst(s: Record, metric: Record) -> None:
    pace, burst = s["pace"], metric["excursion"]["burst"]
    step, age = pace["step"] or 1.0, pace["position"] - pace["first"]
    periods = (discovery.in_use(metric["baseline"])["period"][:1] * step).tolist() + _declared(s)
    if pace["dated"]:
        periods += [3_600, DAY, 7 * DAY, *jobs.MONTHLY]
    elif max(periods, default=0) < 96 * step:  # no season says how long a day is
        periods += [n * step for n in discovery.USUAL_DAYS]
    periods = [p for p in periods if p != MONTH and (p >= 7 * step or (p < 0 and step <= DAY))]
    # What comes in the first cycle of a declared season is a part of it.
    month_end = (np.datetime64(int(burst["start"] // DAY) + 3, "D").item().day <= 3) if pace["dated"] else False
    monthly = jobs.BEFORE_MONTH_END if month_end else jobs.SAME_DAY
    declared = [monthly if p == MONTH else p for p in sorted(_declared(s)) if age <= p]
    jobs.note(metric["baseline"]["jobs"], burst, periods, declared, step)
    burst["low"] = burst["high"] = 0.0
