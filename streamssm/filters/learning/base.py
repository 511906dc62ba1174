"""What the learning filters have in common: the posterior, the measure of degeneracy, forgetting and checkpoints."""

import math
import numbers
import warnings
from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from streamssm import particles
from streamssm.core.errors import DataError, DegeneracyWarning, ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch, Json, Tree
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.history import History, history_limit
from streamssm.filters.learning.glarma import GlarmaDynamics, Recursions
from streamssm.filters.learning.inner import InnerFilter, RaoBlackwellised, SampledState, is_observed
from streamssm.filters.learning.long_start import check_streams
from streamssm.filters.learning.population import STREAMS, Population
from streamssm.filters.learning.posterior import Posterior
from streamssm.filters.learning.regimes.inner import RegimeFilter, regime_filter
from streamssm.filters.learning.regimes.paths import Path, sampled_anew
from streamssm.filters.learning.renewals import Renewal, Renewals, Request
from streamssm.filters.learning.statistics import Statistics
from streamssm.filters.learning.unknowns import Unknowns
from streamssm.filters.smc import diffuse
from streamssm.filters.smc.binding import dynamics_of
from streamssm.filters.smc.dynamics import KEYS, Dynamics, is_guided
from streamssm.filters.smc.filter import FORECAST, CloudFilter
from streamssm.filters.smc.forecast import cloud_forecast
from streamssm.filters.smc.lineage import wrapped_moments
from streamssm.models.base import BaseModel
from streamssm.models.methods import choose
from streamssm.models.systems.base import Kind
from streamssm.models.systems.built import AnySwitching
from streamssm.models.systems.linear import LinearSystem
from streamssm.particles._generator import KeyedGenerator
from streamssm.particles._random import PURPOSES, root_key

# More of a step's random streams, as offsets from its key.
RENEW, DRAWS, PRIOR, REFIT = 4 * KEYS, 5 * KEYS, 6 * KEYS, 7 * KEYS
# With fewer independent particles than this, a posterior mean is typically a quarter of its sd off, or more.
LEAST_DIVERSITY = 15
_CHECKS_A_DOUBLING = 16


class Learner(CloudFilter, tag="Learner"):
    """A filter whose state is a `Population`. A subclass defines `_step`, and `_equip` for what its particles carry."""

    _kind: type[InnerFilter] = SampledState
    _inner_size = 0
    _guided: bool
    _renewals: Renewals | None = None  # for refit="auto"
    _forgetting: float
    _memory: float  # in steps
    _rng: KeyedGenerator
    _record: History | None = None  # the observations that the algorithm itself needs again
    _remedy = "use more particles, SMC2Filter or refit='auto'"

    def __init__(
        self,
        model: BaseModel,
        *,
        forgetting: float,
        proposal: str = "bootstrap",
        refit: str | None = None,
        **options: Json,
    ) -> None:
        if not (isinstance(forgetting, numbers.Real) and 0 < float(forgetting) <= 1):
            raise ValueError(f"forgetting must be above 0 and at most 1, such as 0.999, not {forgetting!r}")
        self._forgetting, self._rng = float(forgetting), KeyedGenerator(0)
        self._memory = math.inf if forgetting == 1 else 1 / (1 - self._forgetting)
        if not (refit is None or (isinstance(refit, str) and refit == "auto")):
            raise ValueError(f"refit must be 'auto' or None, not {refit!r}")
        if refit:
            self._renewals = Renewals(math.ceil(min(history_limit("all"), self._memory)))
            options["history"] = history_limit(options["history"]) or self._renewals.past.limit
        super().__init__(model, lag=None, **options)
        self._guided = is_guided(proposal)
        if self._guided:
            self._dynamics.require_proposal()
        if self._bound.kind is Kind.GAUSSIAN:
            self._kind = RaoBlackwellised
        if self._bound.kind is Kind.GLARMA:
            self._kind = Recursions
        if self._has_regimes:
            self._kind = kind = regime_filter(self._bound)
            self._inner_size = self._n_parts(kind)

    @property
    def _has_regimes(self) -> bool:
        return self._bound.kind is Kind.SWITCHING

    @property
    def _n_regimes(self) -> int:
        return len(cast(AnySwitching, self._bound).regimes)

    def _n_parts(self, kind: type[RegimeFilter]) -> int:
        """How many parts each particle of a `Switching` model starts with."""
        return kind.usual_size(self._n_regimes)

    @property
    def _dim(self) -> int:
        """The rows of a population's `state`, which holds no regime."""
        return self._dynamics.dim - self._has_regimes

    def _first_dynamics(self) -> Dynamics:
        name = type(self).__name__
        self._unknowns = Unknowns(self._bound, name)
        typical = self._unknowns.known | self._unknowns.draw(1, np.random.default_rng(0))
        if self._bound.kind is Kind.GLARMA:
            return GlarmaDynamics(self._bound, typical)
        return dynamics_of(self._bound, typical, name)

    def _step(self, population: Population, y: Array, step: Step, key: int) -> float:
        """Takes y, which may be missing, into a draft. Returns log p(y | the past)."""
        raise NotImplementedError

    def _equip(self, population: Population) -> None:
        """Adds what the algorithm keeps to a population that has only its values."""

    def _finish(self, population: Population, step: Step) -> None:
        """Does the work that is `pending`. The old population is done with, so what they share may change in place."""

    @property
    def params(self) -> dict[str, Posterior]:
        """The posterior of each unknown parameter by name, with `.mean`, `.sd`, `.quantile(q)` and `.interval()`."""
        return self._posteriors(self._state or self._start(self._blank_step()))

    @property
    def regime_probs(self) -> Array:
        """For a `Switching` model, the probability of each regime at the last observation, given the data so far."""
        if not self._has_regimes:
            raise AttributeError(f"only a learner of a Switching model has regime_probs, not {self._bound.description}")
        return RegimeFilter.regime_probs(self._current, self._n_regimes)

    @property
    def diversity(self) -> float:
        """How many independent particles the parameter cloud is worth, from 1 to `n_particles`.

        Unlike `ess`, it does not recover by resampling. A posterior mean is off by about `sd / sqrt(diversity)`.
        """
        return self._diversity(self._state) if self._state else float(self._n)

    @property
    def degenerate(self) -> bool:
        """Whether the filter has warned that its parameter cloud cannot be trusted. A refit starts clear.

        While it is true, `loglik` is not to be trusted as the evidence either.
        """
        return bool(self._state and self._state.shared["degenerate"])

    @property
    def forgotten(self) -> int:
        """How many of the stream's first observations the posterior has lost, by a refit on a bounded history."""
        return int(self._state.shared["forgotten"]) if self._state else 0

    @property
    def particles(self) -> Array:
        """The states (state_dim, n_particles) that go with `weights`: a draw, where a particle carries a filter."""
        state = self._drawn(self._sampled(self._current, self._steps).state)
        return self._bound.state_wrapping.in_range(state.copy())

    def quantile(self, q: ArrayLike) -> Array:
        state = self._bound.state_wrapping.gathered(self.particles, self.weights)
        found, directions = particles.quantile(state, self.weights, q), self._current.directions
        side = np.asarray(q, float)[..., None] - 0.5
        unbounded = False if directions is None else directions[: self._bound.state_dim].any(axis=1) & (side != 0)
        return np.where(unbounded, np.copysign(np.inf, side), found)

    quantile.__doc__ = CloudFilter.quantile.__doc__

    def _posteriors(self, population: Population) -> dict[str, Posterior]:
        weights = population.weights()
        return {name: Posterior(values, weights) for name, values in population.values.items()}

    def _inner(self, population: Population) -> InnerFilter:
        if population.inner is None:
            population.inner = self._bind(self._kind_of(population), self._unknowns.known | population.values)
        return population.inner

    def _kind_of(self, population: Population) -> type[InnerFilter]:
        """Particles that began with Kalman moments may have shed them."""
        return SampledState if self._kind is RaoBlackwellised and "cov" not in population.each else self._kind

    def _bind(self, kind: type[InnerFilter], values: Batch) -> InnerFilter:
        if kind is RaoBlackwellised:
            return RaoBlackwellised(cast(LinearSystem, self._bound), values, self._n)
        if kind is Recursions:
            return Recursions(GlarmaDynamics(self._bound, values))
        if issubclass(kind, RegimeFilter):
            return kind(self._bound, values, self._n, self._inner_size, self._rng, self._guided)
        return SampledState(self._dynamics_at(values), self._guided)

    def _dynamics_at(self, values: Batch) -> Dynamics:
        if self._bound.is_built and self._kind is not Recursions:
            return dynamics_of(self._bound, values, type(self).__name__)
        return self._dynamics.with_values(values)

    def _start(self, step: Step) -> Population:  # type: ignore[override]
        return self._populated(self._unknowns.draw(self._n, np.random.default_rng(self._root + PRIOR)), 0)

    def _populated(self, values: Batch, count: int) -> Population:
        """Equal, unrelated particles with these values and no states yet, after `count` observations."""
        dim, n = self._dim, self._n
        population = Population(dim, n, values)
        population.carry(**self._kind.zeros(dim, self._inner_size, n))
        population.note(degenerate=False, forgotten=0, check_at=count)
        self._unrelate(population, count)
        self._equip(population)
        if self._renewals:
            size = self._unknowns.size
            population.note(
                evidence=self._loglik, replayed=0, centre=np.zeros((size, 1)), spread=np.zeros((size, size))
            )
            self._renewals.plan(population, count, self._n)
        return population

    @property
    def _current(self) -> Population:  # type: ignore[override]
        if self._state is not None:
            return self._state
        population, step = super(CloudFilter, self)._current, self._blank_step()
        step.dt, missing = 0.0, np.full(self._bound.obs_dim or 1, np.nan)
        with np.errstate(all="ignore"):
            population.weigh(self._inner(population).advance(population, missing, step, self._root))
        return population

    def _advance(self, state: Population, y: Array, step: Step) -> tuple[Population, float]:  # type: ignore[override]
        population = state.draft()
        with np.errstate(all="ignore"):  # wild values from a vague prior end as weights of 0
            logp = self._step(population, y, step, self._root + step.count * PURPOSES)
            if not is_observed(y):
                return population, 0.0
            if self._renewals and population.values:
                return self._renewed_if_due(self._renewals, population, y, step, logp)
        return population, logp

    def _renewed_if_due(
        self, renewals: Renewals, population: Population, y: Array, step: Step, logp: float
    ) -> tuple[Population, float]:
        """The population that has taken y, or a new one from MCMC on the history; and the change in the evidence."""
        count, before = step.count + 1, population.shared["evidence"]
        population.note(evidence=before + logp)
        is_diffuse = population.directions is not None or STREAMS in population.each
        if is_diffuse or not renewals.may_be_due(population, count):
            return population, logp
        if not renewals.is_due(population, count, diversity := self._diversity(population)):
            return population, logp
        series, key = renewals.series_with(self._bound, y, step), self._root + step.count * PURPOSES + REFIT
        request = self._request(population, series, diversity, key)
        try:
            found = choose("renew", self._bound).load(Renewal)(request)
        except DataError as error:
            message = f"the cloud could not be renewed, so its posterior and evidence may be off: {error.reason}"
            warnings.warn(message, DegeneracyWarning, stacklevel=6)
            renewals.postpone(population, count)
            population.note(degenerate=True)
            return population, logp
        if not series.dropped and self._forgetting == 1:
            logp = found.log_evidence - before
        new = self._from_renewal(found, request.series, root_key(key))
        self._unrelate(new, count)
        new.carry(ancestors=np.tile(found.ancestors, (2, 1)))
        new.note(evidence=before + logp, centre=found.centre, spread=found.spread, check_at=0)
        new.note(replayed=population.shared["replayed"] + len(series), forgotten=series.dropped)
        renewals.plan(new, count, self._diversity(new))
        return new, logp

    def _request(self, population: Population, series: Series, diversity: float, key: int) -> Request:
        return Request(self._bound, series, population, diversity, None, self._guided, key)

    def _from_renewal(self, found: Renewal, series: Series, key: int) -> Population:
        if found.states is not None:
            return self._from_draws(found.values, found.states, found.statistics)
        source = self._populated(found.values, 0)
        if not self._has_regimes:
            self._inner(source).replay(source, series.observations, series.rows, key)
        return self._from_moments(source, series.observations, series.rows, key)

    def _take(self, y: Array, step: Step) -> float:
        population, logp = self._advance(self._state or self._start(step), y, step)
        if population.ess < 3 or step.count >= population.shared["check_at"]:
            self._examine(population, step.count + 1)
        self._finish(population, step)
        self._state = population
        if self._record is not None and self._kind_of(population) is not SampledState:
            self._record.append(step.index, y, step.inputs)
        if self._renewals:
            self._renewals.past.append(step.index, y, step.inputs)
        return logp

    def _recorded(self, step: Step, last: int | None = None) -> tuple[Array, Rows]:
        """The observations before `step` that are on record, or the last few of them."""
        assert self._record is not None
        series = self._record.series(self._bound, step.timeline, step.count)
        first = 0 if last is None else len(series) - last
        return series.observations[first:], series.rows.part(first, len(series))

    def _from_draws(self, values: Batch, states: Array, statistics: Sequence[Statistics]) -> Population:
        """A population from draws of the values, with the last state (dim, n) and the statistics of each one's path."""
        population = self._populated(values, self._steps)
        population.state, population.started = states, True
        population.weigh(np.zeros(self._n))
        return population

    def _from_moments(self, source: Population, y: Array, rows: Rows, key: int) -> Population:
        """A population with the values and Kalman moments of one that has filtered these rows.

        With regimes it takes only the values, and filters the rows itself.
        """
        population = self._populated(source.values, self._steps)
        if self._kind is Recursions:
            population.state, population.started = source.state, True
        elif not self._has_regimes:
            RaoBlackwellised.write(population, RaoBlackwellised.read(source))
        elif self._kind.integrates:
            self._inner(population).replay(population, y, rows, key)
        else:
            self._draw_ends(population, y, rows, key)
        population.weigh(np.zeros(self._n))
        return population

    def _draw_ends(self, population: Population, y: Array, rows: Rows, key: int) -> None:
        """Draws each particle's regimes and states over the rows. It keeps the last, and any statistics of them all."""

        def ends(path: Path, values: Batch, key: int) -> Array:
            return np.vstack([path.regimes[-1], path.states[-1], self._sums_of(path, values, key)])

        found = sampled_anew(cast(RegimeFilter, self._inner(population)), y, rows, key, ends)
        regimes, population.state, sums = np.split(found, [1, 1 + self._dim])
        population.carry(regimes=regimes, shares=np.ones(regimes.shape), cloud=population.state[:, None].copy())
        if "sums" in population.each:
            population.carry(sums=sums)
        population.started = True

    def _sums_of(self, path: Path, values: Batch, key: int) -> Array:
        """The statistics (size, n) of n particles' paths through the regimes."""
        return np.empty((0, path.regimes.shape[1]))

    # Degeneracy. Each particle carries the number of its ancestor at two past times. The older lies a quarter to a half
    # of the way through what the filter remembers: all that was learnt before it rests on those ancestors alone.

    def _unrelate(self, population: Population, count: int) -> None:
        population.carry(ancestors=np.tile(np.arange(self._n, dtype=float), (2, 1)))
        population.note(relabel_at=count + self._epoch(count))

    def _epoch(self, count: int) -> int:
        return int(min(max(count, 1), max(self._memory / 2, 1)))

    def _diversity(self, population: Population) -> float:
        shares = np.bincount(population.each["ancestors"][0].astype(np.intp), population.weights())
        return float(np.clip(1 / np.square(shares).sum(), 1, self._n))

    def _examine(self, population: Population, count: int) -> None:
        """Warns when the cloud has degenerated: once, or once for each span of a memory that forgets."""
        least, shared = min(LEAST_DIVERSITY, 1 + (self._n - 1) / 20), population.shared
        degenerate = self._diversity(population) < (least if population.values else min(least, 3))
        if degenerate and not shared["degenerate"]:
            # The text never varies: Python remembers each one that it has shown.
            warnings.warn(
                f"the parameter cloud of {type(self).__name__} has degenerated to a few independent particles, so its "
                f"posterior is too narrow, and it and the evidence may be off; {self._remedy}",
                DegeneracyWarning,
                stacklevel=5,
            )
        relabels = count >= shared["relabel_at"]
        degenerate |= shared["degenerate"] and not (relabels and self._forgetting < 1)
        population.note(degenerate=degenerate, check_at=count + self._epoch(count) // _CHECKS_A_DOUBLING)
        if relabels:
            population.carry(ancestors=np.array([population.each["ancestors"][1], np.arange(self._n)]))
            population.note(relabel_at=count + self._epoch(count))

    def _mean(self, state: Population) -> Array:  # type: ignore[override]
        return self._moments(state)[0] if self._bound.state_wrapping else state.mean[: self._bound.state_dim]

    def _moments(self, state: Population, diagonal: bool = False) -> tuple[Array, Array]:  # type: ignore[override]
        if self._bound.state_wrapping:
            states, weights = self._kind_of(state).all_states(state)
            return wrapped_moments(self._bound.state_wrapping, states[: self._bound.state_dim], weights)
        m, cov = self._bound.state_dim, state.cov(diagonal) + self._kind_of(state).inner_cov(state)
        return state.mean[:m], diffuse.widened(cov, state.directions)[:m, :m] + self._dynamics.inner_cov(state.mean)

    def _set_state(self, mean: Array, cov: Array | None) -> None:
        raise ModelError(f"the state of a {type(self).__name__} goes with its parameters, so it cannot be set")

    def _details(self, state: Population) -> Tree:  # type: ignore[override]
        details: Tree = {"ess": state.ess}
        if self._has_regimes:
            details["regime_probs"] = RegimeFilter.regime_probs(state, self._n_regimes)
        for name, posterior in self._posteriors(state).items():
            details[name], details[f"{name}.sd"] = posterior.mean, posterior.sd
        return details

    def _sampled(self, population: Population, count: int) -> Population:
        """The same with a drawn state in each particle."""
        population = population.draft()
        population.state = self._kind_of(population).draws(population, self._root + count * PURPOSES + DRAWS)
        if self._has_regimes and population.directions is not None:
            population.directions = np.pad(population.directions, ((0, 1), (0, 0)))
        return population

    def _forecast(self, state: Population, rows: Rows) -> Forecast:  # type: ignore[override]
        if self._bound.is_built and self._bound.kind not in Kind.LINEAR | Kind.SWITCHING | Kind.GLARMA:
            raise ModelError(
                "a learner cannot forecast with this Parametric; put the priors in the model that it builds"
            )
        cloud = self._sampled(state, rows.count)
        dynamics = self._dynamics_at(self._unknowns.known | state.values)
        key = self._root + rows.count * PURPOSES + FORECAST
        if isinstance(dynamics, GlarmaDynamics):
            return dynamics.forecast(cloud, rows, root_key(key))
        return cloud_forecast(dynamics, cloud, cloud.directions, rows, key)

    def _export(self, state: Population) -> Tree:  # type: ignore[override]
        past = {"past": self._renewals.past.export()} if self._renewals else {}
        return state.export() | past | {"record": self._record.export() if self._record else {}}

    def _restore(self, saved: Tree) -> Population:  # type: ignore[override]
        if self._record is not None and saved["record"]:
            self._record = History(self._record.limit)
            self._record.add(saved["record"])
        if self._renewals:
            self._renewals = Renewals(self._renewals.past.limit)
            if saved["past"]:
                self._renewals.past.restore(saved["past"], self._bound)
        return Population.from_export(saved, self._n)

    def _template(self, state: Population) -> Population:
        """A population whose arrays are shaped as this one's must be."""
        return self._start(self._blank_step())

    def _verify(self) -> None:
        state, dim = self._state, self._dim
        if state is None:
            return
        fresh, ancestors = self._template(state), state.each["ancestors"]
        diffuse_parts = [state.directions, state.shared.get("anchor_flat")]
        if state.shapes() != fresh.shapes() or state.shared.keys() != fresh.shared.keys():
            raise ValueError("the particles do not fit the model")
        if STREAMS in state.each:
            streams = state.each[STREAMS]
            check_streams(streams.reshape(len(streams), -1), dim, state.each["cov"][0, 0].size)
        for name in state.each.keys() & {"regimes", "anchor_regimes"}:
            if not np.isin(state.each[name], range(self._n_regimes)).all():
                raise ValueError("the regimes do not fit the model")
        if any(directions is not None and directions.shape[:-1] != (dim,) for directions in diffuse_parts):
            raise ValueError("the diffuse directions do not fit the model")
        if not (abs(state.weights().sum() - 1) < 1e-6 and 0 <= ancestors.min() <= ancestors.max() < self._n):
            raise ValueError("the weights or the ancestors are damaged")
        if self._record is not None and (recorded := self._record.export()):
            width = recorded["y"].shape[1]
            if width != (self._bound.obs_dim or width):
                raise ValueError("the recorded observations do not fit the model")


def weighted_moments(z: Array, weights: Array) -> tuple[Array, Array]:
    """The mean (size, 1) of points z (size, n), and their covariance with a last axis of length 1."""
    mean, cov = particles.moments(z, weights)
    return mean[:, None], cov[..., None]
