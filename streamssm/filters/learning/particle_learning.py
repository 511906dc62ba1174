"""Particle learning."""

import numpy as np

from streamssm.core.rows import Step
from streamssm.core.types import Array, FrequencyLike, Late, Seed
from streamssm.filters.learning.base import RENEW
from streamssm.filters.learning.inner import RaoBlackwellised, is_observed
from streamssm.filters.learning.population import Population
from streamssm.filters.learning.regimes.learner import RegimeLearner
from streamssm.filters.smc.algebra import Affine
from streamssm.models.base import BaseModel
from streamssm.particles import exp, log


class ParticleLearningFilter(RegimeLearner, tag="ParticleLearningFilter"):
    """Resamples by the next observation, then propagates (Carvalho, Johannes, Lopes and Polson 2010).

    For a linear Gaussian model it is Rao-Blackwellised: a particle carries Kalman moments in place of a state. Its
    statistics then grow by blocks of 128 observations, each drawn whole given its data, where the paper draws one step
    at a time. So its weights vary only with the parameters, and it degenerates far more slowly. For other families a
    particle carries a state. `exp(loglik)` estimates the evidence.

    Parameters
    ----------
    model : model
        A `Model` with `invgamma` priors on the variances of components and of the noise, and `norm` priors on the
        coefficients and mean of `AR` and the coefficients of `FixedEffects`. It may have any family. Or a `Switching`
        of such models, with `dirichlet` priors on its transition; `regime_probs` then says which regime holds.
    n_particles : int, default 5000
        The number of particles, each of which has its own parameter values.
    seed : int, optional
        Fixes every draw. By default one is drawn, and kept in checkpoints.
    forgetting : float, default 1
        Below 1, an observation k steps old counts `forgetting ** k`, so that the parameters may drift.
    refit : "auto", optional
        Keeps the history, and renews the cloud by MCMC on it when it degenerates and as the stream doubles. Those
        updates take time in proportion to the history, and they correct `loglik`.
    proposal : {"bootstrap", "guided"}, default "bootstrap"
        How sampled states move, as for `ParticleFilter`.
    resampling : str, default "systematic"
        The resampling scheme, as for `ParticleFilter`.
    ess_threshold : float, default 0.5
        The filter resamples when the effective sample size falls below this share of the particles.
    history : int or "all", default 0
        How many of the latest observations to keep, for `history` and `offline.refit`.
    freq : str, timedelta or number, optional
        The length of a step, such as "5min". By default it is read from the first dates.
    snap : bool, optional
        Whether to round times to the nearest step, as for any filter.
    late : number or duration, optional
        How late a row may arrive or be revised, as for `Filter`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> from scipy import stats
    >>> model = ssm.Model(ssm.Level(var=stats.invgamma(2, scale=2000)), ssm.Gaussian(var=stats.invgamma(2, scale=2e4)))
    >>> f = ssm.ParticleLearningFilter(model, seed=1)
    >>> out = f.run(ssm.datasets.nile().y)
    >>> round(f.params["obs.var"].mean, -3)
    15000.0
    """

    def __init__(
        self,
        model: BaseModel,
        *,
        n_particles: int = 5_000,
        seed: Seed = None,
        forgetting: float = 1.0,
        refit: str | None = None,
        proposal: str = "bootstrap",
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
        late: Late = None,
    ) -> None:
        super().__init__(
            model, n_particles=n_particles, seed=seed, forgetting=forgetting, resampling=resampling,
            ess_threshold=ess_threshold, history=history, freq=freq, snap=snap, late=late,
            refit=refit, proposal=proposal,
        )  # fmt: skip

    def _step(self, population: Population, y: Array, step: Step, key: int) -> float:
        if self._has_regimes:
            return self._step_regimes(population, y, step, key)
        return (self._step_moments if self._kind is RaoBlackwellised else self._step_states)(population, y, step, key)

    def _step_states(self, population: Population, y: Array, step: Step, key: int) -> float:
        if self._is_stale(population, step):
            self._redraw(population, self._statistics(population), key + RENEW)
        if not population.is_uneven(self._ess_threshold):
            return population.weigh(self._propagate(population, y, step, key))
        ahead = self._lookahead(population, y, step)
        logp = population.weigh(ahead.copy())
        parents = self._resample(population, key)
        return logp + population.weigh(self._propagate(population, y, step, key) - ahead[parents])

    def _lookahead(self, population: Population, y: Array, step: Step) -> Array:
        """y's density at the expected state, averaged with its mean over the cloud to bound the later weights."""
        if population.directions is not None or not is_observed(y):
            return np.zeros(self._n)
        dynamics = self._sampling(population)[1]
        move = dynamics.transition(step)
        expected = Affine(move.matrix, move.shift)(population.state)
        logs = np.nan_to_num(dynamics.log_density(y, expected, step), nan=-np.inf, neginf=-np.inf)
        likelihood = exp(logs - logs.max())
        return log(likelihood + likelihood.mean()) if logs.max() > -np.inf else np.zeros(self._n)
