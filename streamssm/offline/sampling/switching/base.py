"""What the samplers of a Switching model share: a row for every step, and where they begin."""

from typing import cast

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.filters.learning.unknowns import Unknowns
from streamssm.filters.smc.algebra import picked
from streamssm.kernels.kalman.mixtures import KIM
from streamssm.models.families.compiled import compiled_density
from streamssm.models.ordering import relabelled
from streamssm.models.systems.base import System
from streamssm.models.systems.switching import SwitchingSystem
from streamssm.offline.fitting.space import as_batch
from streamssm.offline.fitting.switching import KimObjective
from streamssm.offline.sampling.chain import Chain, Settings, concrete, singly
from streamssm.offline.sampling.walk import Target
from streamssm.offline.smoothing.switching.passes import collapsed_pass, filled

_MOST_STEPS = 4


def steps_a_sweep(unknowns: Unknowns) -> int:
    """A random walk needs more steps the more unknowns it has."""
    return min((unknowns.size + 1) // 2, _MOST_STEPS)


def has_compiled_steps(system: System) -> bool:
    """Whether `SwitchingFilter` can run every regime."""
    regimes = cast(SwitchingSystem, system.template).regimes
    return all(regime.is_gaussian or compiled_density(regime.obs) is not None for regime in regimes)


def suits_gibbs(system: System) -> bool:
    """Whether the likelihood is exact given the regimes."""
    return cast(SwitchingSystem, system.template).is_gaussian or (not system.state_dim and has_compiled_steps(system))


class RegimeChain(Chain[SwitchingSystem]):
    """The last column of its `path` holds the regimes."""

    def __init__(self, system: SwitchingSystem, series: Series, rng: np.random.Generator, settings: Settings) -> None:
        super().__init__(system, series, rng, settings)
        template = cast(SwitchingSystem, system.template)
        self.data, self.count = filled(template, series), len(template.regimes)
        self.y, self.rows = self.data.y, self.data.rows
        self.has_data = not np.isnan(self.y).all()

    def given_rows(self) -> Array:
        return self.data.places

    def regime_probs(self) -> Array:
        return np.eye(self.count)[self.path()[1:, -1][self.data.places].astype(np.intp)]

    def _kim_loglik(self, values: Batch) -> float:
        """It is exact if there are no states."""
        try:
            return float(collapsed_pass(*concrete(self.system, values), self.data, KIM)[0].logp.sum())
        except DataError:
            return -np.inf

    def _in_order(self, target: Target) -> Target:
        if not self.system.ordered():
            return target

        def cut(values: Batch, n: int) -> Array:
            logliks = target(values, n)
            possible = logliks > -np.inf  # a Parametric may build nothing from the others
            if possible.any():
                in_order = self.system.in_order(picked(values, np.flatnonzero(possible)))
                logliks[possible] = np.where(in_order, logliks[possible], -np.inf)
            return logliks

        return cut

    def _likely_start(self) -> Batch:
        """Vague priors seldom give every regime some of the data, so the starts of `fit` compete with their draws."""
        target, unknowns = self._in_order(singly(self._kim_loglik)), self.unknowns
        candidates = [self._likely_values(target)]
        if self.has_data and not self.system.is_built:
            starts = KimObjective(self.system, self.series).starts()
            candidates += [relabelled(self.system, unknowns.known | as_batch(start)) for start in starts]
        scores = np.array([unknowns.log_prior(unknowns.points(v, 1), v)[0] for v in candidates])
        scores += [target(v, 1)[0] if np.isfinite(prior) else 0 for v, prior in zip(candidates, scores, strict=True)]
        return candidates[int(np.nanargmax(scores + 3 * self.rng.gumbel(size=len(scores))))]
