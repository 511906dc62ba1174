from functools import partial

import numpy as np
from scipy import stats

import streamssm as ssm
from tests.conformance.case import ROWS, Case

VARIANCE = stats.invgamma(4, scale=3)
X = {"x": np.cos(np.arange(ROWS))}


def unknown(value, prior=VARIANCE):
    return ssm.Free(value, prior=prior)


def case(name, kind, model, options=None, **more):
    make = partial(kind, seed=3, **{"n_particles": 300} | (options or {}))
    return Case(f"{kind.__name__}-{name}", make, model, deterministic=False, **more)


LEVEL = ssm.Model(ssm.Level(unknown(1.0)), ssm.Gaussian(unknown(1.0)))
AR = ssm.AR(
    1, unknown([0.7], stats.norm(0.6, 0.2)), unknown(0.3, stats.invgamma(4, scale=1)), unknown(1.0, stats.norm(1))
)
DRIFTING = ssm.Model(ssm.Regression(["x"], unknown(0.5)) + AR, ssm.Gaussian(unknown(1.0)))
COUNTS = ssm.Model(AR, ssm.Poisson())

CASES = [
    case("level", ssm.LiuWestFilter, LEVEL, {"forgetting": 0.98}),
    case("counts", ssm.LiuWestFilter, COUNTS, outside_support=-1),
    case("drifting", ssm.StorvikFilter, DRIFTING, inputs=X),
    case("drifting", ssm.ParticleLearningFilter, DRIFTING, {"forgetting": 0.99}, inputs=X),
    case("counts", ssm.ParticleLearningFilter, COUNTS, outside_support=0.5),
    case("renewed", ssm.StorvikFilter, DRIFTING, {"refit": "auto", "n_particles": 100}, inputs=X),
    case("level", ssm.SMC2Filter, LEVEL),
    case("counts", ssm.SMC2Filter, COUNTS, {"n_particles": 200, "n_state_particles": 10}, outside_support=-1),
]
