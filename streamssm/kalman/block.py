"""One Kalman step with a scalar observation for a block of streams, each in a lane of the processor's vectors.

Every quantity is a run of `WIDTH` numbers, one a stream, and of a covariance only the lower triangle is held. A lane's
result depends on no other lane.
"""

import math
from collections import namedtuple
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from streamssm._types import Array
from streamssm.kalman.algebra import Pointer, add, clear, copy
from streamssm.kalman.compile import inline, routine
from streamssm.kalman.correct import LOG_2PI, PRECISE
from streamssm.kalman.lanes import LANES, address, lanes, load, shifted, store
from streamssm.kalman.predict import entry
from streamssm.kalman.tables import STILL, Tables
from streamssm.particles._jit import borrowing
from streamssm.particles._maths import log

WIDTH = 64

_SCALARS = "y offset noise signal signal_var shift weight logp total step move"
_FIELDS = f"m mean cov next_mean next_cov intercept state_cov design spread transition product used {_SCALARS}"
Block = namedtuple("Block", _FIELDS)  # type: ignore[misc]


def block_size(m: int) -> int:
    return WIDTH * (5 * m + 3 * (m * (m + 1) // 2) + 3 * m * m + len(_SCALARS.split()))


@inline
def triangle(i: int, j: int) -> int:
    """The place of a symmetric matrix's entry in its packed lower triangle."""
    high, low = max(i, j), min(i, j)
    return (high * (high + 1) >> 1) + low


@inline
def at(field: Pointer, i: int) -> Pointer:
    return shifted(field, i * WIDTH)


@inline
def block_at(base: Pointer, m: int) -> Any:
    """`cov` follows `mean`, as in a stream's column. `used` marks the entries of T, and then of z, that are not 0."""
    half = triangle(m, 0)
    next_mean, intercept, design = at(base, m + half), at(base, 2 * (m + half)), at(base, 3 * (m + half))
    transition = at(design, 2 * m)
    used = at(transition, 2 * m * m)
    y = at(used, m * m)
    return Block(  # type: ignore[call-arg]
        m, base, at(base, m), next_mean, at(next_mean, m), intercept, at(intercept, m), design, at(design, m),
        transition, at(transition, m * m), used,
        y, at(y, 1), at(y, 2), at(y, 3), at(y, 4), at(y, 5), at(y, 6), at(y, 7), at(y, 8), at(y, 9), at(y, 10),
    )  # fmt: skip


@intrinsic
def _fused(typing: Any, x: Any, y: Any, z: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64"), args)

    return lanes(lanes, lanes, lanes), build


@inline
def _add_product(left: Pointer, right: Pointer, target: Pointer, size: int) -> None:
    j = 0
    while j < size:
        store(target, j, _fused(load(left, j), load(right, j), load(target, j)))
        j += LANES


@inline
def copy_run(source: Pointer, target: Pointer, count: int) -> None:
    """Exactly `count` numbers, for arrays that are not padded."""
    whole = count & -LANES
    copy(source, target, whole)
    for lane in range(whole, count):
        target[lane] = source[lane]


@routine
def set_lane_move(base: Pointer, m: int, lane: int, move: int, transition: Pointer, cov: Pointer, c: Pointer) -> None:
    b, moves = block_at(base, m), move != STILL
    for i in range(m):
        at(b.intercept, i)[lane] = c[i] if moves else 0.0
        for j in range(m):
            at(b.transition, i * m + j)[lane] = weight = transition[i * m + j] if moves else 1.0 * (i == j)
            if weight != 0.0:
                b.used[i * m + j] = 1.0
            if j <= i:
                at(b.state_cov, triangle(i, j))[lane] = cov[i * m + j] if moves else 0.0
    b.move[lane] = move


@inline
def set_lanes(b: Any, tables: Tables, y: Array, first: int, count: int, filled: int) -> None:
    """Sets the rows from `first` on. Matrices that all rows share stay in the lanes that have been `filled` before."""
    m = b.m
    copy_run(shifted(address(y), first), b.y, count)
    for lane in range(0 if tables.moves.shape[0] > 1 else filled, count):
        move = entry(tables.moves, first + lane, 1)[0]
        if lane >= filled or move != b.move[lane]:
            index = max(move, 0)
            transition, cov = entry(tables.transition, index, m * m), entry(tables.cov, index, m * m)
            set_lane_move(b.mean, m, lane, move, transition, cov, entry(tables.intercept, index, m))
    for lane in range(0 if tables.design.shape[0] > 1 else filled, count):
        for i in range(m):
            at(b.design, i)[lane] = weight = entry(tables.design, first + lane, m)[i]
            if weight != 0.0:
                b.used[m * m + i] = 1.0
    for lane in range(0 if tables.offset.shape[0] > 1 else filled, count):
        b.offset[lane] = entry(tables.offset, first + lane, 1)[0]
    for lane in range(0 if tables.noise.shape[0] > 1 else filled, count):
        b.noise[lane] = entry(tables.noise, first + lane, 1)[0]


@routine
def predict_block(base: Pointer, m: int, size: int) -> None:
    """a = T a + c and P = T P T' + Q into `next_mean` and `next_cov`; then P z, and the signal's mean and variance."""
    b = block_at(base, m)
    for i in range(m):
        copy(at(b.intercept, i), at(b.next_mean, i), size)
        for k in range(m):
            clear(at(b.product, i * m + k), size)
        for j in range(m):
            if b.used[i * m + j]:
                weight = at(b.transition, i * m + j)
                _add_product(weight, at(b.mean, j), at(b.next_mean, i), size)
                for k in range(m):
                    _add_product(weight, at(b.cov, triangle(j, k)), at(b.product, i * m + k), size)
    for k in range(m):
        for i in range(k, m):
            copy(at(b.state_cov, triangle(i, k)), at(b.next_cov, triangle(i, k)), size)
        for j in range(m):
            for i in range(k, m if b.used[k * m + j] else 0):
                target = at(b.next_cov, triangle(i, k))
                _add_product(at(b.transition, k * m + j), at(b.product, i * m + j), target, size)
    copy(b.offset, b.signal, size)
    clear(b.signal_var, size)
    for i in range(m):
        clear(at(b.spread, i), size)
        for j in range(m):
            if b.used[m * m + j]:
                _add_product(at(b.design, j), at(b.next_cov, triangle(i, j)), at(b.spread, i), size)
        if b.used[m * m + i]:
            _add_product(at(b.design, i), at(b.next_mean, i), b.signal, size)
            _add_product(at(b.design, i), at(b.spread, i), b.signal_var, size)


@borrowing
def weigh_gaussian(y: Pointer, size: int) -> None:
    """Sets `shift`, `weight` and `logp`; the last is NaN where the plain update would lose digits.

    The fields are found from `y`, in the order of `Block`, so that the compiler sees that they do not overlap.
    """
    for lane in range(size):
        noise, missing = y[2 * WIDTH + lane], math.isnan(y[lane])
        error, variance = y[lane] - y[3 * WIDTH + lane], y[4 * WIDTH + lane] + noise
        precision = 1.0 / variance
        logp = -0.5 * (LOG_2PI + log(variance)) - 0.5 * (precision * error * error)
        plain = (noise > PRECISE * variance) & (variance >= noise)
        y[5 * WIDTH + lane] = 0.0 if missing else precision * error
        y[6 * WIDTH + lane] = 0.0 if missing else -precision
        y[7 * WIDTH + lane] = 0.0 if missing else logp if plain else math.nan


@routine
def correct_block(base: Pointer, m: int, size: int) -> None:
    """a += shift P z and P += weight P z z' P. `total` is finite where the result can be kept."""
    b = block_at(base, m)
    copy(b.logp, b.total, size)
    for i in range(m):
        _add_product(b.shift, at(b.spread, i), at(b.next_mean, i), size)
        clear(b.step, size)
        _add_product(b.weight, at(b.spread, i), b.step, size)
        for j in range(i + 1):
            _add_product(b.step, at(b.spread, j), at(b.next_cov, triangle(i, j)), size)
        add(1.0, at(b.next_mean, i), b.total, size)
        add(1.0, at(b.next_cov, triangle(i, i)), b.total, size)
