"""Particle marginal Metropolis-Hastings for regimes whose states cannot be integrated out."""

import numpy as np

from streamssm.core.rows import Rows
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.filters.learning.inner import blind_step
from streamssm.filters.learning.nested import normalise
from streamssm.filters.regimes.switching.families import density_of, side_by_side
from streamssm.filters.smc.algebra import plain, root
from streamssm.filters.smc.switching import SwitchingDynamics
from streamssm.models.families.compiled import pack
from streamssm.models.regimes import draw_starts, regime_starts, regime_tables
from streamssm.models.systems.switching import SwitchingSystem
from streamssm.offline.sampling.chain import Chain, Settings, concrete, singly
from streamssm.offline.sampling.compiled import trace
from streamssm.offline.sampling.pmmh import ParticleMarginal
from streamssm.offline.sampling.sweeps import Sweep, shift_ancestors
from streamssm.offline.sampling.switching.base import RegimeChain, has_compiled_steps, steps_a_sweep
from streamssm.offline.sampling.switching.gibbs import RegimeGibbs
from streamssm.offline.sampling.switching.particles import density_address, filter_regimes
from streamssm.particles._generator import KeyedGenerator
from streamssm.particles._random import PURPOSES
from streamssm.particles._resampling import systematic


def marginal_chain(system: SwitchingSystem, series: Series, rng: np.random.Generator, settings: Settings) -> Chain:
    """A hidden Markov model has an exact likelihood, and needs no particles."""
    if not system.state_dim and has_compiled_steps(system):
        return RegimeGibbs(system, series, rng, settings, conjugate=False)
    return RegimeParticles(system, series, rng, settings)


class RegimeParticles(RegimeChain, ParticleMarginal):
    """The filter runs in one kernel, but in NumPy while the states are diffuse, for vectors and for users' families."""

    def __init__(self, system: SwitchingSystem, series: Series, rng: np.random.Generator, settings: Settings) -> None:
        super().__init__(system, series, rng, settings)
        self._steps_a_sweep = steps_a_sweep(self.unknowns)
        self._is_compiled = system.obs_dim == 1 and has_compiled_steps(system)
        self._generator = KeyedGenerator(0)

    def _first_values(self) -> Batch:
        return self._likely_start() if has_compiled_steps(self.system) else self._likely_values(singly(self._loglik))

    def _filtered(self, values: Batch) -> Sweep:
        system, own = concrete(self.system, values)
        dynamics, key = SwitchingDynamics(system, own, self._generator), self._key()
        r, n = len(self.y), self.n_particles
        states, parents = np.empty((r + 1, dynamics.dim, n)), np.empty((r, n), np.int32)
        states[0], directions, total, t = 0, None, 0.0, 0
        shifts: list[tuple[Array, Array]] = []
        start = regime_starts(system, own, self.rows)
        if direct := self._is_compiled and not start.diffuse.any():
            regimes, drawn = draw_starts(start, n, self.rng)
            states[0, :-1], states[0, -1] = drawn.T, regimes
        while t < r and not direct and (t == 0 or directions is not None or not self._is_compiled):
            step, key, before = self.rows.step(t), key + PURPOSES, directions
            state, directions, log_weights = blind_step(dynamics, states[t], before, self.y[t], step, key, t == 0)
            total += normalise(plain(log_weights), weights := np.empty(n))
            systematic(weights, key + PURPOSES - 1, parents[t])
            states[t + 1] = state.take(parents[t], axis=1)
            if before is not None and self._traces:  # the same key repeats the move, without the diffuse update
                shifts.append((before[:-1], (state - dynamics.move(states[t], step, key))[:-1, parents[t]]))
            t += 1
        if t < r:
            model = _compiled_model(system, own, self.rows.part(t, r))
            total += filter_regimes(*model, direct, plain(self.y[t:, 0]), key + PURPOSES, states[t:], parents[t:])
        path, last, t = np.empty((r + 1, dynamics.dim)), int(self.rng.integers(n)), 1 + len(shifts)
        trace(states, parents, last, path)
        if shifts:
            particle = trace(states[t:], parents[t:], last, path[t:])
            shift_ancestors(dynamics.regimes[0], self.rows.part(1, t), path[1:, :-1], shifts, particle, parents[1:])
        return Sweep(total, path)


def _compiled_model(system: SwitchingSystem, values: Batch, rows: Rows) -> tuple[tuple, tuple, Array]:
    """The tables, families and chain that `filter_regimes` takes."""
    matrices = regime_tables(system, values, rows)
    transition, cov, intercept, moves, design, offset, _ = matrices.tables
    (count, k, m, _), length = cov.shape, max(design.shape[1], offset.shape[1])
    factor = root(cov.reshape(count * k, m, m).transpose(1, 2, 0)).transpose(2, 0, 1)
    moving = np.concatenate([intercept[..., None], transition, factor.reshape(count, k, *factor.shape[1:])], axis=3)
    measuring = np.empty((count, length, 1 + m))
    measuring[..., :1], measuring[..., 1:] = offset, design[:, :, 0]
    densities = [density_of(regime.obs) for regime in system.regimes]
    packed = [pack(regime.obs, regime.obs_arguments(own, rows)) for regime, own in system.split(values)]
    families = side_by_side([density_address(density) for density in densities], packed)
    return (plain(moving), moves, measuring), families, matrices.chain
