"""The inner filters of a `Switching` model. A particle holds a few parts, each with a share, a regime and a state."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property, reduce
from typing import NamedTuple, Self, cast

import numpy as np

from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.filters.learning.batched import BatchedKalman, Moments, tiled
from streamssm.filters.learning.inner import InnerFilter, RaoBlackwellised, SampledState, is_observed
from streamssm.filters.learning.long_start import stacked
from streamssm.filters.learning.population import STREAMS, Population, picked
from streamssm.filters.learning.regimes.branching import branch_and_thin, forward
from streamssm.filters.smc.algebra import plain, values_of
from streamssm.filters.smc.dynamics import KEYS
from streamssm.filters.smc.linear import LinearDynamics
from streamssm.models.families.scalar import per_particle
from streamssm.models.regimes import unequal_diffuse
from streamssm.models.systems.base import System
from streamssm.models.systems.built import AnySwitching
from streamssm.models.systems.linear import LinearSystem
from streamssm.particles._generator import KeyedGenerator
from streamssm.particles._random import root_key


class Move(NamedTuple):
    """One step of the chain, or a step that `stays` in its regime. y may be missing."""

    y: Array
    step: Step
    stays: bool


class RegimeFilter(InnerFilter):
    """n filters of `size` parts. A particle's `state` is their mean, and it carries them in the arrays of `shapes`."""

    def __init__(
        self, system: System, values: Batch, n: int, size: int, rng: KeyedGenerator, guided: bool = False
    ) -> None:
        self.system, self.values, self.n, self.size = cast(AnySwitching, system), values, n, size
        self.count, self._rng, self._guided = len(self.system.regimes), rng, guided

    @classmethod
    def shapes(cls, dim: int, size: int) -> dict[str, tuple[int, ...]]:
        return {"cloud": (dim, size), "shares": (size,), "regimes": (size,)}

    @classmethod
    def usual_size(cls, count: int) -> int:
        """The number of parts that a learner gives a particle, for this many regimes."""
        return count

    def of(self, values: Batch, n: int, size: int | None = None) -> Self:
        """Filters like these, at other values."""
        return type(self)(self.system, values, n, size or self.size, self._rng, self._guided)

    def blank(self) -> Population:
        """Particles that have not started."""
        population = Population(self.system.state_dim, self.n, {})
        population.carry(**self.zeros(self.system.state_dim, self.size, self.n))
        return population

    def advance(self, population: Population, y: Array, step: Step, key: int) -> Array:
        return reduce(np.add, (logp for _, logp, _ in self.walk(population, y, step, key)))

    def walk(
        self, population: Population, y: Array, step: Step, key: int, traces: bool = False
    ) -> Iterator[tuple[Move, Array, Array]]:
        """Makes the moves to y. Yields each with the filters' log densities and, if it `traces`, the parts' parents."""
        key = root_key(key)
        for move in self._moves(population, y, step, traces):
            if not population.started:
                first = self.system.chains(self.values)[1]
                chain = np.broadcast_to(first, (self.count, *first.shape))
                population.carry(shares=self._first_shares())
            else:
                chain = np.eye(self.count)[..., None] if move.stays else self._transition
            logp, parents = self._branch(population, move, plain(chain), key, traces)
            population.started, key = True, key + KEYS * (self.count + 1)
            yield move, logp, parents
        if len(population.state):
            population.state = np.einsum("isn,sn->in", population.each["cloud"], population.each["shares"])

    def _moves(self, population: Population, y: Array, step: Step, traces: bool) -> Iterator[Move]:
        """The regime may change at each step of a gap."""
        if step.dt > 1 and population.started:
            *unseen, step = step.split()
            yield from (Move(np.full_like(y, np.nan), part, False) for part in unseen)
        yield Move(y, step, step.dt == 0 or not population.started)

    @cached_property
    def _transition(self) -> Array:
        return self.system.chains(self.values)[0] if self.system.is_built else self.values["switching.transition"]

    def _first_shares(self) -> Array:
        """Before the first observation all the parts are alike, so one is enough."""
        return np.eye(self.size, 1).repeat(self.n, axis=1)

    @abstractmethod
    def _branch(self, population: Population, move: Move, chain: Array, key: int, traces: bool) -> tuple[Array, Array]:
        """Replaces the parts. Returns the log densities (n,) and, if it `traces`, the parents (size, n)."""

    @staticmethod
    def regime_probs(population: Population, count: int) -> Array:
        weights = population.each["shares"] * population.weights()
        probs = np.bincount(population.each["regimes"].astype(np.intp).ravel(), weights.ravel(), count)
        return probs / probs.sum()

    @classmethod
    def draws(cls, population: Population, key: int) -> Array:
        """A state for each particle, and its regime as a last row."""
        each, lanes = population.each, np.arange(population.n)
        part = draw_index(each["shares"], np.random.default_rng(key + 1))
        state = each["cloud"][:, part, lanes]
        if "cov" in each:
            chosen = population.draft()
            chosen.state, chosen.each = state, {"cov": each["cov"][:, :, part, lanes]}
            state = RaoBlackwellised.draws(chosen, key)
        return plain(np.vstack([state, each["regimes"][part, lanes]]))

    @classmethod
    def inner_cov(cls, population: Population) -> Array:
        each, weights = population.each, population.each["shares"] * population.weights()
        errors = np.where(weights > 0, each["cloud"] - population.state[:, None], 0)
        cov = np.einsum("isn,jsn->ij", errors * weights, errors)
        if "cov" in each:
            cov += np.einsum("ijsn,sn->ij", np.where(weights > 0, each["cov"], 0), weights)
        return cov


class HiddenMarkov(RegimeFilter):
    """Regimes without states. Part j is regime j, and its share is that regime's exact probability."""

    exact = integrates = True

    @cached_property
    def _regimes(self) -> list["_Emission"]:
        return [_Emission(LinearDynamics(regime, own, self._rng)) for regime, own in self.system.split(self.values)]

    def _branch(self, population: Population, move: Move, chain: Array, key: int, traces: bool) -> tuple[Array, Array]:
        old, logp, total = population.each["shares"], np.zeros((self.count, self.n)), np.empty(self.n)
        for j, regime in enumerate(self._regimes if is_observed(move.y) else ()):
            regime.fill(move.y, population.state, move.step, logp[j])
        forward(chain, plain(old), logp, shares := np.empty(old.shape), total)
        population.carry(shares=shares)
        if not population.started:
            population.carry(regimes=np.arange(float(self.count))[:, None].repeat(self.n, axis=1))
        return total, draw_index(old[:, None] * chain, self._rng.rekey(key)) if traces else np.empty(0)


class _Emission:
    """The density of y in a regime without states. Its signal is kept for as long as the inputs stay the same."""

    def __init__(self, dynamics: LinearDynamics) -> None:
        self._dynamics, system = dynamics, dynamics.system
        varies = any(part.timed for part in system.components) or any(spec.shape for spec in system.inputs.values())
        self._density = None if varies else dynamics.density
        self._inputs: dict[str, float] | None = None
        self._law: tuple[Array, tuple[float | Array, ...]] | None = None

    def fill(self, y: Array, state: Array, step: Step, out: Array) -> None:
        inputs = {name: step.inputs[name] for name in self._dynamics.system.inputs}
        if self._density is None or inputs != self._inputs:
            self._inputs, self._law = inputs, None
            self._dynamics.log_density(y, state, step, out)
            return
        if self._law is None:
            signal, p = self._dynamics.signal_law(state, step)
            self._law = signal[0], tuple(map(per_particle, self._density.columns(p)))
        self._density.fill_each(y.item(), *self._law, out)


class _Branching(RegimeFilter):
    """The parts of all the filters are the lanes of one inner filter for each regime. Part p of i is lane p * n + i."""

    _distinct: bool  # whether copies of a part would stay alike

    @abstractmethod
    def _of_regime(self, regime: LinearSystem, values: Batch) -> InnerFilter: ...

    @cached_property
    def _regimes(self) -> list[InnerFilter]:
        return [self._of_regime(regime, own) for regime, own in self.system.split(tiled(self.values, self.size))]

    def _branch(self, population: Population, move: Move, chain: Array, key: int, traces: bool) -> tuple[Array, Array]:
        each, shape, lanes = population.each, (self.size, self.n), population.draft()
        lanes.each = {name: _flat(each[name]) for name in ("cov", STREAMS) if name in each}
        lanes.state, lanes.n = _flat(each["cloud"]), self.size * self.n
        tried, logp = [lanes.draft() for _ in self._regimes], np.empty((self.count, lanes.n))
        for j, regime in enumerate(self._regimes):
            logp[j] = regime.advance(tried[j], move.y, move.step, key + KEYS * (j + 1))
        population.directions = _common_directions(tried)
        RaoBlackwellised.match(*tried)
        shares, regimes, places = np.empty(shape), np.empty(shape), np.empty(shape, np.int32)
        old, total = (plain(each["shares"]), plain(each["regimes"])), np.empty(self.n)
        branch_and_thin(chain, old, logp.reshape(-1, self.n), self._distinct, key, (shares, regimes, places), total)

        def survivors(arrays: list[Array]) -> Array:
            return picked(np.concatenate(arrays, axis=-1), places.reshape(-1)).reshape(*arrays[0].shape[:-1], *shape)

        population.each = {name: array for name, array in each.items() if name != STREAMS}
        population.carry(shares=shares, regimes=regimes, cloud=survivors([own.state for own in tried]))
        population.carry(**{name: survivors([own.each[name] for own in tried]) for name in tried[0].each})
        return total, places // self.n % self.size if traces else np.empty(0)


class KalmanParts(_Branching):
    """Gaussian regimes. A part is one sequence of regimes, with the Kalman moments of the state given it."""

    integrates = _distinct = True

    @classmethod
    def shapes(cls, dim: int, size: int) -> dict[str, tuple[int, ...]]:
        return super().shapes(dim, size) | {"cov": (dim, dim, size)}

    @classmethod
    def usual_size(cls, count: int) -> int:
        return 2 * count

    @classmethod
    def match(cls, *populations: Population) -> None:
        lacking = [population for population in populations if STREAMS not in population.each]
        for population in lacking if len(lacking) < len(populations) else ():
            cloud, cov = population.each["cloud"], population.each["cov"]
            streams = stacked(_flat(cloud), _flat(cov), population.directions, cloud[0].size)
            population.carry(**{STREAMS: streams.reshape(-1, *cloud.shape[1:])})

    def _of_regime(self, regime: LinearSystem, values: Batch) -> InnerFilter:
        inner = RaoBlackwellised(regime, values, self.size * self.n)
        inner.filters = _Copies(regime, values, self.n, self.size)
        return inner


class _Copies(BatchedKalman):
    """`size` copies of n filters. A stationary start is dear, so it is found for the first copy alone."""

    def __init__(self, system: LinearSystem, values: Batch, n: int, size: int) -> None:
        super().__init__(system, values, n * size)
        self._first, self._size = BatchedKalman(system, values_of(values, 0, n), n), size

    def start(self, rows: Rows) -> Moments:
        start = self._first.start(rows)
        copies = tiled({"mean": start.mean, "cov": start.cov}, self._size)
        return Moments(copies["mean"], copies["cov"], start.directions)


class SampledParts(_Branching):
    """Regimes with states and other families. A part is a draw of the regime and the state."""

    _distinct = False

    @classmethod
    def usual_size(cls, count: int) -> int:
        return 1

    def _of_regime(self, regime: LinearSystem, values: Batch) -> InnerFilter:
        return SampledState(LinearDynamics(regime, values, self._rng), self._guided)

    def _first_shares(self) -> Array:
        return np.full((self.size, self.n), 1 / self.size)

    def _moves(self, population: Population, y: Array, step: Step, traces: bool) -> Iterator[Move]:
        """A path that is traced shows the start, and keeps a move apart from the slide of a diffuse state to meet y."""
        missing = np.full_like(y, np.nan)
        for move in list(super()._moves(population, y, step, traces)):
            still = Step(move.step.index, 0.0, step.inputs, step.count, step.timeline)
            if traces and not population.started:
                yield Move(missing, still, True)
            if traces and population.directions is not None and move.step.dt and is_observed(move.y):
                yield move._replace(y=missing)
                move = Move(move.y, still, True)
            yield move


def regime_filter(system: System) -> type[RegimeFilter]:
    if not system.state_dim:
        return HiddenMarkov
    return KalmanParts if cast(AnySwitching, system).is_gaussian else SampledParts


def draw_index(weights: Array, rng: np.random.Generator) -> Array:
    """An index along the first axis, in proportion to the weights, for each place along the others."""
    marks = rng.random(weights.shape[1:]) * weights.sum(axis=0)
    index, below = np.zeros(marks.shape, np.int32), np.zeros(marks.shape)
    for row in weights[:-1]:
        below += row
        index += below < marks
    return index


def _flat(parts: Array) -> Array:
    return plain(parts).reshape(*parts.shape[:-2], parts.shape[-2] * parts.shape[-1])


def _common_directions(tried: list[Population]) -> Array | None:
    if any(STREAMS in own.each for own in tried):  # each filter then keeps its own, and these are one filter's
        return tried[0].directions
    spreads = [0.0 if own.directions is None else own.directions @ own.directions.T for own in tried]
    if any(own.directions is not None for own in tried) and not all(np.allclose(s, spreads[0]) for s in spreads):
        raise unequal_diffuse()
    return tried[0].directions
