from functools import partial

import numpy as np

import streamssm as ssm
from tests.conformance.case import ROWS, Case
from tests.support.families import Logistic
from tests.support.kinds import conditional

rng = np.random.default_rng(0)
WALK = ssm.Custom(
    initial=lambda n, rng, p: rng.standard_normal((2, n)),
    transition=lambda state, step, rng, p: rng.normal(0.9 * state, p["sd"]),
    loglik=lambda y, state, step, p: -abs(y - state.sum(axis=0)) - np.log(2),
    sample_y=lambda state, step, rng, p: rng.laplace(state.sum(axis=0)),
    params={"sd": 0.5},
)


def case(name, kind, model, options=(), **settings):
    return Case(name, partial(kind, n_particles=2_000, seed=1, **dict(options)), model, deterministic=False, **settings)


CASES = [
    case("particle-volatility", ssm.ParticleFilter, ssm.Model(ssm.AR(1, [0.9], 0.1), ssm.Volatility())),
    case(
        "particle-diffuse-counts",
        ssm.ParticleFilter,
        ssm.Model(ssm.Level(0.05) + ssm.Regression(["x"], 0.01), ssm.Binomial(ssm.Input("trials"))),
        {"proposal": "guided", "lag": 3, "resampling": "residual"},
        inputs={"x": rng.normal(size=ROWS), "trials": rng.integers(10, 20, ROWS)},
        outside_support=21,
    ),
    case("particle-custom", ssm.ParticleFilter, WALK, own_code=True),
    case("sqmc-trend", ssm.ParticleFilter, ssm.Model(ssm.Trend(0.3, 0.05), ssm.Gaussian(1.0)), {"sampler": "sqmc"}),
    case("particle-conditional", ssm.ParticleFilter, conditional(0.4), own_code=True),
    case("auxiliary-vector", ssm.AuxiliaryFilter, ssm.Model(ssm.Level(0.5, dim=2), ssm.Gaussian([[1, 0.5], [0.5, 1]]))),
    case("auxiliary-own-family", ssm.AuxiliaryFilter, ssm.Model(ssm.AR(1, [0.8], 0.3), Logistic(0.6)), own_code=True),
]
