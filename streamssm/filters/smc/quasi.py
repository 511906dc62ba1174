"""Sequential quasi-Monte Carlo (Gerber and Chopin 2015): one quasi-random point picks a parent and moves it.

Point i's first coordinate is (i + u) / n. It picks a parent from the cloud in its order along a Hilbert curve, which is
systematic resampling of the sorted cloud. The other coordinates are the noise of the move.
"""

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array
from streamssm.filters.smc.cloud import Cloud
from streamssm.filters.smc.conditional import ConditionalDynamics
from streamssm.filters.smc.custom import CustomDynamics
from streamssm.filters.smc.dynamics import Dynamics
from streamssm.filters.smc.inversion import QuasiGenerator
from streamssm.filters.smc.linear import LinearDynamics
from streamssm.models.systems.markov import MarkovSystem
from streamssm.particles._linear import NO_PARENTS
from streamssm.particles._quasi import hilbert_order
from streamssm.particles._resampling import systematic


class _Whole(Dynamics):
    """The points belong to the whole cloud, so it is never cut into pieces, nor given to a kernel that draws."""

    def pieces(self, n: int, key: int) -> list[tuple[slice, int]]:
        return [(slice(0, n), key)]

    def guided_move(self, y: Array, state: Array, step: Step, first: bool) -> None:
        return None

    def compiled(self, y: Array, step: Step, first: bool) -> None:
        return None


class QuasiCustom(_Whole, CustomDynamics):
    """The user's functions draw from the generator as they would from any."""


class QuasiLinear(_Whole, LinearDynamics):
    """Moves and guided proposals take their noise from the generator. A diffuse update, which is rare, does not."""

    points: QuasiGenerator

    def move(
        self,
        state: Array,
        step: Step,
        key: int,
        parents: Array = NO_PARENTS,
        out: Array | None = None,
        first: bool = False,
    ) -> Array:
        return self.transition(step, first)(state, self.points.rekey(key), parents, out)

    def propose(self, y: Array, state: Array, step: Step, key: int, first: bool = False) -> tuple[Array, Array]:
        points = self.points.rekey(key)
        with np.errstate(all="ignore"):  # overflow ends as a weight of 0
            return self._guide(y, step, first).propose(y[:, None], state, points, lambda: points)


def quasi_dynamics(dynamics: Dynamics, n: int) -> Dynamics:
    """The same model, whose moves of a cloud of n particles take their noise from quasi-random points."""
    points = QuasiGenerator(0)
    points.n = n
    if isinstance(dynamics, LinearDynamics):
        linear = QuasiLinear(dynamics.system, dynamics.values)
        linear.points = points
        return linear
    if isinstance(dynamics, ConditionalDynamics):
        return ConditionalDynamics(dynamics.system, dynamics.values, points)
    if not isinstance(dynamics.system, MarkovSystem):
        raise ModelError(f"sampler='sqmc' cannot run {dynamics.system.description}; use sampler='smc'")
    return QuasiCustom(dynamics.system, dynamics.values, points)


def ordered_parents(cloud: Cloud, state_dim: int, key: int) -> Array:
    """The parent of each next particle. Neighbours have parents whose first `state_dim` states are near."""
    weights, places = cloud.weights(), np.empty(cloud.n, np.int32)
    order = hilbert_order(cloud.state[:state_dim], weights)
    systematic(weights.take(order), key, places)
    return order.take(places).astype(np.int32)
