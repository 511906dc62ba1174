"""The Kalman step in plain NumPy: the readable twin of the kernels, which the tests hold them to.

The kernels compute the same, but take y one entry at a time, keep T sparse, and hold a diffuse or wide start apart.
"""

import numpy as np

from streamssm.core.types import Array


def predict(mean: Array, cov: Array, transition: Array, intercept: Array, state_cov: Array) -> tuple[Array, Array]:
    """The law of T x + c + N(0, Q), where x is N(mean, cov)."""
    return transition @ mean + intercept, transition @ cov @ transition.T + state_cov


def correct(
    mean: Array, cov: Array, y: Array, design: Array, offset: Array, noise: Array
) -> tuple[Array, Array, float]:
    """The law of x given y = Z x + d + N(0, H), and log p(y). Entries of y that are NaN are missing."""
    seen = ~np.isnan(y)
    design, noise = design[seen], noise[np.ix_(seen, seen)]
    innovation = (y - offset)[seen] - design @ mean
    innovation_cov = design @ cov @ design.T + noise
    gain = np.linalg.solve(innovation_cov, design @ cov).T
    distance = innovation @ np.linalg.solve(innovation_cov, innovation)
    logp = -0.5 * (np.linalg.slogdet(2 * np.pi * innovation_cov)[1] + distance)
    return mean + gain @ innovation, cov - gain @ innovation_cov @ gain.T, logp
