"""The backward recursions of de Jong (1989) and Durbin and Koopman (2012), extended to the factor.

At any point the state is mean + e + C'δ, with e ~ N(0, P) and C the factor. Given all later observations,

    E e = P r,   Var e = P - P N P,   E δ = ρ,   Var δ = S'S + ∞ U'U,   Cov(δ, e) = -G P.

Nothing here is a difference of two wide terms, so a diffuse or wide start loses no digits.
"""

import math
from typing import NamedTuple

from streamssm._jit.as_written import inline, routine
from streamssm._jit.lanes import address, shifted
from streamssm.core.types import Array
from streamssm.kernels.kalman.algebra import (
    Pointer,
    absolute_dot,
    add,
    add_outer,
    add_product,
    add_transposed_product,
    clear,
    combine,
    copy,
    dot,
    scale,
    symmetrize,
    transpose,
)
from streamssm.kernels.kalman.factor import flushed
from streamssm.kernels.kalman.workspace import ROWS, view

SQUARES, VECTORS = 9, 5


class Later(NamedTuple):
    """What later observations say. `TN` (T'N) and `G_moved` are N and G as they were before the last move back."""

    N: Pointer
    G: Pointer
    S: Pointer
    U: Pointer
    TN: Pointer
    G_moved: Pointer
    first: Pointer  # scratch, like the two below
    second: Pointer
    third: Pointer
    r: Pointer
    rho: Pointer
    r_moved: Pointer
    n: Pointer  # -Cov(r, u) of the last scalar observation
    unresolved: Pointer  # one number: how many rows of U are not 0


@inline
def later_in(memory: Array, s: int) -> Later:
    """`memory` holds SQUARES matrices and VECTORS vectors, all zero at first."""
    at, square = address(memory), s * s
    rest = shifted(at, SQUARES * square)
    return Later(
        at,
        shifted(at, square),
        shifted(at, 2 * square),
        shifted(at, 3 * square),
        shifted(at, 4 * square),
        shifted(at, 5 * square),
        shifted(at, 6 * square),
        shifted(at, 7 * square),
        shifted(at, 8 * square),
        rest,
        shifted(rest, s),
        shifted(rest, 2 * s),
        shifted(rest, 3 * s),
        shifted(rest, 4 * s),
    )


@routine
def begin_factor(base: Pointer, b: Later) -> None:
    """At the last state that had a factor: ρ = C r, G = C N and S'S = I - C N C' for finite rows; U has the rest."""
    k = view(base)
    m, s, rows = k.m, k.stride, k.flags[ROWS]
    for i in range(rows):
        if not k.diffuse[i]:
            direction = shifted(k.factor, i * s)
            b.rho[i] = dot(direction, b.r, m)
            combine(direction, b.N, shifted(b.G, i * s), m, s)
            combine(direction, b.TN, shifted(b.G_moved, i * s), m, s)
            for j in range(rows):
                b.S[i * s + j] = (i == j) - dot(shifted(k.factor, j * s), shifted(b.G, i * s), m)
        b.U[i * s + i] = k.diffuse[i]
        b.unresolved[0] += k.diffuse[i]
    for i in range(rows):  # from the variance to its triangular root
        row = shifted(b.S, i * s)
        scale(1.0 / math.sqrt(row[i]) if row[i] > 1e-15 else 0.0, row, row, s)
        for j in range(i):
            row[j] = 0.0
        for j in range(i + 1, rows):
            add(-row[j], row, shifted(b.S, j * s), s)


@routine
def _map_rows(base: Pointer, i: int, matrix: Pointer, count: int, exact_zeros: bool) -> None:
    """Takes each of `count` values of δ back over scalar observation i, as `correct_factor` traced it."""
    k = view(base)
    s, rows, pivot = k.stride, k.flags[ROWS], int(k.trace_pivot[i])
    reflector, mix = shifted(k.trace_reflector, i * s), shifted(k.trace_mix, i * s)
    for j in range(count):
        row = shifted(matrix, j * s)
        total = dot(mix, row, rows)
        row[pivot] = flushed(total, absolute_dot(mix, row, rows), 1.0) if exact_zeros else total
        total = dot(reflector, row, rows)
        if exact_zeros:
            total = k.trace_scale[i] * flushed(total, absolute_dot(reflector, row, rows), 1.0)
            for e in range(rows):
                row[e] = flushed(row[e] - total * reflector[e], abs(row[e]), 1.0)
        else:
            add(-k.trace_scale[i] * total, reflector, row, s)


@routine
def map_columns(base: Pointer, i: int, matrix: Pointer, width: int, scratch: Pointer) -> None:
    """The same for a matrix whose columns are values of δ."""
    k = view(base)
    rows, reflector = k.flags[ROWS], shifted(k.trace_reflector, i * k.stride)
    combine(shifted(k.trace_mix, i * k.stride), matrix, scratch, rows, width)
    copy(scratch, shifted(matrix, int(k.trace_pivot[i]) * width), width)
    combine(reflector, matrix, scratch, rows, width)
    add_outer(-k.trace_scale[i], reflector, scratch, matrix, rows, width)


@inline
def _plain_back(b: Later, z: Pointer, gain: Pointer, u: float, d: float, m: int, s: int, second: bool) -> tuple:
    """r += z u and N += D z z' - z n' - n z', given the parts of u, D and n that do not come from the gain."""
    u -= dot(gain, b.r, m)
    add(u, z, b.r, s)
    if second:
        d += dot(gain, b.n, m)
        combine(gain, b.N, b.first, m, s)
        add(1.0, b.first, b.n, s)
        d += dot(gain, b.n, m)
        for i in range(m):
            if z[i] != 0.0:
                add(-z[i], b.n, shifted(b.N, i * s), s)
                add(d * z[i], z, shifted(b.N, i * s), s)
        add_outer(-1.0, b.n, z, b.N, m, s)
    return u, d


@routine
def correct_back(
    base: Pointer, b: Later, i: int, z: Pointer, gain: Pointer, innovation: float, precision: float, second: bool
) -> tuple[float, float]:
    """Goes back over the i-th scalar observation. Returns u and D: its noise has mean h u and variance h - h D h.

    Without `second`, only r and ρ are kept up.
    """
    k = view(base)
    m, s, rows = k.m, k.stride, k.flags[ROWS]
    clear(b.n, s)
    if precision == math.inf:
        return 0.0, 0.0
    u, d, pivot = innovation * precision, precision, int(k.trace_pivot[i]) if rows else -1
    shared = b.third  # Cov(δ, δ[pivot])
    clear(shared, s)
    for row in range(rows if second and pivot >= 0 else 0):
        add(b.S[row * s + pivot], shifted(b.S, row * s), shared, s)
    # The whole gain is huge in a direction that later data narrow, so there the gain given δ takes its place.
    given = pivot >= 0 and k.inner_var[i] > 0.0 and shared[pivot] < 0.5
    weight = k.trace_weight[i] if given else 0.0
    if given:
        gain = shifted(k.inner_gain, i * s)
        u, d = u - weight * b.rho[pivot], 1.0 / k.inner_var[i] - weight * weight * shared[pivot]
        add(weight, shifted(b.G, pivot * s), b.n, s)
    u, d = _plain_back(b, z, gain, u, d, m, s, second)
    for row in range(rows if second else 0):
        pull = weight * shared[row] - dot(gain, shifted(b.G, row * s), m)
        add(pull, z, shifted(b.G, row * s), s)
    if pivot >= 0:
        shift = shifted(k.trace_shift, i * s)
        _map_rows(base, i, b.rho, 1, False)
        add(innovation, shift, b.rho, s)
        if second:
            map_columns(base, i, b.G, s, b.first)
            _map_rows(base, i, b.S, rows, False)
            if not given:
                add_outer(1.0, shift, z, b.G, rows, s)
            if b.unresolved[0]:
                _map_rows(base, i, b.U, rows, True)
    return u, d


@routine
def transposed_transition_times(base: Pointer, source: Pointer, target: Pointer, width: int) -> None:
    """target = T' source, for rows of this width."""
    k = view(base)
    clear(target, k.m * width)
    for i in range(k.m):
        for e in range(k.starts[i], k.starts[i + 1]):
            add(k.weights[e], shifted(source, i * width), shifted(target, k.columns[e] * width), width)


@inline
def _times_transition(base: Pointer, source: Pointer, target: Pointer) -> None:
    """target = source T, for a row vector."""
    k = view(base)
    clear(target, k.stride)
    for i in range(k.m):
        for e in range(k.starts[i], k.starts[i + 1]):
            target[k.columns[e]] += k.weights[e] * source[i]


@routine
def move_back(base: Pointer, b: Later, second: bool) -> None:
    """r = T'r, N = T'NT and G = GT."""
    k = view(base)
    m, s = k.m, k.stride
    copy(b.r, b.r_moved, s)
    _times_transition(base, b.r_moved, b.r)
    if not second:
        return
    transposed_transition_times(base, b.N, b.TN, s)
    if m == 1:
        _times_transition(base, b.TN, b.N)
    else:
        transpose(b.TN, b.N, s)
        transposed_transition_times(base, b.N, b.second, s)
        symmetrize(b.second, b.N, m, s)
    copy(b.G, b.G_moved, k.flags[ROWS] * s)
    for row in range(k.flags[ROWS]):
        _times_transition(base, shifted(b.G_moved, row * s), shifted(b.G, row * s))


@inline
def smooth_mean(base: Pointer, b: Later, mean: Pointer, cov: Pointer) -> None:
    """mean += P r + C'ρ."""
    k = view(base)
    add_product(1.0, b.r, cov, mean, 1, k.m, k.stride)
    if k.flags[ROWS]:
        add_product(1.0, b.rho, k.factor, mean, 1, k.flags[ROWS], k.stride)


@routine
def move_adjoint(base: Pointer, b: Later, cov: Pointer, out: Pointer) -> None:
    """X = N T P + G'C across the move out of this state: Cov(its noise, this state | y) = -Q X."""
    k = view(base)
    clear(out, k.m * k.stride)
    add_transposed_product(b.TN, cov, out, k.m, k.m, k.stride)
    add_transposed_product(b.G_moved, k.factor, out, k.m, k.flags[ROWS], k.stride)


@routine
def smooth_cov(base: Pointer, b: Later, cov: Pointer) -> None:
    """cov = P - P (N P + G'C) - C'G P + (S C)'(S C), its finite part."""
    k = view(base)
    m, s, rows = k.m, k.stride, k.flags[ROWS]
    clear(b.first, m * s)
    add_product(1.0, b.N, cov, b.first, m, m, s)
    copy(cov, b.second, m * s)
    if rows:
        add_transposed_product(b.G, k.factor, b.first, m, rows, s)
    add_product(-1.0, cov, b.first, b.second, m, m, s)
    if rows:
        clear(b.first, rows * s)
        add_product(1.0, b.S, k.factor, b.first, rows, rows, s)
        add_transposed_product(b.first, b.first, b.second, m, rows, s)
        clear(b.first, rows * s)
        add_product(-1.0, b.G, cov, b.first, rows, m, s)
        add_transposed_product(k.factor, b.first, b.second, m, rows, s)
    if m > 1:
        symmetrize(b.second, b.first, m, s)
    copy(b.first if m > 1 else b.second, cov, m * s)
    for i in range(m):
        cov[i * s + i] = max(cov[i * s + i], 0.0)


@routine
def unbounded_cov(base: Pointer, b: Later, out: Pointer) -> None:
    """out = (U C)'(U C): the part of the covariance that no data have made finite."""
    k = view(base)
    m, s, rows = k.m, k.stride, k.flags[ROWS]
    for i in range(rows):
        for j in range(m):
            total = size = 0.0
            for row in range(rows):
                term = b.U[i * s + row] * k.factor[row * s + j]
                total, size = total + term, size + abs(term)
            b.first[i * s + j] = flushed(total, size, 1.0)
    add_transposed_product(b.first, b.first, out, m, rows, s)
