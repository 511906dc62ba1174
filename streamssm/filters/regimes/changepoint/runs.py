"""The recursion of Adams and MacKay (2007) over a bounded pool of runs.

A run is one guess at where the present segment began. It has a lane for each value that the noise variance may take,
and a lane is a weighted Gaussian belief about the state. The pool has a column for each lane, so that loops vectorise:
its rows are the log weight, the mean (m) and the covariance (m × m). `onsets` has the runs' first positions in order.
"""

import math
from typing import NamedTuple

import numpy as np

from streamssm._jit.as_written import routine
from streamssm._jit.decorators import borrowing, inline, kernel, long_kernel
from streamssm.core.types import Array
from streamssm.filters.regimes.changepoint import evidence
from streamssm.filters.regimes.changepoint.evidence import LOADS, LOGP, SCORE, SHRINK, SIGNAL, SIGNAL_VAR
from streamssm.models.families.compiled import LogDensity
from streamssm.models.families.gaussian import GAUSSIAN
from streamssm.models.families.student_t import STUDENT_T
from streamssm.particles._maths import exp


class Tables(NamedTuple):
    """Row t reads entry t of each table, or its last. A move is (m, 2m + 1): transition, covariance, intercept."""

    whole: Array  # the move of one step
    fraction: Array  # the move of what is left of dt after its whole steps
    restart: Array  # (m + m × m,): the mean and covariance of a segment's first state
    measure: Array  # (p, m + 1): design and offset
    arguments: Array  # the family's; for a Gaussian one, its flattened covariance


@borrowing
def _move(pool: Array, n: int, move: Array, spare: Array) -> None:
    """a ← T a + c and P ← T P T' + Q, in the first n lanes."""
    m = len(move)
    for _ in range(2):  # T P T' is T applied twice, with a transposition after each
        for i in range(m):
            for j in range(m):
                target = spare[j * m + i]
                _fill(target, 0.0, n)
                for k in range(m):
                    if move[i, k] != 0.0:
                        _add(target, move[i, k], pool[1 + m + k * m + j], n)
        for i in range(m * m):
            _copy(pool[1 + m + i], spare[i], n)
    for i in range(m):
        _fill(spare[i], move[i, 2 * m], n)
        for k in range(m):
            if move[i, k] != 0.0:
                _add(spare[i], move[i, k], pool[1 + k], n)
    for i in range(m):
        _copy(pool[1 + i], spare[i], n)
        for j in range(m):
            cov, added = pool[1 + m + i * m + j], move[i, m + j]
            for lane in range(n):
                cov[lane] += added


@borrowing
def _fill(target: Array, value: float, n: int) -> None:
    for lane in range(n):
        target[lane] = value


@borrowing
def _copy(target: Array, source: Array, n: int) -> None:
    for lane in range(n):
        target[lane] = source[lane]


@borrowing
def _add(target: Array, weight: float, source: Array, n: int) -> None:
    for lane in range(n):
        target[lane] += weight * source[lane]


@routine
def _open(pool: Array, n: int, log_stay: float, restart: Array, log_prior: Array) -> None:
    """Each run goes on with probability exp(log_stay), and a new one takes the rest."""
    for lane in range(n):
        pool[0, lane] += log_stay
    log_hazard = math.log(-math.expm1(log_stay))
    for k in range(log_prior.size):
        pool[0, n + k] = log_hazard + log_prior[k]
    for i in range(restart.size):
        for k in range(log_prior.size):
            pool[1 + i, n + k] = restart[i]


@borrowing
def _correct(
    pool: Array, n: int, density: LogDensity, row: Array, arguments: Array, scales: Array, scratch: Array
) -> None:
    """Takes one scalar observation; `row` is its design z, its offset and its value.

    a ← a + P z score and P ← P - (1 - shrink) P z z'P / z'P z, and the log weight gains log p(y | the run).
    """
    m, y = row.size - 2, row[-1]
    _fill(scratch[SIGNAL], row[m], n)
    _fill(scratch[SIGNAL_VAR], 0.0, n)
    for i in range(m):
        _fill(scratch[LOADS + i], 0.0, n)
        for j in range(m):
            if row[j] != 0.0:
                _add(scratch[LOADS + i], row[j], pool[1 + m + i * m + j], n)
        _add(scratch[SIGNAL], row[i], pool[1 + i], n)
        _add(scratch[SIGNAL_VAR], row[i], scratch[LOADS + i], n)
    signal_var, score, shrink = scratch[SIGNAL_VAR], scratch[SCORE], scratch[SHRINK]
    for lane in range(n):
        signal_var[lane] = max(signal_var[lane], 0.0)
    if density == GAUSSIAN:
        evidence.gaussian(y, arguments[0], scales, n, scratch)
    elif density == STUDENT_T:
        evidence.student_t(y, arguments[0], arguments[1], scales, n, scratch)
    else:
        evidence.other(density, y, arguments, n, scratch)
    _add(pool[0], 1.0, scratch[LOGP], n)
    for i in range(m):
        mean, loads = pool[1 + i], scratch[LOADS + i]
        for lane in range(n):
            mean[lane] += loads[lane] * score[lane]
        for j in range(i + 1):
            cov, mirror, others = pool[1 + m + i * m + j], pool[1 + m + j * m + i], scratch[LOADS + j]
            for lane in range(n):
                # Removing all that the signal explains, then giving back what is left of it, survives a wide start.
                explained = loads[lane] / signal_var[lane] * others[lane] if signal_var[lane] > 0.0 else 0.0
                cov[lane] = (cov[lane] - explained) + explained * shrink[lane]
            _copy(mirror, cov, n if j < i else 0)


@kernel
def _observe(
    pool: Array, n: int, density: LogDensity, y: Array, measure: Array, given: Array, scales: Array, scratch: Array
) -> bool:
    """Takes the entries of y one at a time, each less its regression on the noise of those before. Was any seen?"""
    p, width = measure.shape
    rows, arguments, seen = np.empty((p, width + 1)), given.copy(), False
    for a in range(p):
        for i in range(width):
            rows[a, i] = measure[a, i]
        rows[a, width] = y[a]
    for a in range(p):
        if np.isnan(y[a]):
            continue
        seen, at = True, a * p + a
        _correct(pool, n, density, rows[a], arguments[at:], scales, scratch)
        for b in range(a + 1, p):
            ratio = arguments[b * p + a] / arguments[at] if arguments[at] > 0.0 else 0.0
            _add(rows[b], -ratio, rows[a], width + 1)
            _add(arguments[b * p :], -ratio, arguments[a * p :], p)
    return seen


@borrowing
def _normalise_and_prune(pool: Array, onsets: Array, n_runs: int, width: int, weights: Array) -> tuple[int, float]:
    """Normalises, and if the pool is full hands the weight of the least likely run to the one nearest in time.

    Returns the number of runs and the log of the weights' sum. The newest run is always kept.
    """
    n, log_weights, peak = n_runs * width, pool[0], -np.inf
    for lane in range(n):
        peak = max(peak, log_weights[lane])
    for lane in range(n):
        weights[lane] = exp(log_weights[lane] - peak)
    total, least, weakest = 0.0, np.inf, 0
    for run in range(n_runs):
        mass = 0.0
        for k in range(width):
            mass += weights[run * width + k]
        total += mass
        if mass < least and run < n_runs - 1:
            least, weakest = mass, run
    log_total = peak + math.log(total)
    for lane in range(n):
        log_weights[lane] -= log_total
    if n_runs < onsets.size:
        return n_runs, log_total
    heir = weakest + 1
    if weakest and (heir == n_runs - 1 or onsets[weakest] - onsets[weakest - 1] < onsets[heir] - onsets[weakest]):
        heir = weakest - 1
    mass = 0.0
    for k in range(width):
        mass += weights[heir * width + k]
    for k in range(width):
        log_weights[heir * width + k] += math.log1p(least / mass) if least > 0.0 else 0.0
    for i in range(len(pool)):
        _copy(pool[i][weakest * width :], pool[i][(weakest + 1) * width :], n - (weakest + 1) * width)
    for run in range(weakest, n_runs - 1):
        onsets[run] = onsets[run + 1]
    return n_runs - 1, log_total


@kernel
def summarise(pool: Array, n_runs: int, width: int, probs: Array, mean: Array, cov: Array) -> None:
    """Fills each run's probability, and the state's moments over all runs."""
    n, m = n_runs * width, mean.size
    weights = np.empty(n)
    for lane in range(n):
        weights[lane] = exp(pool[0, lane])
    for run in range(n_runs):
        probs[run] = 0.0
        for k in range(width):
            probs[run] += weights[run * width + k]
    for i in range(m):
        total = 0.0
        for lane in range(n):
            total += weights[lane] * (pool[1 + i, lane] - pool[1 + i, 0])
        mean[i] = pool[1 + i, 0] + total
        for j in range(i + 1):
            total = 0.0
            for lane in range(n):
                apart = (pool[1 + i, lane] - mean[i]) * (pool[1 + j, lane] - mean[j])
                total += weights[lane] * (pool[1 + m + i * m + j, lane] + apart) if weights[lane] else 0.0
            cov[i, j] = cov[j, i] = total


@inline
def _row(table: Array, t: int) -> Array:
    return table[min(t, len(table) - 1)]


@long_kernel
def advance(
    pool: Array, onsets: Array, n_runs: int, settings: tuple, tables: tuple, y: Array, clock: Array, out: Array
) -> tuple[int, int]:
    """Takes the rows of y in place. Returns how many were taken, and the number of runs.

    A row of `clock` is a position and the time since the last one. No runs means that the stream is yet to start.
    A row of `out` gets log p(y | the past) and, if it has room, the probability of a change, the likeliest onset and
    the state's means and variances.
    """
    density, log_stay, log_prior, scales = settings
    whole, fraction, restart, measure, arguments = tables
    width, m = log_prior.size, whole.shape[1]
    scratch = np.empty((LOADS + max(m * m, 1), pool.shape[1]))
    probs, mean, cov = np.empty(onsets.size), np.empty(m), np.empty((m, m))
    for t in range(len(y)):
        left = clock[t, 1]
        if n_runs == 0:
            _open(pool, n_runs, -np.inf, _row(restart, t), log_prior)
            onsets[0], n_runs = clock[t, 0] - left, 1
        while left > 0.0:
            dt = min(left, 1.0)
            left -= dt
            _move(pool, n_runs * width, _row(whole if dt == 1.0 else fraction, t), scratch)
            _open(pool, n_runs * width, log_stay * dt, _row(restart, t), log_prior)
            onsets[n_runs] = clock[t, 0] - left
            n_runs += 1
            if left > 0.0:
                n_runs, _ = _normalise_and_prune(pool, onsets, n_runs, width, scratch[0])
        seen = _observe(pool, n_runs * width, density, y[t], _row(measure, t), _row(arguments, t), scales, scratch)
        n_runs, logp = _normalise_and_prune(pool, onsets, n_runs, width, scratch[0])
        if not np.isfinite(logp):
            return t, n_runs
        out[t, 0] = logp if seen else 0.0
        if out.shape[1] > 1:
            summarise(pool, n_runs, width, probs, mean, cov)
            likeliest = 0
            for run in range(n_runs):
                likeliest = run if probs[run] > probs[likeliest] else likeliest
            out[t, 1], out[t, 2] = probs[n_runs - 1], onsets[likeliest]
            for i in range(m):
                out[t, 3 + i], out[t, 3 + m + i] = mean[i], cov[i, i]
    return len(y), n_runs
