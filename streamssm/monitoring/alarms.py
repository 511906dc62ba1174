"""What a scored step means for a stream: an excursion begins or ends, and the rules make it an incident or not.

An excursion is statistical, and stops the learning. An incident is an excursion that an operator wants to hear of.
"""

import math

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.core.types import Array
from streamssm.monitoring import excursions, incidents, metrics, rules, thresholds
from streamssm.monitoring.detectors import changes, records
from streamssm.monitoring.detectors.errors import DRIFT, SHIFT, SPREAD
from streamssm.monitoring.forecasters.baseline import STEP
from streamssm.monitoring.incidents import ABSENT, LEVEL, NONE, OPENED, REGIME, SPIKE, VARIANCE
from streamssm.monitoring.pace import step_of
from streamssm.monitoring.settings import Record

GAP = 8  # ordinary steps that an excursion's length runs on through; a return is accepted after as many
CLEAR_STEPS = 3
WORSE = 1.5  # a step whose score is this many times the reported one updates the incident
LOG_TEN = math.log(10.0)

EPISODE = np.dtype(
    [
        ("away", "i8"),
        ("length", "i8"),  # steps of the present excursion
        ("lasted", "f8"),  # the same, with those of excursions that came just before it
        ("quiet", "i8"),  # steps since the last
        ("was_stuck", "i8"),
        ("is_charged", "i8"),
        ("clear_steps", "i8"),
        ("owed", "f8"),  # what it took from the budget
        ("wanted_for", "i8"),  # steps in a row that have passed the rules
        ("onset", "f8"),
    ]
)


@inline
def close_after(s: Record) -> float:
    return min(s.settings.close_after, rules.every(s.rules, s.pace) / 10)


@routine
def _is_wanted(s: Record, own: Array, cells: Array, leader: int) -> tuple[bool, int, bool]:
    """Whether a metric that matters has moved the wanted way, the culprit, and whether all are returning.

    The culprit contributes most among the metrics that have also moved far enough. It is -1 if there is none.
    """
    way, culprit, returning, by_spread = False, -1, True, s.scoring.tail // 2 == SPREAD
    for j in range(len(own)):
        m = own[j]
        now, sd = excursions.displacement(m), m.errors.sd[m.excursion.reference]
        if not m.present or (m.contribution < own[leader].contribution / 2 and abs(now) < excursions.CLEAR * sd):
            continue
        if excursions.is_returning(m, s.pace, by_spread):
            continue
        returning = False
        # The noise of a value that has come back is no move, whatever the moving means still say.
        moved = abs(now) > excursions.BACK * m.excursion.peak or m.excursion.peak < excursions.CLEAR * sd
        agrees = rules.is_wanted_way(s.rules, m.excursion.level) or abs(now) > excursions.CLEAR * sd
        if s.rules.direction and by_spread:
            agrees = m.errors.raw[SPREAD] > 0 and abs(now) > 1.5 * excursions.ORDINARY * sd
        if rules.is_wanted_way(s.rules, now) and agrees and (moved or by_spread or abs(now) > excursions.CLEAR * sd):
            way = True
            difference = now * m.unit * cells[j].sd
            far = rules.is_large_enough(s.rules, difference, cells[j].y - difference)
            if far and (culprit < 0 or m.contribution > own[culprit].contribution):
                culprit = j
    return way, culprit, returning


@inline
def _has_lasted(s: Record) -> bool:
    """Whether the rules have been passed for `min_duration`. A duration goes by the clock, however many rows came."""
    lasted = float(s.episode.wanted_for)
    if s.rules.min_duration.is_duration:
        lasted = max(np.floor((s.pace.position - s.episode.onset) / step_of(s.pace) + 0.5), 0.0) + 1
    return lasted >= rules.steps(s.rules.min_duration, s.pace) - 1e-9


@inline
def _set_shares(own: Array, culprit: int) -> None:
    """Shares the incident among the metrics, but for those ahead of the culprit, which the rules have passed over."""
    total = 0.0
    for j in range(len(own)):
        own[j].share = own[j].contribution if own[j].contribution <= own[culprit].contribution else 0.0
        total += own[j].share
    for j in range(len(own)):
        own[j].share = own[j].share / total if total else 1.0 * (j == culprit)


@routine
def _open(s: Record, metric: Record, cell: Record) -> None:
    """Opens an incident as the detector that fired would describe it."""
    k, size = s.scoring.tail // 2, metric.excursion.level * metric.unit * cell.sd
    kind = VARIANCE if k == SPREAD else LEVEL if k >= SHIFT or s.episode.wanted_for > GAP else SPIKE
    if kind == SPIKE:
        size = excursions.displacement(metric) * metric.unit * cell.sd
    elif kind == VARIANCE:
        size = math.exp(metric.errors.raw[SPREAD])
    k = SHIFT if k == DRIFT and abs(metric.errors.z[SHIFT]) > 2.5 else k  # the fast mean knows best where it began
    onset = min(s.episode.onset, metric.errors.since[k]) if s.episode.length == 1 else s.episode.onset
    incidents.begin(s.incidents, s.incidents.current, kind, onset, size)


@routine
def _accept_after(s: Record, metric: Record, returning: bool) -> float:
    """The steps after which the present excursion is the new normal."""
    given, wait = rules.steps(s.rules.accept_after, s.pace), s.settings.settle_after
    delay = rules.steps(s.rules.min_duration, s.pace)
    if returning and metric.excursion.sudden:
        return GAP if metric.excursion.count >= GAP else wait
    if s.incidents.current.is_open and not s.incidents.current.quiet > GAP:
        s.episode.was_stuck |= metric.tied_for >= wait / 2 and metric.ties - metric.tied_for < metric.seen / 2
        if given == given:
            return given
        # The wait begins when the incident opens, or else a long `min_duration` would close it at once.
        return (s.settings.stuck_after if s.episode.was_stuck else wait) + max(delay - 1, 0.0)
    return (min(given, wait) if given == given else wait) + delay


@routine
def _settle(s: Record, own: Array, returning: bool, accepted: bool) -> bool:
    """Ends the excursion, with its level `accepted` or not. Returns whether the stream is back where it was."""
    back = True
    for j in range(len(own)):
        m = own[j]
        if m.seen > metrics.FIRST_VALUES and accepted:
            back &= not excursions.accept(m, s.pace, returning and m.excursion.former_until > 0, s.settings)
            for side in range(2):
                records.drop_since(s.thresholds.records[side], float(m.seen - s.episode.length))
            if len(own) == 1 and m.errors.raw_age <= GAP:
                thresholds.forget(s.thresholds)
        elif m.present and not excursions.has_recovered(m):
            excursions.remember_level(m, s.pace, s.settings)
            back &= len(own) > 1 and not excursions.is_far(m)  # among many metrics, one may be out by chance
        if (returning or not accepted) and m.excursion.burst.high > m.excursion.burst.low:
            m.due |= metrics.NOTE_BURST
        if accepted:
            metrics.release(m)
    s.episode.away = s.episode.wanted_for = 0
    return back


@routine
def _keep_budget(s: Record, is_new: bool, depth: float) -> None:
    """Charges a new excursion to the budget, and pays it back if the excursion proves to be real."""
    episode = s.episode
    if is_new:
        episode.owed, episode.clear_steps, episode.is_charged = s.settings.correction, 0, 1
        s.thresholds.credit -= episode.owed
    episode.clear_steps += episode.length <= GAP and depth > s.thresholds.depth + LOG_TEN * s.settings.clear_margin
    if episode.clear_steps >= CLEAR_STEPS:
        s.thresholds.credit += episode.owed
        episode.owed = 0.0


@routine
def go_away(s: Record, own: Array, cells: Array, row: Record) -> None:
    """Takes a step of an excursion."""
    episode, incident, leader = s.episode, s.incidents.current, int(row.leader)
    is_first = not episode.away
    if is_first:
        episode.away, episode.length = 1, 0
        if episode.quiet >= GAP or not episode.lasted:
            episode.lasted = episode.was_stuck = 0
    episode.length += 1
    episode.lasted += 1
    for j in range(len(own)):
        if is_first:
            excursions.begin(own[j], s.pace)
        if own[j].present:
            excursions.follow(own[j], s.pace)
    way, culprit, returning = _is_wanted(s, own, cells, leader)
    far = culprit >= 0
    leader = culprit if far else leader
    m = own[leader]
    _keep_budget(s, is_first and way and (episode.quiet >= close_after(s) or not episode.is_charged), row.depth)
    episode.quiet = 0

    faint = abs(m.excursion.level) < excursions.CLEAR * m.errors.sd[m.excursion.reference]
    if far:
        episode.onset = episode.onset if episode.wanted_for else s.pace.position
        episode.wanted_for += 1
    elif not (faint and rules.is_wanted_way(s.rules, m.excursion.level) and not s.rules.min_size + s.rules.min_ratio):
        episode.wanted_for = 0
    is_pending = far and not incident.is_open and not _has_lasted(s)
    if far and not is_pending and row.may_open and not incident.is_open:
        _open(s, m, cells[leader])
    if far and incident.is_open:
        again = (incident.quiet >= GAP // 2 or m.excursion.jumped) and row.depth > s.thresholds.depth
        if incident.status == OPENED or again or (row.score > WORSE * incident.score and not incident.lasting):
            incidents.describe(incident, s.scoring.tail, leader, row.score, cells[leader])
            if incident.kind == SPIKE:
                incident.size = excursions.displacement(m) * m.unit * cells[leader].sd
            _set_shares(own, leader)
        incident.quiet, incident.recovered = -1, 0
    elif incident.is_open and incident.kind != REGIME:
        incident.recovered = 1

    if episode.lasted >= _accept_after(s, m, returning) and not is_pending:
        size = m.excursion.level * m.unit * cells[leader].sd
        back, episode.lasted, episode.is_charged = _settle(s, own, returning, True), 0.0, 0
        if incident.is_open and incident.quiet < GAP:
            if not back and incident.kind == SPIKE:
                incident.kind, incident.size = LEVEL, size
            incidents.publish(s.incidents, incident, s.pace.position, s.pace.rows - 1)
            incident.lasting = not back
            incidents.close(incident, back)


@inline
def awaits_culprit(s: Record, own: Array) -> bool:
    """Whether a metric that was away is missing from this row, so that the others cannot yet end its excursion."""
    awaits = False
    for j in range(len(own)):
        awaits |= not own[j].present and excursions.is_far(own[j])
    return awaits and s.episode.quiet < close_after(s)


@routine
def come_back(s: Record, own: Array) -> None:
    """Ends an excursion at the first ordinary step after it."""
    incident = s.incidents.current
    if s.episode.length == 1:
        thresholds.learn_lone_outlier(s.thresholds)
    back = _settle(s, own, False, False)
    if incident.is_open and incident.kind != REGIME and incident.quiet < GAP:
        back &= not (incident.lasting and incident.kind == VARIANCE)
        incident.recovered, incident.lasting = back, incident.lasting and not back


@routine
def stay_home(s: Record, own: Array) -> None:
    """Takes an ordinary step."""
    episode = s.episode
    episode.quiet += 1
    for j in range(len(own)):
        # The filter has come back with the stream, or had hardly left.
        m, sd = own[j], own[j].errors.sd[STEP]
        if m.absorbed and (
            abs(m.absorbed) < sd / 2 or m.most_absorbed < 2 * sd or episode.quiet > s.settings.stuck_after / 3
        ):
            metrics.release(m)


@inline
def close_when_quiet(s: Record, own: Array) -> None:
    """Closes an incident that has long been quiet. Its change of variance is undone if the old noise is back."""
    incident = s.incidents.current
    if incident.is_open and not incident.status and incident.quiet >= close_after(s):
        if incident.kind == VARIANCE and not s.episode.away:
            left, change = own[incident.metric].errors.raw[SPREAD], math.log(max(incident.size, 1e-300))
            if left * change < change * change / 3:
                incident.recovered, incident.lasting = 1, 0
        incidents.close(incident, incident.recovered != 0)


@routine
def report_changes(s: Record, own: Array, cells: Array, row: Record) -> None:
    """Puts a confirmed change to the open incident, and reports a switch of the filter's regime."""
    incident = s.incidents.current
    for j in range(len(own)):
        if not own[j].present:
            continue
        found, is_own = own[j].changes, incident.is_open and j == incident.metric and incident.kind != REGIME
        is_new = is_own and changes.is_new(found)
        # The change may be confirmed a little before the detectors raise the alarm.
        is_cause = found.kind != NONE and is_own and incident.status == OPENED and incident.kind != SPIKE
        is_cause = is_cause and found.count - found.confirmed < s.settings.close_after
        if s.filtered and (is_new or is_cause):
            row.changepoint = found.onset
        # The usual noise looks new after a spell at another level, above all if the values were stuck there.
        is_return = incident.kind == LEVEL and incident.recovered and abs(own[j].errors.z[SPREAD]) < excursions.ORDINARY
        if is_cause or (is_new and (s.episode.away or (found.kind == VARIANCE and not is_return))):
            unit = 1.0 if found.kind == VARIANCE else own[j].unit * cells[j].sd
            incidents.explain(incident, found.kind, found.onset, found.size * unit)
            found.kind = NONE
    if row.switch == row.switch:
        cell = cells[int(row.leader)]
        row.changepoint, row.score = row.switch, max(row.score, math.log10(rules.every(s.rules, s.pace)))
        error = cell.y - cell.expected
        wanted = rules.is_wanted_way(s.rules, error) and rules.is_large_enough(s.rules, error, cell.expected)
        if row.may_open and wanted and not incident.is_open:
            incidents.begin(s.incidents, incident, REGIME, row.switch, error)
        if incident.is_open:
            incidents.explain(incident, REGIME, row.switch, error)
            incidents.describe(incident, -1, int(row.leader), row.score, cell)
            incident.quiet, incident.recovered = -1, 0


@routine
def watch_for_absence(s: Record, row: Record, position: float, has_value: bool, may_open: bool) -> None:
    """Opens an incident if no value has come for too long, and closes it when one does."""
    log, absence = s.incidents, s.incidents.absence
    if not log.is_timing:
        log.last_value_at, log.is_timing = position, 1
    since = max(log.last_value_at, rules.resumed_at(s.rules, position))
    limit = rules.steps(s.rules.absent_after, s.pace) * step_of(s.pace)
    is_known = s.pace.step > 0 or s.rules.absent_after.is_duration or not s.pace.dated
    overdue = position - since > limit * (1 + 1e-9) if has_value else position - since >= limit * (1 - 1e-9)
    if overdue and is_known and may_open and not absence.is_open:
        incidents.begin(log, absence, ABSENT, since, 0.0)
        absence.value = absence.expected = absence.lower = absence.upper = np.nan
    if absence.is_open:
        absence.size = (position - absence.onset) / step_of(s.pace)
        absence.score = math.log10(rules.every(s.rules, s.pace))
        row.score = row.score if has_value else absence.score
        incidents.publish(log, absence, position, max(s.pace.rows - 1, 0))
        if has_value:
            incidents.close(absence, True)
            incidents.publish(log, absence, position, s.pace.rows - 1)
    if has_value:
        # A late value does not set the clock back, but a long run of them shows that the latest time was wrong.
        absence.quiet = absence.quiet + 1 if position < log.last_value_at else 0
        if not 0 < absence.quiet * step_of(s.pace) <= limit:
            log.last_value_at, absence.quiet = position, 0
