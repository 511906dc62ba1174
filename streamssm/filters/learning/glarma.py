"""A GLARMA model for the learners. Given its parameters the past fixes the state, so each particle's is exact."""

from typing import Self, cast

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.filters.forecasts.weighted import Mixture, WeightedForecast
from streamssm.filters.learning.batched import fading
from streamssm.filters.learning.inner import InnerFilter
from streamssm.filters.learning.population import Population
from streamssm.filters.smc.algebra import picked, plain
from streamssm.filters.smc.dynamics import Dynamics
from streamssm.models.components.base import stacked_inputs
from streamssm.models.glarma.recursion import CARRIED, Z, advance_each
from streamssm.models.systems.base import System
from streamssm.models.systems.built import BuiltSystem
from streamssm.models.systems.glarma import GlarmaSystem
from streamssm.particles._linear import NO_PARENTS

_NO_Y = np.full((1, 1), np.nan)


class GlarmaDynamics(Dynamics):
    """A cloud holds each particle's whole recursion. Its moves draw nothing, and an observation changes it in place."""

    def __init__(self, system: System, values: Batch) -> None:
        self.glarma = glarma = cast(GlarmaSystem, system.template)
        super().__init__(system, values, CARRIED + glarma.longest)
        self._own = values
        if isinstance(system, BuiltSystem):
            each = system.each(values)
            self._own = {name: np.concatenate([one.known[name] for one in each], axis=-1) for name in glarma.known}
        self._recursions: tuple | None = None

    def with_values(self, values: Batch) -> Self:
        return type(self)(self.system, values)

    def take(self, state: Array, y: Array, rows: Rows, moves: bool = True, forgetting: float = 1.0) -> Array:
        """Takes y (rows, 1 or n) into the cloud, in place. Returns the log-likelihoods; -inf where one overflowed."""
        glarma, n = self.glarma, state.shape[1]
        if self._recursions is None or len(self._recursions[2]) != n:
            self._recursions = glarma.recursions(self._own, n)
        (argument,) = glarma.obs_arguments(self._own, rows).values()
        arguments = argument.reshape((-1, 1, 1) if glarma.argument.input else (1, -1, 1))
        given = y, glarma.steps(rows) * moves, stacked_inputs(glarma.names, rows).T, arguments
        kept, logliks = fading(forgetting, rows.dt), np.empty(n)
        advance_each(state, self._recursions, tuple(map(plain, given)), kept, logliks, np.empty(self.dim))
        return logliks

    def signal_law(self, state: Array, rows: Rows) -> tuple[Array, Batch]:
        """Each particle's signal (1, n) at one row, and the family's arguments."""
        return (self.glarma.fixed(self._own, rows) + state[Z])[None], self.glarma.obs_arguments(self._own, rows)

    def move(
        self,
        state: Array,
        step: Step,
        key: int,
        parents: Array = NO_PARENTS,
        out: Array | None = None,
        first: bool = False,
    ) -> Array:
        moved = np.empty((self.dim, parents.size or state.shape[1])) if out is None else out
        moved[...] = 0 if first else state.take(parents, axis=1) if parents.size else state
        self.take(moved, _NO_Y, step.rows())
        return moved

    def log_density(self, y: Array, state: Array, step: Step, out: Array | None = None) -> Array:
        return np.add(self.take(state, y[None], step.rows(), moves=False), 0, out=out)

    def sample_y(self, state: Array, step: Step, key: int) -> Array:
        """It is infinite where the signal has overflowed."""
        signal, p = self.signal_law(state, step.rows())
        with np.errstate(all="ignore"):
            usable = np.isfinite(self.glarma.obs.moments(signal, p)[0])
        return np.where(
            usable, self.glarma.obs.sample(np.where(usable, signal, 0), p, np.random.default_rng(key)), np.inf
        )

    def log_transition(self, new: Array, old: Array, step: Step) -> Array:
        raise ModelError("the past fixes the state of a GLARMA model, so its move has no density")

    def require_proposal(self) -> None:
        raise ModelError("a GLARMA model has no hidden state to guide; leave out proposal=")

    def ahead(self, state: Array, rows: Rows, key: int) -> tuple[list[tuple[Array, Batch]], Array, Array]:
        """One path from each particle: each row's signals and arguments, y (rows, n), and which are still finite."""
        laws, state = [], state.copy()
        y, alive = np.empty((2, len(rows), state.shape[1]))
        finite = np.ones(state.shape[1], bool)
        for h, step in enumerate(rows):
            alive[h] = finite = finite & (self.take(state, _NO_Y, step.rows()) > -np.inf)
            laws.append(self.signal_law(state, step.rows()))
            y[h] = self.sample_y(state, step, key + h)[0]
            finite &= self.take(state, y[h : h + 1], step.rows(), moves=False) > -np.inf
        return laws, y, alive

    def forecast(self, population: Population, rows: Rows, key: int) -> WeightedForecast:
        """The first step is exact given the particles. A path whose recursion overflows is left out from there on."""
        state, weights, steps = population.state, population.weights(), []
        laws, _, alive = self.ahead(state, rows, key)
        for h, ((signal, p), own) in enumerate(zip(laws, alive * weights, strict=True)):
            if not own.any():
                raise DataError(f"the forecast overflows {h + 1} steps ahead")
            kept = np.flatnonzero(own)
            steps.append(Mixture(signal[:, kept], own[kept] / own.sum(), picked(p, kept)))

        def paths(n: int, rng: np.random.Generator) -> Array:
            chosen = rng.choice(len(weights), n, p=weights / weights.sum())
            dynamics = self.with_values(picked(self.values, chosen))
            _, y, alive = dynamics.ahead(state.take(chosen, axis=1), rows, int(rng.integers(2**62)))
            if not (whole := (alive[-1] > 0) & np.isfinite(y[-1])).any():
                raise ModelError("the GLARMA recursion is unstable at these values: every path overflows")
            y[:, ~whole] = y[:, rng.choice(np.flatnonzero(whole), n - whole.sum())]
            return y.T[..., None]

        return WeightedForecast(self.glarma.obs, steps, rows, paths)


class Recursions(InnerFilter):
    """Each particle runs the recursion at its own values."""

    exact = True

    def __init__(self, dynamics: GlarmaDynamics) -> None:
        self._dynamics = dynamics

    def advance(self, population: Population, y: Array, step: Step, key: int) -> Array:
        state = population.state.copy() if population.started else np.zeros(population.state.shape)
        population.state, population.started = state, True
        return self._dynamics.take(state, y[None], step.rows())

    def replay(self, population: Population, y: Array, rows: Rows, key: int, forgetting: float = 1.0) -> Array:
        population.state, population.started = np.zeros((self._dynamics.dim, population.n)), True
        return self._dynamics.take(population.state, y, rows, forgetting=forgetting)
