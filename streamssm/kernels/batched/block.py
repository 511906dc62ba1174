"""A block of streams, each in a lane of the processor's vectors, and the setting of their matrices.

Every quantity is a run of `WIDTH` numbers, one a stream, and of a covariance only the lower triangle is held.
"""

from collections import namedtuple
from typing import Any

from numba.extending import intrinsic

from streamssm._jit.as_written import inline, routine
from streamssm._jit.lanes import FLOATS, INTEGERS, LANES, address, shifted
from streamssm.core.types import Array
from streamssm.kernels.kalman.algebra import Pointer, copy
from streamssm.kernels.kalman.predict import entry
from streamssm.kernels.kalman.tables import STILL, Tables

WIDTH = 64

_SCALARS = "y offset noise signal signal_var shift weight logp total step move zero"
_FIELDS = f"m mean cov next_mean next_cov intercept state_cov design spread transition product used {_SCALARS}"
Block = namedtuple("Block", _FIELDS)  # type: ignore[misc]


def block_size(m: int) -> int:
    return WIDTH * (6 * m + 3 * (m * (m + 1) // 2) + m * m + (m + 1) * (m + 1) // WIDTH + 1 + len(_SCALARS.split()))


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
    """`cov` follows `mean`, as in a stream's column."""
    half = triangle(m, 0)
    next_mean, intercept, design = at(base, m + half), at(base, 2 * (m + half)), at(base, 3 * (m + half))
    transition = at(design, 2 * m)
    used = at(transition, m * m + m)
    y = at(used, (m + 1) * (m + 1) // WIDTH + 1)
    return Block(  # type: ignore[call-arg]
        m, base, at(base, m), next_mean, at(next_mean, m), intercept, at(intercept, m), design, at(design, m),
        transition, at(transition, m * m), used,
        y, at(y, 1), at(y, 2), at(y, 3), at(y, 4), at(y, 5), at(y, 6), at(y, 7), at(y, 8), at(y, 9), at(y, 10),
        at(y, 11),
    )  # fmt: skip


@inline
def copy_run(source: Pointer, target: Pointer, count: int) -> None:
    """Exactly `count` numbers, for arrays that are not padded."""
    whole = count & -LANES
    copy(source, target, whole)
    for lane in range(whole, count):
        target[lane] = source[lane]


@intrinsic
def _as_integers(typing: Any, pointer: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(INTEGERS))

    return INTEGERS(FLOATS), build


@inline
def used_columns(b: Any, row: int) -> Pointer:
    """Of a row of T, or for row m of z: how many columns are not 0 in some lane, and then those in rising order."""
    return _as_integers(shifted(b.used, row * (b.m + 1)))


@routine
def _use(used: Pointer, column: int) -> None:
    place = used[0]
    while place > 0 and used[place] > column:
        place -= 1
    if place == 0 or used[place] != column:
        for later in range(used[0], place, -1):
            used[later + 1] = used[later]
        used[0], used[place + 1] = used[0] + 1, column


@routine
def set_lane_move(base: Pointer, m: int, lane: int, move: int, transition: Pointer, cov: Pointer, c: Pointer) -> None:
    b, moves = block_at(base, m), move != STILL
    for i in range(m):
        at(b.intercept, i)[lane] = c[i] if moves else 0.0
        for j in range(m):
            at(b.transition, i * m + j)[lane] = weight = transition[i * m + j] if moves else 1.0 * (i == j)
            if weight != 0.0:
                _use(used_columns(b, i), j)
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
                _use(used_columns(b, m), i)
    for lane in range(0 if tables.offset.shape[0] > 1 else filled, count):
        b.offset[lane] = entry(tables.offset, first + lane, 1)[0]
    for lane in range(0 if tables.noise.shape[0] > 1 else filled, count):
        b.noise[lane] = entry(tables.noise, first + lane, 1)[0]
