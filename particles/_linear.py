"""Linear maps of a cloud. A matrix has a last axis of length 1, or n where each particle has its own."""

import ctypes
import math
from collections.abc import Callable

import numpy as np

from streamssm._jit.decorators import borrowing, inline, kernel, long_kernel

from ._random import add_normal
from ._resampling import pick
from ._threads import BLOCK
from ._types import Ancestors, Floats

NO_PARENTS = np.empty(0, np.int32)


def aligned(*shape: int, make: Callable[[int], Floats] = np.zeros) -> Floats:
    """An array that begins at a cache line, so that no vector load or store straddles two."""
    room = make(math.prod(shape) + 7)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(room.data)) % 64 // 8  # far quicker than `room.ctypes.data`
    return room[skip : skip + room.size - 7].reshape(shape)


@kernel
def scratch_rows(count: int, width: int) -> Floats:
    """The same for a kernel, and not cleared."""
    room = np.empty(count * width + 7)
    skip = (-np.int64(room.ctypes.data) & 63) >> 3
    return room[skip : skip + count * width].reshape((count, width))


@inline
def _add_term(coefficients: Floats, first: int, values: Floats, begun: bool, base: float, out: Floats) -> None:
    """Adds coefficients * values to `out`, or to `base` if `out` is not begun. Own coefficients count from `first`."""
    shared = coefficients[0]
    if coefficients.size > 1:
        for i in range(out.size):
            out[i] = (out[i] if begun else base) + coefficients[np.uint64(first + i)] * values[i]
    elif begun:
        for i in range(out.size):
            out[i] += shared * values[i]
    else:
        for i in range(out.size):
            out[i] = base + shared * values[i]


@inline
def _matters(matrix: Floats, j: int, k: int) -> bool:
    return matrix.shape[2] > 1 or matrix[j, k, 0] != 0.0


@borrowing
def affine_block(
    matrix: Floats,
    shift: Floats,
    factor: Floats,
    state: Floats,
    parents: Ancestors,
    key: int,
    out: Floats,
    first: int,
    place: int,
    size: int,
    scratch: Floats,
) -> None:
    """`affine` for at most a block of particles from `first` on, which go to `out` from `place` on."""
    dim, n = state.shape
    for k in range(dim if parents.size else 0):
        pick(state[k], parents[first : first + size], scratch[k])
    for j in range(out.shape[0]):
        target, base = out[j][place : place + size], shift[j, 0]
        begun = shift.shape[1] > 1
        for i in range(size if begun else 0):
            target[i] = shift[j, np.uint64(first + i)]
        for k in range(dim):
            if _matters(matrix, j, k):
                values = scratch[k] if parents.size else state[k][first:]
                _add_term(matrix[j, k], first, values, begun, base, target)
                begun = True
        for i in range(0 if begun else size):
            target[i] = base
    for k in range(factor.shape[1]):
        position, reached, row = k * (n + (n & 1)) + first, 0, 0
        for j in range(out.shape[0]):
            if _matters(factor, j, k):
                reached, row = reached + 1, j
        if reached == 1 and factor.shape[2] == 1:
            add_normal(out[row][place : place + size], factor[row, k, 0], key, position)
        elif reached:
            normals = scratch[0][:size]
            for i in range(size):
                normals[i] = 0.0
            add_normal(normals, 1.0, key, position)
            for j in range(out.shape[0]):
                if _matters(factor, j, k):
                    _add_term(factor[j, k], first, normals, True, 0.0, out[j][place : place + size])


@long_kernel
def affine(
    matrix: Floats,
    shift: Floats,
    factor: Floats,
    state: Floats,
    parents: Ancestors,
    key: int,
    out: Floats,
    start: int,
    stop: int,
) -> None:
    """out = matrix @ state[:, parents] + shift + factor @ normals, for the particles from `start` to `stop`.

    Empty `parents` leave each particle its own. `out` spans the whole cloud, or just these particles. The zeros of a
    shared matrix cost nothing.
    """
    scratch = np.empty((max(len(state), 1) if parents.size else 1, BLOCK))
    for first in range(start, stop, BLOCK):
        size, place = min(BLOCK, stop - first), first if out.shape[1] == state.shape[1] else first - start
        affine_block(matrix, shift, factor, state, parents, key, out, first, place, size, scratch)
