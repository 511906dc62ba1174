"""Small matrices that act on a cloud. Each has a last axis of length 1, or n where every particle has its own."""

from functools import cached_property

import numpy as np

from streamssm.core.types import Array, Batch
from streamssm.models import matrices
from streamssm.models.matrices import noise_factor
from streamssm.particles import log
from streamssm.particles._linear import NO_PARENTS, affine
from streamssm.particles._threads import share

# Where a move's normals come from: the key of a stream, or a generator that supplies them.
Noise = int | np.random.Generator


def plain(array: Array) -> Array:
    """The one kind of array that the kernels are compiled for."""
    flags = array.flags
    return (
        array if flags.c_contiguous and flags.writeable and array.dtype == float else np.array(array, float, order="C")
    )


def is_shared(p: Batch) -> bool:
    """Whether all particles have the same values."""
    return all(value.shape[-1] == 1 for value in p.values())


def picked(p: Batch, which: Array) -> Batch:
    """The values of the particles at these indices."""
    return {name: value if value.shape[-1] == 1 else value.take(which, axis=-1) for name, value in p.items()}


def values_of(p: Batch, start: int, stop: int) -> Batch:
    return {name: value if value.shape[-1] == 1 else value[..., start:stop] for name, value in p.items()}


def product(left: Array, right: Array) -> Array:
    return left * right if len(right) == 1 else matrices.product(left, right)


def apply(matrix: Array, vector: Array) -> Array:
    return product(matrix, vector[:, None])[:, 0]


def total(rows: Array) -> Array:
    return rows[0] if len(rows) == 1 else rows.sum(axis=0)


def root(cov: Array) -> Array:
    """L with L @ L.T = cov, and no column that is 0 throughout."""
    if len(cov) == 1:
        return np.sqrt(cov)
    noisy = np.flatnonzero(np.diagonal(cov).any(axis=0))
    factor = np.zeros((len(cov), noisy.size, cov.shape[-1]))
    factor[noisy] = noise_factor(cov[np.ix_(noisy, noisy)])
    return factor


def whitening(cov: Array) -> tuple[Array, Array]:
    """The inverse W of cov's Cholesky factor, and the log of that factor's determinant.

    A variable that depends on those before it gets a row of zeros, and makes the logarithm -inf.
    """
    if len(cov) == 1 and cov.min() > 0:
        return 1 / np.sqrt(cov), 0.5 * log(cov[0, 0])
    factor = noise_factor(cov)
    inverse = np.zeros(cov.shape)
    for j in range(len(cov)):
        inverse[j, j] = 1
        inverse[j] -= (factor[j, :j, None] * inverse[:j]).sum(axis=0)
        inverse[j] /= np.where(factor[j, j] > 0, factor[j, j], np.inf)
    return inverse, log(np.diagonal(factor).T).sum(axis=0)


def transposed(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


class Affine:
    """x -> matrix @ x + shift + N(0, cov), for a cloud x."""

    def __init__(self, matrix: Array, shift: Array, cov: Array | None = None) -> None:
        self.matrix, self.shift = plain(matrix), plain(shift)
        self.factor = np.empty((len(matrix), 0, 1)) if cov is None else plain(root(cov))

    def __call__(self, state: Array, noise: Noise = 0, parents: Array = NO_PARENTS, out: Array | None = None) -> Array:
        state, arrays, key = plain(state), self.arrays, noise
        result = np.empty((len(self.matrix), state.shape[1])) if out is None else out
        if isinstance(noise, np.random.Generator):
            normals = noise.standard_normal((self.factor.shape[1], state.shape[1]))
            arrays, key = (self.matrix, Affine(self.factor, self.shift)(normals), np.empty((len(result), 0, 1))), 0
        share(lambda start, stop: affine(*arrays, state, parents, key, result, start, stop), state.shape[1])
        return result

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.matrix, self.shift, self.factor

    def shifted(self, shift: Array) -> "Affine":
        other = Affine(self.matrix, shift)
        other.factor = self.factor
        return other

    def piece(self, state: Array, start: int, stop: int) -> Array:
        """The images of these particles alone, under a map with no noise."""
        out = np.empty((len(self.matrix), stop - start))
        affine(self.matrix, self.shift, self.factor, plain(state), NO_PARENTS, 0, out, start, stop)
        return out

    @cached_property
    def columns(self) -> Array | None:
        """The rows of [shift, matrix, factor] end to end; None if particles have their own."""
        parts = self.shift[:, None], self.matrix, self.factor
        return np.concatenate(parts, axis=1).reshape(-1) if all(part.shape[2] == 1 for part in parts) else None

    @cached_property
    def whitening(self) -> tuple[Array, Array]:
        return whitening(product(self.factor, transposed(self.factor)) if self.factor.size else 0 * self.matrix)
