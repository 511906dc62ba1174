"""The inner filter of a parameter particle: one sampled state, a Kalman filter, or a particle filter of its own."""

import math
from abc import ABC, abstractmethod

import numpy as np

from streamssm._jit.decorators import long_kernel
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.filters.learning.batched import BatchedKalman, Moments, fading
from streamssm.filters.learning.long_start import stacked
from streamssm.filters.learning.nested import filter_each, normalise
from streamssm.filters.learning.population import STREAMS, Population, picked
from streamssm.filters.learning.proposal import SparseMove
from streamssm.filters.smc.algebra import Affine, plain
from streamssm.filters.smc.binding import dynamics_of
from streamssm.filters.smc.dynamics import KEYS, Dynamics
from streamssm.filters.smc.linear import LinearDynamics
from streamssm.models.families.compiled import LogDensity
from streamssm.models.systems.base import System
from streamssm.models.systems.built import BuiltSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.particles._generator import KeyedGenerator
from streamssm.particles._random import PURPOSES, open_stream, root_key, uniform_at
from streamssm.particles._resampling import systematic_from


class InnerFilter(ABC):
    """A model at the values of n particles. Its methods replace a population's `state`, `directions` and `each`."""

    exact = False  # whether its likelihood is exact, rather than an estimate
    integrates = False  # whether it integrates the states out, rather than drawing them

    @classmethod
    def shapes(cls, dim: int, size: int) -> dict[str, tuple[int, ...]]:
        """Of what each particle carries beside `state`."""
        return {}

    @classmethod
    def zeros(cls, dim: int, size: int, n: int) -> Batch:
        """What n particles carry before they start."""
        return {name: np.zeros((*shape, n)) for name, shape in cls.shapes(dim, size).items()}

    @classmethod
    def match(cls, *populations: Population) -> None:
        """Lets the populations exchange particles."""
        return

    @abstractmethod
    def advance(self, population: Population, y: Array, step: Step, key: int) -> Array:
        """Moves and takes y, which may be missing. Returns each particle's log p(y | its past), as a new array."""

    def replay(self, population: Population, y: Array, rows: Rows, key: int, forgetting: float = 1.0) -> Array:
        """Starts anew and takes all the rows. Returns the log-likelihoods, in which a row counts forgetting ** age."""
        total, population.started, key = np.zeros(population.n), False, root_key(key)
        for t, step in enumerate(rows):
            total *= fading(forgetting, step.dt)
            total += self.advance(population, y[t], step, key + t * PURPOSES)
        return np.where(total < np.inf, total, -np.inf)

    @classmethod
    def draws(cls, population: Population, key: int) -> Array:
        """One state for each particle."""
        return population.state

    @classmethod
    def all_states(cls, population: Population) -> tuple[Array, Array]:
        """Every sampled state (dim, k) in the population, and their weights."""
        return population.state, population.weights()

    @classmethod
    def inner_cov(cls, population: Population) -> Array | float:
        """The weighted mean of the state's covariance given each particle."""
        return 0.0


def is_observed(y: Array) -> bool:
    return not (math.isnan(y.item(0)) and np.isnan(y).all())


def blind_step(
    dynamics: Dynamics,
    state: Array,
    directions: Array | None,
    y: Array,
    step: Step,
    key: int,
    first: bool,
    guided: bool = False,
) -> tuple[Array, Array | None, Array]:
    """The new states, the directions still diffuse, and the log weights. A diffuse state is never `guided`."""
    if first or directions is not None:
        directions = dynamics.diffuse_after(directions, step, first)
    if guided and directions is None and is_observed(y):
        state, log_weights = dynamics.propose(y, state, step, key, first)
        return plain(state), None, np.array(log_weights)
    state = dynamics.move(state, step, key, first=first)
    if not is_observed(y):
        return state, directions, np.zeros(state.shape[1])
    if directions is None or not dynamics.sees(directions, step):
        return state, directions, dynamics.log_density(y, state, step)
    log_weights, directions = dynamics.diffuse_update(y, state, directions, step, key + 1)
    return state, directions, log_weights


class SampledState(InnerFilter):
    """Each particle holds one draw of the state."""

    def __init__(self, dynamics: Dynamics, guided: bool = False) -> None:
        self.dynamics, self._guided = dynamics, guided
        self.regular: SparseMove | None = None  # the move of one step, which the conjugate learners keep

    def advance(self, population: Population, y: Array, step: Step, key: int) -> Array:
        population.state, population.directions, increments = blind_step(
            self.dynamics, population.state, population.directions, y, step, key, not population.started, self._guided
        )
        population.started = True
        return increments


class RaoBlackwellised(InnerFilter):
    """Each particle holds the Kalman moments of the state given its values."""

    exact = integrates = True

    def __init__(self, system: LinearSystem, values: Batch, n: int) -> None:
        self.filters = BatchedKalman(system, values, n)

    @classmethod
    def shapes(cls, dim: int, size: int) -> dict[str, tuple[int, ...]]:
        return {"cov": (dim, dim)}

    @staticmethod
    def read(population: Population) -> Moments:
        return Moments(population.state, population.each["cov"], population.directions, population.each.get(STREAMS))

    @staticmethod
    def write(population: Population, moments: Moments) -> None:
        population.state, population.directions, population.started = moments.mean, moments.directions, True
        population.carry(cov=moments.cov)
        if moments.streams is not None:
            population.each[STREAMS] = moments.streams
        else:
            population.each.pop(STREAMS, None)

    @classmethod
    def match(cls, *populations: Population) -> None:
        """An ill-conditioned start may have ended in only some of the populations."""
        if any(STREAMS in population.each for population in populations):
            for population in populations:
                if (moments := cls.read(population)).streams is None:
                    cls.write(population, moments._replace(streams=stacked(*moments[:3], population.n)))

    def advance(self, population: Population, y: Array, step: Step, key: int) -> Array:
        moments = self.read(population) if population.started else self.filters.start(step.rows())
        moments, increments = self.filters.step(moments, y, step)
        self.write(population, moments)
        return increments

    def replay(self, population: Population, y: Array, rows: Rows, key: int, forgetting: float = 1.0) -> Array:
        moments, loglik = self.filters.run(self.filters.start(rows), y, rows, forgetting)
        self.write(population, moments)
        return loglik

    @classmethod
    def draws(cls, population: Population, key: int) -> Array:
        cov = np.nan_to_num(population.each["cov"], nan=0, posinf=0, neginf=0)
        cov[np.diag_indices(len(cov))] = np.maximum(np.diagonal(cov).T, 0)  # rounding, where a state is known exactly
        return Affine(np.eye(len(cov))[..., None], np.zeros((len(cov), 1)), cov)(population.state, key)

    @classmethod
    def inner_cov(cls, population: Population) -> Array:
        weights, cov = population.weights(), population.each["cov"]
        return np.einsum("ijn,n->ij", cov if weights.all() else np.where(weights > 0, cov, 0), weights)


class NestedParticles(InnerFilter):
    """A particle filter of `size` states inside each particle. Between calls their weights are equal."""

    def __init__(
        self, system: System, values: Batch, n: int, size: int, rng: KeyedGenerator, guided: bool = False
    ) -> None:
        self.n, self.size, self._guided = n, size, guided
        if isinstance(system, BuiltSystem):  # each is built on its own, so each runs on its own
            self.parts = [dynamics_of(built) for built in system.each(values)]
        else:
            repeated = {name: v if v.shape[-1] == 1 else v.repeat(size, axis=-1) for name, v in values.items()}
            self.parts = [dynamics_of(system, repeated)]
        for part in self.parts:
            part.share_generator(rng)

    @classmethod
    def shapes(cls, dim: int, size: int) -> dict[str, tuple[int, ...]]:
        return {"cloud": (dim, size)}

    def step(
        self, state: Array, directions: Array | None, y: Array, step: Step, key: int, first: bool
    ) -> tuple[Array, Array | None, Array, Array]:
        """For states (dim, n * size): the new ones, what is still diffuse, each filter's log p(y), and the parents."""
        if len(self.parts) == 1:
            state, directions, log_weights = blind_step(
                self.parts[0], state, directions, y, step, key, first, self._guided
            )
        else:
            pieces, key = np.split(state, self.n, axis=1), root_key(key)
            moved = [
                blind_step(part, plain(piece), directions, y, step, key + i * PURPOSES, first, self._guided)
                for i, (part, piece) in enumerate(zip(self.parts, pieces, strict=True))
            ]
            states, each_directions, each_log_weights = zip(*moved, strict=True)
            state, directions, log_weights = np.hstack(states), each_directions[0], np.hstack(each_log_weights)
        parents, logp = np.empty(log_weights.size, np.int32), np.empty(self.n)
        _resample_each(log_weights.reshape(self.n, -1), key + KEYS - 1, parents.reshape(self.n, -1), logp)
        return picked(state, parents), directions, logp, parents

    def _tables(self, step: Step) -> tuple[tuple[Array, ...], LogDensity] | None:
        """What `filter_each` needs, if the model is linear with a compiled density, and every step is like this one."""
        first = self.parts[0]
        if self._guided or len(self.parts) > 1 or type(first) is not LinearDynamics or not first.is_time_invariant:
            return None
        if first.density is None or first.system.obs_dim != 1:
            return None
        own = first.with_values({name: v[..., :: self.size] for name, v in first.values.items()})
        move, measure = own.transition(step), own.measure(step)
        moves = _side_by_side(move.shift[:, None], move.matrix, move.factor)
        measures = _side_by_side(measure.shift[:, None], measure.matrix)
        return (moves, measures, first.density.pack(own.observing(step).p)), first.density

    def _write(self, population: Population, state: Array, directions: Array | None) -> None:
        # The particles' axis is last in name only: in memory each particle's states lie together.
        clouds = state.reshape(len(state), self.n, self.size)
        population.state, population.directions, population.started = clouds.mean(axis=2), directions, True
        population.carry(cloud=clouds.swapaxes(1, 2))

    def advance(self, population: Population, y: Array, step: Step, key: int) -> Array:
        state = plain(population.each["cloud"].swapaxes(1, 2)).reshape(len(population.state), self.n * self.size)
        state, directions, logp, _ = self.step(state, population.directions, y, step, key, not population.started)
        self._write(population, state, directions)
        return logp

    def replay(self, population: Population, y: Array, rows: Rows, key: int, forgetting: float = 1.0) -> Array:
        state, directions = np.zeros((len(population.state), self.n * self.size)), None
        total, key = np.zeros(self.n), root_key(key)
        regular_from = 1 + int(np.flatnonzero(np.append(True, rows.dt[1:] != 1))[-1])
        for t, step in enumerate(rows):
            if t >= regular_from and directions is None and forgetting == 1 and (found := self._tables(step)):
                clouds = state.reshape(len(state), self.n, self.size)
                filter_each(*found, plain(y[t:, 0]), root_key(key), clouds, total)
                break
            state, directions, logp, _ = self.step(state, directions, y[t], step, key + t * PURPOSES, t == 0)
            total = total * fading(forgetting, step.dt) + logp
        self._write(population, state, directions)
        return total

    @classmethod
    def draws(cls, population: Population, key: int) -> Array:
        clouds = population.each["cloud"]
        which = np.random.default_rng(key).integers(clouds.shape[1], size=population.n)
        return plain(clouds[:, which, np.arange(population.n)])

    @classmethod
    def all_states(cls, population: Population) -> tuple[Array, Array]:
        dim, size, _ = (clouds := population.each["cloud"]).shape
        return plain(clouds.swapaxes(1, 2)).reshape(dim, -1), population.weights().repeat(size) / size

    @classmethod
    def inner_cov(cls, population: Population) -> Array:
        weights, clouds = population.weights(), population.each["cloud"]
        errors = (clouds - population.state[:, None])[..., weights > 0] * np.sqrt(weights[weights > 0])
        errors = plain(errors).reshape(len(clouds), -1)
        return np.einsum("in,jn->ij", errors, errors) / clouds.shape[1]


def _side_by_side(*matrices: Array) -> Array:
    """Matrices (rows, columns, 1 or n) joined as (1 or n, rows, all their columns)."""
    n = max(matrix.shape[-1] for matrix in matrices)
    joined = np.concatenate([np.broadcast_to(matrix, (*matrix.shape[:-1], n)) for matrix in matrices], axis=1)
    return np.array(joined.transpose(2, 0, 1), order="C")


@long_kernel
def _resample_each(log_weights: Array, key: int, parents: Array, logp: Array) -> None:
    """Resamples each row of `log_weights` systematically; logp[i] = log(mean(exp(log_weights[i])))."""
    stream, weights = open_stream(key, 0), np.empty(log_weights.shape[1])
    for i in range(len(logp)):
        logp[i] = normalise(log_weights[i], weights)
        systematic_from(weights, uniform_at(stream, i), parents[i])
        for j in range(weights.size):
            parents[i, j] += i * weights.size
