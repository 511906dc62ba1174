"""Pseudo-marginal Metropolis on the importance likelihood, for a linear Gaussian state seen through any family."""

import math

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.filters.learning.batched import lane
from streamssm.filters.learning.nested import normalise
from streamssm.filters.learning.sizing import enough_particles
from streamssm.filters.learning.unknowns import Unknowns
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.fitting.function import ObjectiveFunction
from streamssm.offline.fitting.search import Search
from streamssm.offline.sampling.chain import STILL_DIFFUSE, Chain, Settings, concrete, singly
from streamssm.offline.sampling.compiled import pick_one, trace
from streamssm.offline.sampling.student import Student
from streamssm.offline.sampling.sweeps import Sweep
from streamssm.offline.sampling.twisted import MEAN, VAR, filter_twisted, markov_form
from streamssm.offline.smoothing.latent.density import CompiledDensity, density_of
from streamssm.offline.smoothing.latent.likelihoods import has_heavy_tails
from streamssm.offline.smoothing.latent.newton import ENOUGH, SignalMode, find_mode
from streamssm.offline.smoothing.latent.prior import Prior, Sites
from streamssm.offline.smoothing.latent.proposal import Proposal
from streamssm.particles._random import root_key

_LEAST_DRAWS, _MOST_DRAWS = 16, 1_024
_WANTED_VARIANCE, _BEARABLE_VARIANCE = 0.2, 1.5  # of the estimated log-likelihood
_AHEAD = 64  # proposals that are drawn at once
_WIDER = 1.1
_SELDOM_WALKS = 0.1  # the least share of random-walk steps


class ImportanceLikelihood:
    """An unbiased estimate of the likelihood from `size` paths drawn near the states' posterior. A key fixes it."""

    def __init__(self, system: LinearSystem, series: Series, size: int | None = None) -> None:
        self.system, self.series, self.size = system, series, size or _LEAST_DRAWS
        self._near: SignalMode | None = None

    def at_mode(self, values: Batch) -> SignalMode:
        system, own = concrete(self.system, values)
        prior, density = Prior.of(system, self.series, own), density_of(system, self.series, own)
        found = find_mode(prior, density, self._near, ENOUGH, 1e-10)
        return found if found.converged or self._near is None else find_mode(prior, density, None, ENOUGH)

    def centre_on(self, values: Batch) -> bool:
        """Starts every later search from the mode at these values. Returns whether the density is concave there."""
        found = self.at_mode(values)
        concave = found.converged and not has_heavy_tails(found)
        self._near = found if concave else None
        return concave

    def tune(self, values: Batch, rng: np.random.Generator) -> bool:
        """Finds the number of draws. Returns whether the estimate is then precise enough for Metropolis steps."""

        def estimates(size: int, count: int) -> Array:
            self.size = size
            return singly(lambda one: self.run(one, root_key(rng)).loglik)(values, count)

        self.size, variance = enough_particles(estimates, _LEAST_DRAWS, _MOST_DRAWS, _WANTED_VARIANCE)
        return variance < _BEARABLE_VARIANCE

    def run(self, values: Batch, key: int, traces: bool = False) -> Sweep:
        at_mode = self.at_mode(values)
        if traces and at_mode.unidentified:
            raise DataError(STILL_DIFFUSE)
        proposal, density = Proposal(at_mode), at_mode.density
        if has_heavy_tails(at_mode):
            return self._whole_paths(proposal.refined(), key, traces)
        if not (at_mode.prior.is_scalar and isinstance(density, CompiledDensity)):
            return self._whole_paths(_averaged(proposal, proposal.signal_var), key, traces)
        loads = at_mode.prior.design[:, 0]
        proposal = _averaged(proposal, loads * loads * _markov_form(proposal)[VAR, 1:, None])
        law, n, size = _markov_form(proposal), len(self.series), self.size + self.size % 2
        errors, parents = np.empty((n + 1 if traces else 2, 1, size)), np.empty((n if traces else 1, size), np.int32)
        sites, weights = (proposal.signal, proposal.dual, proposal.sites.weight), np.empty(size)
        total = filter_twisted(law, at_mode.prior.design, sites, density.packed, key, errors, parents, weights)
        if not traces:
            return Sweep(proposal.log_scale + total)
        trace(errors, parents, pick_one(weights, key + n + 1), path := np.empty((n + 1, 1)))
        return Sweep(proposal.log_scale + total, path + law[MEAN, :, None])

    def _whole_paths(self, proposal: Proposal, key: int, traces: bool) -> Sweep:
        """Antithetic pairs of paths, a batch at a time. One path is kept, in proportion to its weight."""
        total, count, path, rng = -math.inf, 0, np.empty((0, 0)), np.random.default_rng(key)
        for errors, log_weights in proposal.batches(self.size, key):
            weights = np.empty(log_weights.size)
            gained = normalise(log_weights.ravel(), weights) + math.log(weights.size)
            total, count = float(np.logaddexp(total, gained)), count + weights.size
            if traces and not math.log(1 - rng.random()) > gained - total:
                side, which = divmod(int(rng.choice(weights.size, p=weights)), errors.shape[2])
                path = proposal.smoothed.mean + (1 - 2 * side) * errors[..., which]
        return Sweep(proposal.log_scale + total - math.log(count), path)


def _markov_form(proposal: Proposal) -> Array:
    prior = proposal.prior
    return markov_form(prior.moving, prior.design, *prior.first, proposal.dual, proposal.sites.weight)


def _averaged(proposal: Proposal, var: Array) -> Proposal:
    """Sites with the density's mean slope and curvature at one sd to either side, which evens out the weights.

    This is one step of the variational Gaussian approximation (Opper and Archambeau 2009).
    """
    if not proposal.density.entrywise:
        return proposal
    sd = np.sqrt(np.clip(var, 0, None))
    up, down = proposal.density.terms(proposal.signal + sd), proposal.density.terms(proposal.signal - sd)
    if not math.isfinite(up.total + down.total):
        return proposal
    sites = Sites(proposal.signal, (up.slope + down.slope) / 2, (up.curvature + down.curvature) / 2)
    return Proposal(proposal.at_mode, sites)


class ImportanceChain(Chain[LinearSystem]):
    """Proposes from a Student t law, first that of the curvature at the posterior's mode, and now and then by a walk.

    The warm-up fits that law to the posterior, and walks more often if its proposals are seldom taken. `is_reliable`
    says whether the likelihood's estimate suits the model.
    """

    def __init__(self, system: LinearSystem, series: Series, rng: np.random.Generator, settings: Settings) -> None:
        super().__init__(system, series, rng, settings)
        self._likelihood = ImportanceLikelihood(system, series, settings.n_particles)
        self._tunes = settings.n_particles is None
        self._ahead: list[tuple[Array, Batch, float, float]] = []
        self._visited: list[Array] = []
        self._steps = self._moves = 0
        self._leap_rate, self._log_scale = 0.5, math.log(2.38 / math.sqrt(self.unknowns.size))
        self._path: Array | None = None

    def begin(self, values: Batch | None = None, path: Array | None = None) -> None:
        unknowns, likelihood = self.unknowns, self._likelihood
        self.values = values or self._likely_values(singly(lambda one: likelihood.at_mode(one).loglik))
        self._z = unknowns.points(self.values, 1)
        self._law = _law_at_mode(unknowns, likelihood, self._z[:, 0])
        centre = unknowns.known | unknowns.values(self._law.mean)
        concave = likelihood.centre_on(centre)
        self.is_reliable = (not self._tunes or likelihood.tune(centre, self.rng)) and concave
        self.n_particles = likelihood.size
        if not values:  # each chain starts at a place of its own, unless the model is impossible there
            self._z, self.values = self._law.mean, centre
            z, drawn, prior, _ = self._proposals(self._law.draw(1, self.rng))[0]
            if prior > -math.inf and self._loglik(drawn, 0) > -math.inf:
                self._z, self.values = z, drawn
        self._held_key = self._key()
        self._height = unknowns.log_prior(self._z, self.values)[0] + self._loglik(self.values, self._held_key)

    def _loglik(self, values: Batch, key: int) -> float:
        return singly(lambda one: self._likelihood.run(one, key).loglik)(values, 1)[0]

    def _proposals(self, z: Array) -> list[tuple[Array, Batch, float, float]]:
        """Each point with its values, its log prior and its log density under the law."""
        values = self.unknowns.values(z)
        priors, chances = self.unknowns.log_prior(z, values), self._law.log_density(z)
        known = self.unknowns.known
        return [(z[:, i : i + 1], known | lane(values, i), priors[i], chances[i]) for i in range(z.shape[1])]

    def sweep(self) -> None:
        rng, law = self.rng, self._law
        if walks := rng.random() < np.clip(1 - 3 * self._leap_rate, _SELDOM_WALKS, 1 - _SELDOM_WALKS):
            move = math.exp(self._log_scale) * law.factor @ rng.standard_normal(self._z.shape)
            (z, values, prior, _), odds = self._proposals(self._z + move)[0], 0.0
        else:
            self._ahead = self._ahead or self._proposals(law.draw(_AHEAD, rng))
            z, values, prior, chance = self._ahead.pop()
            odds = law.log_density(self._z)[0] - chance
        key = self._key()
        height = prior + self._loglik(values, key) if prior > -math.inf else prior
        chance = math.exp(min(height - self._height + odds, 0)) if abs(height) < math.inf else 0.0
        if moved := rng.random() < chance:
            self.values = {name: value.copy() for name, value in values.items()}
            self._z, self._height, self._held_key, self._path = z, height, key, None
        self._steps += 1
        if self._steps <= self.warmup:
            self._tune(walks, chance)
        else:
            self._moves += moved

    def _tune(self, walked: bool, chance: float) -> None:
        if walked:
            self._log_scale += (chance - 0.25) / math.sqrt(10 + self._steps / 4)
        else:
            self._leap_rate += (chance - self._leap_rate) / 30
        self._visited.append(self._z[:, 0])
        if self._steps in (self.warmup // 3, 2 * self.warmup // 3, self.warmup):
            visits = np.array(self._visited[self._steps // 8 :]).T
            moves = np.diff(visits).any(axis=0).sum()
            seen = Student.fitted(visits, np.ones(visits.shape[1]), _WIDER)
            self._law, self._ahead = self._law.towards(seen, moves / (moves + 20 * len(visits))), []

    @property
    def acceptance(self) -> float:
        return self._moves / max(self._steps - self.warmup, 1)

    def path(self) -> Array:
        if self._path is None:
            self._path = self._likelihood.run(self.values, self._held_key, True).path
        return self._path


def _law_at_mode(unknowns: Unknowns, likelihood: ImportanceLikelihood, z: Array) -> Student:
    """From the mode and curvature of the posterior under Laplace's likelihood, by a search that starts at z."""
    laplace = singly(lambda one: likelihood.at_mode(one).loglik)

    def evaluate(points: Array) -> Array:
        values = unknowns.values(points)
        heights = unknowns.log_prior(points, values)
        for i in np.flatnonzero(heights > -np.inf).tolist():
            heights[i] += laplace(unknowns.known | lane(values, i), 1)[0]
        return np.where(np.isfinite(heights), heights, -np.inf)

    low, high = np.quantile(unknowns.points(unknowns.draw(64, np.random.default_rng(0)), 64), [0.1, 0.9], axis=1)
    function = ObjectiveFunction(evaluate, None, np.maximum(high - low, 1e-300))
    if (height := function.loglik(z)) == -math.inf:
        raise ModelError("the states have no mode at the starting values; use method='pmmh'")
    search = Search(function, z, height, lambda point: np.full(len(point), np.nan))
    search.ascend(1e-3, 100)
    basis = function.axes(search.z, search.loglik)
    curvature = function.curvature(search.z, search.loglik, np.empty(0), basis)
    heights, axes = np.linalg.eigh(curvature if np.isfinite(curvature).all() else np.eye(len(z)))
    factor = _WIDER * basis @ axes / np.sqrt(np.maximum(abs(heights), 1e-3))
    return Student(search.z[:, None], factor @ factor.T)
