"""A linear Gaussian state and a built-in family as the two functions that `step` calls."""

from functools import cache

import numpy as np

from streamssm._jit.decorators import borrowing
from streamssm.core.types import Array
from streamssm.filters.smc.algebra import Affine
from streamssm.filters.smc.step import CompiledModel
from streamssm.models.families.compiled import LogDensity
from streamssm.models.families.multinomial import add_multinomial
from streamssm.particles._calls import log_density_address, move_address


def compiled_model(move: Affine, measure: Affine, density: LogDensity | None, arguments: Array) -> CompiledModel | None:
    """With no `density` the family is multinomial. None if the particles do not all share the matrices."""
    if move.columns is None or measure.columns is None:
        return None
    address = log_density_address(_multinomial) if density is None else _scalar_address(density)
    n_noises, parameters = move.factor.shape[1], np.concatenate([measure.columns, arguments])
    rows = max(n_noises + len(move.matrix), len(measure.matrix) + 1)
    return CompiledModel(move_address(_move), move.columns, n_noises, address, parameters, rows)


@borrowing
def combine(row: Array, state: Array, at: int, dim: int, noise: Array, out: Array) -> None:
    """out[i] = row · (1, state[:dim, at + i], noise[:, i]). Zeros cost nothing, and the first two terms one pass."""
    constant, a, x, terms = row[0], 0.0, out, 0
    for k in range(row.size - 1):
        if row[1 + k] != 0.0:
            b, z = row[1 + k], state[k][at:] if k < dim else noise[k - dim]
            if terms == 1:
                for i in range(out.size):
                    out[i] = constant + a * x[i] + b * z[i]
            elif terms:
                for i in range(out.size):
                    out[i] += b * z[i]
            a, x, terms = b, z, terms + 1
    for i in range(out.size if terms < 2 else 0):
        out[i] = constant + a * x[i] if terms else constant


@borrowing
def _move(parameters: Array, old: Array, at: int, noise: Array, new: Array, first: int, size: int) -> None:
    """x′ = c + T x + R noise, where `parameters` holds the rows of [c T R]."""
    width = 1 + len(new) + len(noise)
    for j in range(len(new)):
        combine(parameters[j * width : (j + 1) * width], old, at, len(new), noise, new[j][first : first + size])


@cache
def _scalar_address(density: LogDensity) -> int:
    @borrowing
    def log_density(parameters: Array, y: Array, state: Array, first: int, out: Array, scratch: Array) -> float:
        """out += log p(y | d + Z x), where `parameters` holds d, Z and the family's arguments."""
        row, arguments = parameters[: 1 + len(state)], parameters[1 + len(state) :]
        own, terms = 0, 0
        for k in range(row.size):
            own, terms = k if row[k] == 1.0 else own, terms + (row[k] != 0.0)
        if own and terms == 1:  # one state is the signal itself
            signal = state[own - 1][first:]
        else:
            signal = scratch[0][: out.size]
            combine(row, state, first, len(state), scratch, signal)
        return density.add_log_density(density.prepare(y[0], arguments), signal, arguments, out, scratch[1])

    return log_density_address(log_density)


@borrowing
def _multinomial(parameters: Array, y: Array, state: Array, first: int, out: Array, scratch: Array) -> float:
    """out += log p(y | d + Z x) for counts in categories, where `parameters` holds the rows of [d Z]."""
    dim, signals = len(state), y.size - 1
    for j in range(signals):
        combine(parameters[j * (1 + dim) : (j + 1) * (1 + dim)], state, first, dim, scratch, scratch[j][: out.size])
    return add_multinomial(out, scratch[:signals], y, scratch[signals])
