import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamssm.particles._linear import NO_PARENTS, affine
from streamssm.particles._random import fill_normal

N = 2_501


@pytest.mark.parametrize("lanes", [1, N])
@pytest.mark.parametrize("resampled", [False, True])
def test_affine_is_the_dense_product(lanes, resampled):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(3, 2, lanes)) * np.array([[1, 1], [0, 0], [0, 1]])[..., None]
    factor = rng.normal(size=(3, 3, lanes)) * np.array([[1, 0, 0], [0, 0, 0], [1, 0, 1]])[..., None]
    shift, state = rng.normal(size=(3, lanes)), rng.normal(size=(2, N))
    parents = rng.integers(N, size=N).astype(np.int32) if resampled else NO_PARENTS
    normals, out, piece = np.empty((3, N + 1)), np.empty((3, N)), np.empty((3, N - 1024))
    fill_normal(normals.reshape(-1), 7, 0)
    affine(matrix, shift, factor, state, parents, 7, out, 0, N)
    affine(matrix, shift, factor, state, parents, 7, piece, 1024, N)
    source = state[:, parents] if resampled else state
    assert_allclose(out, (matrix * source).sum(axis=1) + shift + (factor * normals[:, :N]).sum(axis=1), atol=1e-13)
    assert np.array_equal(piece, out[:, 1024:])
