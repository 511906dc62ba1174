"""Refitting a `ChangepointFilter`. `fit` would take its history for one segment, and blame the changes on noise."""

import warnings
from typing import cast

import numpy as np

from streamssm.core.errors import ConvergenceWarning
from streamssm.core.series import Series
from streamssm.core.types import Batch
from streamssm.filters.handle import Handle, catch_up, caught_up, fresh
from streamssm.filters.regimes.changepoint.filter import MAX_RUNS, ChangepointFilter
from streamssm.filters.series import whole_series
from streamssm.models.systems.base import System
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.fitting.objective import Objective
from streamssm.offline.fitting.space import Space
from streamssm.offline.refitting import kept_history

# Dropping runs makes small jumps in the likelihood, so the search keeps many and stops short of their size.
_RUNS, _TOLERANCE = 300, 1e-4


class _OverSegmentations(Objective[System]):
    """The filter's own likelihood. A variance with a prior is integrated out, and so is not estimated."""

    def __init__(self, live: ChangepointFilter, series: Series) -> None:
        handle = Handle(live)
        super().__init__(handle.system, series)
        noise = cast(LinearSystem, handle.system).obs.declared.get("var")
        learnt = noise.name if noise and noise.prior is not None else None
        self.space = Space(handle.system, leave_out=learnt)
        self.live, self.max_runs = live, max(handle.options.get("max_runs", MAX_RUNS), min(len(series) + 1, _RUNS))

    def loglik(self, values: Batch) -> float:
        new = fresh(self.live, self.system_at(values).model, max_runs=self.max_runs, history=0)
        return catch_up(new, self.series).loglik


def refit_changepoint(
    live: ChangepointFilter, max_iter: int | None = None, tol: float = _TOLERANCE
) -> ChangepointFilter:
    system = Handle(live).system
    objective = _OverSegmentations(live, whole_series(system, kept_history(live)))
    if objective.space.size:
        start = {name: p.typical() for name, p in objective.space.parameters.items()}
        with np.errstate(all="ignore"):
            found = objective.estimate("mle", max_iter, tol, [start])
        if found.failure:
            warnings.warn(f"the refit did not converge: {found.failure}", ConvergenceWarning, stacklevel=3)
        system = system.with_params(found.values)
    return caught_up(live, system.model)
