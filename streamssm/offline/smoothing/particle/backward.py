"""Backward simulation (Godsill, Doucet and West 2004), in time linear in the particles.

A path does not weigh every particle as its possible ancestor. It starts from its own, and takes a few Metropolis steps
among the others (Bunch and Godsill 2013; Dau and Chopin 2023). That needs no bound on the transition's density.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.series import Series
from streamssm.core.types import Array, Json, Seed
from streamssm.core.values import whole_number
from streamssm.filters.gaps import one_by_one
from streamssm.filters.handle import CloudHandle
from streamssm.filters.smc.custom import NO_DENSITY
from streamssm.filters.smc.filter import observed
from streamssm.filters.smc.lineage import wrapped_moments
from streamssm.filters.smc.linear import LinearDynamics
from streamssm.filters.smc.particle import ParticleFilter
from streamssm.models.systems.base import System
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.paired import PairedSystem
from streamssm.offline.smoothing.particle.forward import chosen_proposal, forward, require_proper
from streamssm.offline.smoothing.result import SmoothResult
from streamssm.particles._random import root_key, whole_seed
from streamssm.particles._resampling import multinomial

PARTICLES, _TRIES = 4_000, 4
UNDETERMINED = "the data leave a diffuse state undetermined, so it has no law; give initial=, or more data"


class _Kept(NamedTuple):
    state: Array
    weights: Array
    parents: Array
    step: Step
    directions: Array | None
    correction: Array | None


def particle_smooth(
    system: System, series: Series, *, n_draws: int = PARTICLES, seed: Seed = None, **options: Json
) -> SmoothResult:
    n, m = whole_number(n_draws, "n_draws", 2, ValueError), system.state_dim
    filtered, equal = Filtered(system, series, n, seed, **options), np.full(n, 1 / n)
    mean, cov = np.empty((len(series), m)), np.empty((len(series), m, m))
    for t, state in filtered.paths():
        mean[t], cov[t] = wrapped_moments(system.state_wrapping, state, equal)
    return SmoothResult(system, series, mean, cov, loglik=filtered.loglik)


def particle_draws(system: System, series: Series, n_draws: int, seed: Seed, **options: Json) -> Array:
    filtered = Filtered(system, series, n_draws, seed, **options)
    draws = np.empty((n_draws, len(series), system.state_dim))
    for t, state in filtered.paths():
        draws[:, t] = system.state_wrapping.in_range(state).T
    return draws


class Filtered:
    """Every cloud of one forward pass, from which `n_draws` paths are drawn."""

    def __init__(
        self,
        system: System,
        series: Series,
        n_draws: int,
        seed: Seed,
        *,
        n_particles: int | None = None,
        proposal: str = "auto",
        tries: int = _TRIES,
    ) -> None:
        self._n_draws, self._tries = n_draws, whole_number(tries, "tries", 1, ValueError)
        self._rng = np.random.default_rng(whole_seed(seed))
        n = max(n_draws, PARTICLES) if n_particles is None else n_particles
        f = ParticleFilter(system.model, n_particles=n, seed=self._rng, proposal=chosen_proposal(system, proposal))
        self._dynamics = CloudHandle(f).dynamics
        y, rows, self._given = _dense_moves(system, series)
        self._y = y
        require_proper(system, series)
        self._kept, self.loglik, checked = list[_Kept](), 0.0, False
        try:
            for cloud, parents, step, logp in forward(f, y, rows, corrections=True):
                if self._kept and step.dt and not checked:
                    checked = self._require_density(cloud.state, step)
                self._kept.append(
                    _Kept(cloud.state.copy(), cloud.weights(), parents.copy(), step, cloud.directions, cloud.correction)
                )
                self.loglik += logp
        except DataError as error:
            raise error.at(int(np.searchsorted(self._given, len(self._kept)))) from None
        if self._kept[-1].directions is not None:
            raise ModelError(UNDETERMINED)

    def _require_density(self, state: Array, step: Step) -> bool:
        try:
            with np.errstate(all="ignore"):
                self._log_link(state, state, step, [])
        except ModelError as error:
            raise ModelError(str(error) + f"; {NO_DENSITY}" * (NO_DENSITY not in str(error))) from None
        return True

    def paths(self) -> Iterator[tuple[int, Array]]:
        """Each row's number and its states (state_dim, n_draws), from the last row to the first."""
        kept, row = self._kept, len(self._given) - 1
        chosen, shift = self._drawn(kept[-1].weights, 1)[0], np.zeros((self._dynamics.dim, 1))
        seen: list[int] = []  # the rows that observe the present state
        for t in reversed(range(len(kept))):
            now, before = kept[t], kept[t - 1]
            seen = [*seen, t] if t + 1 < len(kept) and not kept[t + 1].step.dt else [t]
            state = now.state.take(chosen, axis=1) + shift
            if t == self._given[row]:
                yield row, state[: self._dynamics.system.state_dim]
                row -= 1
            if not t:
                return
            if before.directions is not None and isinstance(self._dynamics, LinearDynamics):
                # Later observations corrected a diffuse state, and its ancestors follow.
                moved = self._dynamics.transition(now.step).matrix[..., 0] @ before.directions
                shifted = shift if now.correction is None else shift + now.correction.take(chosen, axis=1)
                shift = before.directions @ np.linalg.lstsq(moved, shifted)[0]
            chosen = now.parents.take(chosen) if now.parents.size else chosen
            if now.step.dt and before.directions is None:
                chosen = self._ancestors(state, chosen, before, now.step, seen)

    def _drawn(self, weights: Array, sets: int) -> Array:
        """Independent particles, (sets, n_draws)."""
        multinomial(weights, root_key(self._rng), drawn := np.empty(sets * self._n_draws, np.int32))
        return self._rng.permutation(drawn).reshape(sets, -1)

    def _log_link(self, state: Array, old: Array, step: Step, seen: list[int]) -> Array:
        """log p(state | old), with the likelihood of the rows `seen` if that depends on the old state too."""
        dynamics, system = self._dynamics, self._dynamics.system
        if not (isinstance(system, PairedSystem) and "log_transition" in system.given):
            return np.array(dynamics.log_transition(state, old, step))
        pairs = np.concatenate([state[: system.state_dim], old[: system.state_dim]])
        total = np.array(system.log_move(state, old, step, system.arguments(dynamics.values, step)))
        for t in seen:
            if (y := observed(self._y[t])) is not None:
                total += np.where(total > -np.inf, dynamics.log_density(y, pairs, self._kept[t].step), 0)
        return total

    def _ancestors(self, state: Array, chosen: Array, before: _Kept, step: Step, seen: list[int]) -> Array:
        """Candidates come from the filter's weights, so only what links them to the state decides."""

        def log_density(ancestors: Array) -> Array:
            return self._log_link(state, before.state.take(ancestors, axis=1), step, seen)

        present = log_density(chosen)
        for candidates in self._drawn(before.weights, self._tries):
            offered = log_density(candidates)
            if np.isnan(offered).any():
                raise ModelError("log_transition gave NaN; where a move is impossible it must be -inf")
            accepted = offered + self._rng.standard_exponential(self._n_draws) > present
            chosen, present = np.where(accepted, candidates, chosen), np.where(accepted, offered, present)
        return chosen


def _dense_moves(system: System, series: Series) -> tuple[Array, Rows, Array]:
    """The series, and where its own rows stand. A model made of functions has a density for one step at most."""
    y, rows = series.observations, series.rows
    if isinstance(system, LinearSystem) or system.whole_moves:
        return y, rows, np.arange(len(rows))
    later = np.append(0.0, rows.dt[1:])
    y, split = one_by_one(y, rows.with_dt(later))
    return y, split.with_dt(np.append(rows.dt[0], split.dt[1:])), np.ceil(np.maximum(later, 1)).astype(int).cumsum() - 1
