"""The next term of Laplace's expansion, which needs no simulation."""

import math

import numpy as np

from streamssm._jit.decorators import kernel
from streamssm.core.errors import ModelError
from streamssm.core.series import Series
from streamssm.core.types import Array, Seed
from streamssm.kernels.smoothing.smoother import smooth_back
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.fitting.latent.objective import RefinedObjective
from streamssm.offline.smoothing.latent.newton import SignalMode, signal_mode
from streamssm.offline.smoothing.latent.prior import Sites
from streamssm.offline.smoothing.latent.proposal import Proposal
from streamssm.offline.smoothing.result import quadratic

_STEP = 0.02  # posterior standard deviations


def corrected_loglik(
    system: LinearSystem, series: Series, n_draws: int | None = None, seed: Seed = None, skewness: bool = True
) -> tuple[float, float]:
    return expanded_loglik(signal_mode(system, series), skewness), 0.0


def expanded_loglik(peak: SignalMode, skewness: bool) -> float:
    """Without `skewness` it adds log(1 + Σ l4 v² / 8), as Durbin and Koopman (1997) do.

    The third derivatives l3 give terms of the same order and the other sign (Shun and McCullagh 1995):
    Σ l3 l3' v v' c / 8 + Σ l3 l3' c³ / 12 over pairs of rows with covariance c. The last sum takes correlations as
    products of those between neighbours, which is exact for one state.
    """
    if peak.signal.shape[1] > 1 or (peak.terms.information < 0).any():
        raise ModelError("'corrected' needs one signal and a density that is concave at the mode; use 'importance'")
    proposal, design = Proposal(peak), peak.prior.design
    smoothed = smooth_back(proposal.filtered(), lagged=True)
    var = quadratic(design, smoothed.cov[1:])
    sd = np.sqrt(var)
    up, down = (peak.density.terms(peak.signal + step * sd).information * var for step in (_STEP, -_STEP))
    third = (down - up) / (2 * _STEP)  # times sd³
    fourth = (2 * peak.terms.information * var - up - down) / _STEP**2  # times sd⁴
    kurtosis = float(fourth.sum()) / 8
    if not skewness:
        if kurtosis <= -1:
            raise ModelError("the fourth-order term alone makes this likelihood negative; use skewness=True")
        return peak.loglik + math.log1p(kurtosis)
    sd[sd == 0] = np.inf
    pull = third / sd
    shifted = peak.prior.solve(Sites(proposal.signal, proposal.dual + pull, proposal.sites.weight))
    assert shifted is not None
    design = np.broadcast_to(design, (len(var), *design.shape[1:]))
    neighbours = (design[1:] @ smoothed.lagged[1:] * design[:-1]).sum(axis=2) / (sd[1:] * sd[:-1])
    pairs = _pair_sum(third.ravel(), neighbours.ravel() ** 3)
    return peak.loglik + kurtosis + float(np.vdot(pull, shifted.signal - proposal.signal)) / 8 + pairs / 12


@kernel
def _pair_sum(values: Array, links: Array) -> float:
    """The sum over all i and j of values[i] values[j] times the links between them."""
    total, earlier = values[0] ** 2, 0.0
    for t in range(1, values.size):
        earlier = links[t - 1] * (earlier + values[t - 1])
        total += values[t] * (values[t] + 2 * earlier)
    return total


class CorrectedObjective(RefinedObjective):
    def __init__(self, system: LinearSystem, series: Series, *, skewness: bool = True, **unused: object) -> None:
        super().__init__(system, series)
        self.skewness, self.options = skewness, {"skewness": skewness}

    def loglik_of(self, peak: SignalMode) -> float:
        return expanded_loglik(peak, self.skewness)
