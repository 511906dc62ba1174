"""The auxiliary particle filter."""

from streamssm.core.rows import Step
from streamssm.core.types import Array, FrequencyLike, Late, Seed
from streamssm.filters.smc.cloud import Cloud
from streamssm.filters.smc.filter import LOOKAHEAD, RESAMPLE
from streamssm.filters.smc.shortcut import ShortcutFilter
from streamssm.models.base import BaseModel
from streamssm.particles._linear import NO_PARENTS


class AuxiliaryFilter(ShortcutFilter, tag="AuxiliaryFilter"):
    """Chooses the parents that are likely to explain y before it moves them (Pitt and Shephard 1999).

    For Gaussian and mixture noise it is fully adapted: all weights come out equal. Other families use Laplace's
    approximation for each parent. A `Custom` model uses its `lookahead` and `proposal`, if it has them.

    Parameters
    ----------
    model : Model, LinearGaussian, Nonlinear, Custom or Parametric
        Every parameter needs a value.
    n_particles : int, default 1000
        Errors shrink with its square root.
    seed : int or numpy.random.Generator, optional
        It fixes the output to the bit, for any number of threads.
    proposal : {"bootstrap", "guided"}, optional
        As for `ParticleFilter`; by default "guided" wherever the model has such a proposal.
    resampling : {"systematic", "stratified", "residual", "multinomial"}, default "systematic"
        How parents are drawn.
    ess_threshold : float, default 1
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
    >>> f = ssm.AuxiliaryFilter(model, n_particles=10_000, seed=1)
    >>> out = f.run([1, 2, 3])
    >>> round(f.loglik, 1), round(f.ess)
    (-5.2, 10000)
    """

    _looks_ahead = True

    def __init__(
        self,
        model: BaseModel,
        *,
        n_particles: int = 1_000,
        seed: Seed = None,
        proposal: str | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 1.0,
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
        best = "guided" if self._dynamics.can_propose else "bootstrap"
        self._guided = self._is_guided(best if proposal is None else proposal)

    def _prepare(self, cloud: Cloud, y: Array | None, step: Step, key: int) -> tuple[float, Array]:
        parents, carries = NO_PARENTS, False
        if y is not None and cloud.started and not cloud.is_diffuse_step(self._dynamics, step):
            lookahead = self._dynamics.lookahead(y, cloud.state, step, key + LOOKAHEAD, out=cloud.spare())
            parents = cloud.resample_ahead(lookahead, self._ess_threshold, self._resampling, key + RESAMPLE)
            carries = parents.size > 0
        elif cloud.is_uneven(self._ess_threshold):
            parents = cloud.resample(self._resampling, key + RESAMPLE)
        return cloud.propagate(self._dynamics, y, step, key, parents, self._guided, carries), parents
