"""The bootstrap filter's step in one kernel, which takes each block of particles through all of it in cache.

The kernel is compiled once. It reaches a model through the two functions that `particles/_calls.py` describes.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from streamssm._jit.decorators import borrowing, entry_point
from streamssm.core.types import Array
from streamssm.particles._calls import call_log_density, call_move
from streamssm.particles._linear import NO_PARENTS, aligned
from streamssm.particles._random import fill_normal
from streamssm.particles._resampling import pick
from streamssm.particles._threads import BLOCK, LEAST_SHARED, share
from streamssm.particles._weights import join_blocks, new_sums, sum_block

# The largest log weight, the sum of the weights over the largest, and the effective sample size.
Totals = tuple[float, float, float]


class CompiledModel(NamedTuple):
    """The addresses of a model's two functions at one step, each with its parameters."""

    move: int
    move_parameters: Array
    n_noises: int
    log_density: int
    density_parameters: Array
    scratch_rows: int  # each of `BLOCK` floats: one for each noise and each state, and as many as `log_density` uses


class Particles(NamedTuple):
    """`state` (dim, n), `log_weights` (n,), and the table of their sums by block."""

    state: Array
    log_weights: Array
    sums: Array

    @classmethod
    def zeros(cls, dim: int, n: int) -> "Particles":
        return cls(aligned(dim, n), aligned(n), new_sums(n, dim))


@borrowing
def bootstrap_step(
    model: CompiledModel, scratch: Array, start: int, stop: int,
    y: Array, key: int, old: Particles, peak: float, parents: Array, new: Particles,
) -> Totals:  # fmt: skip
    """x′[i] = f(x[parents[i]], noise[i]) and log w′[i] = log w[i] - peak + log p(y | x′[i]), for start <= i < stop.

    Resampled particles carry no earlier weight, and empty `parents` leave each particle its own. The totals are
    returned if these particles are the whole cloud.
    """
    (dim, n), noise, resampled = old.state.shape, scratch[: model.n_noises], scratch[model.n_noises :]
    for first in range(start, stop, BLOCK):
        size = min(BLOCK, stop - first)
        log_weights, carried = new.log_weights[first : first + size], old.log_weights[first:]
        for k in range(dim if parents.size else 0):
            pick(old.state[k], parents[first : first + size], resampled[k])
        for i in range(size):
            log_weights[i] = 0.0 if parents.size else carried[i] - peak
        for k in range(model.n_noises):
            fill_normal(noise[k][:size], key, k * (n + (n & 1)) + first)
        source, at = (resampled, 0) if parents.size else (old.state, first)
        call_move(model.move, model.move_parameters, source, at, noise, new.state, first, size)
        largest = call_log_density(
            model.log_density, model.density_parameters, y, new.state, first, log_weights, scratch
        )
        sum_block(log_weights, largest, new.state, new.sums, first, scratch[0])
    return join_blocks(new.sums) if stop - start == n else (0.0, 0.0, 0.0)


@cache
def _unchecked_step() -> Callable[..., Totals]:
    """`bootstrap_step` without the check of its arguments' types, which costs as much as moving 500 particles."""
    vector, cloud = np.empty(0), Particles.zeros(1, 1)
    model = CompiledModel(0, vector, 0, 0, vector, 0)
    return entry_point(bootstrap_step, model, cloud.state, 0, 0, vector, 0, cloud, 0.0, NO_PARENTS, cloud)


def bound_step(model: CompiledModel, n: int, scratches: list[Array]) -> Callable[..., Totals]:
    """`bootstrap_step` for a whole cloud, as a function of its last six arguments. A large cloud is shared by threads.

    `scratches` is the caller's store of working arrays, one for each thread that has run.
    """
    if not scratches or len(scratches[0]) < model.scratch_rows:
        scratches[:] = [aligned(model.scratch_rows, BLOCK)]
    if n < LEAST_SHARED:
        return partial(_unchecked_step(), model, scratches[0], 0, n)
    step, shape = _unchecked_step(), scratches[0].shape

    def shared(y: Array, key: int, old: Particles, peak: float, parents: Array, new: Particles) -> Totals:
        def piece(start: int, stop: int) -> None:
            try:
                scratch = scratches.pop()
            except IndexError:
                scratch = aligned(*shape)
            step(model, scratch, start, stop, y, key, old, peak, parents, new)
            scratches.append(scratch)

        share(piece, n)
        return join_blocks(new.sums)

    return shared
