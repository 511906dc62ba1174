"""The simulation smoother of Durbin and Koopman (2002), for many draws at once.

A draw is the smoothed mean plus the smoothing error of a simulated series. The gains are the same for every series, so
only the means are run again, with the draws side by side.
"""

import math

import numpy as np

from streamssm._jit.as_written import long_kernel, routine
from streamssm._jit.lanes import address, shifted
from streamssm.core.types import Array
from streamssm.kernels.kalman.algebra import Pointer, add, add_outer, combine, copy
from streamssm.kernels.kalman.correct import design_row, select_entries
from streamssm.kernels.kalman.filtering import set_row
from streamssm.kernels.kalman.roots import noise_factor
from streamssm.kernels.kalman.tables import STILL, Tables
from streamssm.kernels.kalman.workspace import ROWS, padded, view
from streamssm.kernels.smoothing.backward import map_columns, transposed_transition_times
from streamssm.kernels.smoothing.record import Kept, Record, slot
from streamssm.kernels.smoothing.smoother import recall_factor
from streamssm.particles import Generator


@routine
def _add_transposed(weight: float, left: Pointer, s: int, right: Pointer, out: Pointer, shape: tuple, w: int) -> None:
    """out += weight * left.T @ right, where left has this shape and the stride s, and the others the stride w."""
    for e in range(shape[0]):
        for i in range(shape[1]):
            if left[e * s + i] != 0.0:
                add(weight * left[e * s + i], shifted(right, e * w), shifted(out, i * w), w)


@long_kernel
def _errors(
    buffer: Array, matrices: tuple, y: Array, arrays: tuple, factor_rows: int, paths: Array, noise: Array, memory: Array
) -> None:
    """Turns `paths` (n + 1, m, w), the start's error and each move's noise, into smoothing errors.

    `noise` (n, p, w) is standard normal, and becomes the innovations. `memory` is (3 m + 1, w) zeros.
    """
    base, tables, kept = address(buffer), Tables(*matrices), Kept(*arrays)
    k = view(base)
    n, m, s, w, before = y.shape[0], k.m, k.stride, paths.shape[2], STILL
    r, rho, other, u = slot(memory, 0, m * w), slot(memory, 1, m * w), slot(memory, 2, m * w), slot(memory, 3, m * w)
    for t in range(n):
        move, before = set_row(base, tables, y, t, t == 0, before)
        old, new = slot(paths, t, m * w), slot(paths, t + 1, m * w)
        if move == STILL:
            copy(old, new, m * w)
        for i in range(0 if move == STILL else m):
            for e in range(k.starts[i], k.starts[i + 1]):
                add(k.weights[e], shifted(old, k.columns[e] * w), shifted(new, i * w), w)
        for i in range(select_entries(base)):
            innovation = slot(noise, t * k.p + i, w)
            combine(design_row(base, i), new, u, m, w)
            add(math.sqrt(k.variances[i]), innovation, u, w)
            copy(u, innovation, w)
            add_outer(-1.0, slot(kept.gain, t * k.p + i, s), innovation, new, m, w)
    for at in range(n, -1, -1):
        recall_factor(base, kept.wide, at, factor_rows)
        rows = k.flags[ROWS]
        for row in range(rows if at == kept.wide.shape[0] - 1 else 0):
            combine(shifted(k.factor, row * s), r, shifted(rho, row * w), m, w)
        _add_transposed(-1.0, slot(kept.cov, at, m * s), s, r, slot(paths, at, m * w), (m, m), w)
        _add_transposed(-1.0, k.factor, s, rho, slot(paths, at, m * w), (rows, m), w)
        if at == 0:
            break
        t = at - 1
        move, before = set_row(base, tables, y, t, False, before)
        for i in range(select_entries(base) - 1, -1, -1):
            innovation, pivot = slot(noise, t * k.p + i, w), int(k.trace_pivot[i]) if rows else -1
            given = pivot >= 0 and k.inner_var[i] > 0.0
            combine(shifted(k.inner_gain, i * s) if given else slot(kept.gain, t * k.p + i, s), r, u, m, w)
            if given:
                add(k.trace_weight[i], shifted(rho, pivot * w), u, w)
            if kept.precision[t, i] < math.inf:
                add(-kept.precision[t, i], innovation, u, w)
            _add_transposed(-1.0, design_row(base, i), s, u, r, (1, m), w)
            if pivot >= 0:
                map_columns(base, i, rho, w, other)
                add_outer(1.0, shifted(k.trace_shift, i * s), innovation, rho, rows, w)
        if move != STILL:
            transposed_transition_times(base, r, other, w)
            copy(other, r, m * w)


def draw_errors(record: Record, count: int, rng: Generator | np.random.Generator) -> Array:
    """`count` draws of the states less their smoothed means, as (n + 1, m, count); slot 0 is the start.

    The record needs its filtered covariances, so `smooth_back` may have run on it only for the means.
    """
    work, tables, kept = record.work, record.tables, record.kept
    (n, p), m, width = record.y.shape, work.m, padded(count)
    paths, factors = np.empty((n + 1, m, width)), noise_factor(tables.cov.transpose(1, 2, 0))
    factors = factors[:, factors.any(axis=(0, 2))].transpose(2, 0, 1)
    if len(factors) > 1:
        factors = factors[np.minimum(tables.moves[np.minimum(np.arange(n), len(tables.moves) - 1)], len(factors) - 1)]
    shocks = rng.standard_normal((n, factors.shape[2], width))
    (np.multiply if factors.shape[2] == 1 else np.matmul)(factors, shocks, out=paths[1:])
    paths[0] = noise_factor(kept.cov[0, :, :m, None])[..., 0] @ rng.standard_normal((m, width))
    if rows := record.factor_rows:
        finite = record.start.factors()[0]
        paths[0] += finite.T @ rng.standard_normal((len(finite), width))
    noise, memory = rng.standard_normal((n, p, width)), np.zeros((3 * m + 1, width))
    _errors(work.buffer, tuple(tables), record.y, tuple(kept), rows, paths, noise, memory)
    return paths[..., :count]
