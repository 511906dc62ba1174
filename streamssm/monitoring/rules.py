"""An operator's rules: which excursions deserve an incident, and when. `options` reads them from the arguments."""

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.monitoring.forecasters import seasons
from streamssm.monitoring.pace import step_of
from streamssm.monitoring.settings import Record

MOST_SEASONS = seasons.MOST
MOST_PAUSES = 16
LEAST_EVERY = 10

# A number of steps, or of seconds if it is a duration. NaN stands for None.
LENGTH = np.dtype([("size", "f8"), ("is_duration", "i8")])

RULES = np.dtype(
    [
        ("false_alarm_every", LENGTH),
        ("direction", "f8"),  # 1 for up, -1 for down, 0 for both
        ("min_size", "f8"),
        ("min_ratio", "f8"),
        ("min_duration", LENGTH),
        ("warm_up", LENGTH),
        ("accept_after", LENGTH),
        ("absent_after", LENGTH),
        ("counter", "i8"),
        ("finds_seasons", "i8"),
        ("season_count", "i8"),
        ("seasons", LENGTH, (MOST_SEASONS,)),
        ("pause_count", "i8"),
        ("pauses", "f8", (MOST_PAUSES, 2)),  # from one position up to another, in order
    ]
)


@inline
def steps(length: Record, pace: Record) -> float:
    return length.size / step_of(pace) if length.is_duration else length.size


@inline
def every(rules: Record, pace: Record) -> float:
    """The mean number of steps between false alarms."""
    return max(steps(rules.false_alarm_every, pace), LEAST_EVERY)


@inline
def is_warm(rules: Record, pace: Record, position: float) -> bool:
    return (position - pace.first if rules.warm_up.is_duration else max(pace.rows - 1, 0)) >= rules.warm_up.size


@routine
def resumed_at(rules: Record, position: float) -> float:
    """The end of the last pause that has begun by this position, which lies beyond it during a pause."""
    end = -np.inf
    for i in range(rules.pause_count):
        if rules.pauses[i, 0] <= position:
            end = rules.pauses[i, 1]
    return end


@inline
def is_wanted_way(rules: Record, difference: float) -> bool:
    return rules.direction == 0 or rules.direction * difference > 0


@inline
def is_large_enough(rules: Record, difference: float, expected: float) -> bool:
    return abs(difference) >= max(rules.min_size, rules.min_ratio * abs(expected))
