"""The log-likelihood's derivatives in the matrices, which the backward pass yields (Koopman and Shephard 1992)."""

import math
from typing import NamedTuple

from streamssm._jit.as_written import routine
from streamssm._jit.lanes import shifted
from streamssm.core.types import Array
from streamssm.kernels.kalman.algebra import Pointer, add, add_outer, combine, dot
from streamssm.kernels.kalman.correct import design_row
from streamssm.kernels.kalman.predict import entry
from streamssm.kernels.kalman.workspace import CORRELATED, SEEN, view
from streamssm.kernels.smoothing.backward import Later


class Scores(NamedTuple):
    """Shaped like the tables of the same names. Entries of a covariance count one by one, so both triangles add up."""

    transition: Array
    cov: Array
    intercept: Array
    design: Array
    offset: Array
    noise: Array


@routine
def add_move_scores(base: Pointer, b: Later, cov: Array, intercept: Array, index: int, squares: float) -> None:
    """Adds r to the intercept's score, and (squares * r r' - N) / 2 to the covariance's."""
    k = view(base)
    m, s = k.m, k.stride
    add(1.0, b.r, entry(intercept, index, s), s)
    if cov.shape[1] < m:  # only the diagonal is wanted
        for i in range(m):
            entry(cov, index, s)[i] += 0.5 * (squares * b.r[i] * b.r[i] - b.N[i * s + i])
        return
    target = entry(cov, index, m * s)
    add(-0.5, b.N, target, m * s)
    add_outer(0.5 * squares, b.r, b.r, target, m, s)


@routine
def note_observation(base: Pointer, b: Later, i: int, gain: Pointer, u: float, d: float) -> None:
    """Keeps u in `innovation` and Var u in `information`. Row j of `reach` is Cov(r, u[j]).

    Independent noise needs only the diagonal of Var u.
    """
    k = view(base)
    if k.independent:
        k.innovation[i], k.information[i] = u, d
        return
    p, s, z = k.p, k.stride, design_row(base, i)
    k.innovation[i], k.information[i * p + i] = u, d
    for j in range(i + 1, k.flags[SEEN]):
        reach = shifted(k.reach, j * s)
        k.information[i * p + j] = k.information[j * p + i] = shared = -dot(gain, reach, k.m)
        add(shared, z, reach, s)
    for j in range(k.m if i else 0):
        k.reach[i * s + j] = d * z[j] - b.n[j]


@routine
def add_measure_scores(base: Pointer, scores: Scores, t: int, squares: float, mean: Pointer, cov: Pointer) -> None:
    """For the row's offset and noise, and for its design if that is wanted, from the smoothed mean and covariance."""
    k = view(base)
    m, p, s, count = k.m, k.p, k.stride, k.flags[SEEN]
    u, information, rows = k.innovation, k.information, k.reach
    with_design = scores.design.shape[0] > 0
    for i in range(count if with_design else 0):
        row = shifted(rows, i * s)
        combine(design_row(base, i), cov, row, m, s)
        for j in range(m):
            row[j] = u[i] * mean[j] - row[j] / k.variances[i] if k.variances[i] > 0.0 else math.nan
    for i in range(count - 1 if k.flags[CORRELATED] else 0, 0, -1):  # back to the entries as they were given
        for j in range(i):
            weight = k.mixing[i * p + j]
            u[j] -= weight * u[i]
            add(-weight, shifted(rows, i * s), shifted(rows, j * s), s)
            for other in range(count):
                information[j * p + other] -= weight * information[i * p + other]
            for other in range(count):
                information[other * p + j] -= weight * information[other * p + i]
    width = scores.noise.shape[2]
    offset, noise = entry(scores.offset, t, p), entry(scores.noise, t, p * width)
    for i in range(count):
        offset[k.seen[i]] += u[i]
        if k.independent or width == 1:
            own = information[i if k.independent else i * (p + 1)]
            noise[k.seen[i] * (p + 1 if width > 1 else 1)] += 0.5 * (squares * u[i] * u[i] - own)
        else:
            for j in range(count):
                noise[k.seen[i] * p + k.seen[j]] += 0.5 * (squares * u[i] * u[j] - information[i * p + j])
        if with_design:
            add(1.0, shifted(rows, i * s), shifted(entry(scores.design, t, p * s), k.seen[i] * s), s)
