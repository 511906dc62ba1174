"""`mcmc`: choosing a sampler, and running its chains."""

import time as clock
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from streamssm.core.errors import ConvergenceWarning, DataError, ModelError
from streamssm.core.progress import ProgressOption, Tally, tracking
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch, FrequencyLike, Inputs, Observations, Seed, TimesLike
from streamssm.core.values import whole_number
from streamssm.filters.learning.conjugate import Conjugacy
from streamssm.filters.learning.unknowns import Unknowns
from streamssm.filters.series import whole_series
from streamssm.filters.smc.binding import dynamics_of
from streamssm.filters.smc.dynamics import is_guided
from streamssm.models.base import BaseModel
from streamssm.models.methods import choose, offered
from streamssm.models.systems.base import Kind, System, bind
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.parallel import parallel_map
from streamssm.offline.sampling.chain import Chain, Settings
from streamssm.offline.sampling.exact import KalmanChain
from streamssm.offline.sampling.gibbs import is_scale_mixture
from streamssm.offline.sampling.importance import ImportanceChain
from streamssm.offline.sampling.result import LEAST_ESS, MOST_R_HAT, Drawn, MCMCResult
from streamssm.offline.sampling.switching.base import suits_gibbs
from streamssm.particles import get_threads
from streamssm.particles._random import whole_seed

Extra = Callable[[Chain], object]
_MANY_UNKNOWNS = 8  # from here on, conjugate steps mix better than a random walk
_WORTH_SECONDS = 4.0  # of a chain, for a process of its own
_TIMED_SWEEPS = 20


@dataclass(frozen=True)
class Plan:
    """All that a chain depends on, beside its number. `extra(chain)` may read the chain's path."""

    system: System
    series: Series
    method: str
    n_draws: int
    warmup: int
    thin: int
    n_particles: int | None
    seed: int
    extra: Extra | None
    guided: bool = False

    def chain(self, number: int) -> Chain:
        settings = Settings(self.warmup, self.n_particles, self.extra is not None, self.guided)
        sampler = choose("mcmc", self.system, self.method).load(object)
        return cast(Chain, sampler(self.system, self.series, np.random.default_rng([self.seed, number]), settings))


def choose_method(system: System, series: Series, method: str) -> str:
    """The name of the sampler to run. "auto" is the registry's first, unless another would mix better."""
    if not isinstance(method, str) or method not in ("auto", *offered("mcmc")):
        raise ValueError(f"method must be one of {', '.join(map(repr, ('auto', *offered('mcmc'))))}, not {method!r}")
    name = choose("mcmc", system, method, instead="streamssm.offline.fit").name
    if not system.free:
        raise ModelError("the model has no unknown parameter; give one a prior, or use sample_states for the states")
    size = Unknowns(system, "mcmc").size
    if method != "auto":
        return method
    if system.kind is Kind.SWITCHING:
        return "gibbs" if suits_gibbs(system) else "pmmh"
    many = system.kind is Kind.GAUSSIAN and size >= _MANY_UNKNOWNS and not Conjugacy(system).rest
    if many or is_scale_mixture(system):
        return "gibbs"
    return "pmmh" if name == "importance" and not _suits_importance(cast(LinearSystem, system), series) else name


def _suits_importance(system: LinearSystem, series: Series) -> bool:
    """Whether the importance likelihood is precise near the posterior's mode. No seed changes the answer."""
    trial = ImportanceChain(system, series, np.random.default_rng(0), Settings(0))
    try:
        with np.errstate(all="ignore"):
            trial.begin()
    except (ModelError, DataError):
        return False
    return trial.is_reliable


def _guided_method(system: System, method: str) -> str:
    """The sampler whose particle filter takes a guided proposal."""
    if system.kind is Kind.SWITCHING:
        raise ValueError("the sampler of a Switching model has no guided proposal; leave out proposal=")
    if method not in ("auto", "pmmh") or system.kind is Kind.GAUSSIAN or system.kind not in Kind.SIMULATED:
        raise ValueError("proposal='guided' is for method='pmmh', on a model that has no exact likelihood")
    typical = {name: p.typical()[..., None] for name, p in system.parameters.items() if not p.input}
    dynamics_of(system, typical, "mcmc").require_proposal()
    return "pmmh"


class _Run:
    """A chain that can be paused, so that its first sweeps can be timed."""

    def __init__(self, plan: Plan, number: int, tally: Tally) -> None:
        self.plan, self.number, self.done = plan, number, 0
        self.tally = tally
        self.values: list[Batch] = []
        self.extras: list[object] = []
        self.regime_counts: Array | None = None
        with np.errstate(all="ignore"):
            self.chain = plan.chain(number)
            self.chain.begin()

    def advance(self, until: int) -> "_Run":
        plan, chain = self.plan, self.chain
        with np.errstate(all="ignore"):  # a wild proposal ends as a density of 0
            while self.done < until:
                chain.sweep()
                self.done += 1
                if self.done > plan.warmup and (self.done - plan.warmup) % plan.thin == 0:
                    self.values.append(chain.values)
                    if (regimes := chain.regime_probs()) is not None:
                        self.regime_counts = regimes + (0 if self.regime_counts is None else self.regime_counts)
                    if plan.extra is not None:
                        self.extras.append(plan.extra(chain))
                self.tally(self.done, self.number)
        return self

    def finish(self) -> Drawn:
        chain = self.advance(_sweeps(self.plan)).chain
        draws = {name: np.array([values[name][..., 0] for values in self.values]) for name in chain.system.free}
        return Drawn(draws, self.extras, chain.acceptance, chain.n_particles, self.regime_counts)


def _sweeps(plan: Plan) -> int:
    return plan.warmup + plan.n_draws * plan.thin


def _run_whole(plan: Plan, tally: Tally, numbers: list[int]) -> list[Drawn]:
    return [_Run(plan, number, tally).finish() for number in numbers]


def run_chains(plan: Plan, n_chains: int, n_jobs: int | None, progress: ProgressOption) -> list[Drawn]:
    labels = [f"chain {number + 1}" for number in range(n_chains)]
    with tracking(progress, labels, _sweeps(plan), shared=True) as tally:
        first = _Run(plan, 0, tally).advance(1)  # errors and compilation belong in this process
        if n_jobs is None:
            start, timed = clock.perf_counter(), min(_TIMED_SWEEPS, _sweeps(plan))
            first.advance(timed)
            n_jobs = get_threads() if (clock.perf_counter() - start) / timed * _sweeps(plan) > _WORTH_SECONDS else 1
        if min(whole_number(n_jobs, "n_jobs", 1, ValueError), n_chains) == 1:
            return [first.finish(), *_run_whole(plan, tally, list(range(1, n_chains)))]
        return parallel_map(partial(_run_whole, plan, tally), range(n_chains), n_jobs)


def make_plan(
    system: System,
    series: Series,
    method: str,
    n_draws: int,
    warmup: int | None,
    thin: int,
    n_particles: int | None,
    seed: Seed,
    extra: Extra | None,
) -> Plan:
    n_draws, thin = whole_number(n_draws, "n_draws", 1, ValueError), whole_number(thin, "thin", 1, ValueError)
    if warmup is None:
        exact = system.kind is Kind.GAUSSIAN or (system.kind is Kind.SWITCHING and method == "gibbs")
        least = max(3, Unknowns(system, "mcmc").size) * (100 if exact else 200)
        warmup = max(least, n_draws * thin // 4)
    if n_particles is not None:
        n_particles = whole_number(n_particles, "n_particles", 2, ValueError)
    warmup = whole_number(warmup, "warmup", 0, ValueError)
    return Plan(system, series, method, n_draws, warmup, thin, n_particles, whole_seed(seed), extra)


def warn_if_unconverged(result: MCMCResult) -> None:
    if not result.converged:
        warnings.warn(
            f"the chains have not converged: an R-hat is above {MOST_R_HAT}, or an effective sample size below "
            f"{LEAST_ESS}; take more draws, or try another method",
            ConvergenceWarning,
            stacklevel=3,
        )


def _states(chain: Chain) -> Array:
    return chain.system.state_wrapping.in_range(chain.path()[1:][chain.given_rows(), : chain.system.state_dim].T).T


def mcmc(
    model: BaseModel,
    y: Observations,
    *,
    inputs: Inputs = None,
    time: TimesLike | None = None,
    freq: FrequencyLike = None,
    snap: bool | None = None,
    method: str = "auto",
    n_draws: int = 2_000,
    n_chains: int = 2,
    seed: Seed = None,
    warmup: int | None = None,
    thin: int = 1,
    n_particles: int | None = None,
    proposal: str = "bootstrap",
    states: bool = False,
    n_jobs: int | None = None,
    progress: ProgressOption = None,
) -> MCMCResult:
    """Draws the unknown parameters from their posterior. Chains that do not converge give a `ConvergenceWarning`.

    Parameters
    ----------
    model : model
        Each of its unknown parameters needs a prior.
    y : array of shape (n,) or (n, obs_dim), pandas object or history
        The observations, with NaN where they are missing.
    inputs : mapping or data frame, optional
        For each of the model's `input_names`, one value a row or one for all.
    time : array of shape (n,), optional
        Numbers or dates. By default they are y's dates, or else one step apart.
    freq, snap : optional
        The length of a step, and whether to round times to steps, as for a filter.
    method : {"auto", "pmmh", "importance", "gibbs", "particle_gibbs"}
        The sampler. "pmmh" uses the exact likelihood where there is one, and else a particle filter. "importance"
        needs a linear Gaussian state, and is far faster than a particle filter. A `Switching` model takes "gibbs" or
        "pmmh", and its result has `regime_probs`.
    n_draws, n_chains : int, default 2000 and 2
        The number of draws to keep from each chain, and the number of chains.
    seed : int or Generator, optional
        Fixes the draws, whatever `n_jobs` is.
    warmup : int, optional
        The number of sweeps before the first draw. By default it grows with the draws and the unknowns.
    thin : int, default 1
        The number of sweeps for each draw that is kept.
    n_particles : int, optional
        For "pmmh" and "importance" the default is found by trials; for the others it is 32.
    proposal : {"bootstrap", "guided"}, default "bootstrap"
        How the particle filter of "pmmh" moves its particles, as for `ParticleFilter`.
    states : bool, default False
        Whether to keep a path of the states with each draw.
    n_jobs : int, optional
        The number of processes. By default only long chains get their own.
    progress : bool or callable, optional
        Whether to show a bar for each chain; by default, only at a terminal.

    Returns
    -------
    MCMCResult

    Examples
    --------
    >>> import streamssm as ssm
    >>> from scipy import stats
    >>> model = ssm.Model(ssm.Level(var=stats.invgamma(2, scale=2000)), ssm.Gaussian(var=stats.invgamma(2, scale=2e4)))
    >>> posterior = ssm.offline.mcmc(model, ssm.datasets.nile().y, n_draws=300, warmup=200, seed=1)
    >>> posterior.draws["obs.var"].shape, round(posterior.params["obs.var"].mean / 5_000)
    ((2, 300), 3)
    """
    system = bind(model, "mcmc")
    choose("mcmc", system, instead="streamssm.offline.fit")
    n_chains, guided = whole_number(n_chains, "n_chains", 1, ValueError), is_guided(proposal)
    series = whole_series(system, y, inputs, time, freq, snap, naming=True)
    system = system.for_columns(series.names)
    if states and system.kind is Kind.CONDITIONAL:
        raise ModelError("a ConditionallyLinear model has no paths of its states to keep; leave out states=True")
    method = choose_method(system, series, _guided_method(system, method) if guided else method)
    plan = make_plan(system, series, method, n_draws, warmup, thin, n_particles, seed, _states if states else None)
    plan = replace(plan, guided=guided)
    if states and isinstance(trial := plan.chain(0), KalmanChain):
        trial.begin()
        trial.require_proper()
    result = MCMCResult(system, series, method, plan.seed, plan.warmup, run_chains(plan, n_chains, n_jobs, progress))
    warn_if_unconverged(result)
    return result
