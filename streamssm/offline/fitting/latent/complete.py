"""Fits that hold one sample of the states fixed while the parameters move, and then draw again.

Monte Carlo EM (Chan and Ledolter 1995) maximises the sample's mean log density. Geyer's (1996) relative likelihood is
the log of its mean density ratio. Every sample takes the same random numbers, so both settle on a fixed point.
"""

import math
from collections.abc import Callable

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.types import Array, Batch
from streamssm.kernels.kalman.tables import STILL
from streamssm.offline.fitting.function import ObjectiveFunction
from streamssm.offline.fitting.latent.objective import LaplaceObjective
from streamssm.offline.fitting.objective import Estimate
from streamssm.offline.fitting.search import Search
from streamssm.offline.fitting.space import Values, column
from streamssm.offline.smoothing.latent.density import Density
from streamssm.offline.smoothing.latent.prior import Prior
from streamssm.offline.smoothing.latent.proposal import Proposal

_TOLERANCE, _MAX_ITERATIONS = 1e-5, 500
_MAX_NUMBERS, _IN_CACHE = 50_000_000, 32_768
_SINGULAR, _OFF = 1e-12, 1e-6
_KEPT_SHARE = 0.3  # of the effective draws: beyond that a sample says too little of the relative likelihood
_TIED = (
    "the states have a part without noise that depends on the unknowns (a variance of 0, or moving-average terms), so "
    "no fixed sample of them can serve; use likelihood='importance' with method='mle'"
)


class Sample:
    """Weighted paths (n + 1, m, k) of the states, drawn at the point z."""

    def __init__(self, objective: LaplaceObjective, z: Array, n_draws: int, seed: int) -> None:
        self._objective, values = objective, objective.space.batch(z[:, None])
        proposal = Proposal(objective.peak(values)).refined()
        mean = proposal.smoothed.mean[..., None]
        if mean.size * n_draws > _MAX_NUMBERS:
            raise ModelError("this method holds all of its draws, and they are too many; lower n_draws, or use 'ais'")
        errors, logs = zip(*proposal.batches(n_draws, seed), strict=True)
        drawn, weights = np.concatenate(errors, axis=2), np.hstack(logs).ravel()
        self._paths = mean + np.concatenate([drawn, -drawn], axis=2)
        self.log_weights = weights - np.logaddexp.reduce(weights)
        self._prior, self._density = objective.parts(values)
        self._states, self._rank = self._of_states(self._prior)
        self._data = self._of_data(self._prior, self._density)

    def gains(self, values: Batch) -> Array:
        """The change in log p(y, states) along each path. Most differences move only one of its two factors."""
        (prior, density), old, gains = self._objective.parts(values), self._prior, np.zeros(len(self.log_weights))
        if not all(map(np.array_equal, (*prior.moving, *prior.start), (*old.moving, *old.start))):
            states, rank = self._of_states(prior)
            if rank != self._rank:
                raise ModelError(_TIED)
            gains += states - self._states
        if density is not self._density or not all(map(np.array_equal, prior.measure, old.measure)):
            gains += self._of_data(prior, density) - self._data
        return gains

    def _of_states(self, prior: Prior) -> tuple[Array, int]:
        (transition, cov, intercept, moves), paths, proper = prior.moving, self._paths, ~prior.start.diffuse
        first = (paths[0] - prior.start.mean)[None, proper]
        total, rank = _log_normal(first, prior.start.cov[np.ix_(proper, proper)].transpose(2, 0, 1), paths[:1, proper])
        for block in self._blocks():
            if len(rows := block.start + (moves[block] != STILL).nonzero()[0]):
                coef, noise, shift = (t if len(t) == 1 else t[moves[rows]] for t in (transition, cov, intercept))
                before, after = paths[rows], paths[rows + 1]
                after -= coef * before if paths.shape[1] == 1 else coef @ before
                after -= shift[..., None]
                moved = _log_normal(after, noise, before)
                total, rank = total + moved[0], rank + moved[1]
        return total, rank

    def _of_data(self, prior: Prior, density: Density) -> Array:
        total = np.zeros(len(self.log_weights))
        for block in self._blocks():
            (design, offset), states = (t if len(t) == 1 else t[block] for t in prior.measure), self._paths[1:][block]
            signals = design * states if states.shape[1] == 1 else design @ states
            total += density.each(signals + offset[..., None], block.start).sum(axis=(0, 1))
        return total

    def _blocks(self) -> list[slice]:
        size = max(1, _IN_CACHE // max(self._paths[0].size, 1))
        return [slice(start, start + size) for start in range(0, len(self._paths) - 1, size)]


def _log_normal(errors: Array, cov: Array, states: Array) -> tuple[Array, int]:
    """Of errors (n, m, k) under covariances (n or 1, m, m), on their range and without 2π; and its dimension."""
    if not errors.size:
        return np.zeros(errors.shape[2]), 0
    sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    scale = np.where(sd > 0, sd, 1.0)
    sizes, axes = np.linalg.eigh(cov / scale[..., None] / scale[:, None])
    kept, repeats = sizes > _SINGULAR, len(errors) // len(cov)
    sizes = np.where(kept, sizes, 1.0)
    turn = axes.mT / scale[:, None] / np.sqrt(sizes)[..., None]
    white = turn * errors if errors.shape[1] == 1 else turn @ errors
    if not kept.all():
        bound = _OFF * abs(turn) @ abs(states).max(axis=(0, 2))[:, None]
        if ((abs(white) > bound) & ~kept[..., None]).any():
            raise ModelError(_TIED)
    log_det = repeats * (np.log(sizes).sum() + 2 * np.log(scale).sum())
    return -(np.einsum("nmk,nmk->k", white, white) + log_det) / 2, repeats * int(kept.sum())


def _mean_gain(sample: Sample, values: Batch) -> float:
    weights = np.exp(sample.log_weights)
    return float(weights[weights > 0] @ sample.gains(values)[weights > 0])


def _relative_loglik(sample: Sample, values: Batch) -> float:
    logs = sample.log_weights + sample.gains(values)
    weights = np.exp(logs - logs.max())
    is_near = weights.sum() ** 2 / (weights @ weights) * np.exp(2 * sample.log_weights).sum() > _KEPT_SHARE
    return float(logs.max() + np.log(weights.sum())) if is_near else -math.inf


def _iterate(
    objective: LaplaceObjective,
    sampler: Callable[[Array], Sample],
    criterion: Callable[[Sample, Batch], float],
    steps: int,
    start: Values,
    max_iter: int | None,
    tol: float | None,
) -> Estimate:
    """Takes up to `steps` quasi-Newton steps on each sample's criterion, and carries their curvature on to the next."""
    space, search, iterations = objective.space, None, 0
    tol, max_iter = _TOLERANCE if tol is None else tol, _MAX_ITERATIONS if max_iter is None else max_iter
    z, failure = space.coordinates(start), f"it was still climbing at max_iter={max_iter}"
    if (z == space.nearest_limits(z)).any():
        raise ModelError("a start on a limit, such as a variance of 0, would never leave it; give another Free(value)")
    last, gain, share = np.zeros(len(z)), math.inf, 1.0
    while iterations < max_iter:
        sample = sampler(z)

        def evaluate(points: Array, sample: Sample = sample) -> Array:
            values = space.batch(points)
            found = [
                objective.guarded(lambda v: criterion(sample, v), column(values, i), -math.inf)
                for i in range(len(points.T))
            ]
            return np.where(np.isfinite(found), found, -np.inf)

        function, objective.refusal = ObjectiveFunction(evaluate, None, space.max_step), ""
        if search is None:
            search = Search(function, z, 0.0, space.nearest_limits)
        else:
            search.function, search.z, search.loglik = function, z, 0.0
            search.gradient = function.gradient(z, 0.0, search.basis)
        if objective.refusal == _TIED and not iterations:
            raise ModelError(_TIED)
        search.ascend(tol / 10, search.iterations + steps)
        step = search.z - z
        if step @ (last / (search.basis**2).sum(axis=1)) < 0 and search.loglik > gain / 2:
            share /= 2  # the samples' maxima swing about the fixed point
        z, last, gain, iterations = z + share * step, step, search.loglik, iterations + 1
        if search.loglik < tol:
            failure = "" if search.gradient @ search.gradient < max(20 * tol, 1e-3) else "no step leads higher"
            break
    values = space.values(z)
    return Estimate(values, objective.loglik(objective.batch(values)), iterations, failure)


def monte_carlo_em(
    objective: LaplaceObjective,
    sampler: Callable[[Array], Sample],
    start: Values,
    max_iter: int | None,
    tol: float | None,
) -> Estimate:
    return _iterate(objective, sampler, _mean_gain, 2, start, max_iter, tol)


def relative_maximum(
    objective: LaplaceObjective,
    sampler: Callable[[Array], Sample],
    start: Values,
    max_iter: int | None,
    tol: float | None,
) -> Estimate:
    return _iterate(objective, sampler, _relative_loglik, 8, start, max_iter, tol)
