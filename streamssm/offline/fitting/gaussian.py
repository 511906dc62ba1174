"""The exact likelihood of a linear Gaussian model."""

import math
from typing import Any

from streamssm._types import Batch
from streamssm.filters.series import Series
from streamssm.kalman.filtering import NO_ROWS, NO_VALUES, run
from streamssm.models.system import start_workspace, system_tables
from streamssm.offline.fitting.objective import Objective


class GaussianObjective(Objective):
    def __init__(self, model: Any, series: Series) -> None:
        super().__init__(model, series)

    def loglik(self, values: Batch) -> float:
        rows, y = self.series._rows, self.series._values
        work, tables = start_workspace(self.model, values, rows), tuple(system_tables(self.model, values, rows))
        done, loglik = run(work.buffer, tables, y, 0.0, NO_VALUES, NO_ROWS, NO_ROWS, NO_ROWS, NO_ROWS)
        return loglik if done == len(y) else -math.inf
