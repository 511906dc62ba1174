import numpy as np

import streamssm as ssm
from tests.conformance.case import ROWS, Case

rng = np.random.default_rng(0)
inputs = {"x": rng.normal(size=ROWS)}
serial = {"ar_lags": [1], "ma_lags": [2], "coef": [1.0, 0.3], "ar": [0.2], "ma": [0.1]}

CASES = [
    Case(
        "glarma-negative-binomial",
        ssm.GlarmaFilter,
        ssm.GLARMA(["intercept", "x"], ssm.NegativeBinomial(5.0), **serial),
        inputs=inputs,
        outside_support=0.5,
    ),
    Case(
        "glarma-binomial",
        ssm.GlarmaFilter,
        ssm.GLARMA(["intercept", "x"], ssm.Binomial(ssm.Input("trials")), residuals="score", **serial),
        inputs=inputs | {"trials": rng.integers(5, 20, ROWS)},
        outside_support=20,
    ),
]
