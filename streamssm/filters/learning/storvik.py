"""Storvik's filter."""

from streamssm.core.rows import Step
from streamssm.core.types import Array, FrequencyLike, Late, Seed
from streamssm.filters.learning.base import RENEW
from streamssm.filters.learning.blocks import BLOCK
from streamssm.filters.learning.inner import is_observed
from streamssm.filters.learning.population import Population
from streamssm.filters.learning.regimes.learner import RegimeLearner
from streamssm.filters.learning.statistics import Statistics
from streamssm.filters.smc.filter import LOOKAHEAD
from streamssm.models.base import BaseModel

_SPARE_ROWS = 8  # of the exact start, beyond two for each state


class StorvikFilter(RegimeLearner, tag="StorvikFilter"):
    """Learns conjugate parameters from sufficient statistics of each particle's path (Storvik 2002).

    Gaussian observations guide the particles. The paths coalesce on a long stream, and the filter then warns.
    `exp(loglik)` estimates the evidence.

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
    >>> state = ssm.AR(1, coef=stats.norm(0.9, 0.1), var=stats.invgamma(3, scale=0.2), mean=stats.norm(-9, 2))
    >>> f = ssm.StorvikFilter(ssm.Model(state, ssm.Volatility()), seed=1)
    >>> out = f.run(ssm.datasets.nyse().y[:200])
    >>> round(f.params["ar.mean"].mean)
    -10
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
        if not self._has_regimes:  # its only block is the exact start
            self._block = BLOCK

    def _equip(self, population: Population) -> None:
        super()._equip(population)
        population.note(observed=0)

    def _step(self, population: Population, y: Array, step: Step, key: int) -> float:
        if self._has_regimes:
            return self._step_regimes(population, y, step, key)
        if "cov" in population.each:
            # States drawn from a wide start would miss the data, so Kalman moments take the first few observations.
            observed = population.shared["observed"]
            if observed < 2 * len(population.state) + _SPARE_ROWS and population.shared["open"] < BLOCK:
                population.note(observed=observed + is_observed(y))
                return self._step_moments(population, y, step, key)
            self._close(population, *self._draw_block(population, *self._open_block(population, step), key + LOOKAHEAD))
        if population.is_uneven(self._ess_threshold):
            self._resample(population, key)
        if self._is_stale(population, step):
            self._redraw(population, self._statistics(population), key + RENEW)
        return population.weigh(self._propagate(population, y, step, key))

    def _close(self, population: Population, statistics: Statistics, last: Array) -> None:
        """From here on a particle carries a state."""
        if self._has_regimes:
            super()._close(population, statistics, last)
            return
        self._keep(population, statistics)
        population.each = {name: population.each[name] for name in ("ancestors", "sums")}
        population.state, population.inner = last, None

    def _template(self, state: Population) -> Population:
        fresh = super()._template(state)
        if not self._has_regimes and "cov" not in state.each:
            self._close(fresh, self._statistics(fresh), fresh.state)
        return fresh
