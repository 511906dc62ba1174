"""A shortcut for an update of a whole bank by one step. It gives the same bits as the general way."""

from functools import cached_property

import numpy as np

from streamssm.core.rows import UNIT_ROW
from streamssm.core.types import Array
from streamssm.filters.banks.params import PREFIX
from streamssm.filters.banks.states import states_of
from streamssm.filters.banks.store import Store
from streamssm.kernels.batched.block import WIDTH, new_block
from streamssm.kernels.batched.cohorts import cohort_memory, step_cohorts
from streamssm.kernels.batched.regular import count_step, share_matrices, step_all
from streamssm.kernels.batched.streams import MAX_BLOCK_STATES
from streamssm.kernels.kalman.filtering import set_step
from streamssm.kernels.kalman.tables import STILL, Tables
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.tables import system_tables
from streamssm.particles._linear import aligned

_SPARE_BYTES = 16 * 2**20  # the largest second copy of the moments that a bank keeps


class RegularStep:
    """The new moments go into a spare array, which then changes places with the old, so they need not be undone."""

    def __init__(self, system: LinearSystem) -> None:
        self._system, self._spare = system, np.empty(0)
        self._moves: bool | None = None  # whether time passes under the matrices that are set
        shared = not (system.inputs or system.measure_varies or system.lacking)
        self._suits = shared and system.is_gaussian and system.obs_dim == 1 and 0 < system.size <= MAX_BLOCK_STATES

    def __call__(self, store: Store, y: Array, first: bool) -> Array | None:
        """Each stream's log density; or None, with nothing changed, if the rows must go the general way.

        `first` says that no stream has had a row yet.
        """
        moments, system = store["moments"], self._system
        if not (self._suits and y.shape == (store.size,) and y.dtype == float and y.flags.carray and y.size):
            return None
        if moments.nbytes > _SPARE_BYTES or any(name.startswith(PREFIX) for name in store):
            return None
        if self._spare.shape != moments.shape:
            self._spare = aligned(*moments.shape)
        if self._moves is not (moves := not first or system.initial_lag > 0):
            self._set_matrices(moves)
        logp, clocks = np.empty(store.size), (first, store["last"], store["steps"], store["loglik"])
        if step_all(self._block, system.size, moments, self._spare, store["marks"], y, logp):
            done = count_step(logp, *clocks)
        else:
            done = "augmented" not in store and self._step_others(store, y, logp, clocks)
        if not done:
            return None
        store["moments"], self._spare = self._spare, moments
        return logp

    @cached_property
    def _tables(self) -> Tables:
        return system_tables(self._system, self._system.known, UNIT_ROW)

    def _set_matrices(self, moves: bool) -> None:
        m, tables = self._system.size, self._tables if moves else self._tables._replace(moves=np.full(1, STILL))
        self._block, self._work, self._memory = new_block(m), Workspace(m, 1).buffer, cohort_memory(m)
        share_matrices(self._block, m, tuple(tables), np.zeros(WIDTH))
        set_step(self._work, tuple(tables))
        self._moves = moves

    def _step_others(self, store: Store, y: Array, logp: Array, clocks: tuple[bool, Array, Array, Array]) -> bool:
        """Steps the streams that `step_all` has left and counts the rows, or changes nothing and returns False."""
        kept, done = {name: store[name].copy() for name in ("factor", "marks")}, False
        try:
            done = step_cohorts(self._work, self._memory, states_of(store), self._spare, y, logp)
            done = done and count_step(logp, *clocks)
        finally:
            if not done:
                store.update(kept)
        return bool(done)
