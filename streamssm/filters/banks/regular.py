"""A shortcut for an update of a whole bank by one step. It gives the same bits as the general way."""

import numpy as np

from streamssm.core.rows import UNIT_ROW
from streamssm.core.types import Array
from streamssm.filters.banks.params import PREFIX
from streamssm.filters.banks.store import Store
from streamssm.kernels.batched.block import WIDTH, new_block
from streamssm.kernels.batched.regular import share_matrices, step_all
from streamssm.kernels.batched.streams import MAX_BLOCK_STATES
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.tables import system_tables
from streamssm.particles._linear import aligned

_SPARE_BYTES = 16 * 2**20  # the largest second copy of the moments that a bank keeps


class RegularStep:
    """The new moments go into a spare array, which then changes places with the old, so nothing needs to be undone."""

    def __init__(self, system: LinearSystem) -> None:
        self._system, self._block, self._spare = system, np.empty(0), np.empty(0)
        shared = not (system.inputs or system.measure_varies or system.lacking)
        self._suits = shared and system.is_gaussian and system.obs_dim == 1 and 0 < system.size <= MAX_BLOCK_STATES

    def __call__(self, store: Store, y: Array) -> Array | None:
        """Each stream's log density; or None, with nothing changed, if the rows must go the general way."""
        moments, system = store["moments"], self._system
        if not (self._suits and y.shape == (store.size,) and y.dtype == float and y.flags.carray):
            return None
        if moments.nbytes > _SPARE_BYTES or any(name.startswith(PREFIX) for name in store):
            return None
        if self._spare.shape != moments.shape:
            self._spare, self._block = aligned(*moments.shape), new_block(system.size)
            tables = system_tables(system, system.known, UNIT_ROW)
            share_matrices(self._block, system.size, tuple(tables), np.zeros(WIDTH))
        logp, clocks = np.empty(store.size), (store["last"], store["steps"], store["loglik"])
        if not step_all(self._block, system.size, moments, self._spare, store["marks"], y, logp, *clocks):
            return None
        store["moments"], self._spare = self._spare, moments
        return logp
