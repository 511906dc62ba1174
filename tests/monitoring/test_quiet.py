"""A monitor's `run` takes quiet rows in blocks, and must end as a loop of updates does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamssm as ssm

FILTERS = {
    "kalman": lambda: ssm.KalmanFilter(
        ssm.Model(ssm.Level(1e-3) + ssm.Seasonal(4, 0.0), ssm.Gaussian(100.0)), history=50
    ),
    "laplace": lambda: ssm.LaplaceFilter(ssm.Model(ssm.Level(1e-5), ssm.Poisson())),
    "discount": lambda: ssm.DiscountFilter(ssm.Model(ssm.Level())),
}


@pytest.mark.parametrize(
    ("kind", "zone"), [("kalman", None), ("kalman", "Europe/Berlin"), ("laplace", None), ("discount", None)]
)
def test_blocks_end_as_single_rows_do(kind, zone):
    y = np.random.default_rng(0).poisson(100, 1_200).astype(float)
    y[300], y[400:410], y[700:] = 220, np.nan, y[700:] + 45
    time = zone and pd.date_range("2024-03-01", periods=len(y), freq="h", tz=zone)
    at_once, singly = (ssm.Monitor(FILTERS[kind]()) for _ in range(2))
    reports = at_once.run(y, time=time)
    first = singly.run(y[:3], time=time if time is None else time[:3])
    each = [*first, *(singly.update(y[i], time=None if time is None else time[i]) for i in range(3, len(y)))]
    assert_allclose(reports.score, [report.score for report in each], atol=1e-7)
    events = [event for report in each for event in report.events]
    assert [(e.status, e.kind, e.onset) for e in reports.events] == [(e.status, e.kind, e.onset) for e in events] != []
    assert_allclose([at_once.filter.loglik, *at_once.filter.mean], [singly.filter.loglik, *singly.filter.mean])
    assert (at_once.filter.time, at_once.filter.steps) == (singly.filter.time, len(y))
    np.testing.assert_array_equal(at_once.filter.history.y, singly.filter.history.y)
