"""Laplace's approximation to the likelihood, and its correction by importance sampling (Durbin and Koopman 1997)."""

from streamssm.core.errors import ModelError
from streamssm.core.series import Series
from streamssm.core.types import Seed
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.smoothing.latent.newton import Peak, near_peak, peak_of
from streamssm.offline.smoothing.latent.proposal import Proposal
from streamssm.offline.smoothing.latent.weights import Weights, draw_count

INSTEAD = "use more draws, or likelihood='laplace', 'ep' or 'particle'"


def laplace_loglik(
    system: LinearSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> tuple[float, float]:
    return peak_of(system, series).loglik, 0.0


def importance_loglik(
    system: LinearSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> tuple[float, float]:
    value, weights = sampled_loglik(near_peak(system, series), draw_count(n_draws), seed)
    weights.warn_if_uneven(INSTEAD)
    return value, weights.se


def sampled_loglik(peak: Peak, n_draws: int, seed: Seed) -> tuple[float, Weights]:
    """With one seed it is a smooth function of the parameters."""
    proposal, weights = Proposal(peak).refined(), Weights()
    for _, log_weights in proposal.batches(n_draws, seed):
        weights.add(log_weights)
    return proposal.log_scale + weights.log_mean, weights


def ep_loglik(
    system: LinearSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> tuple[float, float]:
    return propagated_loglik(near_peak(system, series)), 0.0


def propagated_loglik(peak: Peak) -> float:
    """The mean importance weight as if the rows' shares of it were independent, each by quadrature (Minka 2001)."""
    proposal = propagated(peak)
    return proposal.log_scale + float(proposal.tilted()[0].sum())


def propagated(peak: Peak) -> Proposal:
    if not peak.density.entrywise:
        name = type(peak.prior.system.obs).__name__
        raise ModelError(f"'ep' cannot run {name}, whose density joins several signals; use 'laplace' or 'importance'")
    return Proposal(peak).refined()
