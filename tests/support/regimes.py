"""A switching model by brute force: dense Gaussian conditioning along every sequence of regimes."""

import itertools

import numpy as np
from scipy import stats
from scipy.special import logsumexp

import streamssm as ssm
from tests.support.dense import Dense

CHAIN = np.array([[0.9, 0.1], [0.3, 0.7]])


def two_regimes(diffuse):
    """The model, and each regime's (T, c, Q, Z, d, H)."""
    regimes = [
        ([[1, 1], [0, 1]] if diffuse else [[0.9, 0.2], [0, 0.5]], [0, 0], np.diag([0.2, 0.05]), [[1, 0]], [0], [[0.5]]),
        ([[1, 1], [0, 1]] if diffuse else [[0.5, 0], [0.3, 0.1]], [1, 0], np.diag([1.5, 0.05]), [[1, 0]], [1], [[3.0]]),
    ]
    initial = None if diffuse else (0, 2)
    models = [
        ssm.LinearGaussian(T, Z, Q, H, intercept=c, obs_intercept=d, initial=initial) for T, c, Q, Z, d, H in regimes
    ]
    return ssm.Switching(models, CHAIN), regimes


def exact(regimes, y, diffuse):
    """The log-likelihood, and the smoothed regime probabilities, state means and state variances."""
    logs, paths, means, variances, n = [], list(itertools.product(range(2), repeat=len(y))), [], [], len(y)
    for path in paths:
        T, c, Q, Z, d, H = (np.array([regimes[j][i] for j in path], float) for i in range(6))
        T[0], c[0], Q[0] = np.eye(2), 0, 0
        dense = Dense(T, c, Q, Z, d, H, np.zeros(2), np.eye(2) * 2 * (not diffuse), np.eye(2, 2 * diffuse))
        loglik, mean, cov = dense.states(y[:, None])
        logs.append(loglik + np.log([0.75, 0.25][path[0]] * CHAIN[path[:-1], path[1:]].prod()))
        means.append(mean[1:])
        variances.append(cov.reshape(2 * n + 2, -1).diagonal()[2:].reshape(n, 2))
    weights = np.exp(logs - logsumexp(logs))
    mean = np.tensordot(weights, means, 1)
    var = np.tensordot(weights, variances + (means - mean) ** 2, 1)
    return logsumexp(logs), np.tensordot(weights, np.eye(2)[np.array(paths)], 1), mean, var


def textbook(regimes, y, method, width):
    """The collapsing filters as their papers write them, from N(0, width): the log-likelihood and the last moments."""

    def collapse(weights, parts):
        weights = weights / weights.sum()
        mean = sum(w * a for w, (a, _) in zip(weights, parts, strict=True))
        return mean, sum(w * (P + np.outer(a - mean, a - mean)) for w, (a, P) in zip(weights, parts, strict=True))

    def step(part, j, t):
        (a, P), (T, c, Q, (z,), (d,), ((h,),)) = part, (np.array(matrix, float) for matrix in regimes[j])
        a, P = (T @ a + c, T @ P @ T.T + Q) if t else (a, P)
        if np.isnan(y[t]):
            return (a, P), 1
        v, F = y[t] - z @ a - d, z @ P @ z + h
        return (a + P @ z * v / F, P - np.outer(P @ z, P @ z) / F), np.exp(-v * v / F / 2) / np.sqrt(2 * np.pi * F)

    probs, parts, loglik = np.array([0.75, 0.25]), [(np.zeros(2), width * np.eye(2))] * 2, 0
    for t in range(len(y)):
        joint, new = probs[:, None] * (CHAIN if t else np.eye(2)), []
        for j in range(2):
            starts = parts if method == "kim" else [collapse(joint[:, j], parts)] * 2
            branches, densities = zip(*[step(part, j, t) for part in starts], strict=True)
            joint[:, j] *= densities
            new.append(collapse(joint[:, j], branches))
        loglik, probs = loglik + np.log(joint.sum()), joint.sum(axis=0) / joint.sum()
        parts = [collapse(probs, new)] * 2 if method == "single" else new
    return loglik, probs, *collapse(probs, parts)


def flu_model(a1, a2, excess, cycle_sd, excess_sd):
    """Shumway and Stoffer's example 6.17."""
    transition = [[a1, a2, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1]]
    shared = {"intercept": [0, 0, excess, 0], "initial": (0, 0.1), "initial_lag": 1}
    cov = [cycle_sd**2, 0, excess_sd**2, 0]
    regimes = [ssm.LinearGaussian(transition, [1, 0, epidemic, 1], cov, 0, **shared) for epidemic in (0, 1)]
    return ssm.Switching(regimes, [[0.75, 0.25], [0.25, 0.75]])


def forward_backward(first, moves, densities):
    """A hidden Markov model with densities (n, k), which are 1 where y is missing: loglik, filtered and smoothed."""
    filtered, loglik = np.empty(densities.shape), 0.0
    for t, density in enumerate(densities):
        joint = (filtered[t - 1] @ moves if t else first) * density
        filtered[t], loglik = joint / joint.sum(), loglik + np.log(joint.sum())
    smoothed = filtered.copy()
    for t in range(len(densities) - 2, -1, -1):
        smoothed[t] *= moves @ (smoothed[t + 1] / np.maximum(filtered[t] @ moves, 1e-300))
    return loglik, filtered, smoothed


def on_a_grid(regimes, y, grid):
    """Regimes (coef, mean, var, density(y, x)) of one AR state from N(0, 1), as a hidden Markov model on the grid.

    Returns the log-likelihood, and the filtered and smoothed laws (n, regime, grid).
    """
    width = grid[1] - grid[0]
    kernels = [stats.norm.pdf(grid, m + c * (grid[:, None] - m), np.sqrt(v)) * width for c, m, v, _ in regimes]
    moves = np.block([[p * kernel for p, kernel in zip(row, kernels, strict=True)] for row in CHAIN])
    densities = np.hstack([density(y[:, None], grid) for *_, density in regimes])
    first = np.outer([0.75, 0.25], stats.norm.pdf(grid) * width).ravel()
    loglik, *laws = forward_backward(first, moves, np.where(np.isnan(y)[:, None], 1, densities))
    return loglik, *(law.reshape(len(y), 2, -1) for law in laws)


DENSITIES = {
    "poisson": (ssm.Poisson(), lambda y, x: stats.poisson.pmf(y, np.exp(x))),
    "busy": (ssm.Poisson(3.0), lambda y, x: stats.poisson.pmf(y, 3 * np.exp(x))),
    "negative binomial": (ssm.NegativeBinomial(3.0), lambda y, x: stats.nbinom.pmf(y, 3, 3 / (3 + np.exp(x)))),
    "binomial": (ssm.Binomial(20), lambda y, x: stats.binom.pmf(y, 20, 1 / (1 + np.exp(-x)))),
    "volatility": (ssm.Volatility(), lambda y, x: stats.norm.pdf(y, 0, np.exp(x / 2))),
    "gaussian": (ssm.Gaussian(0.3), lambda y, x: stats.norm.pdf(y, x, np.sqrt(0.3))),
    "t": (ssm.StudentT(df=4.0, var=2.0), lambda y, x: stats.t.pdf(y, 4, x, 1)),
}


def family_regimes(*names, dynamics=((0.8, 0.0, 0.05), (0.6, 1.5, 0.2))):
    """Two regimes of an AR state with the named families: the model, and its regimes for `on_a_grid`."""
    pairs = [(own, DENSITIES[name]) for own, name in zip(dynamics, names, strict=True)]
    models = [ssm.Model(ssm.AR(1, [c], v, mean=m), family, initial=(0, 1)) for (c, m, v), (family, _) in pairs]
    return ssm.Switching(models, CHAIN), [(*own, density) for own, (_, density) in pairs]
