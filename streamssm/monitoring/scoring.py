"""From the detectors of a stream's metrics to one score, under one false-alarm budget.

Each detector has a tail for each side, and each tail a share of the budget (Bonferroni). The score is that of the tail
that is furthest beyond its share. For a vector, a detector's statistic is its root mean square over the metrics, which
has one side; the places of the first two lower tails then hold those of the joint detectors.
"""

import math

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.core.types import Array
from streamssm.monitoring import calibration, metrics
from streamssm.monitoring.detectors import errors, joint
from streamssm.monitoring.detectors.errors import DETECTORS, DRIFT, OUTLIER, SHIFT
from streamssm.monitoring.forecasters.baseline import REFERENCES, STEP
from streamssm.monitoring.robust import clip
from streamssm.monitoring.settings import Record

ENERGY = 2 * DETECTORS  # the tail of the score itself, after those of the detectors: upper, lower, upper, ...
TAILS = ENERGY + 1
CREDIT_LIMIT = 3.0  # on the log of the factor by which the running count of alarms lowers the thresholds
DEBT_LIMIT = 2.0  # and raises those of the moving means, which lone spikes cannot have set off

SCORING = np.dtype(
    [
        ("threshold", "f8"),  # the log return period beyond which a step is strange; 0 until the tails are fitted
        ("credit", "f8"),  # the log of the factor by which false alarms have fallen short of the budget
        ("count", "i8"),  # steps learnt
        ("fit_at", "i8"),  # the count at which the tails are fitted again
        ("fitted_at", "i8"),
        ("joint_age", "f8"),
        ("mean_size", "f8"),  # of the bounded one-step statistic
        ("mean_square", "f8"),
        ("since_strange", "i8"),
        ("energy", "f8"),  # the recent mean square of the outlier statistic
        ("recent", "f8"),  # the greatest outlier statistic of the last few steps, discounted
        ("tail", "i8"),  # that finds the present step strangest
        ("statistic", "f8", (TAILS,)),
        ("censored", "f8", (2 * SHIFT, 2)),  # at the last excursion's first step: each statistic, and what was counted
        ("tails", calibration.TAIL, (TAILS,)),
    ]
)


@inline
def is_joint(tail: int, width: int) -> bool:
    return width > 1 and tail % 2 == 1


@inline
def _share(settings: Record, tail: int, width: int) -> float:
    k = tail // 2
    if is_joint(tail, width):
        return settings.joint_share if k < joint.KINDS else 0.0
    if k < SHIFT:
        return settings.step_share if k == STEP else settings.outlier_share
    return settings.shift_share if k == SHIFT else settings.drift_share if k == DRIFT else settings.spread_share


@routine
def _quantum(metric: Record, detector: int, settings: Record) -> float:
    """How much one count moves the STEP or the OUTLIER statistic."""
    e, total = metric.errors, 0.0
    for k in range(REFERENCES):
        total += errors.weight(settings, k) / e.sd[k]
    return metric.quantum * (1 / e.sd[STEP] if detector == STEP else total / e.unit[OUTLIER])


@routine
def refit(scoring: Record, own: Array, every: float, one_sided: bool, settings: Record) -> None:
    """Fits the tails again, and sets each one's limit from the budget."""
    width, total = len(own), 0.0
    for i in range(ENERGY):
        total += _share(settings, i, width)
    # While the stream is young its tails forget quickly, since its forecasts are still improving.
    keep = math.exp((scoring.fitted_at - scoring.count) / min(scoring.count + 1, settings.memory))
    scoring.fitted_at, scoring.fit_at = scoring.count, scoring.count + min(max(scoring.count // 16, 4), 128)
    young_shape = settings.young_shape
    if width == 1:
        ratio = scoring.mean_size / math.sqrt(scoring.mean_square + 1e-300)
        young_shape = min(
            max(settings.x_slope * (0.797 - ratio) - 0.1, -0.1) + settings.x_se / math.sqrt(scoring.count + 1),
            settings.x_maxshape,
        )
    eagerness = 1 + settings.young_boost / (scoring.count + 50)
    scoring.threshold, e = math.log(every - 1), own[0].errors
    structure = settings.x_structure * max(1 - 2 * e.sd[STEP] / e.sd[3], 0.0) if width == 1 else 0.0
    for i in range(TAILS):
        tail, k, quantum = scoring.tails[i], OUTLIER if i == ENERGY else i // 2, 0.0
        if width == 1 and k < SHIFT and own[0].quantum:
            quantum = _quantum(own[0], k, settings)
        noise = (1.0 if width == 1 else 0.7 / math.sqrt(width)) + settings.x_young / (scoring.count + 10)
        prior, fewest = (young_shape if k < SHIFT else -0.1), settings.x_fewest
        if k >= SHIFT:
            fewest = 4 * errors.memory_of(settings, k)
        if width > 1 and k >= SHIFT:  # the metrics may move as one
            noise += (1 - noise) * 1_000 / (scoring.count + 1_000)
        heaviest = (
            settings.x_maxshape
            if width == 1 or i == 0
            else max(settings.x_vshape, min(5 / math.sqrt(scoring.count + 1), settings.x_maxshape))
        )
        heaviest = heaviest if k < SHIFT else 0.0
        if i == ENERGY:
            noise, heaviest, prior = 0.7 * noise, min(heaviest, settings.x_eshape), min(prior, settings.x_eprior)
        calibration.fit(
            tail,
            keep,
            0.0 if width == 1 else 1.0 - 0.7 / math.sqrt(width),
            noise,
            quantum,
            prior,
            heaviest,
            fewest,
            settings,
        )
        credit = scoring.credit if k < SHIFT else max(scoring.credit, -DEBT_LIMIT)
        tail.bonus = (
            math.log(
                max(_share(settings, i, width) / total, 1e-100) * (1 + one_sided) * (eagerness if k < SHIFT else 1.0)
            )
            + credit
            - settings.x_credit
            - structure
        )
        tail.limit = calibration.level(tail, scoring.threshold - tail.bonus)


@inline
def _softened(z: float, knee: float) -> float:
    """z itself up to about the knee, and then ever less, so that one wild metric does not speak for a whole vector."""
    return z if abs(z) < knee else math.copysign(knee * math.sqrt(1 + 2 * math.log(abs(z) / knee)), z)


@routine
def _pool(scoring: Record, own: Array, covariances: Array, settings: Record) -> None:
    """Sets a vector's statistics."""
    width, present = len(own), 0
    for j in range(width):
        e = own[j].errors
        present += own[j].present
        for k in range(DETECTORS if own[j].present else 0):
            scoring.statistic[2 * k] += (_softened(e.z[k], settings.x_soft) if k == OUTLIER else e.z[k]) ** 2
        covariances[0, -1, j] = _softened(e.z[STEP], settings.x_soft2) if own[j].present else 0.0
        covariances[1, -1, j] = (
            _softened(e.error[int(settings.x_ref)] / e.sd[int(settings.x_ref)], settings.x_soft2)
            if own[j].present
            else 0.0
        )
    for k in range(DETECTORS):
        scoring.statistic[2 * k] = math.sqrt(scoring.statistic[2 * k] / present)
    for k in range(joint.KINDS):
        distance = joint.distance(covariances[k])
        for sweep in range(4 * width if present < width else 0):
            if not own[sweep % width].present:
                distance = joint.impute(covariances[k], sweep % width)
        scoring.statistic[2 * k + 1] = distance


@inline
def _burst(scoring: Record, side: int, width: int, quantum: float, settings: Record) -> float:
    """The log return period of two outliers close together, if they were independent and so far out."""
    now, tail = scoring.statistic[side], scoring.tails[side]
    second, scoring.recent = min(now, scoring.recent), max(now, settings.x_window * scoring.recent)
    usual, second = 1 - 1 / width, max(second - quantum, 0.0)
    size = (second - usual) / (1 + (settings.burst_size - 1) / width**settings.x_power - usual)
    by_size = calibration.FAR * size if size < 1 else calibration.FAR * (1 + math.log(size))
    return min(by_size, 2 * calibration.log_return_period(tail, second) + settings.x_pair) + tail.bonus


@routine
def strangeness(scoring: Record, own: Array, covariances: Array, settings: Record) -> float:
    """The log of the mean number of steps between two that are as strange as the present one."""
    for i in range(ENERGY):
        scoring.statistic[i] = max(own[0].errors.z[i // 2] * (1 - 2 * (i % 2)), 0.0) if len(own) == 1 else 0.0
    if len(own) > 1:
        _pool(scoring, own, covariances, settings)
    worst, scoring.tail = -np.inf, 0
    for i in range(ENERGY):
        if scoring.statistic[i] > 0:
            depth = calibration.log_return_period(scoring.tails[i], scoring.statistic[i]) + scoring.tails[i].bonus
            if i >= 2 * SHIFT and depth > scoring.threshold:  # a mean of bounded errors tells that, not how much
                depth = scoring.threshold + math.log1p(depth - scoring.threshold) / 4
            if depth > worst:
                worst, scoring.tail = depth, i
    side = 2 * OUTLIER + (len(own) == 1 and own[0].errors.z[OUTLIER] < 0)
    burst = _burst(
        scoring,
        side,
        len(own),
        _quantum(own[0], OUTLIER, settings) if own[0].quantum and len(own) == 1 else 0.0,
        settings,
    )
    if burst > worst:
        worst, scoring.tail = burst, side
    for j in range(len(own)):
        if own[j].novelty and own[j].novelty - math.log(len(own)) > worst:
            worst, scoring.tail = own[j].novelty - math.log(len(own)), 0
    return worst


@routine
def score(scoring: Record, depth: float, width: int, settings: Record) -> float:
    """The log10 of the return period of the recent outlier statistics' root mean square.

    One smooth statistic ranks steps better than the greatest of many does, and it stays high through an incident. So
    the detectors' own log return period, `depth`, only lifts the score to the threshold as they come to raise an alarm.
    """
    now = max(scoring.statistic[2 * OUTLIER], scoring.statistic[2 * OUTLIER + 1] if width == 1 else 0.0)
    square = min(now, settings.x_cap) ** 2 + (
        settings.x_drift * scoring.statistic[2 * DRIFT] ** 2 if width > 1 else 0.0
    )
    scoring.energy += (square - scoring.energy) / settings.score_memory
    scoring.statistic[ENERGY] = math.sqrt(scoring.energy)
    beyond = depth - scoring.threshold
    depth = scoring.threshold + (settings.x_steep * beyond if beyond < 0 else math.log1p(beyond) / settings.x_compress)
    depth = math.log1p(math.exp(depth))
    energy = calibration.log_return_period(scoring.tails[ENERGY], scoring.statistic[ENERGY])
    scoring.since_strange = 0 if beyond > 0 else scoring.since_strange + 1
    if (scoring.since_strange > settings.close_after or scoring.since_strange >= scoring.count) and beyond <= 0:
        knee = scoring.threshold - 1  # without an alarm, the score stays below the threshold
        energy = min(energy, knee) + max(energy - knee, 0.0) / (max(energy - knee, 0.0) + 1)
        now = 0.0
    return (max(depth, energy) + math.log(max(now / settings.x_cap, 1.0))) / math.log(10.0)


@routine
def learn(scoring: Record, covariances: Array, strange: bool, settings: Record) -> None:
    """Adds the present step to the tails and the covariances."""
    scoring.count += 1
    for i in range(TAILS):
        scoring.tails[i].total += 1
        # A mean rises slowly, and would otherwise lift its own tail on its way to the threshold.
        is_mean = 2 * SHIFT <= i < ENERGY
        cap = settings.x_meancap if is_mean else np.inf
        if strange or (i == ENERGY and scoring.since_strange < min(8, scoring.count - 1)):
            cap = min(cap, settings.x_censor * scoring.tails[i].top)
        calibration.count(scoring.tails[i], min(scoring.statistic[i], cap), 1.0)
        if strange and i < 2 * SHIFT:
            scoring.censored[i, 0], scoring.censored[i, 1] = scoring.statistic[i], min(scoring.statistic[i], cap)
    size, gain = (
        min(max(scoring.statistic[0], scoring.statistic[1]), 3.0),
        1 / min(scoring.count / 1.5 + 1, settings.memory),
    )
    if not strange:
        scoring.mean_size += gain * (size - scoring.mean_size)
        scoring.mean_square += gain * (size * size - scoring.mean_square)
    scoring.joint_age += 1
    for k in range(len(covariances)):
        largest = settings.error_bound
        for j in range(covariances.shape[2]):
            largest = max(largest, abs(covariances[k, -1, j]))
        gain = 1 / min(scoring.joint_age / 2 + 0.5, settings.memory)
        joint.learn(covariances[k], gain, (settings.error_bound / largest) ** 2)
        if scoring.count >= scoring.fit_at:
            joint.factorise(covariances[k], min(scoring.joint_age, settings.memory))


@routine
def learn_lone_outlier(scoring: Record, settings: Record) -> None:
    """Counts the last excursion at its true size. It lasted one step, as those of heavy-tailed noise do."""
    for i in range(2 * SHIFT):
        calibration.count(scoring.tails[i], scoring.censored[i, 0], settings.x_lone)
        calibration.count(scoring.tails[i], scoring.censored[i, 1], -1.0)
    scoring.fit_at = 0


@routine
def attribute(scoring: Record, own: Array, covariances: Array) -> int:
    """Sets each metric's contribution to the strangest statistic, and returns the metric with the greatest."""
    k, leader, total = scoring.tail // 2, 0, 0.0
    for j in range(len(own)):
        m = own[j]
        term = joint.contribution(covariances[k], j) if is_joint(scoring.tail, len(own)) else m.errors.z[k] ** 2
        m.contribution = max(term, 0.0) + 1e-300 if m.present else 0.0
        total += m.contribution
        leader = j if m.contribution > own[leader].contribution else leader
    for j in range(len(own)):
        own[j].contribution /= total
    return leader


@routine
def set_band(scoring: Record, metric: Record, cell: Record, width: int, settings: Record) -> None:
    """Sets the cell's forecast, and the range outside which its value alone would be strange."""
    m, expected = metric, metric.baseline.expected[STEP]
    cell.expected = metrics.outside(m, cell, expected)
    for side in range(2):
        step, outlier = scoring.tails[2 * STEP + side].limit, scoring.tails[2 * OUTLIER + side].limit
        if width > 1:  # with every other metric at its usual size
            step = math.sqrt(max(width * (scoring.tails[2 * STEP].limit ** 2 - 1), 0.0) + 1)
            outlier = math.sqrt(max(width * (scoring.tails[2 * OUTLIER].limit ** 2 - 1), 0.0) + 1)
        sign = 1 - 2 * side
        first, second = errors.value_at(m.errors, m.baseline, sign * step, sign * outlier, settings)
        reach = clip(max(min(sign * (first - expected), sign * (second - expected)), 0.0), 1e200)
        if side:
            cell.lower = metrics.outside(m, cell, expected - reach + m.excused_below)
        else:
            cell.upper = metrics.outside(m, cell, expected + reach + m.excused_above)
