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
STICKY = [ssm.Free(row, prior=stats.dirichlet(10 * np.array(row))) for row in ([0.9, 0.1], [0.1, 0.9])]
REGIMES = ssm.Switching([ssm.Model(ssm.Level(0.5), ssm.Gaussian(unknown(var))) for var in (0.5, 2.0)], STICKY)
RATES = ssm.Switching(
    [ssm.Model(ssm.FixedEffects(["intercept"], unknown([c], stats.norm(1))), ssm.Poisson()) for c in (0, 2)], STICKY
)
COUNT_REGIMES = ssm.Switching([COUNTS] * 2, STICKY, order_by="ar.mean")
GLARMA = ssm.GLARMA(
    ["intercept"], ma_lags=[1], coef=unknown([1.0], stats.norm(1)), ma=unknown([0.1], stats.norm(0, 0.1))
)

CASES = [
    case("glarma", ssm.SMC2Filter, GLARMA, outside_support=-1),
    case("level", ssm.LiuWestFilter, LEVEL, {"forgetting": 0.98}),
    case("counts", ssm.LiuWestFilter, COUNTS, outside_support=-1),
    case("drifting", ssm.StorvikFilter, DRIFTING, inputs=X),
    case("drifting", ssm.ParticleLearningFilter, DRIFTING, {"forgetting": 0.99}, inputs=X),
    case("counts", ssm.ParticleLearningFilter, COUNTS, outside_support=0.5),
    case("renewed", ssm.StorvikFilter, DRIFTING, {"refit": "auto", "n_particles": 100}, inputs=X),
    case("level", ssm.SMC2Filter, LEVEL),
    case("counts", ssm.SMC2Filter, COUNTS, {"n_particles": 200, "n_state_particles": 10}, outside_support=-1),
    case("regimes", ssm.ParticleLearningFilter, REGIMES, {"forgetting": 0.99, "n_particles": 100}),
    case("count-regimes", ssm.StorvikFilter, COUNT_REGIMES, outside_support=-1),
    case("rates", ssm.LiuWestFilter, RATES, outside_support=0.5),
    case("regimes", ssm.SMC2Filter, REGIMES, {"n_particles": 100}),
    case("rates", ssm.ParticleLearningFilter, RATES, outside_support=-1),
    case("count-regimes", ssm.SMC2Filter, COUNT_REGIMES, {"n_particles": 100, "n_state_particles": 8}),
    case("glarma", ssm.LiuWestFilter, GLARMA, outside_support=0.5),
]
