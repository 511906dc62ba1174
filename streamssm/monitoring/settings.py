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
    young_shape : float
        The shape of the generalised Pareto tail that is assumed before there is data. Student's t(3) has 1/3.
    young_weight : float
        The number of large values that this assumption is worth.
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
        The memory with which the score fades after a strange step.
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
    young_shape: float = 1 / 3
    young_weight: float = 40
    correction: float = 0.1
    clear_margin: float = 1
    close_after: float = 30
    settle_after: float = 100
    stuck_after: float = 1_500
    score_memory: float = 2.5
    change_price: float = 2.25
    young_boost: float = 500
    shape_growth: float = 0.14
    x_mean_shape: float = 0.0
    burst_size: float = 5.5
    x_window: float = 0.7
    x_maxshape: float = 0.4
    x_soft: float = 3
    x_hold: float = 0.8
    x_cap: float = 30
    x_drift: float = 0.3
    x_steep: float = 8
    x_vshape: float = 0.15
    x_eshape: float = 0.1
    x_eprior: float = 0.33
    x_soft2: float = 6
    x_ref: float = 2
    x_meancap: float = 3.5
    x_far: float = 3.8
    x_slope: float = 6.5
    x_se: float = 1.5
    x_censor: float = 1.05
    x_young: float = 20
    x_fewest: float = 3
    x_raise: float = 1.5
    x_degree: float = 30
    x_pair: float = 0
    x_lone: float = 1
    x_interval: float = 4
    x_credit: float = 0.0
    x_refund: float = 3
    x_train: float = 1
    x_power: float = 0.3
    x_structure: float = 1.0
    x_floor: float = 0.4
    x_compress: float = 5

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            least = 1 if name.endswith(("memory", "after", "bound")) else 0
            number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
            if not number or not least <= value < math.inf:
                raise ValueError(f"{name} must be a finite number of at least {least}, not {value!r:.60}")
            object.__setattr__(self, name, float(value))
        if not self.step_weight + self.local_weight + self.seasonal_weight + self.range_weight:
            raise ValueError("one of step_weight, local_weight, seasonal_weight and range_weight must be above 0")
        if not self.step_share + self.outlier_share:
            raise ValueError("step_share or outlier_share must be above 0")


SETTINGS = np.dtype([(field.name, "f8") for field in dataclasses.fields(MonitorSettings)])
