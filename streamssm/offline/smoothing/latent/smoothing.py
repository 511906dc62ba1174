"""The states given y: moments and draws, by importance weighting or from the Gaussian approximation alone."""

from collections.abc import Callable

import numpy as np

from streamssm.core.series import Series
from streamssm.core.types import Array, Seed
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.smoothing import gaussian
from streamssm.offline.smoothing.latent.likelihoods import propagated
from streamssm.offline.smoothing.latent.newton import SignalMode, approximate_mode, signal_mode
from streamssm.offline.smoothing.latent.proposal import Proposal
from streamssm.offline.smoothing.latent.result import LatentSmoothResult
from streamssm.offline.smoothing.latent.weights import DRAWS, Weights, draw_count
from streamssm.offline.smoothing.result import SmoothResult
from streamssm.particles._random import whole_seed

_INSTEAD = "use more draws, or method='laplace', 'ep' or 'particle'"
_CANDIDATES = 10  # for each path that is resampled


def laplace_smooth(
    system: LinearSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> LatentSmoothResult:
    return _laplace(_noted(signal_mode(system, series)), n_draws, seed)


def ep_smooth(
    system: LinearSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> LatentSmoothResult:
    return _propagated(_noted(approximate_mode(system, series)), n_draws, seed)


def importance_smooth(
    system: LinearSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> LatentSmoothResult:
    result, weights = _weighted(_noted(approximate_mode(system, series)), draw_count(n_draws), whole_seed(seed))
    weights.warn_if_uneven(_INSTEAD)
    return result


def auto_smooth(
    system: LinearSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> LatentSmoothResult:
    """By importance weights; where they collapse, the Gaussian approximation is the better answer."""
    at_mode = _noted(approximate_mode(system, series))
    result, weights = _weighted(at_mode, draw_count(n_draws), whole_seed(seed))
    result.method = "importance"
    if not weights.trusted:
        entrywise = at_mode.density.entrywise
        result = (
            _propagated(at_mode, n_draws, seed) if entrywise else _laplace(signal_mode(system, series), n_draws, seed)
        )
        result.method = "ep" if entrywise else "laplace"
        weights.warn_if_uneven(f"smooth took method={result.method!r} instead, and method='particle' also works")
    else:
        weights.warn_if_uneven(_INSTEAD)
    return result


def gaussian_smooth(
    system: ComponentSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> SmoothResult:
    """Under a Gaussian family the approximation is exact, and all weights are equal."""
    return gaussian.exact_smooth(system, series)


def _noted(at_mode: SignalMode) -> SignalMode:
    at_mode.warn_if_unidentified()
    return at_mode


def _laplace(at_mode: SignalMode, n_draws: int | None, seed: Seed) -> LatentSmoothResult:
    return _approximate(Proposal(at_mode), at_mode.loglik, n_draws, seed)


def _propagated(at_mode: SignalMode, n_draws: int | None, seed: Seed) -> LatentSmoothResult:
    proposal = propagated(at_mode)
    return _approximate(proposal, proposal.quadrature_loglik(), n_draws, seed)


def _approximate(proposal: Proposal, loglik: float, n_draws: int | None, seed: Seed) -> LatentSmoothResult:
    mean, cov = (np.array(array) for array in proposal.smoothed[:2])
    return LatentSmoothResult(proposal, mean, cov, loglik, draw_count(n_draws), whole_seed(seed))


def _weighted(at_mode: SignalMode, n_draws: int, seed: int) -> tuple[LatentSmoothResult, Weights]:
    proposal, weights = Proposal(at_mode).refined(), Weights()
    mean = proposal.smoothed.mean
    shift, scatter, noise = np.zeros(mean.shape), np.zeros(proposal.smoothed.cov.shape), np.zeros((2, *mean.shape))
    squares = 0.0
    for errors, log_weights in proposal.batches(n_draws, seed):
        (up, down), shrink = weights.add(log_weights)
        both, net = up + down, up - down
        shift = shrink * shift + errors @ net
        scatter = shrink * scatter + (errors * both) @ errors.mT
        noise = shrink**2 * noise + [errors**2 @ net**2, errors @ (net * both)]
        squares = shrink**2 * squares + both @ both
    shift /= weights.total
    cov = scatter / weights.total - shift[..., None] * shift[:, None]
    result = LatentSmoothResult(proposal, mean + shift, cov, proposal.log_scale + weights.log_mean, n_draws, seed, True)
    result.mean_se = np.sqrt(np.maximum(noise[0] - 2 * shift * noise[1] + squares * shift**2, 0))[1:] / weights.total
    weights.missed = proposal.missed(n_draws)
    result.loglik_se, result.ess = weights.se, weights.ess
    return result, weights


def importance_draws(
    system: LinearSystem, series: Series, n_draws: int, seed: Seed, n_candidates: int | None = None
) -> Array:
    """Resamples `n_draws` paths from `n_candidates` weighted ones."""
    count = max(DRAWS, _CANDIDATES * n_draws) if n_candidates is None else draw_count(n_candidates)
    proposal = Proposal(_noted(approximate_mode(system, series))).refined()
    draws, weights = resampled(proposal, n_draws, count, whole_seed(seed), lambda errors: errors[1:])
    weights.warn_if_uneven("raise n_candidates, or use method='laplace', 'ep' or 'particle'")
    draws += proposal.smoothed.mean[1:]
    return draws


def resampled(
    proposal: Proposal, n_draws: int, n_candidates: int, seed: int, read: Callable[[Array], Array]
) -> tuple[Array, Weights]:
    """A linear function `read` of the errors, for paths picked by their weights. The draws' axis comes first.

    The candidates are drawn twice, once for their weights, so that only those that are picked are ever held.
    """
    weights, logs = Weights(), []
    for _, log_weights in proposal.batches(n_candidates, seed):
        weights.add(log_weights)
        logs.append(log_weights.T.ravel())
    edges, rng = np.exp(np.concatenate(logs) - weights.top).cumsum(), np.random.default_rng([seed, 1])
    picks = edges[:-1].searchsorted((np.arange(n_draws) + rng.random()) / n_draws * edges[-1], side="right")
    pairs, signs, places = picks // 2, 1.0 - 2 * (picks % 2), rng.permutation(n_draws)
    draws, first = np.empty(0), 0
    for errors in proposal.errors(n_candidates, seed):
        here = slice(*pairs.searchsorted([first, first + errors.shape[2]]))
        found = np.moveaxis(read(errors[..., pairs[here] - first] * signs[here]), -1, 0)
        draws = draws if first else np.empty((n_draws, *found.shape[1:]))
        draws[places[here]], first = found, first + errors.shape[2]
    return draws, weights


def laplace_draws(system: LinearSystem, series: Series, n_draws: int, seed: Seed) -> Array:
    return _plain_draws(Proposal(_noted(signal_mode(system, series))), n_draws, seed)


def ep_draws(system: LinearSystem, series: Series, n_draws: int, seed: Seed) -> Array:
    return _plain_draws(propagated(_noted(approximate_mode(system, series))), n_draws, seed)


def _plain_draws(proposal: Proposal, n_draws: int, seed: Seed) -> Array:
    mean = proposal.smoothed.mean[1:]
    draws, first = np.empty((n_draws, *mean.shape)), 0
    for errors in proposal.errors(2 * n_draws, seed):
        draws[first : first + errors.shape[2]] = mean + errors[1:].transpose(2, 0, 1)
        first += errors.shape[2]
    return draws
