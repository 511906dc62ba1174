"""Two threads on one Gaussian filter take turns."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamssm as ssm


@pytest.mark.parametrize(
    ("kind", "family"), [(ssm.KalmanFilter, ssm.Gaussian(1.0)), (ssm.LaplaceFilter, ssm.Poisson())]
)
def test_run_and_update_end_as_if_one_thread_took_all_rows(kind, family):
    model = ssm.Model(ssm.Trend(0.01, 1e-4) + ssm.Seasonal(12, 1e-3), family)
    shared, alone, interval = kind(model), kind(model), sys.getswitchinterval()
    alone.run(np.full(3 * 4_000, 5.0))  # all rows are equal, so their order does not matter
    tasks = [lambda: [shared.run(np.full(200, 5.0)) for _ in range(20)]] * 2
    tasks.append(lambda: [shared.update(5.0) for _ in range(4_000)])
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda task: task(), tasks))
    finally:
        sys.setswitchinterval(interval)
    assert shared.steps == alone.steps and np.linalg.eigvalsh(shared.cov).min() > 0
    assert_allclose(shared.cov, alone.cov, atol=1e-12)
    assert_allclose(shared.mean, alone.mean, atol=1e-12)
