import numpy as np

import streamssm as ssm
from tests.conformance.case import ROWS, Case

rng = np.random.default_rng(0)
positive, inputs = np.exp(rng.normal(size=ROWS).cumsum() / 5 + 2), {"x": rng.normal(size=ROWS)}
demand = rng.poisson(3, ROWS) * (rng.random(ROWS) < 0.4)
level = ssm.Model(ssm.Level(0.04), ssm.Gaussian(0.02), initial=(2.0, 4.0))
trend = ssm.Model(ssm.Trend(1.0, 0.1), ssm.Gaussian(2.0))
regression = ssm.Model(ssm.Level(1.0) + ssm.Regression(["x"]), ssm.Gaussian(2.0), initial=(0.0, 100.0))

CASES = [
    Case("transformed", ssm.TransformedFilter, ssm.Transformed(level), positive, outside_support=-1.0),
    Case("average", ssm.AverageFilter, ssm.Average([ssm.Transformed(level), trend], forgetting=0.9), positive),
    Case("auto", ssm.AutoFilter, ssm.Average([ssm.Transformed(level, 0.5), regression], lower=0), positive, inputs),
    Case("intermittent", ssm.IntermittentFilter, ssm.Intermittent(0.9, 1.0, 0.98), demand, outside_support=0.5),
]
