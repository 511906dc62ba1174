import numpy as np

import streamssm as ssm
from tests.conformance.case import ROWS, Case

rng = np.random.default_rng(0)


def tied(var):
    return ssm.Model(ssm.Level(var / 10), ssm.Gaussian(var))


CASES = [
    Case("kalman-level", ssm.KalmanFilter, ssm.Model(ssm.Level(4.0), ssm.Gaussian(1.0))),
    Case(
        "kalman-structural",
        ssm.KalmanFilter,
        ssm.Model(
            ssm.Trend(0.1, 0.01) + ssm.Seasonal(4, 0.1) + ssm.Regression(["x"]) + ssm.Intervention(3),
            ssm.Gaussian(ssm.Input("var")),
        ),
        inputs={"x": rng.normal(size=ROWS), "var": rng.uniform(1, 2, ROWS)},
    ),
    Case(
        "kalman-vector",
        ssm.KalmanFilter,
        ssm.LinearGaussian(
            [[0.9, 0.1], [0, 0.5]], np.eye(2), 1.0, [[1, 0.5], [0.5, 1]], cross_cov=0.2 * np.eye(2), initial_lag=1
        ),
    ),
    Case("kalman-parametric", ssm.KalmanFilter, ssm.Parametric(tied, var=2.0), own_code=True),
]
