"""A stream's tails, and the share of the false-alarm budget that each one gets (Bonferroni).

Each detector has an upper and a lower tail. For a vector, a detector's statistic is pooled over the metrics and has one
side, and the places of the first two lower tails hold those of the joint detectors. A last tail is that of the score.
"""

import math

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm._jit.scratch import scratch
from streamssm.core.types import Array
from streamssm.monitoring import calibration
from streamssm.monitoring.detectors import errors, joint, records
from streamssm.monitoring.detectors.errors import DETECTORS, DRIFT, OUTLIER, SHIFT
from streamssm.monitoring.forecasters.baseline import RANGE, STEP
from streamssm.monitoring.settings import Record

FIRST_MEAN = 2 * SHIFT  # the tails before it are those of single values
SCORE = 2 * DETECTORS
TAILS = SCORE + 1
CREDIT_LIMIT = 3.0  # on the log of the factor by which the running count of alarms lowers the thresholds
DEBT_LIMIT = 2.0  # and raises those of the moving means, which lone spikes cannot have set off
TOP_COUNT = 3.0  # independent values above a tail's highest quantile, at least
MEAN_CAP = 3.5  # a moving mean rises slowly, and would otherwise lift its own tail on its way to the threshold
CENSORING = 1.05  # a step of an incident is counted as this many times the highest quantile
RAISED = 1.5  # a slow mean square of standardised errors; for white noise it is 1, with an sd of 1/8
LIGHT_SHAPE = 0.15  # the heaviest tail of a statistic that is a mean over metrics or steps
# Of errors cut at 3 sd, the mean size over the root mean square is 0.797 for the normal law and 0.73 for t(3), whose
# shapes differ by 0.43. It tells them apart from far fewer values than the quantiles do.
NORMAL_RATIO, SHAPE_PER_RATIO, RATIO_ERROR = 0.797, 6.5, 0.23

THRESHOLDS = np.dtype(
    [
        ("depth", "f8"),  # the log return period beyond which a step is strange
        ("credit", "f8"),  # the log of the factor by which false alarms have fallen short of the budget
        ("count", "i8"),  # steps learnt
        ("fit_at", "i8"),  # the count at which the tails are fitted again
        ("fitted_at", "i8"),
        ("mean_size", "f8"),  # of the one-step statistic, cut at 3
        ("mean_square", "f8"),
        ("censored", "f8", (FIRST_MEAN, 2)),  # at the last excursion's first step: each statistic, and what was counted
        ("record_bonus", "f8"),
        ("records", records.RECORDS, (2,)),
        ("tails", calibration.TAIL, (TAILS,)),
    ]
)


@inline
def is_joint(tail: int, width: int) -> bool:
    return width > 1 and tail % 2 == 1


@routine
def _share(settings: Record, tail: int, width: int) -> float:
    k = tail // 2
    if is_joint(tail, width):
        return settings.joint_share if k < joint.KINDS else 0.0
    if k < SHIFT:
        return settings.step_share if k == STEP else settings.outlier_share
    share = settings.shift_share if k == SHIFT else settings.drift_share if k == DRIFT else settings.spread_share
    return share * (settings.vector_mean_share if width > 1 else 1.0)


@routine
def _set_prior(thresholds: Record, i: int, own: Array, settings: Record) -> None:
    """Says what tail i is like before its counts are heard."""
    prior, width, n = thresholds.tails[i].prior, len(own), thresholds.count + 1
    k = OUTLIER if i == SCORE else i // 2
    prior.noise = 1.0 if width == 1 else 0.7 / math.sqrt(width)
    prior.mean, prior.quantum = 0.0 if width == 1 else 1 - prior.noise, 0.0
    prior.noise += 20 / (n + 10)  # the first errors are divided by a vague scale
    prior.fewest, prior.shape, prior.heaviest, prior.normal_until = TOP_COUNT, 1 / 3, settings.heaviest_shape, 0.0
    if width == 1:
        ratio = thresholds.mean_size / math.sqrt(thresholds.mean_square + 1e-300)
        prior.shape = SHAPE_PER_RATIO * (max(NORMAL_RATIO - ratio, 0.0) + RATIO_ERROR / math.sqrt(n)) - 0.1
    elif i > 0:
        prior.heaviest = min(max(LIGHT_SHAPE, 5 / math.sqrt(n)), prior.heaviest)
    if k >= SHIFT:
        prior.fewest, prior.shape = 4 * errors.memory_of(settings, k), -0.1
        if width == 1:  # a mean of bounded errors is close to normal
            prior.heaviest, prior.normal_until = 0.0, 50 * prior.fewest
        else:  # until it is known that the metrics do not move as one
            prior.noise += (1 - prior.noise) * 1_000 / (n + 1_000)
    elif width == 1:
        prior.quantum = errors.quantum_of(own[0].errors, own[0].quantum, k, settings)
    if i == SCORE:
        prior.noise, prior.heaviest = 0.7 * prior.noise, min(prior.heaviest, 0.1)
    prior.shape = min(prior.shape, settings.heaviest_shape)


@routine
def refit(thresholds: Record, own: Array, every: float, one_sided: bool, settings: Record) -> None:
    """Fits the tails again, and sets each one's limit from the budget."""
    t, e, width, total = thresholds, own[0].errors, len(own), 0.0
    for i in range(SCORE):
        total += _share(settings, i, width)
    # While the stream is young its tails forget quickly, since its forecasts are still improving.
    keep = math.exp((t.fitted_at - t.count) / min(t.count + 1, settings.memory))
    t.fitted_at, t.fit_at = t.count, t.count + min(max(t.count // 16, 4), 128)
    t.depth = math.log(every - 1)
    structure = max(1 - 2 * e.sd[STEP] / e.sd[RANGE], 0.0) if width == 1 else 0.0
    credit = t.credit + 1.5 * max(t.credit - 1, 0.0)  # a budget that has long gone unspent is corrected faster
    for i in range(TAILS):
        tail, share = t.tails[i], max(_share(settings, i, width) / total, 1e-100) * (1 + one_sided)
        _set_prior(t, i, own, settings)
        calibration.fit(tail, keep, settings.prior_weight)
        if i < FIRST_MEAN:
            tail.bonus = math.log(share * (1 + settings.young_allowance / (t.count + 50))) + credit
        else:
            tail.bonus = math.log(share) + max(credit, -DEBT_LIMIT)
        tail.bonus -= settings.structure_margin * structure * (0.5 if i // 2 == STEP else 1.0)
        tail.limit = calibration.level(tail, t.depth - tail.bonus)
    share = max(settings.record_share, 1e-100) / max(settings.outlier_share, 1e-100)
    t.record_bonus = (
        t.tails[2 * OUTLIER].bonus + math.log(share) - math.log1p(settings.young_allowance / (t.count + 50))
    )


@routine
def learn(thresholds: Record, scoring: Record, strange: bool, width: int, settings: Record) -> None:
    """Adds a step to the tails. One that is `strange`, or whose score is fading from one that was, is censored.

    The score's tail learns nothing while the errors stay raised, or a long incident would make itself ordinary.
    """
    t, statistics, fading = thresholds, scoring.statistics, scoring.fading_for > 0
    t.count += 1
    # The statistics that are large enough for a bin are listed first, since a branch on each is often mispredicted.
    tails, values, listed = scratch(TAILS), scratch(TAILS), 0
    for i in range(SCORE if scoring.slow_square > RAISED else TAILS):
        counted = min(statistics[i], MEAN_CAP) if FIRST_MEAN <= i < SCORE and width == 1 else statistics[i]
        if strange or (fading and i == SCORE):
            counted = min(counted, CENSORING * t.tails[i].top)
        if strange and i < FIRST_MEAN:
            t.censored[i, 0], t.censored[i, 1] = statistics[i], counted
        t.tails[i].total += 1
        tails[listed], values[listed] = i, counted
        listed += counted > calibration.SMALLEST
    for j in range(listed):
        calibration.count(t.tails[int(tails[j])], values[j], 1.0)
    if not strange:
        size, gain = min(max(statistics[0], statistics[1]), 3.0), 1 / min(t.count / 1.5 + 1, settings.memory)
        t.mean_size += gain * (size - t.mean_size)
        t.mean_square += gain * (size * size - t.mean_square)


@routine
def learn_lone_outlier(thresholds: Record) -> None:
    """Counts the last excursion at its true size. It lasted one step, as those of heavy-tailed noise do."""
    for i in range(FIRST_MEAN):
        calibration.count(thresholds.tails[i], thresholds.censored[i, 0], 1.0)
        calibration.count(thresholds.tails[i], thresholds.censored[i, 1], -1.0)
    thresholds.fit_at = 0


@inline
def forget(thresholds: Record) -> None:
    """Makes the tails young again, by letting the next fit discount them as if much time had passed."""
    thresholds.count, thresholds.fitted_at, thresholds.fit_at = 64, -400, 0
    for side in range(2):
        for j in range(records.PEAKS):
            thresholds.records[side].peaks[j] = 0.0
