"""SMC²: sequential Monte Carlo over the parameters, with a filter inside each particle."""

from typing import cast

import numpy as np

from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Batch, FrequencyLike, Late, Seed, Tree
from streamssm.core.values import whole_number
from streamssm.filters.history import History, history_limit
from streamssm.filters.learning.base import RENEW, Learner, weighted_moments
from streamssm.filters.learning.batched import fading, lane
from streamssm.filters.learning.inner import InnerFilter, NestedParticles
from streamssm.filters.learning.population import Population, bearable_rise
from streamssm.filters.learning.regimes.inner import RegimeFilter
from streamssm.filters.learning.sizing import enough_particles
from streamssm.filters.learning.unknowns import chosen
from streamssm.filters.smc.algebra import whitening
from streamssm.filters.smc.filter import RESAMPLE
from streamssm.models.base import BaseModel
from streamssm.models.matrices import apply, noise_factor
from streamssm.particles._random import PURPOSES, root_key

_MOST_MOVES, _ENOUGH_MOVED = 8, 0.9
_WIDER = 1.1  # the independent proposal, against the cloud's own spread
_POOR = 0.2  # below this acceptance rate it gives way to a random walk
_SHOCK = 0.2  # an observation that keeps less than this share of the effective size is taken in stages
_MOST_STAGES = 30
_ENOUGH_MOVED_BY_ESTIMATES = 0.4  # an estimated likelihood makes moves dear, and refuses more of them
_FIRST_SIZE, _LARGEST_SIZE = 32, 1_024  # of an inner filter that sizes itself
_WANTED_VARIANCE = 1.5  # of its log-likelihood


def _with_size(snapshot: Tree) -> Tree:
    """Schema 2 sizes the inner filters itself by default, where schema 1 gave them 100 particles."""
    return snapshot | {"options": {"n_state_particles": 100} | snapshot["options"]}


class SMC2Filter(Learner, tag="SMC2Filter", migrations=[_with_size]):
    """The reference for long streams: it stays exact, at the price of keeping and replaying all its data.

    Each particle carries an inner filter: a Kalman filter for a linear Gaussian model (Chopin 2002), or else a particle
    filter (Chopin, Jacob and Papaspiliopoulos 2013). When the weights grow uneven it resamples, and makes Metropolis
    moves on the likelihood of the whole stream. Those updates take time in proportion to the stream's length, and grow
    rarer as the stream grows. `exp(loglik)` estimates the evidence.

    Parameters
    ----------
    model : model
        Any model that can be simulated, with a prior on each unknown parameter.
    n_particles : int, default 1000
        The number of particles, each of which has its own parameter values.
    n_state_particles : int, optional
        The size of each inner particle filter. By default it starts at 32 and grows, up to 1,024, to hold the variance
        of the estimated log-likelihood near 1 (Chopin, Ridgway, Gerber and Papaspiliopoulos 2015). A linear Gaussian
        model does not use it. For Gaussian regimes it counts their sequences, and starts at two for each regime.
    seed : int, optional
        Fixes every draw. By default one is drawn, and kept in checkpoints.
    forgetting : float, default 1
        Below 1, an observation k steps old counts `forgetting ** k`, so that the parameters may drift.
    proposal : {"bootstrap", "guided"}, default "bootstrap"
        How sampled states move, as for `ParticleFilter`.
    resampling : str, default "systematic"
        The resampling scheme, as for `ParticleFilter`.
    ess_threshold : float, default 0.5
        The filter resamples when the effective sample size falls below this share of the particles.
    history : int or "all", default 0
        How many of the latest observations to keep, for `history` and `offline.refit`.
    freq : str, timedelta or number, optional
        The length of a step, such as "5min". By default it is read from the first dates.
    snap : bool, optional
        Whether to round times to the nearest step, as for any filter.
    late : number or duration, optional
        How late a row may arrive or be revised, as for `Filter`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> from scipy import stats
    >>> model = ssm.Model(ssm.Level(var=stats.lognorm(1, scale=1500)), ssm.Gaussian(var=stats.lognorm(1, scale=15000)))
    >>> f = ssm.SMC2Filter(model, seed=1)
    >>> out = f.run(ssm.datasets.nile().y)
    >>> round(f.loglik)
    -636
    """

    _remedy = "use more particles, and more n_state_particles if the model is not linear Gaussian"

    def __init__(
        self,
        model: BaseModel,
        *,
        n_particles: int = 1_000,
        n_state_particles: int | None = None,
        seed: Seed = None,
        forgetting: float = 1.0,
        proposal: str = "bootstrap",
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
        late: Late = None,
    ) -> None:
        self._kind, self._record = NestedParticles, History(history_limit("all"))
        self._sizes_itself = n_state_particles is None
        self._inner_size = whole_number(
            _FIRST_SIZE if self._sizes_itself else n_state_particles, "n_state_particles", 1, ValueError
        )
        super().__init__(
            model, n_particles=n_particles, seed=seed, forgetting=forgetting, resampling=resampling,
            ess_threshold=ess_threshold, history=history, freq=freq, snap=snap, late=late, proposal=proposal,
        )  # fmt: skip
        if not self._kind.exact and self._inner_size > self._largest_size:
            raise ValueError("n_particles * n_state_particles must be below 2**31")

    @property
    def _largest_size(self) -> int:
        """Of an inner filter, for which 32 bits can number all the branches."""
        return (2**31 - 1) // (self._n * (self._n_regimes if self._has_regimes else 1))

    def _n_parts(self, kind: type[RegimeFilter]) -> int:
        return super()._n_parts(kind) if kind.exact or (kind.integrates and self._sizes_itself) else self._inner_size

    @property
    def n_state_particles(self) -> int | None:
        """The present size of each inner particle filter; None where the inner filter is exact."""
        if self._kind.exact:
            return None
        return self._state.each["cloud"].shape[1] if self._state else self._inner_size

    def _inner(self, population: Population) -> InnerFilter:
        if population.inner is None and not self._kind.exact:
            population.inner = self._nested(population.values, self._n, population.each["cloud"].shape[1])
        return super()._inner(population)

    def _nested(self, values: Batch, n: int, size: int) -> InnerFilter:
        kind = cast(type[NestedParticles | RegimeFilter], self._kind)
        return kind(self._bound, self._unknowns.known | values, n, size, self._rng, self._guided)

    def _template(self, state: Population) -> Population:
        fresh = super()._template(state)
        if self._sizes_itself and not self._kind.exact and (size := state.each["cloud"].shape[1]):
            fresh.carry(**self._kind.zeros(self._dim, size, self._n))
        return fresh

    def _resize(self, population: Population, target: "Target", rng: np.random.Generator) -> None:
        """If the likelihood's estimate has grown too noisy, replaces each inner filter by a larger one.

        The new filters take no weights, which would be as noisy as the old estimates (Botha, Kohn, South and Drovandi
        2023). The estimate that a chain holds lies above a fresh one by its variance, so that is added.
        """
        best, dim = lane(population.values, int(target.loglik(population).argmax())), self._dim

        def estimates(size: int, count: int) -> Array:
            trial, values = Population(dim, count, {}), {name: v.repeat(count, axis=-1) for name, v in best.items()}
            trial.carry(**self._kind.zeros(dim, size, count))
            target.run(self._nested(values, count, size), trial, self._forgetting, root_key(rng))
            return target.loglik(trial)

        old, most = population.each["cloud"].shape[1], min(_LARGEST_SIZE, self._largest_size)
        size, variance = enough_particles(estimates, old, most, _WANTED_VARIANCE) if old < most else (old, 0.0)
        if size > old:
            population.carry(**self._kind.zeros(dim, size, self._n))
            population.inner = None
            target.run(self._inner(population), population, self._forgetting, root_key(rng))
            population.carry(loglik=population.each["loglik"] + min(variance, _WANTED_VARIANCE))

    def _equip(self, population: Population) -> None:
        population.carry(z=self._unknowns.points(population.values, self._n), loglik=np.zeros(self._n))

    def _diversity(self, population: Population) -> float:
        """Copies that no move has parted count as one."""
        z = population.each["z"]
        shares = np.bincount(np.unique(z[0], return_inverse=True)[1], population.weights()) if len(z) else None
        return float(np.clip(population.ess if shares is None else 1 / np.square(shares).sum(), 1, self._n))

    def _step(self, population: Population, y: Array, step: Step, key: int) -> float:
        if population.is_uneven(self._ess_threshold):
            self._resample_and_move(population, Target(*self._recorded(step)), key)
        if self._forgetting < 1 and step.dt:
            loglik, kept = population.each["loglik"], fading(self._forgetting, step.dt)
            population.weigh(np.where(loglik > -np.inf, (kept - 1) * loglik, 0))
            population.carry(loglik=kept * loglik)
        newest, before = self._inner(population).advance(population, y, step, key), population.draft()
        logp = population.weigh(newest.copy())
        if population.ess < _SHOCK * before.ess and self._ess_threshold > 0 and population.values:
            vars(population).update(vars(before))
            logp, newest = self._take_in_stages(population, newest, y, step, key)
        population.carry(loglik=population.each["loglik"] + newest)
        return logp

    def _replayed(self, values: Batch, count: int, y: Array, rows: Rows, key: int) -> Population:
        """Filters the rows at each particle's values, and parts the copies among them by Metropolis moves."""
        population, target = self._populated(values, count), Target(y, rows)
        target.run(self._inner(population), population, self._forgetting, key)
        population.weigh(np.where(np.isfinite(population.each["loglik"]), 0.0, -np.inf))
        self._resample_and_move(population, target, key + PURPOSES)
        population.weigh(np.zeros(self._n))
        return population

    def _take_in_stages(
        self, population: Population, newest: Array, y: Array, step: Step, key: int
    ) -> tuple[float, Array]:
        """Raises the power of y's density from 0 to 1, with moves between, so that no stage collapses the weights."""
        target, logp, key = Target(*self._recorded(step), y, step), 0.0, root_key(key)
        population.carry(newest=newest)
        for stage in range(_MOST_STAGES):
            rise = bearable_rise(population, population.each["newest"], 1 - target.power)
            if rise == 1 - target.power or stage == _MOST_STAGES - 1:
                break
            logp += population.weigh(rise * population.each["newest"])
            target.power += rise
            self._resample_and_move(population, target, key + stage * 4 * RENEW)
        newest = population.each["newest"]
        population.each = {name: array for name, array in population.each.items() if name != "newest"}
        return logp + population.weigh((1 - target.power) * newest), newest

    def _resample_and_move(self, population: Population, target: "Target", key: int) -> None:
        weights, z = population.weights(), population.each["z"]
        population.resample(self._resampling, key + RESAMPLE)
        if not len(z):
            return
        mean, cov = weighted_moments(z, weights)
        factor, inverse = noise_factor(cov), whitening(cov)[0]
        rng, moved, walks = np.random.default_rng(key + RENEW), np.zeros(self._n, bool), False
        prior, exact = self._unknowns.log_prior(population.each["z"], population.values), self._kind.exact
        if self._sizes_itself and not exact:
            self._resize(population, target, rng)
        for _ in range(_MOST_MOVES):
            z, normals = population.each["z"], rng.standard_normal(z.shape)
            if walks:
                new, odds = z + apply(factor, normals) * (2.38 / len(z) ** 0.5 * rng.random(self._n)), 0.0
            else:
                new = mean + _WIDER * apply(factor, normals)
                odds = 0.5 * (np.square(normals) - np.square(apply(inverse, z - mean) / _WIDER)).sum(axis=0)
            taken, prior = self._move(population, new, odds, prior, target, rng)
            moved |= taken
            if moved.mean() >= (_ENOUGH_MOVED if exact else _ENOUGH_MOVED_BY_ESTIMATES):
                break
            walks = not walks and taken.mean() < _POOR

    def _move(
        self,
        population: Population,
        z: Array,
        odds: Array | float,
        prior: Array,
        target: "Target",
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        """One Metropolis step to the points z. Returns who took it, and the log prior of where each now is."""
        values, trial = self._unknowns.values(z), population.draft()
        new_prior = self._unknowns.log_prior(z, values)
        trial.set_values(chosen(new_prior > -np.inf, values, population.values))
        trial.carry(z=z)
        target.run(self._inner(trial), trial, self._forgetting, root_key(rng))
        gain = new_prior + target.loglik(trial) - prior - target.loglik(population) + odds
        taken = np.log(rng.random(self._n)) < gain
        self._kind.match(trial, population)
        population.state = np.where(taken, trial.state, population.state)
        population.each = chosen(taken, trial.each, population.each)
        population.set_values(chosen(taken, trial.values, population.values))
        return taken, np.where(taken, new_prior, prior)


class Target:
    """The likelihood of the past rows, times that of the newest observation, if any, to a `power`."""

    def __init__(self, y: Array, rows: Rows, newest: Array | None = None, step: Step | None = None) -> None:
        self.y, self.rows, self.newest, self.step, self.power = y, rows, newest, step, 0.0

    def run(self, inner: InnerFilter, population: Population, forgetting: float, key: int) -> None:
        population.started, loglik = False, np.zeros(population.n)
        if len(self.rows):
            loglik = inner.replay(population, self.y, self.rows, key, forgetting)
        if self.newest is not None and self.step is not None:
            loglik = loglik * fading(forgetting, self.step.dt)
            population.carry(newest=inner.advance(population, self.newest, self.step, key))
        population.carry(loglik=loglik)

    def loglik(self, population: Population) -> Array:
        return population.each["loglik"] + (self.power * population.each["newest"] if self.power else 0)
