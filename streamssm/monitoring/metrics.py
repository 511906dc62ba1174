"""One metric of a stream: its units, and its way through the forecaster and the detectors.

Inside, a value is x = ((y - mean) / sd - origin) / unit, where a user's filter gives the mean and the sd, and without
one they are 0 and 1. So nothing depends on the data's units, and the errors of a filter are watched like any values.
"""

import math

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.monitoring import excursions
from streamssm.monitoring.detectors import anchor, changes, errors
from streamssm.monitoring.forecasters import baseline, history, smoothers
from streamssm.monitoring.forecasters.baseline import STEP
from streamssm.monitoring.robust import clip
from streamssm.monitoring.settings import Record

FIRST_VALUES = 12  # are only collected, and then learnt together
YOUNG = 512  # values
ROUNDING = 1e-13  # relative to the values
NEGLIGIBLE = 1e-4  # an error that is this part of the usual move says nothing
QUANTA = 0.2  # in counts, the sd of the errors is at least this part of one count
# In a vector it is a larger part. Pooled tails make no allowance for counts, so the rare ones of one metric would make
# them heavy, and hide the moves of all the others.
POOLED_QUANTA = 0.6
# The slow work that a metric can be due, which `upkeep` does between its rows.
START, CONFIRM, SEARCH, NOTE_BURST, CLOSE_WINDOW = 1, 2, 4, 8, 16

# One metric's part of a row.
CELL = np.dtype([(name, "f8") for name in ("y", "mean", "sd", "revision", "expected", "lower", "upper")])

METRIC = np.dtype(
    [
        ("due", "i8"),
        ("seen", "i8"),  # values so far
        ("origin", "f8"),
        ("unit", "f8"),  # 0 while the metric has been constant
        ("last_y", "f8"),
        ("last_move", "f8"),
        ("usual_move", "f8"),  # inside
        ("least_move", "f8"),
        ("ties", "i8"),  # values so far that equalled the one before
        ("tied_for", "i8"),
        ("absorbed", "f8"),  # how far a filter has followed the present excursion
        ("most_absorbed", "f8"),
        ("counter", "f8"),  # the last value of a cumulative counter, its position, and the rows since
        ("counter_at", "f8"),
        ("counter_rows", "i8"),
        ("share", "f8"),  # its contribution to the incident's last event
        # For the present row:
        ("present", "i8"),
        ("x", "f8"),  # less what a job or a blurred edge excuses
        ("blurred", "f8"),
        ("excused_below", "f8"),
        ("excused_above", "f8"),
        ("quantum", "f8"),  # one count, inside; 0 unless the values have ties
        ("novelty", "f8"),  # the log return period of the first move of a constant metric
        ("contribution", "f8"),
        ("errors", errors.ERRORS),
        ("anchor", anchor.ANCHOR),
        ("excursion", excursions.EXCURSION),
        ("changes", changes.CHANGES),
        ("baseline", baseline.BASELINE),
    ]
)


@inline
def inside(metric: Record, value: float) -> float:
    if metric.unit <= ROUNDING * abs(metric.origin):
        distance = abs(value - metric.origin)
        metric.unit = min(distance, 1e300) if distance > ROUNDING * abs(metric.origin) else 0.0
    return clip((value - metric.origin) / metric.unit, 1e100) if metric.unit else 0.0


@inline
def outside(metric: Record, cell: Record, x: float) -> float:
    return cell.mean + cell.sd * (metric.origin + metric.unit * x)


@inline
def _note_move(metric: Record, y: float) -> None:
    """Finds the size of one count: the least move, or the least difference between two moves."""
    move = y - metric.last_y if metric.seen else 0.0
    for size in (abs(move), abs(move - metric.last_move)):
        if ROUNDING * abs(y) < size < (metric.least_move or np.inf):
            metric.least_move = size
    tied = metric.seen > 0 and move == 0
    metric.ties, metric.tied_for = metric.ties + tied, metric.tied_for + 1 if tied else 0
    metric.last_y, metric.last_move = y, move
    metric.seen += 1


@routine
def observe(metric: Record, cell: Record, pace: Record, width: int, settings: Record) -> None:
    """Forecasts the metric at the present row, and measures its errors if it has a value."""
    m, b, e = metric, metric.baseline, metric.errors
    value = clip((cell.y - cell.mean) / cell.sd, 1e300) if cell.y - cell.mean == cell.y - cell.mean else np.nan
    m.present, m.novelty = value == value and m.seen >= FIRST_VALUES, 0.0
    if m.seen < FIRST_VALUES:
        if value == value:
            _note_move(m, cell.y)
            changes.append(m.changes, value, pace)
            m.due |= START * (m.seen == FIRST_VALUES)
        return
    baseline.predict(b, pace, math.sqrt(e.variance[STEP]), 1.5 * math.sqrt(e.variance[baseline.RANGE]))
    x = b.expected[STEP]
    if m.present:
        was_constant = m.unit == 0
        _note_move(m, cell.y)
        x = inside(m, value) + m.absorbed
        m.novelty = 3 * math.log(m.seen / 4) if was_constant and m.unit else 0.0
    m.quantum = min(m.least_move / (m.unit * cell.sd), 1e100) if m.ties and m.unit else 0.0
    magnitude = abs(b.expected[STEP]) + (abs(m.origin) / m.unit if m.unit else 0.0) + 1
    quanta = QUANTA if width == 1 else POOLED_QUANTA
    e.floor = max(ROUNDING * magnitude, NEGLIGIBLE * m.usual_move, quanta * m.quantum)
    errors.set_scales(e, smoothers.widening(b.smoothers, b.ahead), settings)

    error, window, now = x - b.expected[STEP], b.jobs.window, pace.position + pace.offset
    in_job = False
    m.blurred = min(max(error, b.slack_below), b.slack_above)
    m.excused_below, m.excused_above = b.slack_below, b.slack_above
    if window.period and now >= window.start:
        m.due |= CLOSE_WINDOW * (now + 0.5 * pace.step > window.end)
        if now <= window.end:
            m.excused_below += window.low
            m.excused_above += window.high
            b.jobs.seen.low, b.jobs.seen.high = min(b.jobs.seen.low, error), max(b.jobs.seen.high, error)
            in_job = True
    # An error that is ordinary needs no excuse.
    excused = min(max(error, m.excused_below), m.excused_above) if abs(error) > 2 * e.sd[STEP] else 0.0
    m.x, m.blurred = x - excused, m.blurred if excused else 0.0
    if m.present and not (in_job and excused and window.is_narrow):
        m.due |= SEARCH * history.remember(b.history, pace.phase, x)
    if in_job and excused == error != m.blurred:  # the job accounts for the value, which says nothing more
        m.present = 0
    if m.present:
        errors.measure(e, b, m.x, pace.position, (m.ties - m.tied_for) / m.seen if m.unit else 1.0, settings)
        anchor.measure(m.anchor, e, b, m.x)
        m.changes.unseen += b.growth * (pace.phase - m.changes.phase[(m.changes.count - 1) % changes.WINDOW] - 1)
        changes.append(m.changes, m.x, pace)


@routine
def learn(metric: Record, settings: Record) -> None:
    """Lets the present value move the forecasts."""
    m = metric
    m.usual_move += (min(abs(m.errors.error[STEP]), m.errors.bound[STEP]) - m.usual_move) / 256
    m.usual_move = max(m.usual_move, abs(m.baseline.growth))
    baseline.learn(m.baseline, m.x, m.blurred, m.errors.bound, settings)
    anchor.learn(m.anchor, settings)
    flat = m.baseline.smoothers.best < 2 and not m.baseline.growth
    m.changes.flatness += (flat - m.changes.flatness) / changes.RECENT


@routine
def release(metric: Record) -> None:
    """Stops adding to the errors what the filter has followed."""
    metric.changes.unseen -= metric.absorbed
    metric.errors.last -= metric.absorbed
    metric.absorbed = metric.most_absorbed = 0.0


@routine
def absorb(metric: Record, revision: float) -> None:
    """Adds up how far the filter has followed an excursion, so that the errors go on showing it."""
    metric.absorbed += revision
    metric.most_absorbed = max(metric.most_absorbed, abs(metric.absorbed))


@routine
def suspect_change(metric: Record, away: bool) -> None:
    """Asks for the test of a lasting change, which is slow: often while a moving mean is raised, and else seldom.

    A young metric is always tested, since its detectors cannot yet tell what is usual.
    """
    c, z = metric.changes, metric.errors.z
    young = c.count < YOUNG
    if away or max(abs(z[errors.SHIFT]), abs(z[errors.DRIFT]), abs(z[errors.SPREAD])) > (1.5 if young else 2.75):
        c.suspect_until = c.count + 24
    suspect = c.count <= c.suspect_until
    if (suspect or young) and c.count % (2 if away or (suspect and young) else 4) == 0:
        metric.due |= CONFIRM
