"""An ill-conditioned diffuse phase, as of a long season, in batched Kalman filters.

The covariance form would lose its digits there. So until the phase ends, each filter is a stream of a bank's kernel,
which runs the augmented filter. The streams' arrays are stacked into one, with the filters along its last axis.
"""

import numpy as np

from streamssm.core.types import Array
from streamssm.kernels.batched.columns import DIFFUSE
from streamssm.kernels.batched.parameter_sets import Systems
from streamssm.kernels.batched.streams import run_streams, scratch
from streamssm.kernels.kalman.tables import NEVER, STILL
from streamssm.kernels.kalman.workspace import PATIENCE, ROWS
from streamssm.models.systems.tables import by_row

_NO_ROWS = np.empty((0, 0))


def _ends(m: int) -> Array:
    """Of the moments, the factor, the marks and the augmented block."""
    return np.cumsum([m + m * (m + 1) // 2, m * m, DIFFUSE + m, 1 + (4 + 2 * m) * m])


def stacked(mean: Array, cov: Array, diffuse: Array | None, n: int) -> Array:
    """The streams of filters with these moments, and these diffuse directions (m, k)."""
    m = len(mean)
    streams = np.zeros((_ends(m)[-1], n))
    moments, factor, marks, _ = np.split(streams, _ends(m)[:-1])
    moments[:m], moments[m:], marks[PATIENCE] = mean, cov[np.tril_indices(m)], 1
    if diffuse is not None:
        factor[: diffuse.size], marks[ROWS], marks[DIFFUSE:] = diffuse.T.reshape(-1, 1), diffuse.shape[1], 1
    return streams


def check_streams(streams: Array, m: int, n: int) -> None:
    """For those that come from a file."""
    if streams.shape != (_ends(m)[-1], n) or not np.isin(streams[_ends(m)[1] + ROWS], np.arange(m + 1)).all():
        raise ValueError("the diffuse phase does not fit the model")


def unstacked(streams: Array, m: int, alive: int) -> tuple[Array, Array, Array | None, Array | None]:
    """The mean, the finite covariance, one living filter's diffuse directions, and the streams if still needed."""
    moments, factor, marks, _ = np.split(streams, _ends(m)[:-1])
    cov, (high, low) = np.empty((m, m, streams.shape[1])), np.tril_indices(m)
    cov[high, low] = cov[low, high] = moments[m:]
    if not marks[ROWS].any():
        return moments[:m].copy(), cov, None, None
    factor, held, is_diffuse = factor.reshape(m, m, -1), np.arange(m)[:, None] < marks[ROWS], marks[DIFFUSE:] != 0
    finite = by_row(factor * (held & ~is_diffuse)[:, None])
    cov += np.moveaxis(finite.mT @ finite, 0, -1)
    directions = factor[(held & is_diffuse)[:, alive], :, alive].T.copy()
    return moments[:m].copy(), cov, directions if directions.size else None, streams


def take_rows(streams: Array, s: Systems, y: Array, fading: Array) -> tuple[Array, Array, int]:
    """Takes rows until no filter has a factor left. Returns the new streams, the log-likelihoods, and how many rows."""
    (p, m), n, streams = s.design.shape[1:3], streams.shape[1], streams.copy()
    moments, factor, kept_marks, augmented = np.split(streams, _ends(m)[:-1])
    marks, total, done, held = kept_marks.astype(np.int32), np.zeros(n), 0, None
    while done < len(y) and (done == 0 or marks[ROWS].any()):
        move = max(s.moves[done], 0)
        if held is None or held[0] != move:
            held = move, [by_row(table[min(move, len(table) - 1)]) for table in s[:3]]
        design, offset, noise = (by_row(table[min(done, len(table) - 1)]) for table in s[4:7])
        tables, logp, first = [*held[1], design, offset, noise[..., None] * np.eye(p)], np.empty(n), 0
        while first < n:  # a filter that fails is passed over
            own = [table[min(first, len(table) - 1) :] for table in tables]
            moves = np.array([STILL]) if s.moves[done] == STILL else np.arange(max(map(len, own[:3])))
            rows, out = np.tile(y[done], (n - first, 1)), (logp[first:], _NO_ROWS, _NO_ROWS, _NO_ROWS, _NO_ROWS)
            matrices = (*own[:3], moves, *own[3:], NEVER)
            first += run_streams(
                (moments, factor, marks), augmented, np.arange(first, n), matrices, rows, out, scratch(m, p, False)
            )
            logp[first : first + 1], marks[ROWS, first : first + 1], first = -np.inf, 0, first + 1
        total = (fading[done] if fading.size else 1.0) * total + logp
        done += 1
    kept_marks[:] = marks
    return streams, total, done
