"""Refitting a `ChangepointFilter`. `fit` would take its history for one segment, and blame the changes on noise."""

import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np

from streamssm.core.errors import ConvergenceWarning
from streamssm.core.series import Series
from streamssm.core.types import Batch
from streamssm.filters.handle import caught_up
from streamssm.filters.series import whole_series
from streamssm.offline.fitting.objective import Objective
from streamssm.offline.fitting.space import Space
from streamssm.offline.refitting import kept_history

# Dropping runs makes small jumps in the likelihood, so the search keeps many and stops short of their size.
_RUNS, _TOLERANCE = 300, 1e-4


class _OverSegmentations(Objective):
    """The filter's own likelihood. A variance with a prior is integrated out, and so is not estimated."""

    def __init__(self, live: Any, series: Series) -> None:
        super().__init__(live.model, series)
        learnt = live._segments.learnt
        unknown = {name: p for name, p in live.model._parameters.items() if name != learnt}
        self.space = Space(SimpleNamespace(_parameters=unknown, _known=live.model._known))
        self.live, self.max_runs = live, max(live._max_runs, min(len(series) + 1, _RUNS))

    def loglik(self, values: Batch) -> float:
        return self.live._fresh(self.model_at(values), max_runs=self.max_runs, history=0)._catch_up(self.series).loglik


def refit_changepoint(live: Any, max_iter: int | None = None, tol: float = _TOLERANCE) -> Any:
    objective, model = _OverSegmentations(live, whole_series(live.model, kept_history(live))), live.model
    if objective.space.size:
        with np.errstate(all="ignore"):
            found = objective.estimate("mle", max_iter, tol, [model.params])
        if found.failure:
            warnings.warn(f"the refit did not converge: {found.failure}", ConvergenceWarning, stacklevel=3)
        model = model.with_params(found.values)
    return caught_up(live, model)
