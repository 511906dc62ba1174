"""Gibbs sampling of regimes, states and parameters (Chib 1996; Frühwirth-Schnatter 2001)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.filters.learning.regimes.conjugacy import SwitchingConjugacy
from streamssm.filters.learning.regimes.paths import Path
from streamssm.filters.learning.statistics import Statistics
from streamssm.filters.learning.unknowns import Unknowns
from streamssm.filters.regimes.switching.collapsed import Runner
from streamssm.kernels.kalman.mixtures import KIM
from streamssm.kernels.smoothing.record import Record
from streamssm.kernels.smoothing.sampling import draw_errors
from streamssm.kernels.smoothing.smoother import smooth_back
from streamssm.models.regimes import Belief, RegimeTables, regime_starts, regime_tables
from streamssm.models.systems.switching import SwitchingSystem
from streamssm.offline.sampling.chain import Settings, concrete, singly
from streamssm.offline.sampling.switching.base import RegimeChain, steps_a_sweep, suits_gibbs
from streamssm.offline.sampling.switching.blocks import draw_block, revise
from streamssm.offline.smoothing.gaussian import require_proper
from streamssm.offline.smoothing.switching.passes import pass_along

_BLOCK_LENGTHS = 3, 10, 40  # the mean length of a sweep's blocks is one of these
_KEPT_TABLES = 5


class _Matrices(NamedTuple):
    values: Batch
    tables: RegimeTables
    start: Belief


class RegimeGibbs(RegimeChain):
    """A sweep draws the regimes with the states integrated out, then the states, then the conjugate parameters.

    The other parameters take Metropolis steps with the states integrated out; without states, the regimes are too.
    """

    def __init__(
        self,
        system: SwitchingSystem,
        series: Series,
        rng: np.random.Generator,
        settings: Settings,
        conjugate: bool = True,
    ) -> None:
        if not suits_gibbs(system):
            raise ModelError(
                "method='gibbs' needs Gaussian regimes, or built-in scalar families and no states; use method='pmmh'"
            )
        super().__init__(system, series, rng, settings)
        self._conjugacy = SwitchingConjugacy(system) if conjugate and not system.is_built else None
        self._runner = Runner(self.count, system.state_dim, system.obs_dim)
        self._stays = np.append(True, self.rows.dt[1:] == 0)
        self._known: list[_Matrices] = []

    def begin(self, values: Batch | None = None, path: Array | None = None) -> None:
        rest = self._conjugacy.rest if self._conjugacy else self.system.free
        self._steps_a_sweep = steps_a_sweep(Unknowns(self.system, "mcmc", rest))
        self._stepper = self._walk(rest, 1, repeats=self._steps_a_sweep)
        self.values = values or self._likely_start()
        self._regimes, self._states = np.zeros(len(self.y), np.int64), np.empty((len(self.y) + 1, 0))
        self._draw_whole()
        if self.system.state_dim:
            require_proper(self.system, smooth_back(self._filtered(self.values), cov=True))
            design = self._at(self.values).tables.tables[4]
            loads = np.nanmax(abs(design), axis=(0, 1, 2), initial=0)
            spread = np.nanstd(self.y) if self.has_data else 0.0
            self._reach = (spread or 1.0) / np.where(loads > 0, loads, 1)
            self._draw_states()

    def sweep(self) -> None:
        if self.system.state_dim:
            self._revise_regimes()
            self._step_rest(self._loglik_given_regimes)
            self._draw_states()
        else:
            self._step_rest(self._kim_loglik)
            self._draw_whole()
        if self._conjugacy:
            regimes = np.append(self._regimes[0], self._regimes)[:, None]
            path = Path(self.y, self.rows, self._stays, regimes, self._states[..., None], True)
            sums = self._conjugacy.sums_of(path, self.values, self.rng)
            self.values = self._conjugacy.draw(self.values, Statistics(sums, np.empty(0)), self.rng)

    def path(self) -> Array:
        return np.column_stack([self._states, np.append(self._regimes[0], self._regimes)])

    def _at(self, values: Batch) -> _Matrices:
        """The tables at these values. The last few are kept, since a sweep comes back to them."""
        for known in self._known:
            if all(np.array_equal(known.values[name], values[name]) for name in self.system.free):
                break
        else:
            system, own = concrete(self.system, values)
            known = _Matrices(values, regime_tables(system, own, self.rows), regime_starts(system, own, self.rows))
        self._known = [known, *(other for other in self._known if other is not known)][:_KEPT_TABLES]
        return known

    def _step_rest(self, loglik: Callable[[Batch], float]) -> None:
        if self._stepper:
            self._stepper.forget()
            for _ in range(self._steps_a_sweep):
                self.values = self._stepper.step(self.values, self._in_order(singly(loglik)))[0]

    def _links(self, first: Array, between: Array, last: Array | float) -> Array:
        """As `blocks` takes them, from the weights of the first regime, of each move [j, i], and of the last regime."""
        links = np.zeros((len(self.y) + 1, self.count, self.count))
        links[:-1] = np.where(self._stays[:, None, None], np.eye(self.count), between)
        links[0, :, 0], links[-1, 0] = first, last
        return links

    def _prior_links(self, values: Batch) -> Array:
        _, tables, start = self._at(values)
        return self._links(start.parts[:, 0], tables.chain.T, 1.0)

    def _kim_links(self) -> Array:
        """The law of the regimes under Kim's filter, which is exact if there are no states."""
        _, tables, start = self._at(self.values)
        passed = self._runner.run(tables, KIM, start, self.y, "backs")
        if passed.error:
            raise passed.error.at(int(np.searchsorted(self.data.places, len(passed.logp))))
        backs = passed.backs.reshape(-1, self.count, self.count)
        return self._links(np.ones(self.count), backs, passed.belief.parts[:, 0])

    def _draw_whole(self) -> None:
        n = len(self.y)
        draw_block(self._kim_links(), 0, n, self.rng.random(n), self._regimes, np.empty((n, self.count)))

    def _revise_regimes(self) -> None:
        """Kim's filter proposes whole stretches. Blind proposals for single rows reach what it finds too unlikely."""
        (_, tables, start), n, rng = self._at(self.values), len(self.y), self.rng
        model = tables.tables, self.y, self._states
        prior, starts = self._prior_links(self.values), self._starts(start)
        cuts = rng.random(n) * rng.choice(_BLOCK_LENGTHS) < 1
        blind = self._links(np.ones(self.count), np.ones(1), 1.0)
        for links, begins in ((self._kim_links(), cuts), (blind, True)):
            stops = np.append(np.flatnonzero(begins & ~self._stays), n)
            if (row := revise(model, starts, prior, links, stops, rng.random((2, n)), self._regimes)) >= 0:
                raise DataError(
                    "in some regime this observation has no noise, given the state before it, so the regimes cannot "
                    "be drawn; give the Gaussian family a small variance",
                    int(np.searchsorted(self.data.places, row)),
                )

    def _starts(self, start: Belief) -> Array:
        """Each regime's first law, as `blocks` takes it.

        A diffuse state is given a noisy copy of its last draw. Under a flat prior, its law given that copy is proper.
        """
        m, diffuse = self.system.state_dim, start.diffuse.any(axis=0)
        laws = np.zeros((self.count, m, 1 + 2 * m))
        laws[..., 0] = np.where(diffuse, self._reach * self.rng.standard_normal(m), start.mean - self._states[0])
        laws[..., 1 + m :] = start.cov + np.diag(diffuse * self._reach**2)
        return laws

    def _filtered(self, values: Batch) -> Record:
        return pass_along(*self._at(values)[1:], self.data, self._regimes)

    def _loglik_given_regimes(self, values: Batch) -> float:
        """The log density of y and the regimes."""
        passed, path = self._filtered(values), np.pad(self._regimes, 1)
        moves = self._prior_links(values)[np.arange(len(path) - 1), path[1:], path[:-1]]
        return passed.loglik + np.log(moves).sum() if passed.done == len(self.y) else -np.inf

    def _draw_states(self) -> None:
        passed = self._filtered(self.values)
        self._states = np.ascontiguousarray(smooth_back(passed).mean + draw_errors(passed, 1, self.rng)[..., 0])
