"""The Kalman states of many streams, a column each, and their passage to and from a workspace or a block."""

import math
from typing import NamedTuple

from streamssm._jit.as_written import inline, routine
from streamssm._jit.lanes import address, shifted
from streamssm.core.types import Array
from streamssm.kernels.batched.block import Block, at, copy_run, triangle
from streamssm.kernels.kalman.algebra import Pointer
from streamssm.kernels.kalman.workspace import AUGMENTED, PATIENCE, ROWS, view

DIFFUSE = PATIENCE + 1  # where the marks of diffuse rows begin
NO_ROOM = -1  # in place of the rows done: a stream needs the augmented filter, for which the bank has no column yet


class States(NamedTuple):
    """Contiguous arrays whose last axis is the streams'. The meanings are those of a workspace."""

    moments: Array  # (m + m (m + 1) / 2, n): the mean, then the covariance's lower triangle by rows
    factor: Array  # (m * m, n); only a stream's first ROWS rows mean anything
    marks: Array  # (DIFFUSE + m, n), 32-bit integers: the flags ROWS, NARROW_RUN and PATIENCE, then which are diffuse


@routine
def load_cov(base: Pointer, states: States, slot: int) -> None:
    """All of a stream's state but its mean, into a workspace."""
    k = view(base)
    m, s = k.m, k.stride
    for i in range(DIFFUSE):
        k.flags[i] = states.marks[i, slot]
    for i in range(m):
        for j in range(m):
            k.cov[i * s + j] = states.moments[m + triangle(i, j), slot]
    for row in range(k.flags[ROWS]):
        k.diffuse[row] = states.marks[DIFFUSE + row, slot]
        for j in range(m):
            k.factor[row * s + j] = states.factor[row * m + j, slot]


@inline
def is_augmented(augmented: Array, slot: int) -> bool:
    """A column of `augmented` is that flag, then the workspace's block without its padding. It may have no rows."""
    return augmented.shape[0] > 0 and augmented[0, slot] != 0.0


@routine
def load_augmented(base: Pointer, augmented: Array, slot: int) -> None:
    """A stream's augmented filter, if it has one, into a workspace."""
    k = view(base)
    k.flags[AUGMENTED] = is_augmented(augmented, slot)
    for i in range((4 + 2 * k.m) * k.flags[AUGMENTED]):
        for j in range(k.m):
            k.augmented[i * k.stride + j] = augmented[1 + i * k.m + j, slot]


@routine
def save_augmented(base: Pointer, augmented: Array, slot: int) -> bool:
    """Returns False if there is a block, and no room for it."""
    k = view(base)
    if augmented.shape[0] == 0:
        return not k.flags[AUGMENTED]
    augmented[0, slot] = k.flags[AUGMENTED]
    for i in range((4 + 2 * k.m) * k.flags[AUGMENTED]):
        for j in range(k.m):
            augmented[1 + i * k.m + j, slot] = k.augmented[i * k.stride + j]
    return True


@inline
def load_mean(base: Pointer, states: States, slot: int) -> None:
    """A stream's mean, into a workspace."""
    k = view(base)
    for i in range(k.m):
        k.mean[i] = states.moments[i, slot]


@inline
def save_state(base: Pointer, states: States, slot: int) -> None:
    """A workspace's state into a stream's column, with (P + P') / 2 as its covariance."""
    k = view(base)
    m, s = k.m, k.stride
    for i in range(DIFFUSE):
        states.marks[i, slot] = min(k.flags[i], 2**30)
    for i in range(m):
        states.moments[i, slot] = k.mean[i]
        for j in range(i + 1):
            states.moments[m + triangle(i, j), slot] = 0.5 * k.cov[i * s + j] + 0.5 * k.cov[j * s + i]
    for row in range(k.flags[ROWS]):
        states.marks[DIFFUSE + row, slot] = k.diffuse[row] != 0.0
        for j in range(m):
            states.factor[row * m + j, slot] = k.factor[row * s + j]


@inline
def swap_cov(states: States, slot: int, m: int, kept: Pointer) -> bool:
    """Puts all of a stream's state but its mean in `kept`, and returns whether the same was there already."""
    same, rows, i = True, states.marks[ROWS, slot], 0
    for field in range(DIFFUSE + rows):
        same &= kept[i] == states.marks[field, slot]
        kept[i], i = states.marks[field, slot], i + 1
    for field in range(m, states.moments.shape[0]):
        same &= kept[i] == states.moments[field, slot]
        kept[i], i = states.moments[field, slot], i + 1
    for field in range(rows * m):
        same &= kept[i] == states.factor[field, slot]
        kept[i], i = states.factor[field, slot], i + 1
    return same


@routine
def write_marginals(states: States, slot: int, m: int, mean: Array, var: Array, t: int) -> None:
    """mean[t] = a and var[t] = diag(P + factor' factor), infinite where diffuse. The last states may be left out."""
    for i in range(mean.shape[1]):
        total = max(states.moments[m + triangle(i, i), slot], 0.0)
        for row in range(states.marks[ROWS, slot]):
            value = states.factor[row * m + i, slot]
            total += math.inf if states.marks[DIFFUSE + row, slot] and value != 0.0 else value * value
        mean[t, i], var[t, i] = states.moments[i, slot], total


@inline
def gather(b: Block, moments: Array, slots: Pointer, count: int, adjacent: bool) -> None:
    """The streams' means and covariances into a block."""
    for field in range(moments.shape[0]):
        source, target = shifted(address(moments), field * moments.shape[1]), at(b.mean, field)
        if adjacent:
            copy_run(shifted(source, slots[0]), target, count)
        else:
            for lane in range(count):
                target[lane] = source[slots[lane]]


@inline
def scatter(b: Block, moments: Array, slots: Pointer, count: int, adjacent: bool) -> None:
    """A block's results back to the streams."""
    for field in range(moments.shape[0]):
        source, target = at(b.mean, field), shifted(address(moments), field * moments.shape[1])
        if adjacent:
            copy_run(source, shifted(target, slots[0]), count)
        else:
            for lane in range(count):
                target[slots[lane]] = source[lane]
