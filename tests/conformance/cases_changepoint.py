from functools import partial

import numpy as np
from scipy import stats

import streamssm as ssm
from tests.conformance.case import ROWS, Case

make = partial(ssm.ChangepointFilter, hazard=0.05, max_runs=12)
rng = np.random.default_rng(0)

CASES = [
    Case("changepoint-trend", make, ssm.Model(ssm.Trend(0.1, 0.01), ssm.Gaussian(1.0), initial=(0.0, [9.0, 1.0]))),
    Case(
        "changepoint-robust",
        make,
        ssm.Model(ssm.Level(0.0), ssm.StudentT(6, stats.invgamma(4, scale=3)), initial=(0.0, 9.0), initial_lag=1),
        y=rng.normal(size=ROWS),
    ),
    Case(
        "changepoint-counts",
        make,
        ssm.Model(ssm.Level(0.01), ssm.Poisson(ssm.Input("exposure")), initial=(1.0, 0.5)),
        inputs={"exposure": rng.uniform(1, 2, ROWS)},
        outside_support=-1,
    ),
]
