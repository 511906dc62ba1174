"""Estimation with the likelihoods of the unscented, extended and discount filters."""

from typing import cast

from numpy.typing import ArrayLike

from streamssm.core.series import Series
from streamssm.core.types import Batch
from streamssm.filters.base import Filter
from streamssm.filters.gaussian.discount.filter import DiscountFilter
from streamssm.filters.gaussian.nonlinear.extended import ExtendedKalmanFilter
from streamssm.filters.handle import Handle, caught_up
from streamssm.models.systems.additive import AdditiveSystem
from streamssm.models.systems.base import Kind
from streamssm.offline.fitting.objective import Objective
from streamssm.offline.refitting import kept_history, refit_filter
from streamssm.offline.smoothing.nonlinear import extended_loglik, unscented_loglik


class ExtendedObjective(Objective[AdditiveSystem]):
    def loglik(self, values: Batch) -> float:
        return extended_loglik(self.system_at(values), self.series)[0]


class UnscentedObjective(Objective[AdditiveSystem]):
    def __init__(
        self,
        system: AdditiveSystem,
        series: Series,
        *,
        alpha: float = 1.0,
        beta: float = 0.0,
        kappa: float | None = None,
    ) -> None:
        super().__init__(system, series, alpha=alpha, beta=beta, kappa=kappa)

    def loglik(self, values: Batch) -> float:
        return unscented_loglik(
            self.system_at(values), self.series, None, None, **cast(dict[str, float], self.options)
        )[0]


def refit_linearising(live: Filter, **options: object) -> Filter:
    """By default, with the filter's own likelihood."""
    if Handle(live).system.kind is not Kind.GAUSSIAN and "likelihood" not in options:
        own = {name: value for name, value in Handle(live).options.items() if name in ("alpha", "beta", "kappa")}
        options = own | {"likelihood": "extended" if isinstance(live, ExtendedKalmanFilter) else "unscented"} | options
    return refit_filter(live, **options)


def refit_discount(live: DiscountFilter, *, discount: ArrayLike | str = "auto") -> DiscountFilter:
    """The filter with the discounts, among the candidates in `discount`, that suit the history best."""
    kept_history(live, needs_unknowns=False)
    return caught_up(live, live.model, discount=caught_up(live, live.model, discount=discount).discounts)
