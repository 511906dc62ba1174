"""One particle filter over a whole series at one set of values: its likelihood, and a path drawn from it."""

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.filters.learning.nested import normalise
from streamssm.filters.smc.algebra import plain, root, whitening
from streamssm.filters.smc.binding import dynamics_of
from streamssm.filters.smc.dynamics import KEYS, Dynamics
from streamssm.filters.smc.linear import LinearDynamics
from streamssm.models.families.compiled import compiled_density, pack
from streamssm.models.systems.base import System
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.tables import by_row, distinct_moves
from streamssm.offline.sampling.chain import concrete
from streamssm.offline.sampling.compiled import filter_rows, pick_one, trace
from streamssm.particles._resampling import multinomial, systematic

_STEP_KEYS = 2 * KEYS


class Sweep(NamedTuple):
    """`path` is (rows + 1, m), and `origin` the number of the starting particle that it descends from."""

    loglik: float
    path: Array = np.empty((0, 0))
    origin: int = 0


class Sweeper:
    """Runs a particle filter over the rows, in one kernel where it is `compiled`. A `guided` one takes no reference."""

    def __init__(self, system: System, y: Array, rows: Rows, guided: bool = False) -> None:
        self.system, self.y, self.rows, self._guided = system, y, rows, guided
        self._last: Dynamics | None = None
        self.observed: list[bool] = np.asarray(~np.isnan(y).all(axis=1)).tolist()
        first = rows.step(0)
        self.start_step = Step(first.index - first.dt, 0.0, first.inputs, first.count, first.timeline)
        self.compiled = not guided and (
            isinstance(system, LinearSystem) and system.signal_dim == 1 and compiled_density(system.obs) is not None
        )

    @cached_property
    def steps(self) -> list[Step]:
        return list(self.rows)

    def dynamics(self, values: Batch) -> Dynamics:
        if self._last is None or self.system.is_built:
            system, own = concrete(self.system, values)
            self._last = dynamics_of(system, own, method="mcmc")
            return self._last
        return self._last.with_values(values)

    def start(self, dynamics: Dynamics, n: int, key: int) -> Array:
        return dynamics.initial(n, self.start_step, key)

    def run(self, dynamics: Dynamics, state: Array, key: int, traces: bool, reference: Array | None = None) -> Sweep:
        """From the starting particles `state`. With a `reference` path, the last particle is held to it."""
        (m, n), r = state.shape, len(self.rows)
        states, parents = np.empty((r + 1 if traces else 2, m, n)), np.empty((r if traces else 1, n), np.int32)
        directions = dynamics.diffuse_after(None, self.start_step, True) if reference is None else None
        log_weights, weights, total, shifts, t = np.zeros(n), np.empty(n), 0.0, [], 0
        states[0] = state
        while t < r and (directions is not None or not self.compiled):
            step, chosen, key = self.steps[t], parents[t if traces else 0], key + _STEP_KEYS
            before = directions
            guides = self._guided and self.observed[t] and directions is None and step.dt > 0
            if step.dt:
                total += normalise(log_weights, weights)
                if reference is None:
                    systematic(weights, key + KEYS, chosen)
                else:
                    multinomial(weights, key + KEYS, chosen[:-1])
                    normalise(log_weights + dynamics.log_transition(reference[t + 1, :, None], state, step), weights)
                    chosen[-1] = pick_one(weights, key + KEYS + 1)
                if guides:
                    state, log_weights = map(plain, dynamics.propose(self.y[t], state.take(chosen, 1), step, key))
                else:
                    state, log_weights = dynamics.move(state, step, key, chosen), np.zeros(n)
                directions = None if directions is None else dynamics.diffuse_after(directions, step, False)
                if reference is not None:
                    state[:, -1] = reference[t + 1]
            else:
                chosen[:] = np.arange(n)
            moved = state
            if self.observed[t] and directions is not None and dynamics.sees(directions, step):
                state = state.copy()
                logp, directions = dynamics.diffuse_update(self.y[t], state, directions, step, key + 1)
                log_weights += logp
            elif self.observed[t] and not guides:
                log_weights += dynamics.log_density(self.y[t], state, step)
            if traces and before is not None and isinstance(dynamics, LinearDynamics):
                shifts.append((before, state - moved))
            t += 1
            states[t if traces else 0] = state
        if t < r:
            held = np.empty((0, m)) if reference is None else plain(reference)
            assert isinstance(dynamics, LinearDynamics)
            tables = _tables(dynamics, self.rows.part(t, r), reference is not None)
            done = t if traces else 0
            density, y = dynamics.density, plain(self.y[t:, 0])
            total += filter_rows(tables, density, y, key + _STEP_KEYS, held, states[done:], parents[done:], log_weights)
        else:
            total += normalise(log_weights, weights)
        if not traces:
            return Sweep(total)
        normalise(log_weights, weights)
        path, last = np.empty((r + 1, m)), pick_one(weights, key + KEYS + 2)
        origin = trace(states, parents, last, path)
        if shifts:
            t = len(shifts)
            particle = trace(states[t:], parents[t:], last, path[t:])
            shift_ancestors(cast(LinearDynamics, dynamics), self.rows, path, shifts, particle, parents)
        return Sweep(total, path, origin)


def shift_ancestors(
    dynamics: LinearDynamics, rows: Rows, path: Array, shifts: list[tuple[Array, Array]], particle: int, parents: Array
) -> None:
    """Where a diffuse update shifted a state to explain an observation, the states before it follow.

    `shifts` has the diffuse directions before each of the first rows, and every particle's shift at that row.
    """
    shift = np.zeros(path.shape[1])
    for t, (directions, shifted) in reversed(list(enumerate(shifts))):
        moved = dynamics.transition(rows.step(t)).matrix[..., 0] @ directions
        shift = directions @ np.linalg.lstsq(moved, shift + shifted[:, particle], rcond=None)[0]
        path[t] += shift
        particle = parents[t, particle]


def _tables(dynamics: Dynamics, rows: Rows, needs_density: bool) -> tuple[Array, ...]:
    system, values = cast(LinearSystem, dynamics.system), dynamics.values
    distinct, moves = distinct_moves(system, rows)
    (transition, cov, intercept), (design, offset) = system.move(values, distinct), system.measure(values, rows)
    inverse = whitening(cov)[0] if needs_density else cov
    moving = [by_row(array)[..., None] for array in (transition, intercept, root(cov), inverse)]
    measuring = [by_row(array)[..., None] for array in (design, offset)]
    return *map(plain, moving), moves, *map(plain, measuring), pack(system.obs, system.obs_arguments(values, rows))
