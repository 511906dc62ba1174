"""The constants of the monitor's method."""

import dataclasses
import math
from typing import Any, TypeAlias

import numpy as np

# One element of a structured array. In a kernel its fields are attributes, which no static type can describe.
Record: TypeAlias = Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class MonitorSettings:
    """The constants of a monitor's method. The defaults suit service metrics at steps from seconds to a day.

    A memory is the number of steps over which a moving mean forgets. A score is calibrated whatever the weights and
    shares are, so these change what the monitor is most sensitive to, and not how often it is wrong.

    Parameters
    ----------
    memory : float
        The memory of the size of errors and of their tails. It is also how long an old level is remembered.
    level_memory : float
        The memory of the long-run level. It is raised to twice the longest season.
    local_memory : float
        The memory of the local level.
    season_memory : float
        The memory of a season's shape, in cycles.
    error_bound : float
        Errors are cut to this many standard deviations before anything learns from them (Huber 1964).
    mean_bound : float
        The same inside the shift and drift detectors, so that one spike cannot set them off.
    shift_memory, drift_memory, spread_memory : float
        The memories of the fast and the slow mean of the errors, and of the mean size of the noise.
    step_weight, local_weight, seasonal_weight, range_weight : float
        The weights, in the outlier detector, of the errors against the one-step forecast, the local level, the long-run
        level with its seasons, and that level without them.
    step_share, outlier_share, shift_share, drift_share, spread_share, joint_share : float
        The detectors' relative shares of the false-alarm budget. The joint detectors watch only vectors.
    record_share : float
        The share of new records of a single metric, on the same scale. It is not counted in the total, because most
        records are outliers too.
    vector_mean_share : float
        For a vector, the factor on the shares of the shift, drift and spread detectors: among many metrics, one is
        usually drifting.
    pooling_knee : float
        For a vector, the standard deviations beyond which one metric adds ever less to the outlier detector, so that
        several metrics that are out of place count for more than a single wild one.
    burst_size : float
        Two outliers of this many standard deviations within a few steps are strange, unless outliers are so common that
        such a pair comes by chance. By Chebyshev's inequality that is rare under any independent noise.
    burst_margin : float
        The log of the factor by which such a pair may be more common than the budget allows.
    heaviest_shape : float
        The greatest shape of a fitted generalised Pareto tail. Student's t(3) has 1/3.
    prior_weight : float
        The evidence, in large values, at which a tail's own quantiles say as much of its shape as the bulk of the
        errors does.
    young_allowance : float
        At the age n, the detectors of single values get 1 + young_allowance / n times their share, because a tail
        that is fitted to few values errs on the safe side.
    structure_margin : float
        The log of the factor by which thresholds start higher in a stream that mostly follows a cycle or wanders, since
        its errors are less regular than their past suggests. The `correction` takes it back if they are not.
    correction : float
        Each false alarm raises the log of the thresholds' return period by this much, and each promised interval
        lowers it by as much, so that the long-run rate is the promised one (Robbins and Monro 1951).
    clear_margin : float
        An excursion is taken to be real, and neither trains the tails nor counts as a false alarm, if several of its
        steps are this much stranger than the threshold, in units of the score.
    close_after : float
        The number of ordinary steps that close an incident.
    settle_after : float
        The number of steps after which a new level is accepted, unless the monitor is given `accept_after`.
    stuck_after : float
        The same for a stream that had noise and is stuck on one value, which is seldom a new normal.
    score_memory : float
        The memory of the mean square of the errors, from which the score is made.
    score_drift : float
        For a vector, the weight of the drift detector in that mean square.
    change_price : float
        A lasting change must raise twice the log-likelihood by this many times the log of the stream's age
        (Schwarz 1978).

    Examples
    --------
    >>> import streamssm as ssm
    >>> monitor = ssm.Monitor(settings=ssm.MonitorSettings(close_after=10))
    """

    memory: float = 20_000
    level_memory: float = 5_000
    local_memory: float = 100
    season_memory: float = 8
    error_bound: float = 6
    mean_bound: float = 3
    shift_memory: float = 5
    drift_memory: float = 64
    spread_memory: float = 24
    step_weight: float = 1
    local_weight: float = 1
    seasonal_weight: float = 1
    range_weight: float = 1
    step_share: float = 0.15
    outlier_share: float = 0.5
    shift_share: float = 0.2
    drift_share: float = 0.1
    spread_share: float = 0.05
    joint_share: float = 0.2
    record_share: float = 0.45
    vector_mean_share: float = 0.3
    pooling_knee: float = 3
    burst_size: float = 5
    burst_margin: float = 0
    heaviest_shape: float = 0.4
    prior_weight: float = 40
    young_allowance: float = 1_000
    structure_margin: float = 1
    correction: float = 0.1
    clear_margin: float = 1
    close_after: float = 30
    settle_after: float = 80
    stuck_after: float = 1_500
    score_memory: float = 2.5
    score_drift: float = 0.1
    change_price: float = 2.25

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            least = 1 if name.endswith(("memory", "after", "bound")) else 0
            number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
            if not number or not least <= value < math.inf:
                raise ValueError(f"{name} must be a finite number of at least {least}, not {value!r:.60}")
            object.__setattr__(self, name, float(value))
        if not self.step_weight + self.local_weight + self.seasonal_weight + self.range_weight:
            raise ValueError("one of step_weight, local_weight, seasonal_weight and range_weight must be above 0")
        if not self.prior_weight or not self.pooling_knee or self.burst_size <= 1:
            raise ValueError("prior_weight and pooling_knee must be above 0, and burst_size above 1")
        if not self.step_share + self.outlier_share:
            raise ValueError("step_share or outlier_share must be above 0")


SETTINGS = np.dtype([(field.name, "f8") for field in dataclasses.fields(MonitorSettings)])
