"""Small models with priors, each with data and its exact posterior. `problem(name)` builds one, once."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import streamssm as ssm
from tests.support.posterior import ar1_loglik, family_loglik, grid_posterior, local_level, local_level_posterior

VARIANCE = stats.invgamma(3, scale=2)
SMALL = stats.invgamma(5, scale=1.5)
LEVEL = ssm.Model(ssm.Level(VARIANCE), ssm.Gaussian(VARIANCE), initial=(0.0, 10.0))


class Problem(NamedTuple):
    model: Any
    y: np.ndarray
    exact: Any
    more: dict = {}  # noqa: RUF012 (inputs and times)


def cut(loc, scale):
    return stats.truncnorm((-1 - loc) / scale, (1 - loc) / scale, loc, scale)


def _ar_path(n, seed, coef=0.7, var=0.4, mean=0.5):
    rng, x = np.random.default_rng(seed), [0.0]
    for _ in range(n + 20):
        x.append(coef * x[-1] + rng.normal(0, var**0.5))
    return mean + np.array(x[-n:]), rng


def level():
    y = local_level(50, 1)
    return Problem(LEVEL, y, local_level_posterior(y, VARIANCE))


def diffuse_level():
    y = local_level(40, 2) + 1e9
    exact = local_level_posterior(y - 1e9, VARIANCE, initial=(0.0, 1e8))
    exact = exact._replace(log_evidence=exact.log_evidence + 0.5 * np.log(1e8))
    return Problem(ssm.Model(ssm.Level(VARIANCE), ssm.Gaussian(VARIANCE)), y, exact)


def autoregression():
    """So short, and so far from its mean at first, that the stationary start matters. It has gaps."""
    x, rng = _ar_path(24, 3)
    y = x + rng.normal(0, 0.5, 24) + 3 * 0.7 ** np.arange(24)
    y[[5, 6, 15]] = np.nan
    priors = {"ar.coef": cut(0.6, 0.4), "ar.var": SMALL, "ar.mean": stats.norm(0, 1)}
    exact = grid_posterior(lambda coef, var, mean: ar1_loglik(y, var, 0.25, coef, mean), priors, 31)
    model = ssm.Model(ssm.AR(1, stats.norm(0.6, 0.4), SMALL, stats.norm(0, 1)), ssm.Gaussian(0.25))
    return Problem(model, y[~np.isnan(y)], exact, {"time": np.flatnonzero(~np.isnan(y))})


def effects():
    x, rng = _ar_path(40, 4, mean=0)
    price = rng.normal(size=40)
    y, priors = x + 2 * price + rng.normal(size=40), {"fixed_effects.coef": stats.norm(1, 2), "obs.var": VARIANCE}
    exact = grid_posterior(lambda b, var: ar1_loglik(y[:, None] - price[:, None] * b, 0.4, var, 0.7), priors)
    model = ssm.Model(ssm.AR(1, [0.7], 0.4) + ssm.FixedEffects(["price"], stats.norm(1, 2)), ssm.Gaussian(VARIANCE))
    return Problem(model, y, exact, {"inputs": {"price": price}})


def not_conjugate():
    x, rng = _ar_path(50, 5, mean=0)
    y, priors = x + rng.normal(0, 0.5, 50), {"ar.coef": stats.beta(4, 2), "ar.var": SMALL}
    exact = grid_posterior(lambda coef, var: ar1_loglik(y, var, 0.25, coef), priors)
    return Problem(ssm.Model(ssm.AR(1, stats.beta(4, 2), SMALL), ssm.Gaussian(0.25)), y, exact)


def volatility():
    x, rng = _ar_path(50, 6)
    y, priors = rng.normal(0, np.exp(x / 2)), {"ar.var": SMALL, "ar.mean": stats.norm(0, 1)}

    def log_density(value, signal):
        return -0.5 * (np.log(2 * np.pi) + signal + value**2 * np.exp(-signal))

    exact = grid_posterior(lambda var, mean: family_loglik(y, log_density, 0.7, var, mean), priors, 21, 2)
    return Problem(ssm.Model(ssm.AR(1, [0.7], SMALL, stats.norm(0, 1)), ssm.Volatility()), y, exact)


def heavy_tails(name="obs.var", prior=VARIANCE):
    x, rng = _ar_path(40, 7, mean=0)
    y = x + rng.standard_t(4, 40) * 0.5**0.5
    y[[9, 30]] = 7, np.nan

    def loglik(state_var, unknown):
        df, var = (4, unknown[:, None]) if name == "obs.var" else (unknown[:, None], 1)
        return family_loglik(y, lambda v, s: stats.t.logpdf(v, df, s, np.sqrt(var * (df - 2) / df)), 0.7, state_var)

    family = ssm.StudentT(4, prior) if name == "obs.var" else ssm.StudentT(prior, 1.0)
    exact = grid_posterior(loglik, {"ar.var": SMALL, name: prior}, 17, 2)
    return Problem(ssm.Model(ssm.AR(1, [0.7], SMALL), family), y, exact)


def unknown_tails():
    return heavy_tails("obs.df", stats.gamma(3, loc=2, scale=1.5))


def custom():
    """A stationary start that depends on both unknowns, and no declared density for it."""
    x, rng = _ar_path(12, 8, mean=0)
    y, priors = x + rng.normal(0, 0.5, 12) + 3 * 0.6 ** np.arange(12), {"coef": stats.beta(4, 3), "var": SMALL}
    model = ssm.Custom(
        lambda n, rng, p: rng.standard_normal((1, n)) * np.sqrt(p["var"] / (1 - p["coef"] ** 2)),
        lambda x, step, rng, p: p["coef"] * x + np.sqrt(p["var"]) * rng.standard_normal(x.shape),
        lambda y, x, step, p: -2 * (y - x[0]) ** 2 - 0.5 * np.log(np.pi / 2),
        priors,
        log_transition=lambda new, x, step, p: (
            -0.5 * ((new[0] - p["coef"] * x[0]) ** 2 / p["var"] + np.log(2 * np.pi * p["var"]))
        ),
    )
    return Problem(model, y, grid_posterior(lambda coef, var: ar1_loglik(y, var, 0.25, coef), priors))


def nonlinear():
    """Kitagawa's growth model, whose likelihood comes from a grid of states."""

    def move(x, step):
        return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * step.index)

    prior = stats.invgamma(5, scale=40)
    model = ssm.Nonlinear(move, lambda x: x**2 / 20, ssm.Free(10.0, prior=prior), 4.0, initial=(0.0, 5.0))
    y, nodes = model.simulate(12, seed=2).y, np.linspace(-35, 35, 281)

    def loglik(var):
        law, total = stats.norm.pdf(nodes, 0, 5**0.5) / 4 + 0 * var[:, None], 0
        for t, value in enumerate(y):
            if t:
                errors = nodes - (nodes / 2 + 25 * nodes / (1 + nodes**2) + 8 * np.cos(1.2 * t))[:, None]
                law = np.array([own @ np.exp(-0.5 * errors**2 / v) for own, v in zip(law, var, strict=True)])
                law /= 4 * np.sqrt(2 * np.pi * var[:, None])
            law = law * stats.norm.pdf(value, nodes**2 / 20, 2)
            total, law = total + np.log(law.sum(axis=1)), law / law.sum(axis=1, keepdims=True)
        return total

    return Problem(model, y, grid_posterior(loglik, {"state.cov": prior}, 21, 1))


def tied():
    y, prior = local_level(40, 9), stats.lognorm(0.7)
    model = ssm.Parametric(lambda v: ssm.Model(ssm.Level(v / 4), ssm.Gaussian(v), initial=(0.0, 10.0)), v=prior)
    return Problem(model, y, grid_posterior(lambda v: ar1_loglik(y, v / 4, v, initial=(0.0, 10.0)), {"v": prior}))


def glarma():
    y, priors = np.random.default_rng(0).poisson(np.exp(_ar_path(60, 10)[0])), {"glarma.coef": stats.norm(0, 1)}
    priors["glarma.ma"] = stats.norm(0, 0.2)

    def loglik(coef, ma):
        total = residual = 0
        for value in y:
            mean = np.exp(np.clip(coef + ma * residual, -30, 30))
            total, residual = total + stats.poisson.logpmf(value, mean), (value - mean) / np.sqrt(mean)
        return total

    model = ssm.GLARMA(["intercept"], ssm.Poisson(), ma_lags=[1], coef=priors["glarma.coef"], ma=priors["glarma.ma"])
    return Problem(model, y, grid_posterior(loglik, priors))


@cache
def problem(name):
    return globals()[name]()
