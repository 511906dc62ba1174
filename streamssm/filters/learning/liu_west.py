"""The filter of Liu and West."""

import numbers
from functools import cached_property

import numpy as np

from streamssm.core.rows import Step
from streamssm.core.types import Array, FrequencyLike, Late, Seed
from streamssm.filters.learning.base import RENEW, Learner, weighted_moments
from streamssm.filters.learning.population import Population
from streamssm.filters.smc.algebra import Affine, transposed, whitening
from streamssm.filters.smc.filter import RESAMPLE
from streamssm.models.base import BaseModel
from streamssm.models.matrices import apply, noise_factor, product

_FADED = 0.9  # forgetting is applied once the past has lost this much weight


class LiuWestFilter(Learner, tag="LiuWestFilter"):
    """Learns any parameters with any priors, by kernel shrinkage (Liu and West 2001).

    When it resamples, it shrinks the parameters toward their mean and jitters them back to their covariance, on the
    unconstrained scale. For a linear Gaussian model it is Rao-Blackwellised: a particle carries a Kalman filter in
    place of a state. `exp(loglik)` estimates the evidence.

    Parameters
    ----------
    model : model
        Any model that can be simulated, with a prior on each unknown parameter.
    n_particles : int, default 5000
        The number of particles, each of which has its own parameter values.
    seed : int, optional
        Fixes every draw. By default one is drawn, and kept in checkpoints.
    shrinkage : float, optional
        The factor, from 0 to 1, by which the parameters are shrunk. By default it adapts to the number of particles,
        their weights and the forgetting.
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
    >>> model = ssm.Model(ssm.Level(var=stats.lognorm(1, scale=1500)), ssm.Gaussian(var=stats.lognorm(1, scale=15000)))
    >>> f = ssm.LiuWestFilter(model, seed=1)
    >>> out = f.run(ssm.datasets.nile().y)
    >>> round(f.params["obs.var"].mean, -4)
    20000.0
    """

    def __init__(
        self,
        model: BaseModel,
        *,
        n_particles: int = 5_000,
        seed: Seed = None,
        shrinkage: float | None = None,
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
        if not (shrinkage is None or (isinstance(shrinkage, numbers.Real) and 0 <= float(shrinkage) <= 1)):
            raise ValueError(f"shrinkage must be from 0 to 1, such as 0.97, not {shrinkage!r}")
        super().__init__(
            model, n_particles=n_particles, seed=seed, forgetting=forgetting, resampling=resampling,
            ess_threshold=ess_threshold, history=history, freq=freq, snap=snap, late=late,
            refit=refit, proposal=proposal,
        )  # fmt: skip
        self._shrinkage = None if shrinkage is None else float(shrinkage)
        self._dynamics_at(self._unknowns.known | self._unknowns.draw(2, np.random.default_rng(0)))

    def _equip(self, population: Population) -> None:
        population.carry(z=self._unknowns.points(population.values, self._n))
        population.note(kept=1.0)

    def _step(self, population: Population, y: Array, step: Step, key: int) -> float:
        uneven = population.is_uneven(self._ess_threshold)
        if uneven or population.shared["kept"] < _FADED:
            self._jitter(population, uneven, key)
        population.note(kept=population.shared["kept"] * self._forgetting**step.dt)
        return population.weigh(self._inner(population).advance(population, y, step, key))

    def _jitter(self, population: Population, resamples: bool, key: int) -> None:
        """z = a z + (1 - a) mean + N(0, (1 - a ** 2) cov), after resampling."""
        weights, z = population.weights(), population.each["z"]
        a = self._default_shrinkage(population.ess) if self._shrinkage is None else self._shrinkage
        if resamples:
            population.resample(self._resampling, key + RESAMPLE)
        if not len(z):
            return
        mean, cov = weighted_moments(z, weights)
        stretch, new_mean = np.eye(len(z))[..., None], mean
        if (kept := population.shared["kept"]) < 1:
            new_mean, cov, stretch = self._faded(mean, cov, kept)
        kernel = Affine(a * stretch, new_mean - a * apply(stretch, mean), (1 - a * a) * cov)
        z = kernel(population.each["z"], key + RENEW)
        if self._unknowns.is_ordered:
            z = np.where(self._bound.in_order(self._unknowns.values(z)), z, population.each["z"])
        population.carry(z=z)
        population.note(kept=1.0)
        population.set_values(self._unknowns.values(z))

    def _default_shrinkage(self, ess: float) -> float:
        """Jitter grows back the tails that resampling cuts, but also bends the cloud toward a Gaussian.

        So there is more of it for a small cloud, for uneven weights, and for a short memory, where the cloud travels.
        """
        renewed = (0.1 * (1_000 / self._n) ** 0.25 + 60 / self._memory) * min(2 * (1 - ess / self._n), 1)
        return (1 - min(max(renewed, 0), 0.7)) ** 0.5

    def _faded(self, mean: Array, cov: Array, kept: float) -> tuple[Array, Array, Array]:
        """The moments of posterior ** kept * prior ** (1 - kept), both as Gaussians, and the widening map."""
        prior_mean, prior_cov = self._prior
        inverse = whitening(kept * prior_cov + (1 - kept) * cov)[0]
        gain = product(cov, product(transposed(inverse), inverse))
        wider = product(gain, prior_cov)
        wider = (wider + transposed(wider)) / 2
        return (
            mean + (1 - kept) * apply(gain, prior_mean - mean),
            wider,
            product(noise_factor(wider), whitening(cov)[0]),
        )

    @cached_property
    def _prior(self) -> tuple[Array, Array]:
        return weighted_moments(self._start(self._blank_step()).each["z"], np.ones(self._n))
