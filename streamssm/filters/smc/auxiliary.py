"""The auxiliary particle filter."""

from typing import Any

from streamssm.core.rows import Step
from streamssm.core.types import Array
from streamssm.filters.smc.filter import LOOKAHEAD, RESAMPLE, CloudFilter
from streamssm.filters.smc.weighted import Cloud
from streamssm.particles._linear import NO_PARENTS


class AuxiliaryFilter(CloudFilter, tag="AuxiliaryFilter"):
    """Chooses the parents that are likely to explain y before it moves them (Pitt and Shephard 1999).

    For Gaussian and mixture noise it is fully adapted: all weights come out equal. Other families use Laplace's
    approximation for each parent. A `Custom` model uses its `lookahead` and `proposal`, if it has them. The options are
    those of `ParticleFilter`; `proposal` is by default "guided" wherever there is one.

    >>> import streamssm as ssm
    >>> model = ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0), initial=(0.0, 1.0))
    >>> f = ssm.AuxiliaryFilter(model, n_particles=10_000, seed=1)
    >>> out = f.run([1, 2, 3])
    >>> round(f.loglik, 1), round(f.ess)
    (-5.2, 10000)
    """

    def __init__(
        self,
        model: Any,
        *,
        n_particles: int = 1_000,
        seed: Any = None,
        proposal: str | None = None,
        resampling: str = "systematic",
        ess_threshold: float = 1.0,
        lag: int | None = None,
        history: int | str = 0,
        freq: Any = None,
        snap: bool = False,
    ) -> None:
        super().__init__(
            model, n_particles=n_particles, seed=seed, resampling=resampling, ess_threshold=ess_threshold, lag=lag,
            history=history, freq=freq, snap=snap,
        )  # fmt: skip
        best = "guided" if self._dynamics.can_propose else "bootstrap"
        self._guided = self._is_guided(best if proposal is None else proposal)

    def _prepare(self, cloud: Cloud, y: Array | None, step: Step, key: int) -> tuple[float, Array]:
        parents, carries = NO_PARENTS, False
        if y is not None and cloud.started and not cloud.pins(self._dynamics, step):
            self._dynamics.lookahead(y, cloud.state, step, key + LOOKAHEAD, out=cloud.next_log_weights)
            parents = cloud.resample_ahead(self._ess_threshold, self._resampling, key + RESAMPLE)
            carries = parents.size > 0
        elif cloud.is_uneven(self._ess_threshold):
            parents = cloud.resample(self._resampling, key + RESAMPLE)
        return cloud.propagate(self._dynamics, y, step, key, parents, self._guided, carries), parents
