"""Components that can run as several correlated copies, and load on several series."""

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Batch
from streamssm.core.values import Value, whole_number
from streamssm.models.components.base import Nonstationary
from streamssm.models.matrices import Measure, constant, kron
from streamssm.models.parameter import shape_of
from streamssm.models.part import check_state_count


class Panel(Nonstationary):
    """`dim` copies of a process, one for each series, or shared among the series through `loadings` (series, dim).

    Without `dim`, the shapes of the loadings or of the variances tell it. Each state is followed by its copies.
    """

    def __init__(self, name: str, dim: int | None, loadings: Value, *variances: Value) -> None:
        super().__init__(name)
        shape = None if loadings is None else shape_of(loadings, f"{name}.loadings")
        if loadings is not None and (not shape or len(shape) > 2):
            raise ModelError(f"{name}.loadings needs a value that shows its shape, (series,) or (series, dim)")
        if dim is None and shape:
            dim = (*shape, 1)[1]
        elif dim is None:
            dim = max([1, *((shape_of(variance, f"the variance of {name}") or (1,))[0] for variance in variances)])
        self.dim = self.signal_dim = whole_number(dim, f"dim of {name}", 1)
        check_state_count(self.dim, name)
        self._identity = constant(np.eye(self.dim))
        self.noise_enters_signal = not shape
        if shape:
            self.signal_dim = shape[0]
            self.declare("loadings", loadings, shape=(shape[0], self.dim))

    def _set_states(self, names: list[str], design: ArrayLike) -> None:
        check_state_count(len(names) * self.dim, self.name)
        copies = [f"[{i}]" for i in range(self.dim)] if self.dim > 1 else [""]
        self.state_names = tuple(name + copy for name in names for copy in copies)
        self._single_design = constant([design])
        self._design = kron(self._single_design, self._identity)

    def measure(self, p: Batch, rows: Rows) -> Measure:
        return Measure(kron(self._single_design, p["loadings"]) if "loadings" in p else self._design)
