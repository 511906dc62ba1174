"""Fits and likelihoods of transformed and averaged models, whose members are each fitted on their own."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import cast

from streamssm.core.errors import ConvergenceWarning
from streamssm.core.series import Series
from streamssm.core.types import Batch, Seed
from streamssm.filters.default import filter_after
from streamssm.filters.series import whole_series
from streamssm.models.systems.base import System
from streamssm.models.systems.combined import CombinedSystem, TransformedSystem
from streamssm.offline.fitting.driver import fit
from streamssm.offline.fitting.objective import Estimate, Objective
from streamssm.offline.fitting.registry import find_objective
from streamssm.offline.fitting.result import FitResult, estimator_of


def filtered_loglik(system: System, series: Series, n_draws: int | None, seed: Seed) -> tuple[float, float]:
    """The sum of the default filter's log densities."""
    return filter_after(system, series).loglik, 0.0


class CombinedObjective(Objective[CombinedSystem]):
    """`restarts`, `n_draws` and `seed`, where given, are passed on to the fit of each member."""

    methods = ("mle", "map", "em")
    resamplings = ()

    def __init__(
        self,
        system: CombinedSystem,
        series: Series,
        *,
        restarts: int | None = None,
        n_draws: int | None = None,
        seed: Seed = None,
    ) -> None:
        given = {"restarts": restarts, "n_draws": n_draws, "seed": seed}
        super().__init__(system, series, **{name: value for name, value in given.items() if value is not None})
        self._seen = [
            whole_series(member, Series(system.seen_by(member, series.observations, series.rows), series.rows))
            for member in system.members
        ]

    @cached_property
    def _objectives(self) -> list[Objective]:
        pairs = zip(self.system.members, self._seen, strict=True)
        return [find_objective(member, "auto", "mle")[1](member, series) for member, series in pairs]

    def loglik(self, values: Batch) -> float:
        """The sum over the members, but for a constant. Its curvature gives each member's own standard errors."""
        return math.fsum(own.loglik(v) for own, v in zip(self._objectives, self.system.split(values), strict=True))

    def estimate_by_parts(self, method: str, max_iter: int | None, tol: float | None) -> Estimate:
        system, fit_one = self.system, cast(Callable[..., FitResult], fit)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the fit of the whole gives it
            fits = [
                fit_one(member.model, series, method=method, max_iter=max_iter, tol=tol, **self.options)
                for member, series in zip(system.members, self._seen, strict=True)
            ]
        named = list(zip(system.prefixes, fits, strict=True))
        values = {prefix + name: value for prefix, own in named for name, value in estimator_of(own).values.items()}
        failure = "; ".join(f"{prefix.replace('.', ': ')}{own.message}" for prefix, own in named if own.message)
        self.n_diffuse = max(own.n_diffuse for own in fits)
        if isinstance(system, TransformedSystem):
            loglik = fits[0].loglik + float(system.transform.log_jacobian(self.series.observations).sum())
        else:
            loglik = filter_after(system.with_params(values), self.series).loglik
        return Estimate(values, loglik, sum(own.iterations for own in fits), failure)
