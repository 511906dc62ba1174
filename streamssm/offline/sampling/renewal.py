"""`refit` for the learning filters: a new cloud from MCMC on the history."""

import warnings
from functools import partial
from typing import cast

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch, Seed
from streamssm.core.values import whole_number
from streamssm.filters.gaps import one_by_one
from streamssm.filters.handle import LearnerHandle
from streamssm.filters.learning.base import Learner
from streamssm.filters.learning.conjugate import Conjugacy, PathFeatures
from streamssm.filters.learning.population import Population
from streamssm.filters.learning.smc2 import SMC2Filter
from streamssm.filters.learning.statistics import Statistics
from streamssm.filters.learning.sufficient import LONGEST_SPLIT, ConjugateLearner
from streamssm.filters.series import whole_series
from streamssm.models.systems.base import Kind, System, bind
from streamssm.offline.refitting import kept_history
from streamssm.offline.sampling.chain import Chain
from streamssm.offline.sampling.driver import choose_method, make_plan, run_chains, warn_if_unconverged
from streamssm.offline.sampling.gibbs import path_statistics
from streamssm.offline.sampling.paths import require_density
from streamssm.offline.sampling.result import Drawn, MCMCResult
from streamssm.offline.sampling.sweeps import Sweeper
from streamssm.particles._random import PURPOSES, root_key

Carried = tuple[Array, Statistics | None]
_REFIT = PURPOSES - 1  # the random stream of a refit, among those of its step
_LONG = 500  # rows, from which particle Gibbs is quicker than PMMH
_STILL_DIFFUSE = "the data so far leave some state diffuse, so it has no draws; give initial=, or refit later"


def refit_learner(
    live: Learner,
    *,
    method: str = "auto",
    n_draws: int | None = None,
    n_chains: int = 2,
    seed: Seed = None,
    warmup: int | None = None,
    thin: int = 1,
    n_particles: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Learner:
    """The options are those of `mcmc`. The new filter keeps the old one's `loglik`, history and place in the stream."""
    system, series, handle = bind(live.model), _remembered(live), LearnerHandle(live)
    gaussian, carries = system.kind is Kind.GAUSSIAN, isinstance(live, ConjugateLearner)
    y, rows = series.observations, series.rows
    if carries and system.whole_steps and system.kind is not Kind.SWITCHING:
        y, rows = one_by_one(y, rows, LONGEST_SPLIT)
    chosen = choose_method(system, series := Series(y, rows), method)
    if method == "auto" and chosen == "pmmh" and not gaussian and _suits_particle_gibbs(system, series):
        chosen = "particle_gibbs"
    replays = system.kind in Kind.GAUSSIAN | Kind.GLARMA or isinstance(live, SMC2Filter)
    needs_paths = not replays and system.kind is not Kind.SWITCHING
    extra = partial(_carried, Conjugacy(system) if carries else None) if needs_paths else None
    seed = handle.root_key + live.steps * PURPOSES + _REFIT if seed is None else seed
    n_draws = (max(3, handle.n_unknowns) * 100 if gaussian else 2_000) if n_draws is None else n_draws
    plan = make_plan(system, series, chosen, n_draws, warmup, thin, n_particles, seed, extra)
    chains = run_chains(plan, whole_number(n_chains, "n_chains", 1, ValueError), n_jobs, progress)
    result = MCMCResult(system, series, chosen, plan.seed, plan.warmup, [c._replace(extras=[]) for c in chains])
    warn_if_unconverged(result)

    new, total = live.copy(), plan.n_draws * len(chains)
    which = np.arange(new.n_particles) * total // new.n_particles
    values = {name: posterior.particles[..., which].copy() for name, posterior in result.params.items()}
    with np.errstate(all="ignore"):
        if replays:
            population = _by_replay(new, values, series, root_key(plan.seed))
        else:
            if new.diffuse:
                raise DataError(_STILL_DIFFUSE)
            if needs_paths:
                population = _from_draws(new, values, _picked(chains, which))
            else:
                population = LearnerHandle(new).from_values(values, series, root_key(plan.seed))
            worth = min(np.nanmin(np.nan_to_num(ess, nan=total)) for ess in result.ess.values())
            population.carry(ancestors=np.tile(np.floor(which * min(worth, new.n_particles) / total), (2, 1)))
    forgotten = 0 if isinstance(live, SMC2Filter) else series.dropped
    population.note(forgotten=forgotten)
    if forgotten and handle.memory == np.inf:
        warnings.warn(
            f"the history held only the last {live.steps - forgotten:,} observations, so the refitted posterior has "
            f"forgotten the first {forgotten:,}; use history='all' to keep them",
            stacklevel=3,
        )
    LearnerHandle(new).state = population
    return new


def _picked(chains: list[Drawn], which: Array) -> list[Carried]:
    extras = [extra for chain in chains for extra in chain.extras]
    return [cast(Carried, extras[i]) for i in which]


def _remembered(live: Learner) -> Series:
    """The history, cut to the span that a filter which forgets would remember."""
    history = LearnerHandle(live).record if isinstance(live, SMC2Filter) and live.steps else kept_history(live)
    index = history.rows.index
    first = int(np.searchsorted(index, index[-1] - LearnerHandle(live).memory, side="right"))
    return whole_series(bind(live.model), Series(history.observations[first:], history.rows.part(first, len(index))))


def _suits_particle_gibbs(system: System, series: Series) -> bool:
    if system.kind not in Kind.LINEAR or len(series) < _LONG or (system.whole_steps and series.rows.dt.max() > 1):
        return False
    try:
        require_density(Sweeper(system, series.observations, series.rows), Conjugacy(system).values)
    except ModelError:
        return False
    return True


def _carried(conjugacy: Conjugacy | None, chain: Chain) -> Carried:
    """A draw's last state, and the statistics of its path."""
    path = chain.path()
    if conjugacy is None:
        return path[-1].copy(), None
    features = PathFeatures(conjugacy, conjugacy.values, chain.y, chain.rows)
    return path[-1].copy(), path_statistics(conjugacy, features, chain.values, chain.y, chain.rows, path, chain.rng)


def _from_draws(new: Learner, values: Batch, extras: list[Carried]) -> Population:
    states, statistics = zip(*extras, strict=True)
    return LearnerHandle(new).from_draws(values, np.array(states).T.copy(), statistics)


def _by_replay(new: Learner, values: Batch, series: Series, key: int) -> Population:
    """Filters the data at each particle's values, parts the copies by SMC²'s moves, and draws what else they carry."""
    handle = LearnerHandle(new)
    if isinstance(new, SMC2Filter):
        mover, series = new, handle.record
    else:
        mover = SMC2Filter(new.model, n_particles=new.n_particles, seed=0)
    return handle.by_replay(mover, values, series, key, key + 2 * PURPOSES)
