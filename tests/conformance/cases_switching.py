from functools import partial

import numpy as np

import streamssm as ssm
from tests.conformance.case import ROWS, Case

CHAIN = [[0.9, 0.1], [0.2, 0.8]]
NOISY = ssm.Switching([ssm.Model(ssm.Trend(0.1, 0.01), ssm.Gaussian(var)) for var in (1, 9)], CHAIN)
DRIVEN = ssm.Switching(
    [ssm.Model(ssm.AR(1, [c], 1) + ssm.FixedEffects(["x"], [3 * c]), ssm.Gaussian(0.5)) for c in (0.8, -0.3)], CHAIN
)
MIXTURE = ssm.Model(ssm.AR(1, [0.9], 0.2), ssm.GaussianMixture([0.6, 0.4], [0, -2], [1, 4]))
COUNTS = ssm.Switching([ssm.Model(ssm.Level(0.02), ssm.Poisson(size)) for size in (2.0, 8.0)], CHAIN)
RATES = ssm.Switching([ssm.Model(ssm.FixedEffects(["intercept"], [c]), ssm.Poisson()) for c in (0.5, 2.0)], CHAIN)

CASES = [
    Case("switching-counts", ssm.SwitchingFilter, COUNTS, outside_support=0.5),
    Case("switching-rates", partial(ssm.SwitchingFilter, method="imm"), RATES, outside_support=-1),
    Case("switching-bootstrap", partial(ssm.ParticleFilter, seed=1), COUNTS, deterministic=False, outside_support=-1),
    Case("switching-kim", ssm.SwitchingFilter, NOISY),
    Case("switching-imm", partial(ssm.SwitchingFilter, method="imm"), DRIVEN, inputs={"x": np.sin(np.arange(ROWS))}),
    Case("switching-single", partial(ssm.SwitchingFilter, method="single"), MIXTURE),
    Case(
        "switching-particle",
        partial(ssm.SwitchingFilter, method="particle", n_particles=100, seed=1),
        NOISY,
        deterministic=False,
    ),
]
