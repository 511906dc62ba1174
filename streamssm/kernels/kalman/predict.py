"""The move from one state to the next: mean = T mean + c and cov = T cov T' + Q, with T held sparse."""

from streamssm._jit.as_written import inline, routine
from streamssm._jit.lanes import LANES, address, axpy, load, shifted, store, zeros
from streamssm.core.types import Array
from streamssm.kernels.kalman.algebra import Pointer, symmetrize, transpose
from streamssm.kernels.kalman.workspace import view


@inline
def entry(table: Array, index: int, size: int) -> Pointer:
    """Entry `index` of a table, or its last."""
    return shifted(address(table), min(index, table.shape[0] - 1) * size)


@routine
def set_transition(base: Pointer, transition: Pointer) -> None:
    """Stores the entries of T that are not 0, row by row."""
    k, count = view(base), 0
    for i in range(k.m):
        for j in range(k.m):
            if transition[i * k.m + j] != 0.0:
                k.columns[count], k.weights[count] = j, transition[i * k.m + j]
                count += 1
        k.starts[i + 1] = count


@inline
def set_rows(source: Pointer, target: Pointer, rows: int, columns: int, stride: int) -> None:
    """Copies a contiguous matrix into rows that lie `stride` apart."""
    for i in range(rows):
        for j in range(columns):
            target[i * stride + j] = source[i * columns + j]


@inline
def predict_vector(base: Pointer, source: Pointer, target: Pointer) -> None:
    """target = T source + c."""
    k = view(base)
    for i in range(k.m):
        total = k.intercept[i]
        for e in range(k.starts[i], k.starts[i + 1]):
            total += k.weights[e] * source[k.columns[e]]
        target[i] = total


@inline
def predict_mean(base: Pointer) -> None:
    """next_mean = T mean + c."""
    k = view(base)
    predict_vector(base, k.mean, k.next_mean)


@routine
def times_transition(base: Pointer, source: Pointer, target: Pointer, add_noise: bool) -> None:
    """target = T source, plus Q if asked."""
    k = view(base)
    s, first = k.stride, 0
    for i in range(k.m):
        last = k.starts[i + 1]
        for j in range(0, s, LANES):
            total = load(k.state_cov, i * s + j) if add_noise else zeros()
            if last == first + 1:  # most rows of a structural model only shift a state
                total = axpy(k.weights[first], load(source, k.columns[first] * s + j), total)
            else:
                for e in range(first, last):
                    total = axpy(k.weights[e], load(source, k.columns[e] * s + j), total)
            store(target, i * s + j, total)
        first = last


@inline
def predict_cov(base: Pointer) -> None:
    """cov = T cov T' + Q."""
    k = view(base)
    if k.m == 1:
        weight = k.weights[0] if k.starts[1] else 0.0
        store(k.cov, 0, axpy(weight * weight, load(k.cov, 0), load(k.state_cov, 0)))
        return
    times_transition(base, k.cov, k.scratch, False)
    transpose(k.scratch, k.cov, k.stride)
    times_transition(base, k.cov, k.scratch, True)
    symmetrize(k.scratch, k.cov, k.m, k.stride)  # a unit root would otherwise let rounding's asymmetry grow
