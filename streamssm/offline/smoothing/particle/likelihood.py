"""The particle estimate of the likelihood, which is unbiased from a proper start (Del Moral 2004)."""

import math
import warnings

import numpy as np

from streamssm.core.errors import DataError, DegeneracyWarning
from streamssm.core.series import Series
from streamssm.core.types import Array, Seed
from streamssm.core.values import whole_number
from streamssm.filters.handle import CloudHandle
from streamssm.filters.smc.particle import ParticleFilter
from streamssm.models.systems.base import System
from streamssm.offline.sampling.sweeps import Sweeper
from streamssm.offline.smoothing.particle.forward import chosen_proposal, forward, require_proper
from streamssm.particles._random import root_key, whole_seed

PARTICLES, REPLICATES = 2_000, 10
# Beyond this spread of single filters, the best of them is all of the average, and that is usually too low.
_UNTRUSTED = 2.5


def particle_loglik(
    system: System,
    series: Series,
    n_draws: int | None = None,
    seed: Seed = None,
    *,
    proposal: str = "auto",
    sampler: str = "smc",
    replicates: int = REPLICATES,
) -> tuple[float, float]:
    """The log of the mean likelihood of independent filters, each of `n_draws` particles, and its standard error."""
    n = PARTICLES if n_draws is None else whole_number(n_draws, "n_draws", 1, ValueError)
    count, rng = whole_number(replicates, "replicates", 2, ValueError), np.random.default_rng(whole_seed(seed))
    require_proper(system, series)
    proposal = chosen_proposal(system, proposal)
    logliks = np.array([one_loglik(system, series, n, rng, proposal, sampler, warns=True) for _ in range(count)])
    if not logliks.std(ddof=1) < _UNTRUSTED:
        warnings.warn(
            "independent particle filters disagree so much that the likelihood is probably too low, by more than its "
            "standard error; raise n_draws, or check the data for outliers",
            DegeneracyWarning,
            stacklevel=3,
        )
    return pooled(logliks)


def one_loglik(
    system: System,
    series: Series,
    n: int,
    rng: np.random.Generator,
    proposal: str,
    sampler: str = "smc",
    warns: bool = False,
) -> float:
    """From one filter."""
    y, rows = series.observations, series.rows
    f = ParticleFilter(system.model, n_particles=n, seed=rng, sampler=sampler, proposal=proposal)
    sweeper = Sweeper(system, y, rows)
    if sweeper.compiled and proposal == "bootstrap" and sampler == "smc":
        dynamics = CloudHandle(f).dynamics
        loglik = sweeper.run(dynamics, sweeper.start(dynamics, n, root_key(rng)), root_key(rng), False).loglik
        if loglik > -1e300:  # otherwise the steps below find the row to blame
            return loglik
    loglik = math.fsum(taken.logp for taken in forward(f, y, rows, warns=warns))
    if not math.isfinite(loglik):
        raise DataError("no particle can explain the series: its likelihood overflows")
    return loglik


def pooled(logliks: Array) -> tuple[float, float]:
    """The log of the mean, and its standard error.

    Each filter's logarithm is nearly normal (Bérard, Del Moral and Doucet 2014), so the error is that of normals with
    the same spread. The delta method could never exceed 1, however far apart they lay.
    """
    normals = np.random.default_rng(0).standard_normal((len(logliks), 2_000))
    return float(_log_mean(logliks)), float(_log_mean(logliks.std(ddof=1) * normals).std())


def _log_mean(logs: Array) -> Array:
    peak = logs.max(axis=0)
    return peak + np.log(np.exp(logs - peak).mean(axis=0))
