"""The Kalman step with a scalar observation, for a block of filters. A lane's result depends on no other lane.

It is written once, for one vector of lanes and any number of states m. For up to three states it is compiled again with
m as a constant, so that its loops unroll and its temporaries stay in registers.
"""

from typing import NamedTuple

from streamssm._jit.as_written import inline, routine
from streamssm._jit.decorators import borrowing
from streamssm._jit.lanes import shifted
from streamssm._jit.vectors import SPAN, Vector, on_stack, read, splat, where_at_least, write
from streamssm.kernels.batched.block import PITCH, Block, at, block_at, triangle, used_columns
from streamssm.kernels.kalman.algebra import Pointer

_DENSE = 3  # up to this many states, no zero of T or z is skipped
_SMALLEST = 5e-324


class Prediction(NamedTuple):
    """The temporaries of one vector of lanes, each entry `SPAN` long."""

    mean: Pointer
    cov: Pointer  # the lower triangle
    cov_z: Pointer  # P z; before that, a row of T P


class Passage(NamedTuple):
    """Where a step reads the means and covariances and where it writes them, as runs that lie `pitch` apart."""

    old: Pointer
    new: Pointer
    pitch: int


@inline
def _prediction_at(work: Pointer, m: int) -> Prediction:
    return Prediction(work, shifted(work, 2 * m * SPAN), shifted(work, m * SPAN))


@inline
def _row_length(m: int, i: int) -> int:
    """The bound of a loop over row i of a lower triangle. Only one that is the same for all rows is unrolled."""
    return m if m <= _DENSE else i + 1


@inline
def _dot(b: Block, lane: int, row: int, total: Vector, terms: Pointer, pitch: int, column: int) -> Vector:
    """total + the sum of w[j] x[j], where w is a row of T, or z for row m.

    x is `terms`, or unless `column` is -1, that column of the symmetric matrix whose lower triangle they are.
    """
    weights, used = at(b.transition, row * b.m), used_columns(b, row)
    for count in range(b.m if b.m <= _DENSE else used[0]):
        j = count if b.m <= _DENSE else used[count + 1]
        total = total + read(at(weights, j), lane) * read(terms, pitch * (j if column < 0 else triangle(j, column)))
    return total


@inline
def _predict(b: Block, old: Pointer, pitch: int, lane: int, moves: bool, new: Prediction) -> None:
    """a = T a + c and P = T P T' + Q, or if no time has passed, a and P as they are."""
    mean, cov = shifted(old, lane), shifted(old, b.m * pitch + lane)
    if not moves:
        for i in range(b.m):
            write(new.mean, i * SPAN, read(mean, i * pitch))
        for i in range(triangle(b.m, 0)):
            write(new.cov, i * SPAN, read(cov, i * pitch))
        return
    for i in range(b.m):
        write(new.mean, i * SPAN, _dot(b, lane, i, read(at(b.intercept, i), lane), mean, pitch, -1))
        for j in range(b.m):
            write(new.cov_z, j * SPAN, _dot(b, lane, i, splat(0.0), cov, pitch, j))
        for j in range(_row_length(b.m, i)):
            if j <= i:
                noise = read(at(b.state_cov, triangle(i, j)), lane)
                write(new.cov, triangle(i, j) * SPAN, _dot(b, lane, j, noise, new.cov_z, SPAN, -1))


@inline
def _innovate(b: Block, lane: int, new: Prediction, keeps_cov_z: bool) -> tuple[Vector, Vector]:
    """Finds P z and the signal's law. Returns v = y - z'a - d, which is 0 where y is missing, and F = z'P z + H."""
    for i in range(b.m):
        cov_z = _dot(b, lane, b.m, splat(0.0), new.cov, SPAN, i)
        write(new.cov_z, i * SPAN, cov_z)
        if keeps_cov_z:
            write(at(b.cov_z, i), lane, cov_z)
    signal = _dot(b, lane, b.m, read(b.offset, lane), new.mean, SPAN, -1)
    write(b.signal, lane, signal)
    signal_var = _dot(b, lane, b.m, splat(0.0), new.cov_z, SPAN, -1)
    write(b.signal_var, lane, signal_var)
    y = read(b.y, lane)
    return where_at_least(y, y, y - signal), signal_var + read(b.noise, lane)


@inline
def _update(b: Block, way: Passage, lane: int, new: Prediction, innovation: Vector, variance: Vector) -> None:
    """a += K v and P -= K z'P, with K = P z / F; K is 0 where y is missing or F is not positive."""
    y, check = read(b.y, lane), splat(0.0)
    precision = where_at_least(y, y, where_at_least(variance, splat(_SMALLEST), splat(1.0) / variance))
    for i in range(b.m):
        gain = read(new.cov_z, i * SPAN) * precision
        mean = read(new.mean, i * SPAN) + gain * innovation
        write(way.new, i * way.pitch + lane, mean)
        cov = mean
        for j in range(_row_length(b.m, i)):
            if j <= i:
                cov = read(new.cov, triangle(i, j) * SPAN) - gain * read(new.cov_z, j * SPAN)
                write(way.new, (b.m + triangle(i, j)) * way.pitch + lane, cov)
        check = check + mean * cov  # not finite if the mean or the variance is not
    write(b.precision, lane, precision)
    write(b.check, lane, check)


@inline
def _steps(base: Pointer, m: int, way: Passage, size: int, moves: bool, keeps_cov_z: bool, work: Pointer) -> None:
    b, new = block_at(base, m), _prediction_at(work, m)
    for lane in range(0, size, SPAN):
        _predict(b, way.old, way.pitch, lane, moves, new)
        innovation, variance = _innovate(b, lane, new, keeps_cov_z)
        _update(b, way, lane, new, innovation, variance)


@borrowing
def _steps_in_registers(base: Pointer, m: int, way: Passage, size: int, keeps_cov_z: bool) -> None:
    if m == 1:
        _steps(base, 1, way, size, True, keeps_cov_z, on_stack())
    elif m == 2:
        _steps(base, 2, way, size, True, keeps_cov_z, on_stack())
    else:
        _steps(base, 3, way, size, True, keeps_cov_z, on_stack())


@routine
def step_through(base: Pointer, m: int, way: Passage, size: int, moves: bool, keeps_cov_z: bool) -> None:
    """`step_block` for moments that may lie outside the block. Their runs must hold whole vectors."""
    if moves and 0 < m <= _DENSE:
        _steps_in_registers(base, m, way, size, keeps_cov_z)
    else:
        _steps(base, m, way, size, moves, keeps_cov_z, block_at(base, m).work)


@inline
def step_block(base: Pointer, m: int, size: int, moves: bool, keeps_cov_z: bool) -> None:
    """Predicts and updates the `mean` and `cov` of the first `size` lanes, and fills the block's other results."""
    own = block_at(base, m).mean
    step_through(base, m, Passage(own, own, PITCH), size, moves, keeps_cov_z)


@routine
def diffuse_step_block(base: Pointer, m: int, size: int, moves: bool, gain: Pointer) -> None:
    """A step whose observation sees a diffuse direction, with that direction's gain K (Koopman and Durbin 2000).

    After the prediction, a += K v and P += K K' F - K z'P - P z K'.
    """
    b = block_at(base, m)
    new = _prediction_at(b.work, m)
    for lane in range(0, size, SPAN):
        _predict(b, b.mean, PITCH, lane, moves, new)
        innovation, variance = _innovate(b, lane, new, True)
        for i in range(m):
            own = splat(gain[i])
            write(at(b.mean, i), lane, read(new.mean, i * SPAN) + own * innovation)
            rest = own * variance - read(new.cov_z, i * SPAN)
            for j in range(i + 1):
                cov = read(new.cov, triangle(i, j) * SPAN) - own * read(new.cov_z, j * SPAN)
                write(at(b.cov, triangle(i, j)), lane, cov + splat(gain[j]) * rest)
