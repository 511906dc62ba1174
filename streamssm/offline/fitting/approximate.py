"""Estimation with the likelihoods of the unscented, extended and discount filters."""

from typing import Any

from streamssm.core.series import Series
from streamssm.core.types import Batch
from streamssm.filters.gaussian.discount.filter import DiscountFilter
from streamssm.filters.gaussian.nonlinear.extended import ExtendedKalmanFilter
from streamssm.filters.handle import caught_up
from streamssm.models.systems.tables import is_gaussian
from streamssm.offline.fitting.objective import Objective
from streamssm.offline.refitting import kept_history, refit_filter
from streamssm.offline.smoothing.nonlinear import extended_loglik, unscented_loglik


class ExtendedObjective(Objective):
    def loglik(self, values: Batch) -> float:
        return extended_loglik(self.model_at(values), self.series)[0]


class UnscentedObjective(Objective):
    def __init__(
        self, model: Any, series: Series, *, alpha: float = 1.0, beta: float = 0.0, kappa: float | None = None
    ) -> None:
        super().__init__(model, series, alpha=alpha, beta=beta, kappa=kappa)

    def loglik(self, values: Batch) -> float:
        return unscented_loglik(self.model_at(values), self.series, **self.options)[0]


def refit_linearising(live: Any, **options: Any) -> Any:
    """By default, with the filter's own likelihood."""
    if not is_gaussian(live.model) and "likelihood" not in options:
        own = {name: value for name, value in live._options.items() if name != "history"}
        options = own | {"likelihood": "extended" if isinstance(live, ExtendedKalmanFilter) else "unscented"} | options
    return refit_filter(live, **options)


def refit_discount(live: DiscountFilter, *, discount: Any = "auto") -> DiscountFilter:
    """The filter with the discounts, among the candidates in `discount`, that suit the history best."""
    kept_history(live, needs_unknowns=False)
    return caught_up(live, live.model, discount=caught_up(live, live.model, discount=discount).discounts)
