"""The extended and unscented updates in one kernel, which calls the traces of a model's functions by address.

It takes the same steps as `LinearisedSteps`, and returns NaN wherever those would raise an error.
"""

import math
from typing import NamedTuple

import numpy as np

from streamssm._jit.as_written import kernel
from streamssm.core.types import Array
from streamssm.filters.gaussian.nonlinear.roots import orthogonalise, score
from streamssm.particles._calls import call_move

_TURN = 2 * math.pi
# The rows of `Stage.vectors`. `ANGLES` is 1 where an entry wraps.
ANGLES, CENTRE, SCORES, SIZE, SHIFT, N_VECTORS = range(6)


class Stage(NamedTuple):
    """The move or the measurement: a function with k results, its noise, and room for its work."""

    function: int  # gives the values at each point, or the values and then the Jacobian's rows at one
    parameters: Array
    residual: int  # 0 for plain differences
    residual_parameters: Array
    noise: Array  # (k, k), a root of the covariance
    values: Array  # (rows, points), with at least 2 k rows for the pairs that a residual takes
    vectors: Array
    rows: Array  # to be made triangular: [slope, rest, noise], and for a measurement [root, 0, 0] below


class Plan(NamedTuple):
    move: Stage
    measure: Stage
    noise: int  # the function that gives the root of a whole move's covariance, or 0
    noise_parameters: Array
    reach: float  # of the sigma points, or 0 for the extended filter
    centring: float
    points: Array  # (m, 2 m + 1), or (m, 1) for the extended filter
    spare: Array  # as many columns, and rows for the results of `noise` or of a residual
    joint: Array  # (k + m, k + m)


@kernel
def _wrap(angle: float) -> float:
    return angle - _TURN * np.rint(angle / _TURN)


@kernel
def _subtract(stage: Stage, spare: Array, n: int) -> None:
    """values[:k] = values[:k] - values[k : 2 k] in the first n columns, by the residual and with angles wrapped."""
    values, k, zero = stage.values, len(stage.noise), np.int64(0)
    if stage.residual:
        call_move(stage.residual, stage.residual_parameters, values, zero, spare, spare, zero, n)
    for i in range(k):
        for j in range(n):
            change = spare[i, j] if stage.residual else values[i, j] - values[k + i, j]
            values[i, j] = _wrap(change) if stage.vectors[ANGLES, i] else change


@kernel
def _linearise(stage: Stage, reach: float, centring: float, points: Array, spare: Array, out: Array) -> None:
    """f(mean + root u) ≈ centre + slope u + rest v, for the root and the mean that `out` stacks, (m + 1, m).

    The extended filter has slope = J root. The unscented one takes the first and second differences of sigma points.
    """
    (m, n), k, zero = points.shape, len(stage.noise), np.int64(0)
    values, vectors, rows = stage.values, stage.vectors, stage.rows
    for i in range(m):
        points[i, 0] = out[m, i]
        for j in range(m if reach else 0):
            points[i, 1 + j], points[i, 1 + m + j] = out[m, i] + reach * out[i, j], out[m, i] - reach * out[i, j]
    call_move(stage.function, stage.parameters, points, zero, spare, values, zero, n)
    for i in range(k):
        vectors[CENTRE, i] = values[i, 0]
        for j in range(0 if reach else m):
            total = 0.0
            for a in range(m):
                total += values[k + i * m + a, 0] * out[a, j] if out[a, j] else 0.0
            rows[i, j] = total
        for j in range(n if reach else 0):
            values[k + i, j] = values[i, 0]
    if reach:
        _subtract(stage, spare, n)
        scale = 0.5 / reach
        for i in range(k):
            total = 0.0
            for j in range(m):
                ahead, behind = values[i, 1 + j] * scale, values[i, 1 + m + j] * scale
                rows[i, j], rows[i, m + j] = ahead - behind, ahead + behind
                total += ahead + behind
            vectors[CENTRE, i] += total / reach
            for j in range(m):
                rows[i, m + j] -= centring * total / m


@kernel
def _stamp(parameters: Array, index: float, dt: float, count: float) -> None:
    parameters[1], parameters[2], parameters[3] = index, dt, count


@kernel
def _predict(plan: Plan, dt: float, out: Array) -> None:
    """mean = centre, and root root′ = slope slope′ + rest rest′ + the noise's covariance."""
    move, m, zero = plan.move, out.shape[1], np.int64(0)
    _linearise(move, plan.reach, plan.centring, plan.points, plan.spare, out)
    if plan.noise:
        call_move(plan.noise, plan.noise_parameters, plan.points, zero, plan.spare, plan.spare, zero, zero + 1)
    first, scale = move.rows.shape[1] - m, math.sqrt(dt)
    for i in range(m):
        centre = move.vectors[CENTRE, i]
        out[m, i] = _wrap(centre) if move.vectors[ANGLES, i] else centre
        for j in range(m):
            move.rows[i, first + j] = plan.spare[i * m + j, 0] if plan.noise else scale * move.noise[i, j]
            out[i, j] = 0.0
    orthogonalise(move.rows, out)


@kernel
def _correct(plan: Plan, y: Array, out: Array) -> float:
    """Conditions on the entries of y that are not NaN, by the triangular root of the joint covariance of y and x."""
    move, measure, joint, k, m = plan.move, plan.measure, plan.joint, len(y), out.shape[1]
    values, vectors, rows = measure.values, measure.vectors, measure.rows
    _linearise(measure, plan.reach, plan.centring, plan.points, plan.spare, out)
    for i in range(k):
        values[i, 0], values[k + i, 0] = y[i] if y[i] == y[i] else vectors[CENTRE, i], vectors[CENTRE, i]
    _subtract(measure, plan.spare, 1)
    first = rows.shape[1] - k
    for i in range(k):
        seen = y[i] == y[i]
        vectors[SCORES, i] = values[i, 0] if seen else 0.0
        vectors[SIZE, i] = abs(y[i]) + abs(vectors[CENTRE, i]) if seen else 0.0
        for j in range(rows.shape[1]):
            rows[i, j] = 0.0 if not seen else rows[i, j] if j < first else measure.noise[i, j - first]
    for i in range(m):
        vectors[SHIFT, i] = out[m, i]
        for j in range(rows.shape[1]):
            rows[k + i, j] = out[i, j] if j < m else 0.0
    for i in range(k + m):
        for j in range(k + m):
            joint[i, j] = 0.0
    orthogonalise(rows, joint)
    logp = score(joint, vectors[SCORES, :k], vectors[SIZE, :k], vectors[SHIFT, :m])
    for i in range(m):
        move.values[i, 0], move.values[m + i, 0] = vectors[SHIFT, i], 0.0
    _subtract(move, plan.spare, 1)
    for i in range(m):
        out[m, i] = move.values[i, 0]
        for j in range(m):
            out[i, j] = joint[k + i, k + j]
    return logp


@kernel
def update(plan: Plan, mean: Array, root: Array, y: Array, index: float, dt: float, count: int, out: Array) -> float:
    """Moves by dt and takes y. It leaves the new root above the new mean in `out`, and returns log p(y | the past)."""
    m, left, logp, seen, total = len(mean), dt, 0.0, False, 0.0
    for i in range(m):
        out[m, i] = mean[i]
        for j in range(m):
            out[i, j] = root[i, j]
    while left > 0.0:
        part = left if plan.noise or left <= 1.0 else 1.0
        left -= part
        _stamp(plan.move.parameters, index - left, part, float(count))
        _stamp(plan.noise_parameters, index, part, float(count))
        _predict(plan, part, out)
    for i in range(len(y)):
        seen |= y[i] == y[i]
    if seen:
        _stamp(plan.measure.parameters, index, dt, float(count))
        logp = _correct(plan, y, out)
    for i in range(m + 1):
        for j in range(m):
            total += out[i, j] * out[i, j]
    return logp if math.isfinite(logp + total) else math.nan
