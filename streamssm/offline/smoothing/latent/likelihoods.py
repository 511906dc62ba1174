"""Laplace's approximation to the likelihood, and its correction by importance sampling (Durbin and Koopman 1997)."""

from streamssm.core.errors import ModelError
from streamssm.core.series import Series
from streamssm.core.types import Seed
from streamssm.models.families import GaussianMixture, StudentT
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.smoothing.latent.newton import SignalMode, approximate_mode, signal_mode
from streamssm.offline.smoothing.latent.proposal import Proposal
from streamssm.offline.smoothing.latent.weights import Weights, draw_count

INSTEAD = "use more draws, or likelihood='laplace', 'ep' or 'particle'"


def default_likelihood(system: LinearSystem) -> str:
    """What "auto" means. Under heavy tails the curvature at the mode misleads, and Laplace's value is far too low."""
    return "ep" if isinstance(system.obs, StudentT | GaussianMixture) else "laplace"


def has_heavy_tails(at_mode: SignalMode) -> bool:
    """Whether the density is not concave at the mode."""
    return not (
        at_mode.terms.concave or (at_mode.terms.information.ndim == 2 and at_mode.terms.information.min() > -1e-6)
    )


def auto_loglik(
    system: LinearSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> tuple[float, float, str]:
    """The value, its error, and the method's name. A user's family has heavy tails if it is not concave at the mode."""
    is_light = default_likelihood(system) == "laplace"
    at_mode = (signal_mode if is_light else approximate_mode)(system, series)
    if is_light and not has_heavy_tails(at_mode):
        return at_mode.loglik, 0.0, "laplace"
    if at_mode.density.entrywise:
        return propagated_loglik(at_mode), 0.0, "ep"
    return *importance_loglik(system, series, n_draws, 0 if seed is None else seed), "importance"


def laplace_loglik(
    system: LinearSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> tuple[float, float]:
    return signal_mode(system, series).loglik, 0.0


def importance_loglik(
    system: LinearSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> tuple[float, float]:
    value, weights = sampled_loglik(approximate_mode(system, series), draw_count(n_draws), seed, checked=True)
    weights.warn_if_uneven(INSTEAD)
    return value, weights.se


def sampled_loglik(at_mode: SignalMode, n_draws: int, seed: Seed, checked: bool = False) -> tuple[float, Weights]:
    """With one seed it is a smooth function of the parameters. If `checked`, its error allows for unseen tails."""
    proposal, weights = Proposal(at_mode).refined(), Weights()
    for _, log_weights in proposal.batches(n_draws, seed):
        weights.add(log_weights)
    weights.missed = proposal.missed(n_draws) if checked else 0.0
    return proposal.log_scale + weights.log_mean, weights


def ep_loglik(
    system: LinearSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> tuple[float, float]:
    return propagated_loglik(approximate_mode(system, series)), 0.0


def propagated_loglik(at_mode: SignalMode) -> float:
    return propagated(at_mode).quadrature_loglik()


def propagated(at_mode: SignalMode) -> Proposal:
    if not at_mode.density.entrywise:
        name = type(at_mode.prior.system.obs).__name__
        raise ModelError(f"'ep' cannot run {name}, whose density joins several signals; use 'laplace' or 'importance'")
    return Proposal(at_mode).refined()
