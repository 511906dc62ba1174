"""The published models, and Laplace's approximation by dense algebra."""

import numpy as np

import streamssm as ssm
from tests.support.data import outside


def polio():
    """The counts, and the published design."""
    t = np.arange(1.0, 169)
    waves = {f"{f.__name__}{period}": f(2 * np.pi * t / period) for period in (12, 6) for f in (np.cos, np.sin)}
    return ssm.datasets.polio().y, {"intercept": np.ones(168), "trend": t / 1000} | waves


def polio_model(known=True):
    names = list(polio()[1])
    if not known:
        return ssm.Model(ssm.AR(1) + ssm.FixedEffects(names), ssm.Poisson())
    effects = ssm.FixedEffects(names, [0.239, -3.746, 0.161, -0.480, 0.414, -0.011])
    return ssm.Model(ssm.AR(1, [0.661], 0.272) + effects, ssm.Poisson())


def pound_dollar(demeaned=True):
    y = outside("pound_dollar").iloc[:, -1].to_numpy()
    return y - y.mean() * demeaned


def ar1_cov(n, coef, var):
    return var / (1 - coef**2) * coef ** abs(np.arange(n) - np.arange(n)[:, None])


@np.errstate(invalid="ignore")
def dense_laplace(model, y, signal, mean, cov, flat=None):
    """At a signal (n, p) with the prior N(mean, cov) + flat @ δ: the longest entry of a Newton step, and the loglik."""
    from scipy.linalg import block_diag

    y, signal = np.reshape(y, (len(y), -1)).T, np.reshape(signal, (len(y), -1)).T.copy()
    p = {key: parameter.value[..., None] for key, parameter in model.obs.declared.items()}
    slope, hessian, _ = model.obs.derivatives(y, signal, p)
    precision, log_det = np.linalg.inv(cov), np.linalg.slogdet(cov)[1]
    if flat is not None:
        information = flat.T @ precision @ flat
        log_det += np.linalg.slogdet(information)[1]
        precision = precision - precision @ flat @ np.linalg.solve(information, flat.T @ precision)
    whole, error = precision - block_diag(*hessian.T), signal.T.ravel() - mean
    step = np.linalg.solve(whole, slope.T.ravel() - precision @ error)
    total = model.obs.log_density(y, signal, p)[~np.isnan(y).all(axis=0)].sum()
    return abs(step).max(), total - (error @ precision @ error + log_det + np.linalg.slogdet(whole)[1]) / 2
