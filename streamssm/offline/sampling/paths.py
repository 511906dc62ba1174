"""Chains that alternate between a path of the states and the parameters given it, for moves that have a density."""

from abc import abstractmethod
from typing import cast

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.filters.gaps import one_by_one
from streamssm.filters.learning.batched import lane
from streamssm.filters.learning.conjugate import Conjugacy
from streamssm.filters.learning.nested import normalise
from streamssm.filters.learning.statistics import NO_SCALES
from streamssm.filters.smc.algebra import whitening
from streamssm.filters.smc.dynamics import Dynamics
from streamssm.filters.smc.linear import LinearDynamics
from streamssm.models.matrices import apply
from streamssm.models.systems.additive import AdditiveSystem
from streamssm.models.systems.base import Kind, System
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.tables import distinct_moves
from streamssm.offline.sampling.chain import Chain, Settings, concrete, singly
from streamssm.offline.sampling.compiled import pick_one
from streamssm.offline.sampling.gibbs import ConjugateSteps, Gibbs, draw_scales, is_scale_mixture, signal_of
from streamssm.offline.sampling.sweeps import Sweep, Sweeper

_PATH_PARTICLES, _PILOT_PARTICLES = 32, 256
_TRIES = 24
_LINEAR_STEPS = 2  # Metropolis steps a sweep, where a path's density is quick


class PathChain(Chain[System]):
    """Conjugate parameters are drawn, and the others take Metropolis steps on the path's density.

    A model made of functions has no density for its start. There the chain holds the random numbers that made the
    start (`_origin`), so the start moves with the parameters.
    """

    n_particles: int

    def __init__(self, system: System, series: Series, rng: np.random.Generator, settings: Settings) -> None:
        super().__init__(system, series, rng, settings)
        self.n_particles, self._linear = settings.n_particles or _PATH_PARTICLES, system.kind in Kind.LINEAR
        if system.whole_steps or not (self._linear or system.whole_moves):
            self.y, self.rows = one_by_one(self.y, self.rows)
        self._sweeper = Sweeper(system, self.y, self.rows)
        self._conjugate = ConjugateSteps(Conjugacy(system), self.y, self.rows)
        self._still = int(np.append(self.rows.dt, 1).nonzero()[0][0]) + 1  # the slots that hold the start
        self._origin = (0, 1, 0)  # the key, the number of particles drawn with it, and which one
        stated = isinstance(system, AdditiveSystem) and not any(name.startswith("initial.") for name in system.free)
        self._start_moves = not (self._linear or stated)
        require_density(self._sweeper, self._conjugate.conjugacy.values)

    @abstractmethod
    def _renew_path(self, dynamics: Dynamics) -> None: ...

    def begin(self, values: Batch | None = None, path: Array | None = None) -> None:
        rest, sweeper = self._conjugate.conjugacy.rest, self._sweeper
        self._side_by_side = not (self._linear or self.system.is_built)
        self._repeats = _LINEAR_STEPS if self._linear else 1
        self._stepper = self._walk(rest, _TRIES if self._side_by_side else 1, repeats=self._repeats)

        def pilot(values: Batch, traces: bool = False) -> Sweep:
            dynamics, key = sweeper.dynamics(values), self._key()
            found = sweeper.run(dynamics, sweeper.start(dynamics, _PILOT_PARTICLES, key), self._key(), traces)
            self._origin = key, _PILOT_PARTICLES, found.origin
            return found

        self.values = values or self._likely_values(singly(lambda one: pilot(one).loglik))
        self._path = pilot(self.values, True).path if path is None else path.copy()

    def sweep(self) -> None:
        self._renew_path(self._sweeper.dynamics(self.values))
        if self._stepper:
            self._stepper.forget()
            for _ in range(self._repeats):
                self.values, moved = self._stepper.step(self.values, self._log_densities)
            if moved and self._start_moves:
                self._path[: self._still] = self._start_at(self.values)
        scales = NO_SCALES
        if self._conjugate.conjugacy.heavy:
            scales = draw_scales(cast(LinearSystem, self.system), self.values, self.y, self.rows, self._path, self.rng)
        self.values = self._conjugate.draw(self.values, self._path, scales, self.rng)

    def path(self) -> Array:
        return self._path

    def _starts(self, dynamics: Dynamics, key: int) -> Array:
        """Candidates for the start, of which the last is the present one.

        Diffuse states are drawn about a centre that is drawn about the present one (Karppinen and Vihola 2021).
        """
        state = self._sweeper.start(dynamics, self.n_particles, key)
        if isinstance(dynamics, LinearDynamics) and (flags := dynamics.start(self._sweeper.start_step).diffuse).any():
            unit = Step(self._sweeper.start_step.index, 1.0, self._sweeper.start_step.inputs)
            sd = 2 * np.linalg.norm(dynamics.transition(unit).factor[flags], axis=1)
            normals = self.rng.standard_normal((len(sd), 1)) + self.rng.standard_normal((len(sd), self.n_particles))
            state[flags] = self._path[0, flags, None] + sd * normals
        state[:, -1] = self._path[0]
        return state

    def _note_origin(self, key: int, chosen: int) -> None:
        if chosen < self.n_particles - 1:
            self._origin = key, self.n_particles, chosen

    def _start_at(self, values: Batch) -> Array:
        key, n, which = self._origin
        return self._sweeper.start(self._sweeper.dynamics(values), n, key)[:, which]

    def _log_densities(self, values: Batch, n: int) -> Array:
        if self._side_by_side:
            return self._by_steps(values, n)
        return singly(self._by_rows if self._linear else lambda one: self._by_steps(one, 1)[0])(values, n)

    def _by_steps(self, values: Batch, n: int) -> Array:
        sweeper, total = self._sweeper, np.zeros(n)
        dynamics, states = sweeper.dynamics(values), self._path[..., None].repeat(n, axis=2)
        state = np.array([self._start_at(lane(values, i)) for i in range(n)]).T if self._start_moves else states[0]
        for t, step in enumerate(sweeper.steps):
            if step.dt:
                total += dynamics.log_transition(states[t + 1], state, step)
                state = states[t + 1]
            if sweeper.observed[t]:
                total += dynamics.log_density(self.y[t], state, step)
        return total

    def _by_rows(self, values: Batch) -> float:
        (system, values), rows, path = concrete(cast(LinearSystem, self.system), values), self.rows, self._path
        start, (distinct, moves) = system.initial_law(values, rows.part(0, 1)), distinct_moves(system, rows)
        inverse, _ = whitening(start.cov)
        scales = np.diagonal(inverse)
        total = np.log(scales[scales != 0]).sum() - 0.5 * np.square(apply(inverse, path[0, :, None] - start.mean)).sum()
        (transition, cov, intercept), moving = system.move(values, distinct), np.flatnonzero(rows.dt)
        transition, intercept, inverse, log_root = (
            array if array.shape[-1] == 1 else array[..., moves[moving]]
            for array in (transition, intercept, *whitening(cov))
        )
        noise = path[moving + 1].T - apply(transition, path[moving].T) - intercept
        total -= (log_root + 0.5 * np.square(apply(inverse, noise)).sum(axis=0)).sum()
        seen = np.flatnonzero(self._sweeper.observed)
        p = {key: v if v.shape[-1] == 1 else v[..., seen] for key, v in system.obs_arguments(values, rows).items()}
        return total + system.obs.log_density(self.y[seen].T, signal_of(system, values, rows, path)[:, seen], p).sum()


def require_density(sweeper: Sweeper, values: Batch) -> None:
    """Raises the ModelError of a model whose moves have no density."""
    dynamics, rows = sweeper.dynamics(values), sweeper.rows
    if not dynamics.dim:
        raise ModelError("the model has no states to draw; use method='pmmh'")
    if rows.dt.any():
        state = sweeper.start(dynamics, 2, 0)
        dynamics.log_transition(state, state, rows.step(int(rows.dt.nonzero()[0][-1])))
    dynamics.check(sweeper.start_step, False)


class ParticleGibbs(PathChain):
    """Particle Gibbs with ancestor sampling (Lindsten, Jordan and Schön 2014)."""

    def _renew_path(self, dynamics: Dynamics) -> None:
        key = self._key()
        found = self._sweeper.run(dynamics, self._starts(dynamics, key), self._key(), True, self._path)
        self._path = found.path
        self._note_origin(key, found.origin)


class SingleSite(PathChain):
    """Gibbs on one state at a time, given its neighbours (Carlin, Polson and Stoffer 1992).

    The state competes with fresh draws from its move, weighed by the observation and by the move that follows.
    """

    def _renew_path(self, dynamics: Dynamics) -> None:
        sweeper, path, n, key = self._sweeper, self._path.copy(), self.n_particles, self._key()
        steps, weights, first, t = sweeper.steps, np.empty(n), 0, 0
        state = self._starts(dynamics, start_key := self._key())
        while True:
            log_weights = np.zeros(n)
            while t < len(steps) and (t < first or not steps[t].dt):  # the rows that see this state
                if sweeper.observed[t]:
                    log_weights += dynamics.log_density(self.y[t], state, steps[t])
                t += 1
            if t < len(steps):
                log_weights += dynamics.log_transition(path[t + 1, :, None], state, steps[t])
            normalise(log_weights, weights)
            chosen, key = pick_one(weights, key), key + 16
            path[first : t + 1] = state[:, chosen]
            if not first:
                self._note_origin(start_key, chosen)
            if t == len(steps):
                break
            first, state = t + 1, dynamics.move(path[t, :, None].repeat(n, axis=1), steps[t], key - 8)
            state[:, -1] = path[first]
        self._path = path


def gibbs_chain(system: System, series: Series, rng: np.random.Generator, settings: Settings) -> Chain:
    """Draws whole paths where the noise is a scale mixture of Gaussians, and otherwise one state at a time."""
    if isinstance(system, ComponentSystem) and is_scale_mixture(system):
        return Gibbs(system, series, rng, settings)
    return SingleSite(system, series, rng, settings)
