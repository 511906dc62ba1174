"""The compiled Kalman step equals its plain NumPy twin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamssm.kernels.kalman import plain
from streamssm.kernels.kalman.filtering import set_step, update
from streamssm.kernels.kalman.tables import NEVER, Tables
from streamssm.kernels.kalman.workspace import Workspace
from tests.support.dense import random_cov


@pytest.mark.parametrize("as_factor", [False, True])
@pytest.mark.parametrize(("m", "p"), [(1, 1), (2, 1), (3, 4), (9, 2), (17, 3)])
def test_steps_with_changing_matrices_and_gaps(m, p, as_factor):
    rng, work = np.random.default_rng(m), Workspace(m, p)
    mean, cov = rng.normal(size=m), random_cov(rng, m)
    work.start(mean, 0 * cov if as_factor else cov, np.linalg.cholesky(cov).T[: m * as_factor], diffuse=False)
    for _ in range(30):
        T, Q, c = rng.normal(size=(m, m)) * (rng.random((m, m)) < 0.6) / m**0.5, random_cov(rng, m), rng.normal(size=m)
        Z, d, H = rng.normal(size=(p, m)), rng.normal(size=p), random_cov(rng, p)
        y = np.where(rng.random(p) < 0.2, np.nan, rng.normal(size=p))
        mean, cov, logp = plain.correct(*plain.predict(mean, cov, T, c, Q), y, Z, d, H)
        set_step(
            work.buffer, tuple(Tables(T[None], Q[None], c[None], np.zeros(1, int), Z[None], d[None], H[None], NEVER))
        )
        work.vector("y", p)[:] = y
        assert_allclose(update(work.buffer, y[0]), logp, atol=1e-9)
        assert_allclose(work.mean, mean, atol=1e-9)
        assert_allclose(work.cov(), cov, atol=1e-9)
