"""The engine's public functions of weights and clouds: they check plain arrays and hand them to the kernels."""

import math
import operator
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _weights
from ._random import stream_key
from ._resampling import SCHEMES
from ._threads import share
from ._types import Floats, Seed

MAX_PARTICLES = 2**31 - 1


def floats(values: ArrayLike) -> Floats:
    """The one array type that the kernels are compiled for."""
    if np.iscomplexobj(values):
        raise ValueError("complex numbers are not supported")
    return np.require(values, np.float64, ["C", "W", "A", "E"])


def _vector(values: ArrayLike, name: str) -> Floats:
    vector = floats(values)
    if vector.ndim != 1 or not 0 < vector.size <= MAX_PARTICLES:
        raise ValueError(f"{name} must have shape (n,) with 0 < n < 2**31, not {vector.shape}")
    return vector


def _proportions(weights: ArrayLike) -> Floats:
    vector = _vector(weights, "weights")
    largest = vector.max()
    if not (vector.min() >= 0 and 0 < largest < np.inf):
        raise ValueError("weights must be finite and non-negative, and not all zero")
    scaled = vector / largest
    scaled /= scaled.sum()
    return scaled


def _cloud(particles: ArrayLike, n: int) -> Floats:
    cloud = floats(particles)
    if cloud.ndim not in (1, 2) or cloud.shape[-1] != n:
        raise ValueError(f"particles must have shape ({n},) or (dim, {n}) to match the weights, not {cloud.shape}")
    return cloud


def normalize(log_weights: ArrayLike) -> tuple[Floats, float]:
    """Weights that sum to 1, and the log of the sum before scaling, however large or small the log weights are.

    Parameters
    ----------
    log_weights : array of shape (n,)
        Some may be -inf, but not all.

    Returns
    -------
    weights : array of shape (n,)
    log_sum : float

    Examples
    --------
    >>> weights, log_sum = normalize([-1000.0, -1000.0, -np.inf])
    >>> weights, round(log_sum, 3)
    (array([0.5, 0.5, 0. ]), -999.307)
    """
    logs = _vector(log_weights, "log_weights")
    sums, weights = _weights.new_sums(logs.size, 0), np.empty(logs.size)
    nothing, no_state = _weights.NO_WEIGHTS, np.empty((0, logs.size))
    share(partial(_weights.sum_blocks, logs, nothing, 0.0, no_state, sums, nothing), logs.size)
    peak, total, _ = _weights.join_blocks(sums)
    if not total > 0:
        raise ValueError("every log weight is -inf" if total == 0 else "a log weight is NaN or +inf")
    share(lambda start, stop: _weights.fill_weights(logs[start:stop], peak, total, weights[start:stop]), logs.size)
    return weights, peak + math.log(total)


def ess(weights: ArrayLike) -> float:
    """The effective sample size (Kong, Liu and Wong 1994), from 1 to n.

    Parameters
    ----------
    weights : array of shape (n,)
        Finite, not negative and not all 0. They need not sum to 1.

    Returns
    -------
    float

    Examples
    --------
    >>> ess([1, 1, 0])
    2.0
    """
    return float(1 / np.square(_proportions(weights)).sum())


def resample(
    weights: ArrayLike, n: int | None = None, *, method: str = "systematic", seed: Seed = None
) -> NDArray[np.intp]:
    """Draws `n` ancestors, by default one for each weight, as indices in ascending order.

    Every method is unbiased, and never picks a weight of 0.

    Parameters
    ----------
    weights : array of shape (n,)
        Finite, not negative and not all 0. They need not sum to 1.
    n : int, optional
        How many ancestors to draw.
    method : {"systematic", "stratified", "residual", "multinomial"}, default "systematic"
        The scheme.
    seed : int or numpy.random.Generator, optional
        By default it is fresh entropy.

    Returns
    -------
    integer array of shape (n,)

    Examples
    --------
    >>> resample([0.5, 0.0, 0.25, 0.25], seed=1).tolist()
    [0, 0, 2, 3]
    """
    if method not in SCHEMES:
        raise ValueError(f"method must be one of {', '.join(SCHEMES)}, not {method!r}")
    proportions = _proportions(weights)
    count = proportions.size if n is None else operator.index(n)
    if not 0 <= count <= MAX_PARTICLES:
        raise ValueError(f"n must be in [0, 2**31), not {n}")
    ancestors = np.empty(count, np.int32)
    SCHEMES[method](proportions, stream_key(seed), ancestors)
    return ancestors.astype(np.intp)


def moments(particles: ArrayLike, weights: ArrayLike) -> tuple[Floats, Floats]:
    """The weighted mean and covariance of a cloud.

    Parameters
    ----------
    particles : array of shape (dim, n) or (n,)
        The cloud.
    weights : array of shape (n,)
        Finite, not negative and not all 0. They need not sum to 1.

    Returns
    -------
    mean, cov : arrays of shapes (dim,) and (dim, dim)
        Two floats for particles of shape (n,).

    Examples
    --------
    >>> moments([1.0, 3.0], [1, 1])
    (2.0, 1.0)
    """
    proportions = _proportions(weights)
    cloud = _cloud(particles, proportions.size)
    rows = np.atleast_2d(cloud)
    mean, cov = np.empty(len(rows)), np.zeros((len(rows), len(rows)))
    _weights.fill_mean(rows, proportions, mean)
    _weights.add_cov(rows, proportions, mean, False, cov)
    return (mean, cov) if cloud.ndim == 2 else (mean.item(), cov.item())  # type: ignore[return-value]


def quantile(particles: ArrayLike, weights: ArrayLike, q: ArrayLike) -> Floats:
    """The least particle at which the cumulative weight reaches `q`.

    Parameters
    ----------
    particles : array of shape (dim, n) or (n,)
        The cloud.
    weights : array of shape (n,)
        Finite, not negative and not all 0. They need not sum to 1.
    q : float or array
        Probabilities from 0 to 1.

    Returns
    -------
    array
        Of the shape of `q`, then (dim,) if the particles have rows.

    Examples
    --------
    >>> quantile([3.0, 1.0, 2.0], [0.2, 0.2, 0.6], [0.1, 0.5, 0.9])
    array([1., 2., 3.])
    """
    proportions, levels = _proportions(weights), floats(q)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"q must be between 0 and 1, not {levels.tolist()}")
    alive = proportions > 0
    cloud = _cloud(particles, proportions.size)[..., alive]
    return np.quantile(cloud, levels, axis=-1, weights=proportions[alive], method="inverted_cdf")
