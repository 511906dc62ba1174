"""One Kalman step with a scalar observation for a block of streams. A lane's result depends on no other lane."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamssm._jit.as_written import inline, routine
from streamssm._jit.decorators import borrowing
from streamssm._jit.lanes import FLOATS, LANES, _place, lanes, shifted
from streamssm.kernels.batched.block import WIDTH, at, block_at, triangle, used_columns
from streamssm.kernels.kalman.algebra import Pointer, copy
from streamssm.kernels.kalman.correct import LOG_2PI, PRECISE
from streamssm.particles._maths import log


def _fused(vectors: int) -> Any:
    """target = left * right + source, over so many vectors without a loop, whose overhead would outweigh them."""

    @intrinsic
    def fused(typing: Any, left: Any, right: Any, source: Any, target: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = context.get_value_type(lanes)
            name = f"llvm.fmuladd.v{LANES}f64"
            function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * 3), name)
            for i in range(vectors):
                *terms, result = (_place(builder, arg, context.get_constant(types.int64, i * LANES)) for arg in args)
                builder.store(builder.call(function, [builder.load(term, align=8) for term in terms]), result, align=8)
            return context.get_dummy_value()

        return types.none(FLOATS, FLOATS, FLOATS, FLOATS), build

    return fused


_fused_vector, _fused_run = _fused(1), _fused(WIDTH // LANES)


@inline
def _add_product(left: Pointer, right: Pointer, source: Pointer, target: Pointer, size: int) -> Pointer:
    """target = source + left * right. Returns it, as the source of a sum's next term."""
    if size == WIDTH:
        _fused_run(left, right, source, target)
    else:
        for j in range(0, size, LANES):
            _fused_vector(shifted(left, j), shifted(right, j), shifted(source, j), shifted(target, j))
    return target


@inline
def _combine(
    weights: Pointer, used: Pointer, terms: Pointer, row: int, start: Pointer, target: Pointer, size: int
) -> None:
    """target = start + the sum of weights[j] * terms[j]; unless `row` is -1, the terms are that row of a triangle."""
    if used[0] == 0:
        copy(start, target, size)
    for entry_number in range(1, used[0] + 1):
        j = used[entry_number]
        start = _add_product(at(weights, j), at(terms, j if row < 0 else triangle(row, j)), start, target, size)


@routine
def _predict_block(base: Pointer, m: int, size: int) -> None:
    """a = T a + c and P = T P T' + Q into `next_mean` and `next_cov`; then P z, and the signal's mean and variance."""
    b = block_at(base, m)
    for i in range(m):
        row, used = at(b.transition, i * m), used_columns(b, i)
        _combine(row, used, b.mean, -1, at(b.intercept, i), at(b.next_mean, i), size)
        for k in range(m):
            _combine(row, used, b.cov, k, b.zero, at(b.product, k), size)
        for k in range(i + 1):
            noise, target = at(b.state_cov, triangle(i, k)), at(b.next_cov, triangle(i, k))
            _combine(at(b.transition, k * m), used_columns(b, k), b.product, -1, noise, target, size)
    used = used_columns(b, m)
    for i in range(m):
        _combine(b.design, used, b.next_cov, i, b.zero, at(b.spread, i), size)
    _combine(b.design, used, b.next_mean, -1, b.offset, b.signal, size)
    _combine(b.design, used, b.spread, -1, b.zero, b.signal_var, size)


@inline
def _weigh(y: float, signal: float, signal_var: float, noise: float) -> tuple[float, float, float]:
    """The `shift`, `weight` and `logp` of one lane; the last is NaN where the plain update would lose digits."""
    error, variance, missing = y - signal, signal_var + noise, math.isnan(y)
    precision = 1.0 / variance
    logp = -0.5 * (LOG_2PI + log(variance) + precision * error * error)
    logp = logp if (noise > PRECISE * variance) & (variance >= noise) else math.nan
    return 0.0 if missing else precision * error, 0.0 if missing else -precision, 0.0 if missing else logp


@borrowing
def _weigh_block(base: Pointer, m: int, size: int) -> None:
    b = block_at(base, m)
    for i in range(size):
        b.shift[i], b.weight[i], b.logp[i] = _weigh(b.y[i], b.signal[i], b.signal_var[i], b.noise[i])


@routine
def _correct_block(base: Pointer, m: int, size: int) -> None:
    """a += shift P z and P += weight P z z' P. `total` is finite where the result can be kept."""
    b = block_at(base, m)
    total = b.logp
    for i in range(m):
        spread, mean, row = at(b.spread, i), at(b.next_mean, i), at(b.next_cov, triangle(i, 0))
        _add_product(b.shift, spread, mean, mean, size)
        _add_product(b.weight, spread, b.zero, b.step, size)
        for j in range(i + 1):
            _add_product(b.step, at(b.spread, j), at(row, j), at(row, j), size)
        total = _add_product(mean, at(row, i), total, b.total, size)  # not finite if either factor is not


@borrowing
def _step_two_states(base: Pointer, size: int) -> None:
    """The whole step in registers, for the commonest bank: a level and a slope."""
    b = block_at(base, 2)
    for i in range(size):
        t00, t01, t10, t11 = b.transition[i], at(b.transition, 1)[i], at(b.transition, 2)[i], at(b.transition, 3)[i]
        p00, p10, p11, z0, z1 = b.cov[i], at(b.cov, 1)[i], at(b.cov, 2)[i], b.design[i], at(b.design, 1)[i]
        a0 = b.intercept[i] + t00 * b.mean[i] + t01 * at(b.mean, 1)[i]
        a1 = at(b.intercept, 1)[i] + t10 * b.mean[i] + t11 * at(b.mean, 1)[i]
        w00, w01 = _dot(t00, p00, t01, p10), _dot(t00, p10, t01, p11)
        w10, w11 = _dot(t10, p00, t11, p10), _dot(t10, p10, t11, p11)
        p00 = b.state_cov[i] + t00 * w00 + t01 * w01
        p10 = at(b.state_cov, 1)[i] + t00 * w10 + t01 * w11
        p11 = at(b.state_cov, 2)[i] + t10 * w10 + t11 * w11
        s0, s1 = _dot(z0, p00, z1, p10), _dot(z0, p10, z1, p11)
        b.signal[i], b.signal_var[i] = b.offset[i] + z0 * a0 + z1 * a1, _dot(z0, s0, z1, s1)
        shift, weight, b.logp[i] = _weigh(b.y[i], b.signal[i], b.signal_var[i], b.noise[i])
        a0, a1 = a0 + shift * s0, a1 + shift * s1
        p00, p10, p11 = p00 + weight * s0 * s0, p10 + weight * s1 * s0, p11 + weight * s1 * s1
        b.next_mean[i], at(b.next_mean, 1)[i], b.total[i] = a0, a1, b.logp[i] + a0 * p00 + a1 * p11
        b.next_cov[i], at(b.next_cov, 1)[i], at(b.next_cov, 2)[i] = p00, p10, p11


@inline
def _dot(x0: float, y0: float, x1: float, y1: float) -> float:
    """The 0 leaves the compiler one way to fuse the terms, so that its scalar and vector code give the same bits."""
    return 0.0 + x0 * y0 + x1 * y1


@inline
def step_block(base: Pointer, m: int, size: int) -> None:
    """From `mean` and `cov` to `next_mean`, `next_cov`, `logp`, the signal's law and `total`, for whole vectors."""
    if m == 2:
        _step_two_states(base, size)
    else:
        _predict_block(base, m, size)
        _weigh_block(base, m, size)
        _correct_block(base, m, size)
