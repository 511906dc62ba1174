"""Filtering and smoothing of one state by quadrature on a grid: exact to the grid's resolution, for any model."""

from typing import NamedTuple

import numpy as np
from scipy import stats


class Grid(NamedTuple):
    """`predicted`, `filtered` and `smoothed` are probabilities (steps, nodes); `logp` is (steps,)."""

    nodes: np.ndarray
    logp: np.ndarray
    predicted: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray

    @property
    def loglik(self):
        return self.logp.sum()

    def moments(self, which="filtered"):
        """The mean and variance at each step."""
        probabilities = getattr(self, which)
        mean = probabilities @ self.nodes
        return mean, (probabilities * (self.nodes - mean[:, None]) ** 2).sum(axis=1)


def grid_filter(ys, nodes, initial, transition, log_density):
    """`initial(x)` and `transition(new, old)` are densities, and `log_density(t, y, x)` that of y. NaN is missing."""
    spacing = nodes[1] - nodes[0]
    moves = transition(nodes[None, :], nodes[:, None]) * spacing
    logp, predicted, filtered = np.zeros(len(ys)), np.empty((len(ys), len(nodes))), np.empty((len(ys), len(nodes)))
    for t, y in enumerate(ys):
        filtered[t] = predicted[t] = filtered[t - 1] @ moves if t else initial(nodes) * spacing
        if not np.isnan(y).all():
            logs = log_density(t, y, nodes)
            joint = predicted[t] * np.exp(logs - logs.max())
            logp[t], filtered[t] = logs.max() + np.log(joint.sum()), joint / joint.sum()
    smoothed = filtered.copy()
    for t in range(len(ys) - 2, -1, -1):
        smoothed[t] *= moves @ (smoothed[t + 1] / np.where(predicted[t + 1] > 0, predicted[t + 1], 1))
    return Grid(nodes, logp, predicted, filtered, smoothed)


def ar1_grid(ys, log_density, coef, var, mean=0.0, initial=None, n_nodes=400, width=8.0):
    """For x[t] = mean + coef (x[t-1] - mean) + N(0, var), from `initial` = (mean, variance), by default stationary."""
    centre, spread = (mean, var / (1 - coef**2)) if initial is None else initial
    reach = width * np.sqrt(max(spread, var / (1 - coef**2) if abs(coef) < 1 else spread + var * len(ys)))
    nodes = np.linspace(min(centre, mean) - reach, max(centre, mean) + reach, n_nodes)

    def transition(new, old):
        return stats.norm.pdf(new, mean + coef * (old - mean), np.sqrt(var))

    return grid_filter(ys, nodes, stats.norm(centre, np.sqrt(spread)).pdf, transition, log_density)
