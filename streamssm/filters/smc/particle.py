"""The particle filter."""

from streamssm.core.rows import Step
from streamssm.core.types import Array, FrequencyLike, Late, Seed
from streamssm.filters.smc.cloud import Cloud
from streamssm.filters.smc.filter import RESAMPLE
from streamssm.filters.smc.quasi import ordered_parents, quasi_dynamics
from streamssm.filters.smc.shortcut import ShortcutFilter
from streamssm.models.base import BaseModel
from streamssm.particles._linear import NO_PARENTS


class ParticleFilter(ShortcutFilter, tag="ParticleFilter"):
    """Sequential importance sampling with resampling (Gordon, Salmond and Smith 1993), for any model.

    From a proper start, `exp(loglik)` is an unbiased estimate of the likelihood.

    Parameters
    ----------
    model : Model, LinearGaussian, Nonlinear, Custom or Parametric
        Every parameter needs a value.
    n_particles : int, default 1000
        Errors shrink with its square root.
    seed : int or numpy.random.Generator, optional
        It fixes the output to the bit, for any number of threads.
    sampler : {"smc", "sqmc"}, default "smc"
        "sqmc" is sequential quasi-Monte Carlo (Gerber and Chopin 2015), whose errors are far smaller for a model of few
        states. It resamples at every step in its own way, and does best when `n_particles` is a power of 2.
    proposal : {"bootstrap", "guided"}, default "bootstrap"
        Whether particles take the model's own move, or one that looks at y, which is optimal for Gaussian and mixture
        noise.
    resampling : {"systematic", "stratified", "residual", "multinomial"}, default "systematic"
        How parents are drawn.
    ess_threshold : float, default 0.5
        It resamples when the effective sample size falls below this share of the particles: always at 1, never at 0.
    lag : int, optional
        Keeps a fixed-lag smoother, which is read as `lagged`.
    history, freq, snap
        As for every `Filter`.
    late : number or duration, optional
        How late a row may arrive or be revised, as for `Filter`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> model = ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0), initial=(0.0, 1.0))
    >>> f = ssm.ParticleFilter(model, n_particles=100_000, seed=1)
    >>> out = f.run([1, 2, 3])
    >>> f.mean.round(1), round(f.loglik, 1)
    (array([2.4]), -5.2)
    """

    def __init__(
        self,
        model: BaseModel,
        *,
        n_particles: int = 1_000,
        seed: Seed = None,
        sampler: str = "smc",
        proposal: str = "bootstrap",
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        lag: int | None = None,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
        late: Late = None,
    ) -> None:
        super().__init__(
            model, n_particles=n_particles, seed=seed, resampling=resampling, ess_threshold=ess_threshold, lag=lag,
            history=history, freq=freq, snap=snap, late=late,
        )  # fmt: skip
        self._guided = self._is_guided(proposal)
        if not isinstance(sampler, str) or sampler not in ("smc", "sqmc"):
            raise ValueError(f"sampler must be 'smc' or 'sqmc', not {sampler!r}")
        if sampler == "sqmc" and (resampling != "systematic" or ess_threshold not in (0.5, 1)):
            raise ValueError("sampler='sqmc' resamples at every step, in order; leave out resampling and ess_threshold")
        self._quasi = quasi_dynamics(self._dynamics, self._n) if sampler == "sqmc" else None

    def _prepare(self, cloud: Cloud, y: Array | None, step: Step, key: int) -> tuple[float, Array]:
        parents = NO_PARENTS
        if self._quasi is not None:
            parents = ordered_parents(cloud, self._bound.state_dim, key + RESAMPLE) if cloud.started else NO_PARENTS
        elif cloud.is_uneven(self._ess_threshold):
            parents = cloud.resample(self._resampling, key + RESAMPLE)
        return cloud.propagate(self._quasi or self._dynamics, y, step, key, parents, self._guided), parents
