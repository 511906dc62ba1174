"""Particles over sequences of regimes, each with its Kalman moments (Fearnhead and Clifford 2003)."""

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.errors import DataError
from streamssm.core.types import Array
from streamssm.filters.forecasts.quantiles import invert_cdf
from streamssm.filters.regimes.switching.collapsed import IMPOSSIBLE, Runner, overall
from streamssm.filters.regimes.switching.families import compiled_families
from streamssm.kernels.kalman.mixtures import branch_all
from streamssm.models.regimes import Belief, RegimeTables, unequal_diffuse


def thin(weights: Array, limit: int, offset: float) -> tuple[Array, Array]:
    """At most `limit` distinct entries with new weights, without bias: the heavy stay, and the rest are stratified."""
    alive = np.flatnonzero(weights > 0)
    if len(alive) <= limit:
        return alive, weights[alive]
    ascending = np.sort(weights)
    shares = ascending.cumsum()[: -limit - 1 : -1] / np.arange(limit, 0, -1)  # of the rest, if that many stay
    share = shares[np.argmax(ascending[: -limit - 1 : -1] <= shares)]
    marks = np.floor(np.minimum(weights / share, 1).cumsum() + offset)
    chosen = np.flatnonzero((np.diff(marks, prepend=0) > 0) | (weights >= share))
    return chosen, np.maximum(weights[chosen], share)


def branch_and_thin(
    runner: Runner, matrices: RegimeTables, belief: Belief, y: Array, stays: bool, limit: int, offset: float
) -> tuple[Belief, float, Array]:
    """One step: every particle tries every regime. Returns the new belief, log p(y), and each survivor's parent."""
    count, diffuse = runner.count, belief.diffuse.copy()
    branches = np.empty((len(belief.parts), count, belief.parts.shape[1]))
    model = matrices.tables, compiled_families(matrices)
    if not branch_all(runner.works, *model, y[None], belief.parts, diffuse, branches, runner.scratch):
        raise unequal_diffuse()
    prior = belief.parts[:, :1] * (np.eye(count) if stays else matrices.chain)[belief.regimes]
    with np.errstate(divide="ignore"):
        logs = (np.log(prior) + branches[..., 0]).T.ravel()  # by regime, so that strata follow the regimes
    if not np.isfinite(peak := logs.max()):
        raise DataError(IMPOSSIBLE)
    weights = np.exp(logs - peak)
    chosen, kept = thin(weights, limit, offset)
    regimes, parents = np.divmod(chosen, len(belief.parts))
    parts = branches[parents, regimes]
    parts[:, 0] = kept / kept.sum()
    logp = 0.0 if np.isnan(y).all() else float(peak + np.log(weights.sum()))
    return Belief(parts, diffuse, regimes, False), logp, parents


def by_regime(belief: Belief, count: int) -> Belief:
    """The same mixture with one part for each regime."""
    parts, proper = np.empty((count, belief.parts.shape[1])), np.zeros_like(belief.diffuse)
    for j in range(count):
        own = belief.parts[belief.regimes == j]
        weight = own[:, 0].sum()
        own = own if weight > 0 else belief.parts.copy()
        own[:, 0] /= own[:, 0].sum()
        parts[j] = np.concatenate([[weight], *overall(own, proper)], axis=None)
    return Belief(parts, belief.diffuse, np.arange(count), belief.first)


def state_quantiles(belief: Belief, q: ArrayLike) -> Array:
    """Of each state under the mixture. They are infinite where the state is still diffuse."""
    from scipy.special import ndtr

    levels = np.asarray(q, float)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"q must be between 0 and 1, not {q!r}")
    mean, cov = overall(belief.parts, belief.diffuse)
    var, own = cov.diagonal(), belief.parts[:, 0] > 0
    weights, means, sds = belief.parts[own, 0], belief.mean[own], np.sqrt(belief.cov[own].diagonal(0, 1, 2).clip(0))

    def cdf(x: Array) -> Array:
        return weights @ np.where(sds > 0, ndtr((x - means) / sds), x >= means)

    found = np.reshape(
        [invert_cdf(cdf, level, mean, var, False) for level in levels.ravel()], (*levels.shape, len(mean))
    )
    side = levels[..., None] - 0.5
    unbounded = (np.isinf(var) & (side != 0)) | ((abs(side) == 0.5) & (var > 0))
    return np.where(unbounded, np.copysign(np.inf, side), np.where(var == 0, mean, found))
