"""Arithmetic on a block of particles side by side, in loops that compile to vector instructions.

`out`, `left` and `right` are runs of at least `size` numbers, one for each particle of the block. A `coef` is one
number for all, or one for each particle of the whole cloud, in which the block begins at `first`.
"""

import numpy as np

from streamssm._jit.decorators import borrowing
from streamssm.core.types import Array

WIDTH = 512  # even, as normals are drawn in pairs
PADDED = WIDTH + 8  # rows of scratch that are a power of two apart would contend for the same places in the cache
ZERO = np.int64(0)  # a literal 0 as an argument would compile the callee a second time


@borrowing
def assign(out: Array, coef: Array, first: int, size: int) -> None:
    """out = coef"""
    shared = coef[0]
    if coef.size > 1:
        for i in range(size):
            out[i] = coef[np.uint64(first + i)]
    else:
        for i in range(size):
            out[i] = shared


@borrowing
def fill(out: Array, value: float, size: int) -> None:
    """out = value"""
    for i in range(size):
        out[i] = value


@borrowing
def put(whole: Array, first: int, values: Array, size: int) -> None:
    """whole[first:] = values"""
    for i in range(size):
        whole[np.uint64(first + i)] = values[i]


@borrowing
def add_scaled(out: Array, weight: float, whole: Array, first: int, size: int) -> None:
    """out += weight * whole[first:]"""
    for i in range(size):
        out[i] += weight * whole[np.uint64(first + i)]


@borrowing
def add_product(out: Array, weight: float, left: Array, right: Array, size: int) -> None:
    """out += weight * left * right"""
    for i in range(size):
        out[i] += weight * left[i] * right[i]


@borrowing
def add_term(out: Array, weight: float, coef: Array, first: int, right: Array, size: int) -> None:
    """out += weight * coef * right"""
    shared = weight * coef[0]
    if coef.size > 1:
        for i in range(size):
            out[i] += weight * coef[np.uint64(first + i)] * right[i]
    elif shared != 0.0:
        for i in range(size):
            out[i] += shared * right[i]


@borrowing
def matters(coef: Array, first: int, size: int) -> bool:
    """Whether the coefficient is other than 0 anywhere in the block."""
    if coef.size == 1 or coef[first] != 0.0:
        return coef[min(first, coef.size - 1)] != 0.0
    found = False
    for i in range(size):
        found |= coef[np.uint64(first + i)] != 0.0
    return found


@borrowing
def scale(out: Array, coef: Array, first: int, size: int) -> None:
    """out *= coef"""
    shared = coef[0]
    if coef.size > 1:
        for i in range(size):
            out[i] *= coef[np.uint64(first + i)]
    elif shared != 1.0:
        for i in range(size):
            out[i] *= shared


@borrowing
def add_image(out: Array, matrix: Array, used: Array, first: int, vector: Array, size: int) -> None:
    """out += matrix @ vector, for a matrix of coefficients that is 0 wherever it is not `used`."""
    for j in range(matrix.shape[0]):
        for k in range(matrix.shape[1]):
            if used[j, k]:
                add_term(out[j], 1.0, matrix[j, k], first, vector[k], size)
