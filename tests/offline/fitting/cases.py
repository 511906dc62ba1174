"""Models with unknowns of every kind, each beside a series simulated from it."""

from functools import cache

import numpy as np

import streamssm as ssm
from streamssm import Free

COV = np.array([[1.0, 0.6], [0.6, 0.8]])
MASK = [[True, False], [True, True]]


def _tied(var, ratio):
    return ssm.Model(ssm.Level(var=ratio * var), ssm.Gaussian(var=var))


def _free(value, known, **options):
    """Unknown either way; `known` says whether it has its true value."""
    return Free(value if known or "mask" in options else None, **options)


def models(known):
    def f(value, **options):
        return _free(value, known, **options)

    noise, none = ssm.Gaussian(f(1.0)), ssm.Gaussian(0.0)
    apart = ssm.Gaussian(f(np.diag([1.0, 0.5]), structure="diagonal"))
    loadings = Free([1.0, 2.0 if known else 1.0], mask=[False, True])
    positive = {"bounds": (0, None)}
    return {
        "structural": ssm.Model(ssm.Trend(f(0.2), f(0.01)) + ssm.Seasonal(4, f(0.1)), noise),
        "harmonics": ssm.Model(
            ssm.Level(f(0.1)) + ssm.Seasonal(6, f([0.2, 0.02, 0.05]), "trig", per_harmonic=True), noise
        ),
        "damped": ssm.Model(ssm.Trend(0.0, f(0.5), f(0.8)), noise),
        "cycle": ssm.Model(ssm.Level(f(0.05)) + ssm.Cycle(f(9.0), f(0.9), f(1.0)), noise),
        "autoregression": ssm.Model(ssm.AR(2, f([1.1, -0.5]), f(2.0), f(5.0)), noise),
        "arima": ssm.Model(ssm.ARIMA((1, 1, 1), (0, 0, 1, 4), f([0.6]), f([0.3]), None, f([-0.5]), f(1.0)), none),
        "effects": ssm.Model(ssm.AR(1, f([0.7]), f(1.0)) + ssm.FixedEffects(["intercept", "x"], f([3.0, -2.0])), noise),
        "drifting": ssm.Model(ssm.Regression(["intercept", "x"], f([0.1, 0.05])), noise),
        "kinematic": ssm.Model(ssm.Kinematic(1, f(0.1)), noise),
        "correlated": ssm.Model(ssm.Level(f(COV), dim=2), ssm.Gaussian(f(COV[::-1, ::-1]))),
        "common": ssm.Model(ssm.Level(f(0.5), loadings=loadings), apart),
        "masked": ssm.Model(ssm.Linear(f([[0.6, 0.0], [0.3, 0.4]], mask=MASK), np.eye(2), f(COV)), apart),
        "stated": ssm.LinearGaussian(
            f(0.9), 1, f(1.0), f(0.5), inputs=["x"], input_coef=f(1.0), initial=(f(2.0), 1.0), initial_lag=1
        ),
        "crossed": ssm.LinearGaussian(f(0.8), 1, f(1.0), 1.0, cross_cov=f(0.5)),
        "tied": ssm.Parametric(_tied, var=f(2.0, **positive), ratio=f(0.3, **positive)),
    }


NAMES = list(models(True))


@cache
def case(name, gaps=False, n=150):
    """The model without values, the true one, y and the inputs."""
    rng, truth = np.random.default_rng(NAMES.index(name)), models(True)[name]
    inputs = {"x": rng.normal(size=n)}
    y = truth.simulate(n, inputs, seed=rng).y.copy()
    y[rng.random(y.shape) < 0.15 * gaps] = np.nan
    return models(False)[name], truth, y, inputs
