"""Fixed-lag smoothing of a whole series (Kitagawa 1996). It needs no transition density, and keeps `lag` clouds."""

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.series import Series
from streamssm.core.types import Seed
from streamssm.core.values import whole_number
from streamssm.filters.handle import CloudHandle
from streamssm.filters.smc.lineage import Lineage
from streamssm.filters.smc.particle import ParticleFilter
from streamssm.models.systems.base import System
from streamssm.offline.smoothing.particle.backward import UNDETERMINED
from streamssm.offline.smoothing.particle.forward import chosen_proposal, forward, require_proper
from streamssm.offline.smoothing.result import SmoothResult


def fixed_lag_smooth(
    system: System, series: Series, *, lag: int = 20, n_draws: int = 10_000, seed: Seed = None, proposal: str = "auto"
) -> SmoothResult:
    """Each state given the rows up to `lag` after its own, from `n_draws` particles."""
    n, lineage = whole_number(n_draws, "n_draws", 2, ValueError), Lineage(whole_number(lag, "lag", 0, ValueError))
    f = ParticleFilter(system.model, n_particles=n, seed=seed, proposal=chosen_proposal(system, proposal))
    require_proper(system, series)
    found, loglik = [], 0.0
    for cloud, parents, step, logp in forward(f, series.observations, series.rows, corrections=True):
        lineage.extend(cloud, parents, CloudHandle(f).dynamics, step)
        loglik += logp
        if len(lineage.states) > lag:
            found.append(lineage.oldest(cloud, system))
    if cloud.directions is not None:
        raise ModelError(UNDETERMINED)
    for state in lineage.states[len(lineage.states) > lag :]:  # the last rows have seen all that there is
        found.append(Lineage(0, [state]).oldest(cloud, system))
    mean, cov = np.array([own.mean for own in found]), np.array([own.cov for own in found])
    if np.isinf(cov).any():
        raise ModelError(f"a state is still diffuse {lag} rows after its own; raise lag, or give initial=")
    return SmoothResult(system, series, mean, cov, loglik=loglik)
