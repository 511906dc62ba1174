"""A move where each particle has its own matrices: blind, or the optimal proposal for one Gaussian observation."""

import math
from typing import NamedTuple

import numpy as np

from streamssm._jit.decorators import borrowing, long_kernel
from streamssm.core.types import Array
from streamssm.filters.learning.population import picked
from streamssm.filters.smc.algebra import Affine
from streamssm.kernels.batched.sideways import (
    PADDED,
    WIDTH,
    ZERO,
    add_product,
    add_term,
    assign,
    fill,
    matters,
    put,
)
from streamssm.models.families.gaussian import GAUSSIAN
from streamssm.particles._linear import scratch_rows
from streamssm.particles._maths import LOG_2PI, log
from streamssm.particles._random import fill_normal

_SHARED = -1
UNSEEN = np.empty((0, 0, 1)), np.empty((0, 1)), np.empty(0), math.nan, GAUSSIAN


class SparseMove(NamedTuple):
    """The columns [intercept, transition, root of the noise] of a move, of which few entries differ by particle.

    `rows` says which row of `table` (k, n) holds an entry, or that it is the same for all and stands in `shared`.
    """

    shared: Array  # (m, 1 + m + q, 1)
    rows: Array
    table: Array

    @classmethod
    def of(cls, move: Affine, n: int) -> "SparseMove":
        parts = move.shift[:, None], move.matrix, move.factor
        entries = [entry for j in range(len(move.shift)) for part in parts for entry in part[j]]
        varies = np.array(
            [entry.size > 1 and (entry[0] != entry[-1] or entry.min() != entry.max()) for entry in entries], bool
        )
        table = np.array([entry for entry, own in zip(entries, varies, strict=True) if own]).reshape(-1, n)
        shape = len(move.shift), sum(part.shape[1] for part in parts)
        rows = np.where(varies, varies.cumsum() - 1, _SHARED).reshape(shape)
        return cls(np.array([entry[0] for entry in entries]).reshape(*shape, 1), rows, table)

    def picked(self, parents: Array) -> "SparseMove":
        return self._replace(table=picked(self.table, parents))

    def __call__(self, state: Array, key: int, seen: tuple = UNSEEN) -> tuple[Array, Array]:
        """The next states and their log weights.

        `seen` is the design, the offset, the family's arguments, y and its density. Only a Gaussian's variance
        may differ by particle.
        """
        new, log_weights = np.empty(state.shape), np.empty(state.shape[1])
        _move(tuple(self), seen, key, state, new, log_weights)
        return new, log_weights


@borrowing
def _add_entry(out: Array, move: tuple, j: int, column: int, first: int, right: Array, size: int) -> None:
    shared, rows, table = move
    add_term(out, 1.0, shared[j, column] if rows[j, column] == _SHARED else table[rows[j, column]], first, right, size)


@borrowing
def _guide(move: tuple, seen: tuple, mean: Array, normals: Array, work: Array, first: int, size: int) -> None:
    """Turns standard normals e into the noise u given y, and leaves log p(y | the old state) in `work[0]`.

    y has the loads g = L'Z' on u, and the variance F = H + g'g. With v its error, u = e + g (v - g'e / d) / F, where
    d = 1 + sqrt(H / F).
    """
    (design, offset, noise, y, _), m = seen, len(mean)
    spare, error, own, var, along, loads = work[0], work[1], work[2], work[3], work[4], work[5:]
    assign(error, offset[0], first, size)
    assign(own, noise, first, size)
    for i in range(size):
        error[i], var[i], along[i] = y - error[i], own[i], 0.0
    for k in range(len(normals)):
        fill(loads[k], 0.0, size)
    for j in range(m):
        if matters(design[0, j], first, size):
            add_term(error, -1.0, design[0, j], first, mean[j], size)
            assign(spare, design[0, j], first, size)
            for k in range(len(normals)):
                _add_entry(loads[k], move, j, 1 + m + k, first, spare, size)
    for k in range(len(normals)):
        add_product(var, 1.0, loads[k], loads[k], size)
        add_product(along, 1.0, loads[k], normals[k], size)
    for i in range(size):
        precision = 1.0 / var[i]
        along[i] = precision * (error[i] - along[i] / (1.0 + np.sqrt(own[i] * precision)))
        value = -0.5 * (LOG_2PI + log(var[i]) + error[i] * error[i] * precision)
        spare[i] = value if value < np.inf else -np.inf
    for k in range(len(normals)):
        add_product(normals[k], 1.0, loads[k], along, size)


@borrowing
def _move_block(
    move: tuple, seen: tuple, key: int, state: Array, new: Array, log_weights: Array, work: Array, first: int
) -> None:
    (shared, rows, table), (m, n) = move, state.shape
    q, size = rows.shape[1] - 1 - m, min(WIDTH, n - first)
    mean, normals = work[:m], work[m : m + q]
    for j in range(m):
        assign(mean[j], shared[j, 0] if rows[j, 0] == _SHARED else table[rows[j, 0]], first, size)
        for k in range(m):
            _add_entry(mean[j], move, j, 1 + k, first, state[k][first:], size)
    for k in range(q):
        fill_normal(normals[k][:size], key, k * (n + (n & 1)) + first)
    design, offset, arguments, y, density = seen
    if density == GAUSSIAN and not math.isnan(y):
        _guide(move, seen, mean, normals, work[m + q :], first, size)
        put(log_weights, first, work[m + q], size)
    for j in range(m):
        for k in range(q):
            _add_entry(mean[j], move, j, 1 + m + k, first, normals[k], size)
        put(new[j], first, mean[j], size)
    if density != GAUSSIAN:
        signal = work[m + q]
        assign(signal, offset[0], first, size)
        for j in range(m):
            add_term(signal, 1.0, design[0, j], first, mean[j], size)
        density.fill_log_density(density.prepare(y, arguments), signal, arguments, log_weights[first : first + size])


@long_kernel
def _move(move: tuple, seen: tuple, key: int, state: Array, new: Array, log_weights: Array) -> None:
    work = scratch_rows(2 * move[1].shape[1] + 5, PADDED)
    for first in range(ZERO, state.shape[1], WIDTH):
        _move_block(move, seen, key, state, new, log_weights, work, first)
