"""Hotelling's (1947) T² over the metrics of a vector, which sees a correlation break though each metric is in range.

A stream has one of these for the one-step errors and one for the errors against the long-run level. Each is an array of
2 d + 2 rows of d: the errors' covariance C, the inverse W of its Cholesky factor, W z, and the present errors z.
"""

import math

from streamssm._jit.as_written import routine
from streamssm._jit.decorators import reduction
from streamssm.core.types import Array

KINDS = 2
RIDGE = 0.002  # added to each variance, so that metrics that have always agreed may differ by 1/16 of their sd


def shape_for(width: int) -> tuple[int, int, int]:
    """The shape of a stream's arrays; a single metric has none."""
    return (KINDS, 2 * width + 2, width) if width > 1 else (0, 0, 0)


@reduction
def distance(joint: Array) -> float:
    """√(z′ C⁻¹ z / d) for the errors z in the last row. Leaves W z in the row before it."""
    d = joint.shape[1]
    total = 0.0
    for i in range(d):
        whitened = 0.0
        for j in range(i + 1):
            whitened += joint[d + i, j] * joint[2 * d + 1, j]
        joint[2 * d, i] = whitened
        total += whitened * whitened
    return math.sqrt(total / d)


@routine
def impute(joint: Array, metric: int) -> float:
    """Moves a missing metric's error to its mean given the others, after `distance`. Returns the new distance."""
    d, slope, curvature, total = joint.shape[1], 0.0, 0.0, 0.0
    for i in range(metric, d):
        slope += joint[d + i, metric] * joint[2 * d, i]
        curvature += joint[d + i, metric] ** 2
    move = -slope / curvature if curvature else 0.0
    joint[2 * d + 1, metric] += move
    for i in range(d):
        joint[2 * d, i] += move * joint[d + i, metric]
        total += joint[2 * d, i] ** 2
    return math.sqrt(total / d)


@routine
def contribution(joint: Array, metric: int) -> float:
    """A metric's term z_i (C⁻¹ z)_i of T², after `distance`."""
    d, total = joint.shape[1], 0.0
    for i in range(metric, d):
        total += joint[d + i, metric] * joint[2 * d, i]
    return total * joint[2 * d + 1, metric]


@reduction
def learn(joint: Array, gain: float, weight: float) -> None:
    """C += gain (weight z z′ - C), in the lower triangle."""
    d = joint.shape[1]
    for i in range(d):
        scaled = gain * weight * joint[2 * d + 1, i]
        for j in range(i + 1):
            joint[i, j] += scaled * joint[2 * d + 1, j] - gain * joint[i, j]


@routine
def factorise(joint: Array, count: float) -> None:
    """Sets W from C, which `count` values stand behind. While they are few, C is shrunk towards the identity."""
    d = joint.shape[1]
    ridge = RIDGE + (2 * d / (count + 1)) ** 2
    for i in range(d):
        row = joint[2 * d]  # row i of the Cholesky factor L is W times column i of C
        rest = max(joint[i, i], 0.25) + ridge
        for k in range(i):
            row[k] = 0.0
            for j in range(k + 1):
                row[k] += joint[d + k, j] * joint[i, j]
            rest -= row[k] * row[k]
        pivot = 1 / math.sqrt(max(rest, ridge))
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total += row[k] * joint[d + k, j]
            joint[d + i, j] = -total * pivot
        joint[d + i, i] = pivot
