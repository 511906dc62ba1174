"""What a fit leaves behind: enough to measure its curvature, and to fit another series in the same way."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.models.systems.base import System
from streamssm.offline.fitting.objective import Estimate, Objective
from streamssm.offline.fitting.space import Values


class Settings(NamedTuple):
    """The objective's class, and the arguments of `fit`."""

    kind: type[Objective]
    likelihood: str
    method: str
    max_iter: int | None
    tol: float | None
    options: dict[str, object]


class Estimator:
    """The inside of a `FitResult`. It keeps no objective, so that it stays small and can be pickled."""

    def __init__(self, given: System, series: Series, values: Values, settings: Settings) -> None:
        self.given, self.series, self.values, self.settings = given, series, values, settings

    @cached_property
    def system(self) -> System:
        """The system at the estimates."""
        return self.given.with_params(self.values)

    def objective(self, series: Series | None = None) -> Objective:
        """The fitted system's objective, by default on the series that it was fitted to."""
        with np.errstate(all="ignore"):
            return self.settings.kind(self.system, series or self.series, **self.settings.options)

    def again(self, series: Series, widely: bool) -> Estimate:
        """The same fit of a simulated series: from the estimates alone, or `widely` from the usual starts too."""
        _, _, method, max_iter, tol, _ = self.settings
        try:
            with np.errstate(all="ignore"):
                objective = self.objective(series)
                starts = objective.starts_for(method) if widely else [self.values]
                estimate = objective.estimate(method, max_iter, tol, starts)
        except (DataError, ModelError) as error:  # such as counts that came out all 0
            return Estimate(
                {name: np.full(v.shape, np.nan) for name, v in self.values.items()}, math.nan, 0, str(error)
            )
        return replace(estimate, failure="") if tol == 0 else estimate

    @cached_property
    def factors(self) -> dict[str, Array]:
        """For each unknown, the rows of a factor of the estimates' covariance."""
        if not self.values:
            return {}
        objective = self.objective()
        space = objective.space
        z = space.coordinates(self.values)
        with np.errstate(all="ignore"):
            covariance = objective.covariance(z, self.settings.method)
        at_limit = z == space.nearest_limits(z)
        factors = {}
        for name, jacobian in space.jacobians(z).items():
            p, span = space.parameters[name], space.spans[name]
            if p.constraint.kind != "covariance":
                jacobian[..., at_limit] = 0.0
            moves = p.transform.entries | jacobian[..., span].any(axis=-1)
            if p.constraint.kind == "covariance":
                moves = moves | moves.T
            factors[name] = np.where(moves[..., None], covariance.along(jacobian), 0.0)
        return factors
