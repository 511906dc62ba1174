from functools import partial

import numpy as np

import streamssm as ssm
from tests.conformance.case import ROWS, Case
from tests.support.families import Logistic

rng = np.random.default_rng(0)
X = {"x": rng.normal(size=ROWS)}
LEVEL = ssm.Model(ssm.Level(4.0), ssm.Gaussian(1.0))
COUNTS = ssm.Model(ssm.Level(0.05), ssm.Poisson(3.0))
TRIALS = ssm.Model(ssm.Level(0.05) + ssm.Regression(["x"]), ssm.Binomial(10))
PENDULUM = ssm.Nonlinear(
    lambda x, step: [x[0] + 0.1 * step.dt * x[1], x[1] - step.dt * (np.sin(x[0]) - step.inputs["x"]) / 5],
    lambda x: [np.sin(x[0]), x[1]],
    [0.01, 0.1],
    [[0.1, 0.05], [0.05, 0.2]],
    initial=([0.5, 0.0], 0.1),
    initial_lag=1,
)
ROBUST = ssm.Nonlinear(lambda x: 3 * np.tanh(x / 3), lambda x: x + x**3 / 10, 0.5, 1.0, obs_df=4, initial=(0.0, 1.0))
SENSED = ssm.Nonlinear(
    lambda x: 0.9 * x,
    {"both": ssm.Sensor(lambda x: x, [1.0, 2.0]), "sum": ssm.Sensor(lambda x: x[0] + np.sin(x[1]), 0.5)},
    0.2,
    initial=([0.0, 1.0], 1.0),
    distance=lambda i, j: abs(i - j),
)
COMPILED = ssm.Nonlinear(
    lambda x: [x[0] + 0.1 * x[1], x[1] - np.sin(x[0]) / 5],
    lambda x: [np.sin(x[0]), x[1]],
    [0.01, 0.1],
    [[0.1, 0.05], [0.05, 0.2]],
    initial=([0.5, 0.0], 0.1),
    compile=True,
)
ENSEMBLE = partial(ssm.EnsembleKalmanFilter, n_members=200, seed=1)

CASES = [
    Case("laplace-gaussian", ssm.LaplaceFilter, LEVEL),
    Case("laplace-poisson", ssm.LaplaceFilter, COUNTS, outside_support=-1),
    Case("laplace-binomial", ssm.LaplaceFilter, TRIALS, inputs=X, outside_support=11),
    Case("laplace-t-vector", ssm.LaplaceFilter, ssm.Model(ssm.Trend(0.5, 0.01, dim=2), ssm.StudentT(5, 1.0))),
    Case(
        "laplace-multinomial",
        ssm.LaplaceFilter,
        ssm.Model(ssm.Level(0.1, dim=2), ssm.Multinomial(20)),
        outside_support=[1, 0.5, 2],
    ),
    Case("laplace-user", ssm.LaplaceFilter, ssm.Model(ssm.Level(0.5), Logistic(0.6)), own_code=True),
    Case("discount-level", ssm.DiscountFilter, LEVEL),
    Case(
        "discount-auto",
        partial(ssm.DiscountFilter, discount="auto", variance_discount=0.98),
        ssm.Model(ssm.Trend() + ssm.Seasonal(4) + ssm.Regression(["x"])),
        y=rng.normal(size=ROWS).cumsum(),
        inputs=X,
    ),
    Case("discount-poisson", ssm.DiscountFilter, COUNTS, outside_support=0.5),
    Case("discount-binomial", ssm.DiscountFilter, TRIALS, inputs=X, outside_support=11),
    Case("extended-linear", ssm.ExtendedKalmanFilter, LEVEL),
    Case("extended-pendulum", ssm.ExtendedKalmanFilter, PENDULUM, inputs=X, own_code=True),
    Case("unscented-pendulum", ssm.UnscentedKalmanFilter, PENDULUM, inputs=X, own_code=True),
    Case("extended-compiled", ssm.ExtendedKalmanFilter, COMPILED, own_code=True),
    Case("unscented-compiled", ssm.UnscentedKalmanFilter, COMPILED, own_code=True),
    Case("unscented-t", partial(ssm.UnscentedKalmanFilter, alpha=0.5, beta=2.0), ROBUST, own_code=True),
    Case("unscented-gated", partial(ssm.UnscentedKalmanFilter, gate=0.9, lag=2), SENSED, own_code=True),
    Case("kalman-gated", partial(ssm.KalmanFilter, gate=0.9), LEVEL),
    Case(
        "ensemble-linear", ENSEMBLE, ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0), initial=(0, 4)), deterministic=False
    ),
    Case(
        "ensemble-local",
        partial(ENSEMBLE, localisation=1.0, inflation=1.01),
        SENSED,
        own_code=True,
        deterministic=False,
    ),
    Case(
        "particle-compiled",
        partial(ssm.ParticleFilter, n_particles=3_000, seed=1),
        COMPILED,
        own_code=True,
        deterministic=False,
    ),
    Case(
        "particle-nonlinear",
        partial(ssm.ParticleFilter, n_particles=500, seed=1),
        ROBUST,
        own_code=True,
        deterministic=False,
    ),
]
