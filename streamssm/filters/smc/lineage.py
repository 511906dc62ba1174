"""Fixed-lag smoothing along the particles' ancestry (Kitagawa 1996)."""

import numpy as np

from streamssm.core.rows import Step
from streamssm.core.types import Array
from streamssm.filters.gaussian.moments import Lagged
from streamssm.filters.smc import diffuse
from streamssm.filters.smc.cloud import Cloud
from streamssm.filters.smc.dynamics import Dynamics
from streamssm.filters.smc.linear import LinearDynamics
from streamssm.models.angles import Wrapping
from streamssm.models.systems.base import System
from streamssm.particles import moments
from streamssm.particles._resampling import gather


def wrapped_moments(wrapping: Wrapping, state: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and covariance of weighted particles (dim, n), some of whose entries may be angles."""
    mean, cov = moments(wrapping.gathered(state, weights), weights)
    return wrapping.in_range(mean), cov


class Lineage:
    """The states of each particle's last ancestors, oldest first, and its own.

    While the cloud is diffuse, `bases` holds each one's image of the first diffuse directions. When a particle is
    corrected along them, its ancestors must follow.
    """

    def __init__(self, lag: int, states: list[Array] | None = None, bases: list[Array] | None = None) -> None:
        self.lag, self.states, self.bases = lag, states or [], bases or []

    def extend(self, cloud: Cloud, parents: Array, dynamics: Dynamics, step: Step) -> None:
        """Follows a step that the cloud has just committed."""
        spare = self.states.pop(0) if len(self.states) > self.lag else np.empty(cloud.state.shape)
        for j in range(len(self.states) if parents.size else 0):
            gather(self.states[j], parents, spare)
            self.states[j], spare = spare, self.states[j]
        if isinstance(dynamics, LinearDynamics) and not (cloud.directions is None and cloud.correction is None):
            self._extend_bases(dynamics, step)
        if cloud.correction is not None:
            along = np.linalg.lstsq(self.bases[-1], cloud.correction)[0]
            for state, basis in zip(self.states, self.bases, strict=False):
                state += basis @ along
        if cloud.directions is None:
            self.bases = []
        spare[...] = cloud.state
        self.states.append(spare)

    def _extend_bases(self, dynamics: LinearDynamics, step: Step) -> None:
        if self.bases:
            basis = diffuse.mapped(dynamics.transition(step).matrix, self.bases[-1])
        else:
            basis = (
                np.eye(dynamics.dim)[:, :0] if (first := dynamics.diffuse_after(None, step, True)) is None else first
            )
        self.bases = [*self.bases, basis][-self.lag - 1 :]

    def oldest(self, cloud: Cloud, system: System) -> Lagged:
        state = self.states[0] if self.states else cloud.state
        mean, cov = wrapped_moments(system.state_wrapping, state, cloud.weights())
        directions, state_dim = cloud.directions, system.state_dim
        if directions is not None and self.bases:
            directions = self.bases[0] @ np.linalg.lstsq(self.bases[-1], directions)[0]
            directions[abs(directions) < 1e-10 * abs(directions).max(axis=0)] = 0
        return Lagged(
            mean[:state_dim], diffuse.widened(cov, directions)[:state_dim, :state_dim], max(len(self.states) - 1, 0)
        )
