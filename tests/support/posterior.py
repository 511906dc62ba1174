"""Exact posteriors of a few parameters, by quadrature over likelihoods that owe nothing to the package."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Exact(NamedTuple):
    mean: dict
    sd: dict
    log_evidence: float

    def errors(self, name, mean, sd):
        """The error of a mean in posterior sds, and the relative error of an sd."""
        return abs(np.squeeze(mean) - self.mean[name]) / self.sd[name], abs(np.squeeze(sd) / self.sd[name] - 1)


def grid_posterior(loglik, priors, nodes=41, rounds=3):
    """`loglik(*values)` takes flat arrays. The grid is even in each prior's normal score, and closes in by rounds."""
    ranges = [(-5.0, 5.0)] * len(priors)
    for _ in range(rounds):
        axes = [np.linspace(low, high, nodes) for low, high in ranges]
        scores = [grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")]
        values = [prior.ppf(special.ndtr(score)) for prior, score in zip(priors.values(), scores, strict=True)]
        logs = loglik(*values) + stats.norm.logpdf(scores).sum(axis=0)
        cells = [axis[1] - axis[0] for axis in axes]
        held = [score[logs > logs.max() - 14] for score in scores]
        ranges = [(max(s.min() - cell, -7), min(s.max() + cell, 7)) for s, cell in zip(held, cells, strict=True)]
    weights = special.softmax(logs)
    mean = {name: weights @ value for name, value in zip(priors, values, strict=True)}
    sd = {name: np.sqrt(weights @ (value - mean[name]) ** 2) for name, value in zip(priors, values, strict=True)}
    return Exact(mean, sd, special.logsumexp(logs) + np.log(cells).sum())


def ar1_loglik(y, state_var, obs_var, coef=1.0, mean=0.0, initial=None, forgetting=1.0):
    """Of an AR(1) in noise, from `initial` = (mean, variance), by default stationary. NaN is missing."""
    level, var = (mean, state_var / (1 - coef**2)) if initial is None else initial
    total = 0.0
    for value in y:
        total = total * forgetting
        if not np.isnan(value).all():
            spread, error = var + obs_var, value - level
            total = total - 0.5 * (np.log(2 * np.pi * spread) + error**2 / spread)
            level, var = level + var / spread * error, var * obs_var / spread
        level, var = mean + coef * (level - mean), coef**2 * var + state_var
    return total


def local_level(n, seed, state_var=0.25, obs_var=1.0):
    rng = np.random.default_rng(seed)
    return rng.normal(0, state_var**0.5, n).cumsum() + rng.normal(0, obs_var**0.5, n)


def local_level_posterior(y, prior, initial=(0.0, 10.0), forgetting=1.0):
    def loglik(state_var, obs_var):
        return ar1_loglik(y, state_var, obs_var, initial=initial, forgetting=forgetting)

    return grid_posterior(loglik, {"level.var": prior, "obs.var": prior})


def family_loglik(y, log_density, coef, var, mean=0.0, nodes=60):
    """Of a stationary AR(1) seen through `log_density(y, signal)`, on a grid of states for each set of values."""
    coef, var, mean = (np.reshape(a, (-1, 1)) for a in np.broadcast_arrays(coef, var, mean))
    scores, total = np.linspace(-5, 5, nodes), 0.0
    signal = mean + np.sqrt(var / (1 - coef**2)) * scores
    moves = special.softmax(-0.5 * (scores - (coef * scores)[..., None]) ** 2 / (1 - coef**2)[..., None], axis=-1)
    law = special.softmax(-0.5 * scores**2) + 0 * signal
    for value in y:
        if not np.isnan(value):
            law = law * np.exp(log_density(value, signal)) + 1e-300
            total, law = total + np.log(law.sum(axis=1)), law / law.sum(axis=1, keepdims=True)
        law = (law[:, None] @ moves)[:, 0]
    return total


def assert_close(exact, params, mean, sd):
    """Each posterior in `params` has its mean within `mean` exact sds, and its sd within the share `sd`."""
    for name, found in zip(exact.mean, (params[name] for name in exact.mean), strict=True):
        errors = exact.errors(name, found.mean, found.sd)
        assert errors[0] < mean and errors[1] < sd, (name, errors)
