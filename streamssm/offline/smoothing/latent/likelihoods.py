"""Laplace's approximation to the likelihood, and its correction by importance sampling (Durbin and Koopman 1997)."""

from streamssm.core.errors import ModelError
from streamssm.core.series import Series
from streamssm.core.types import Seed
from streamssm.models.families import GaussianMixture, StudentT
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.smoothing.latent.newton import Peak, near_peak, peak_of
from streamssm.offline.smoothing.latent.proposal import Proposal
from streamssm.offline.smoothing.latent.weights import Weights, draw_count

INSTEAD = "use more draws, or likelihood='laplace', 'ep' or 'particle'"


def default_likelihood(system: LinearSystem) -> str:
    """What "auto" means. Under heavy tails the curvature at the mode misleads, and Laplace's value is far too low."""
    return "ep" if isinstance(system.obs, StudentT | GaussianMixture) else "laplace"


def has_heavy_tails(peak: Peak) -> bool:
    """Whether the density is not concave at the mode."""
    return not (peak.terms.concave or (peak.terms.bend.ndim == 2 and peak.terms.bend.min() > -1e-6))


def auto_loglik(
    system: LinearSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> tuple[float, float, str]:
    """The value, its error, and the method's name. A user's family has heavy tails if it is not concave at the mode."""
    is_light = default_likelihood(system) == "laplace"
    peak = (peak_of if is_light else near_peak)(system, series)
    if is_light and not has_heavy_tails(peak):
        return peak.loglik, 0.0, "laplace"
    if peak.density.entrywise:
        return propagated_loglik(peak), 0.0, "ep"
    return *importance_loglik(system, series, n_draws, 0 if seed is None else seed), "importance"


def laplace_loglik(
    system: LinearSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> tuple[float, float]:
    return peak_of(system, series).loglik, 0.0


def importance_loglik(
    system: LinearSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> tuple[float, float]:
    value, weights = sampled_loglik(near_peak(system, series), draw_count(n_draws), seed, checked=True)
    weights.warn_if_uneven(INSTEAD)
    return value, weights.se


def sampled_loglik(peak: Peak, n_draws: int, seed: Seed, checked: bool = False) -> tuple[float, Weights]:
    """With one seed it is a smooth function of the parameters. If `checked`, its error allows for unseen tails."""
    proposal, weights = Proposal(peak).refined(), Weights()
    for _, log_weights in proposal.batches(n_draws, seed):
        weights.add(log_weights)
    weights.missed = proposal.missed(n_draws) if checked else 0.0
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
