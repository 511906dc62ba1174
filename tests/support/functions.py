"""One autoregression seen through noise, written as each kind of model, with its exact twin."""

import numpy as np

import streamssm as ssm


def _log_normal(x, mean, sd):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


def custom_ar(coef=0.8, sd=0.7, noise=0.5, density=True):
    return ssm.Custom(
        initial=lambda n, rng, p: rng.standard_normal((1, n)),
        transition=lambda x, step, rng, p: rng.normal(p["coef"] * x, p["sd"]),
        loglik=lambda y, x, step, p: _log_normal(y, x[0], p["noise"]),
        params={"coef": coef, "sd": sd, "noise": noise},
        sample_y=lambda x, step, rng, p: rng.normal(x, p["noise"]),
        log_transition=(lambda new, x, step, p: _log_normal(new[0], p["coef"] * x[0], p["sd"])) if density else None,
    )


def nonlinear_ar(coef=0.8, var=0.49, noise_var=0.25, initial_lag=0):
    return ssm.Nonlinear(
        lambda x, step, p: p["coef"] * x, lambda x: x, var, noise_var, initial=(0.0, 1.0), params={"coef": coef},
        initial_lag=initial_lag,
    )  # fmt: skip


def linear_ar(coef=0.8, sd=0.7, noise=0.5, initial_lag=0):
    state = ssm.Linear([[coef]], [1.0], [[sd**2]])
    return ssm.Model(state, ssm.Gaussian(noise**2), initial=(0.0, 1.0), initial_lag=initial_lag)
