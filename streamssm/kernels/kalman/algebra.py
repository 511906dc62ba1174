"""Small dense algebra on pointers. Rows are `stride` long, a multiple of `LANES`, and padded with zeros."""

from streamssm._jit.as_written import inline, routine
from streamssm._jit.lanes import LANES, axpy, load, shifted, store, transpose_block, zeros
from streamssm.core.types import Array

Pointer = Array  # in a kernel, the address of a first entry, which is indexed as an array is


@inline
def copy(source: Pointer, target: Pointer, size: int) -> None:
    """target = source."""
    for j in range(0, size, LANES):
        store(target, j, load(source, j))


@inline
def clear(target: Pointer, size: int) -> None:
    """target = 0."""
    for j in range(0, size, LANES):
        store(target, j, zeros())


@inline
def scale(weight: float, source: Pointer, target: Pointer, size: int) -> None:
    """target = weight * source."""
    for j in range(0, size, LANES):
        store(target, j, axpy(weight, load(source, j), zeros()))


@inline
def _add_lanes(weight: float, vector: Array, target: Pointer, offset: int) -> None:
    store(target, offset, axpy(weight, vector, load(target, offset)))


@inline
def add(weight: float, source: Pointer, target: Pointer, size: int) -> None:
    """target += weight * source."""
    for j in range(0, size, LANES):
        store(target, j, axpy(weight, load(source, j), load(target, j)))


@inline
def dot(sparse: Pointer, other: Pointer, size: int) -> float:
    """sparse @ other, which skips the zeros of the first."""
    total = 0.0
    for j in range(size):
        if sparse[j] != 0.0:
            total += sparse[j] * other[j]
    return total


@inline
def absolute_dot(first: Pointer, second: Pointer, size: int) -> float:
    """The size of a dot product's terms, against which its cancellation is judged."""
    total = 0.0
    for j in range(size):
        total += abs(first[j] * second[j])
    return total


@inline
def combine(weights: Pointer, matrix: Pointer, target: Pointer, rows: int, stride: int) -> None:
    """target = weights @ matrix."""
    for j in range(0, stride, LANES):
        total = zeros()
        for i in range(rows):
            if weights[i] != 0.0:
                total = axpy(weights[i], load(matrix, i * stride + j), total)
        store(target, j, total)


@inline
def add_outer(weight: float, left: Pointer, right: Pointer, matrix: Pointer, rows: int, stride: int) -> None:
    """matrix += weight * outer(left, right)."""
    for j in range(0, stride, LANES):
        vector = load(right, j)
        for i in range(rows):
            store(matrix, i * stride + j, axpy(weight * left[i], vector, load(matrix, i * stride + j)))


@routine
def transpose(source: Pointer, target: Pointer, stride: int) -> None:
    """target = source.T, for whole squares of `stride` rows."""
    for i in range(0, stride, LANES):
        for j in range(0, stride, LANES):
            transpose_block(shifted(source, i * stride + j), shifted(target, j * stride + i), stride)


@routine
def symmetrize(source: Pointer, target: Pointer, rows: int, stride: int) -> None:
    """target = (source + source.T) / 2."""
    transpose(source, target, stride)
    for j in range(0, rows * stride, LANES):
        store(target, j, axpy(0.5, axpy(1.0, load(source, j), load(target, j)), zeros()))


@routine
def add_product(weight: float, left: Pointer, right: Pointer, target: Pointer, rows: int, inner: int, s: int) -> None:
    """target += weight * left @ right."""
    for j in range(0, s, LANES):
        for i in range(0, rows - 3, 4):  # four rows at once share their loads, and hide each other's latency
            first = second = third = fourth = zeros()
            for e in range(inner):
                row, at = load(right, e * s + j), i * s + e
                first, second = axpy(left[at], row, first), axpy(left[at + s], row, second)
                third, fourth = axpy(left[at + 2 * s], row, third), axpy(left[at + 3 * s], row, fourth)
            _add_lanes(weight, first, target, i * s + j)
            _add_lanes(weight, second, target, (i + 1) * s + j)
            _add_lanes(weight, third, target, (i + 2) * s + j)
            _add_lanes(weight, fourth, target, (i + 3) * s + j)
        for i in range(rows - rows % 4, rows):
            total = zeros()
            for e in range(inner):
                total = axpy(left[i * s + e], load(right, e * s + j), total)
            _add_lanes(weight, total, target, i * s + j)


@routine
def add_transposed_product(left: Pointer, right: Pointer, target: Pointer, rows: int, inner: int, s: int) -> None:
    """target += left.T @ right."""
    for e in range(inner):
        add_outer(1.0, shifted(left, e * s), shifted(right, e * s), target, rows, s)
