"""The renewal of a live learner's cloud, for `refit="auto"`: a likelihood for each kind of model, and tempering."""

from abc import ABC, abstractmethod
from typing import cast

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.types import Array, Batch
from streamssm.filters.learning.batched import BatchedKalman, lane
from streamssm.filters.learning.conjugate import PathFeatures
from streamssm.filters.learning.glarma import GlarmaDynamics
from streamssm.filters.learning.inner import NestedParticles
from streamssm.filters.learning.population import Population
from streamssm.filters.learning.regimes.inner import regime_filter
from streamssm.filters.learning.renewals import Renewal, Request
from streamssm.filters.learning.sizing import enough_particles
from streamssm.filters.learning.statistics import Statistics
from streamssm.filters.learning.unknowns import Unknowns
from streamssm.models.systems.base import Kind
from streamssm.models.systems.built import AnySwitching
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.sampling.chain import singly
from streamssm.offline.sampling.gibbs import path_statistics
from streamssm.offline.sampling.importance import ImportanceLikelihood
from streamssm.offline.sampling.student import Student
from streamssm.offline.sampling.sweeps import Sweep, Sweeper
from streamssm.offline.sampling.tempering import Tempering, log_prior_mass, prior_law
from streamssm.particles._generator import KeyedGenerator
from streamssm.particles._random import root_key

_LEAST_POINTS = 100
_LEAST_PARTICLES, _MOST_PARTICLES = 32, 2_048  # of the particle filter at each point
_WANTED_VARIANCE = 0.7  # of its log-likelihood
_WIDER = 1.15  # the guess, against the cloud's own spread
_TRUSTED = 10  # a cloud that is worth this many particles counts as much as the last renewal

Carried = tuple[Array | None, list[Statistics]]


def renew(request: Request) -> Renewal:
    """Draws from the posterior given the request's series, starting from the place and shape of its cloud."""
    system, population, rng = request.system, request.population, np.random.default_rng(request.key)
    unknowns, n, shared = Unknowns(system, "refit"), population.n, population.shared
    weights = population.weights()
    z = unknowns.points(population.values, n)
    usable = np.isfinite(z).all(axis=0) & (weights > 0)
    cloud = Student.fitted(z[:, usable], weights[usable], _WIDER)
    last = Student(shared["centre"], shared["spread"]) if shared["spread"].any() else prior_law(unknowns, rng)
    guess = cloud.towards(last, 1 / (1 + (request.diversity / _TRUSTED) ** (1 if shared["spread"].any() else 2)))
    likelihood = _likelihood_for(request, unknowns.known | unknowns.values(guess.mean), rng)
    size = max(min(n, likelihood.n_points), _LEAST_POINTS)
    points, log_evidence = Tempering(unknowns, likelihood, guess, rng).run(size)

    z, which = points.each["z"], np.arange(n) * size // n
    values, found = unknowns.values(z), Student.fitted(z, np.ones(size))
    states, statistics = likelihood.carried(unknowns.known | values, points.each, which)
    ancestors = np.unique(z[0, which], return_inverse=True)[1].astype(float)
    values = {name: value.take(which, axis=-1) for name, value in values.items()}
    return Renewal(values, states, statistics, ancestors, log_evidence - log_prior_mass(system), found.mean, found.cov)


def _likelihood_for(request: Request, centre: Batch, rng: np.random.Generator) -> "_Likelihood":
    """The cheapest that is precise at the `centre`."""
    if request.system.kind is Kind.GAUSSIAN:
        return _Kalman(request, rng)
    if request.system.kind is Kind.GLARMA:
        return _Recursions(request, rng)
    if request.system.kind is Kind.SWITCHING:
        return _Regimes(request, rng).sized_at(centre)
    if isinstance(request.system, LinearSystem):
        importance = ImportanceLikelihood(request.system, request.series)
        try:
            if importance.centre_on(centre) and importance.tune(centre, rng):
                return _Importance(request, rng, importance)
        except ModelError:  # the states have no mode, which particles do not need
            pass
    return (_Nested if request.conjugacy is None else _Traced)(request, rng).sized_at(centre)


class _Likelihood(ABC):
    """The likelihood at many points, as `Tempering` takes it."""

    n_points, least_size = 600, _LEAST_PARTICLES

    def __init__(self, request: Request, rng: np.random.Generator) -> None:
        self.request, self.rng, self.size = request, rng, 0
        self.y, self.rows = request.series.observations, request.series.rows

    @abstractmethod
    def __call__(self, values: Batch, n: int) -> tuple[Array, Batch]: ...

    def carried(self, values: Batch, each: Batch, which: Array) -> Carried:
        """The last states of the points numbered `which`, and the statistics of their paths."""
        return None, []

    def sized_at(self, values: Batch) -> "_Likelihood":
        def estimates(size: int, count: int) -> Array:
            self.size = size
            return self(values, count)[0]

        self.size = enough_particles(estimates, self.least_size, _MOST_PARTICLES, _WANTED_VARIANCE)[0]
        return self


class _Kalman(_Likelihood):
    n_points = 2_000

    def __call__(self, values: Batch, n: int) -> tuple[Array, Batch]:
        filters = BatchedKalman(cast(LinearSystem, self.request.system), values, n)
        return filters.run(filters.start(self.rows), self.y, self.rows)[1], {}


class _Recursions(_Likelihood):
    n_points = _Kalman.n_points

    def __call__(self, values: Batch, n: int) -> tuple[Array, Batch]:
        dynamics = GlarmaDynamics(self.request.system, values)
        return dynamics.take(np.zeros((dynamics.dim, n)), self.y, self.rows), {}


class _Regimes(_Likelihood):
    """The learners' own inner filters. The learner draws the paths."""

    def __init__(self, request: Request, rng: np.random.Generator) -> None:
        super().__init__(request, rng)
        self._kind = regime_filter(request.system)
        if self._kind.integrates:
            self.least_size = self._kind.usual_size(len(cast(AnySwitching, request.system).regimes))
            self.n_points = _Kalman.n_points if self._kind.exact else self.n_points

    def __call__(self, values: Batch, n: int) -> tuple[Array, Batch]:
        filters = self._kind(self.request.system, values, n, self.size, KeyedGenerator(0), self.request.guided)
        return filters.replay(filters.blank(), self.y, self.rows, root_key(self.rng)), {}

    def sized_at(self, values: Batch) -> _Likelihood:
        self.size = self.least_size
        return self if self._kind.exact else super().sized_at(values)


class _Nested(_Likelihood):
    """Particle filters side by side, so that a model's functions are called once a row."""

    def __call__(self, values: Batch, n: int) -> tuple[Array, Batch]:
        filters = NestedParticles(self.request.system, values, n, self.size, KeyedGenerator(0), self.request.guided)
        population = Population(filters.parts[0].dim, n, {})
        return filters.replay(population, self.y, self.rows, root_key(self.rng)), population.each

    def carried(self, values: Batch, each: Batch, which: Array) -> Carried:
        return np.ascontiguousarray(each["cloud"][:, self.rng.integers(self.size, size=len(which)), which]), []


class _Keyed(_Likelihood):
    """One point at a time. A point carries only the key of its estimate, from which its path is made again."""

    @abstractmethod
    def sweep(self, values: Batch, key: int, traces: bool) -> Sweep: ...

    def __call__(self, values: Batch, n: int) -> tuple[Array, Batch]:
        keys = self.rng.integers(2**52, size=n)  # a float holds these exactly
        left = iter(keys.tolist())
        return singly(lambda one: self.sweep(one, next(left), False).loglik)(values, n), {"key": keys.astype(float)}

    def carried(self, values: Batch, each: Batch, which: Array) -> Carried:
        conjugacy, states, statistics = self.request.conjugacy, [], []
        features = conjugacy and PathFeatures(conjugacy, conjugacy.values, self.y, self.rows)
        keys, firsts, places = np.unique(each["key"][which], return_index=True, return_inverse=True)
        for key, i in zip(keys, which[firsts], strict=True):
            path = self.sweep(own := lane(values, i), int(key), True).path
            states.append(path[-1].copy())
            if conjugacy and features:
                statistics.append(path_statistics(conjugacy, features, own, self.y, self.rows, path, self.rng))
        return np.array(states).T.take(places, axis=1), [statistics[i] for i in places] if conjugacy else []


class _Importance(_Keyed):
    def __init__(self, request: Request, rng: np.random.Generator, importance: ImportanceLikelihood) -> None:
        super().__init__(request, rng)
        self._importance = importance

    def sweep(self, values: Batch, key: int, traces: bool) -> Sweep:
        return self._importance.run(values, key, traces)


class _Traced(_Keyed):
    def __init__(self, request: Request, rng: np.random.Generator) -> None:
        super().__init__(request, rng)
        self._sweeper = Sweeper(request.system, self.y, self.rows)

    def sweep(self, values: Batch, key: int, traces: bool) -> Sweep:
        dynamics = self._sweeper.dynamics(values)
        return self._sweeper.run(dynamics, self._sweeper.start(dynamics, self.size, root_key(key)), key, traces)
