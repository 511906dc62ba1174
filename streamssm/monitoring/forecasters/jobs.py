"""Bursts that come back on time, such as a nightly job or a month's end, and are then no incident.

A season's shape cannot hold those that are rarer than the longest season, narrower than its bins, or a little early or
late. So past excursions are kept, and one that repeats another a cycle earlier is expected a cycle later. Times here
are local positions: see `pace`.
"""

import numpy as np

from streamssm.monitoring.pace import DAY
from streamssm.monitoring.settings import Record

KEPT = 24
LIKENESS = 1.5  # two bursts are alike if their sizes are within this factor
NARROW = 0.05  # of its period
ALLOWANCE = 1.5  # a job may be this many times as large as it last was
# The values of `period` that stand for monthly rules.
SAME_DAY, BEFORE_MONTH_END, BEFORE_LAST_WEEKDAY, AFTER_FIRST_WEEKDAY = MONTHLY = (-1.0, -2.0, -3.0, -4.0)

BURST = np.dtype(
    [
        ("start", "f8"),
        ("end", "f8"),
        ("low", "f8"),  # its least and greatest error
        ("high", "f8"),
        ("period", "f8"),  # 0 until it has repeated
        ("misses", "i8"),
        ("hits", "i8"),  # times that it has come as expected
        ("is_narrow", "i8"),  # if so, it is left out of the history, in which it would be blurred
    ]
)
JOBS = np.dtype(
    [
        ("next", "i8"),  # the entry of `bursts` that is expected first
        ("window", BURST),  # when it is expected, and the errors that it excuses; all 0 if none is
        ("seen", BURST),  # what has come in that window so far
        ("bursts", BURST, (KEPT,)),
    ]
)


def _later(time: float, period: float) -> float:
    """The same time one period on."""
    if period > 0:
        return time + period
    day = np.datetime64(int(time // DAY), "D")
    starts = (day.astype("datetime64[M]") + np.arange(3).astype("timedelta64[M]")).astype("datetime64[D]")
    marks = starts[:2] if period in (SAME_DAY, AFTER_FIRST_WEEKDAY) else starts[1:] - np.timedelta64(1, "D")
    if period in (BEFORE_LAST_WEEKDAY, AFTER_FIRST_WEEKDAY):
        marks = np.busday_offset(marks, 0, roll="forward" if period == AFTER_FIRST_WEEKDAY else "backward")
    return time + DAY * float(np.diff(marks.astype(np.int64))[0])


def _tolerance(period: float, step: float) -> float:
    """How late or early a job may be: half a step, and up to ten minutes in a day."""
    return step / 2 + (min(period, max(DAY, 1_440 * step)) if period > 0 else DAY) / 144


def _size(bursts: Record) -> Record:
    return np.where(bursts["high"] > -bursts["low"], bursts["high"], bursts["low"])


def _is_narrow(bursts: Record) -> Record:
    return (bursts["period"] < 0) | (bursts["end"] - bursts["start"] < NARROW * bursts["period"])


def keep_narrow(jobs: Record, step: float) -> None:
    """Forgets the broad jobs, which a season that has just been found describes better."""
    jobs["bursts"]["period"] *= _is_narrow(jobs["bursts"])
    schedule(jobs, step)


def proven_periods(jobs: Record, step: float) -> list[float]:
    """The periods, in steps, of the jobs that have come as expected more than once. Months have none."""
    bursts = jobs["bursts"]
    return list(bursts["period"][(bursts["period"] > 0) & (bursts["hits"] > 1)] / step)


def note(jobs: Record, burst: Record, periods: list[float], declared: list[float], step: float) -> None:
    """Keeps an excursion that has ended, as a job if a like one came one of the `periods` before it.

    The first occurrence is enough if a period has been `declared`.
    """
    bursts = jobs["bursts"]
    ratios = _size(bursts) / _size(burst)
    lengths = (bursts["end"] - bursts["start"] + 2 * step) / (burst["end"] - burst["start"] + 2 * step)
    alike = np.flatnonzero((ratios > 1 / LIKENESS) & (ratios < LIKENESS) & (abs(lengths - 1) < 0.5))
    gaps = burst["start"] - bursts["start"][alike]
    for period in periods:
        near = abs(gaps - period) <= _tolerance(period, step) if period > 0 else abs(gaps - 30.5 * DAY) <= 5 * DAY
        for i in alike[near]:
            if abs(_later(bursts["start"][i], period) - burst["start"]) <= _tolerance(period, step):
                bursts[i] = burst
                bursts["period"][i] = period
                return schedule(jobs, step)
    # The smallest burst gives way, and one that is too old to repeat before any other.
    stale = burst["start"] - bursts["start"] > 1.2 * max((p if p > 0 else 31 * DAY for p in periods), default=0.0)
    worth = np.where(bursts["period"] != 0, np.inf, np.where(stale, 0.0, abs(_size(bursts))))
    bursts[worth.argmin()] = burst
    bursts["period"][worth.argmin()] = declared[0] if declared else 0.0
    return schedule(jobs, step)


def close_window(jobs: Record, now: float, step: float) -> None:
    """Moves the job that was expected on by a period. It is forgotten if it stays away twice."""
    job, seen = jobs["bursts"][jobs["next"]], jobs["seen"]
    came = _size(seen) / _size(job) > 1 / LIKENESS**2
    job["misses"], job["hits"] = 0 if came else job["misses"] + 1, job["hits"] + came
    later = _later(job["start"], job["period"])
    job["start"], job["end"] = later, later + job["end"] - job["start"]
    if job["misses"] >= 2 or _later(job["end"], job["period"]) < now:
        job["period"] = 0.0
    jobs["seen"] = 0
    schedule(jobs, step)


def schedule(jobs: Record, step: float) -> None:
    """Sets the window to that of the job that is expected first."""
    jobs["window"] = 0
    starts = {i: _later(job["start"], job["period"]) for i, job in enumerate(jobs["bursts"]) if job["period"]}
    if starts:
        jobs["next"] = first = min(starts, key=starts.__getitem__)
        start, end, low, high, period, *_ = jobs["bursts"][first].tolist()
        margin, is_narrow = _tolerance(period, step), _is_narrow(jobs["bursts"][first])
        start, end = starts[first] - margin, starts[first] + end - start + margin
        jobs["window"] = start, end, ALLOWANCE * low, ALLOWANCE * high, period, 0, 0, is_narrow
