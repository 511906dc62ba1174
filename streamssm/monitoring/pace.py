"""A stream's place in time, and the length of its steps.

A position is a row's time: the number itself, or for a date the seconds since 1970. A phase is the local time in steps
since the first row, so that seasons follow the clock through gaps, repeated rows and changes to summer time.
"""

import math

import numpy as np

from streamssm._jit.as_written import inline, routine
from streamssm.monitoring.settings import Record

DAY = 86_400.0
YEAR = 365.2425 * DAY
GAPS = 12  # kept, to judge the length of a step
GAP_MEMORY = 64
NEW_STEP = math.log(1.8)  # the change in the typical gap at which the step is judged again
_DIVISORS = [size for size in range(1, 86_401) if 86_400 % size == 0]
_USUAL_STEPS = np.array([*_DIVISORS, *(days * DAY for days in (2, 7, 14)), YEAR / 12, YEAR / 4, YEAR])

PACE = np.dtype(
    [
        ("rows", "i8"),
        ("dated", "i8"),
        ("first", "f8"),
        ("latest", "f8"),  # the greatest position so far
        ("position", "f8"),  # of the present row
        ("offset", "f8"),  # of its local time from UTC
        ("first_offset", "f8"),
        ("step", "f8"),  # 0 until two positions have differed
        ("elapsed", "f8"),  # steps from the first row to the present one
        ("phase", "f8"),  # the same by the local clock
        ("gap_count", "i8"),
        ("misfit", "f8"),  # the recent mean of log(gap / step)
        ("in_doubt", "i8"),  # whether `judged_step` should be asked
        ("gaps", "f8", (GAPS,)),
    ]
)


@inline
def step_of(pace: Record) -> float:
    return pace.step if pace.step else 1.0


@inline
def placed(pace: Record, position: float) -> float:
    """The position itself, or for NaN the one a step after the latest."""
    if position == position:
        return position
    return pace.latest + step_of(pace) if pace.rows else 0.0


@routine
def advance(pace: Record, position: float, offset: float) -> None:
    """Moves to the next row. An `offset` of NaN keeps the last one."""
    if offset == offset:
        pace.offset = offset
    if pace.rows == 0:
        pace.first = pace.latest = pace.position = position
        pace.first_offset = pace.offset
    gap = position - pace.position
    pace.rows += 1
    pace.position, pace.latest = position, max(pace.latest, position)
    if gap > 0:
        pace.step = pace.step or gap
        pace.gaps[pace.gap_count % GAPS] = gap
        pace.gap_count += 1
        misfit = 0.0 if gap == pace.step else min(max(math.log(gap / pace.step), -3.0), 3.0)
        pace.misfit += (misfit - pace.misfit) / GAP_MEMORY
        if abs(pace.misfit) > NEW_STEP or (pace.gap_count <= GAPS and abs(misfit) > 1e-6):
            pace.in_doubt = 1
    pace.elapsed = (position - pace.first) / step_of(pace)
    pace.phase = pace.elapsed + (pace.offset - pace.first_offset) / step_of(pace)


def judged_step(pace: Record) -> float:
    """The length of a step, from the latest gaps: the grid on which they lie if there is one, else their mean."""
    gaps = np.sort(pace["gaps"][: pace["gap_count"]])
    step = gaps[len(gaps) // 4]
    multiples = np.maximum(np.round(gaps / step), 1)
    on_grid = np.mean(abs(gaps / step - multiples) < 0.2) >= 0.75
    step = float(np.median(gaps / multiples) if on_grid else gaps.mean())
    usual = float(_USUAL_STEPS[abs(np.log(_USUAL_STEPS / step)).argmin()])
    if pace["dated"] and abs(usual / step - 1) < 0.1:
        return usual
    return step if abs(step / pace["step"] - 1) > 1e-6 else float(pace["step"])
