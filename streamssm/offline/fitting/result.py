"""What `fit` returns."""

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.series import Series, frame
from streamssm.core.types import Array
from streamssm.core.values import numbers
from streamssm.offline.fitting.objective import Estimate, Objective
from streamssm.offline.fitting.space import Space

if TYPE_CHECKING:
    from streamssm.offline.fitting.resampling import Bootstrap


class Settings(NamedTuple):
    """All that it takes to fit another series in the same way."""

    kind: Any
    likelihood: str
    method: str
    max_iter: int | None
    tol: float | None
    options: dict[str, Any]


class FitResult:
    """A fitted model. `model` keeps its parameters free, with the estimates as their current values.

    `params` and `se` map each unknown to a float or an array. `loglik` is the log-likelihood at the estimates, also
    after MAP. `n_obs` counts observed values, `n_params` estimated ones, and `n_diffuse` the observations that the
    diffuse states take up: `aic` and `bic` compare only models with the same diffuse part. `message` says why
    `converged` is False. `method` and `likelihood` record what ran, `series` on what, and `details` what else it found.
    """

    def __init__(self, objective: Objective, estimate: Estimate, settings: Settings) -> None:
        found = {
            name: p._shaped(numbers(estimate.values[name], name)) for name, p in objective.space.parameters.items()
        }
        self.params: dict[str, Any] = {name: value if value.ndim else float(value) for name, value in found.items()}
        self._given, self._found = objective.model, found
        self.loglik = float(estimate.loglik)
        self.converged, self.message = not estimate.failure, estimate.failure
        self.iterations, self.details = estimate.iterations, estimate.details
        self.method, self.likelihood = settings.method, settings.likelihood
        self.n_obs, self.n_params, self.n_diffuse = objective.n_obs, objective.space.size, objective.n_diffuse
        self.series: Series = objective.series
        self._settings = settings

    @cached_property
    def model(self) -> Any:
        return self._given.with_params(self._found)

    @property
    def aic(self) -> float:
        """-2 loglik + 2 n_params."""
        return -2 * self.loglik + 2 * self.n_params

    @property
    def bic(self) -> float:
        """-2 loglik + n_params log(n_obs - n_diffuse)."""
        return -2 * self.loglik + self.n_params * math.log(max(self.n_obs - self.n_diffuse, 1))

    @property
    def labels(self) -> list[str]:
        """The name of each estimated entry, in the order of `cov`."""
        return Space(self.model).labels

    @property
    def se(self) -> dict[str, Any]:
        """Standard errors from the observed information, shaped as `params`; 0 for an entry that a mask fixes.

        NaN marks an estimate on a limit, such as a variance of 0, or one that the data do not identify.
        """
        errors = {name: np.hypot.reduce(factor, axis=-1, initial=0.0) for name, factor in self._factors.items()}
        return {name: error if error.ndim else float(error) for name, error in errors.items()}

    @property
    def cov(self) -> Array:
        """The covariance (n_params, n_params) of the entries that `labels` names."""
        factor = Space(self.model).entries(self._factors) if self.n_params else np.empty((0, 0))
        return factor @ factor.T

    def summary(self) -> str:
        """A report of the model, the estimates, the fit and, for a Gaussian model, the tests of its innovations."""
        from streamssm.offline.fitting.report import summary

        return summary(self)

    def diagnostics(self, **options: Any) -> Any:
        """Checks of the fitted model against the series; see `diagnose`."""
        return self._objective().diagnostics(**options)

    def bootstrap(
        self, n: int = 500, *, seed: Any = None, kind: str | None = None, n_jobs: int | None = None, **options: Any
    ) -> "Bootstrap":
        """Fits the model again to `n` series made from it, each time starting at the estimates.

        `kind` is "innovations" (Stoffer and Wall 1991; Gaussian models, and their default) or "parametric". With the
        former, `hold=k` leaves the first k rows as they are. `n_jobs` counts processes; by default all cores are used
        where that pays. A seed fixes the result, whatever their number.
        """
        from streamssm.offline.fitting.resampling import bootstrap

        return bootstrap(self, n, seed, kind, n_jobs, options)

    def to_pandas(self) -> Any:
        """A data frame of each entry's `estimate` and `se`."""
        space = Space(self.model)
        table = frame({"estimate": space.entries(self.params), "se": space.entries(self.se)}, space.labels)
        return table.rename_axis("parameter")

    def _objective(self, series: Series | None = None) -> Objective:
        """Of the fitted model. None is kept, so that a result stays small and can be pickled."""
        with np.errstate(all="ignore"):
            return self._settings.kind(self.model, series or self.series, **self._settings.options)

    def _again(self, series: Series, widely: bool) -> Estimate:
        """The same fit of a simulated series: from the estimates alone, or `widely` from the usual starts too."""
        _, _, method, max_iter, tol, _ = self._settings
        try:
            with np.errstate(all="ignore"):
                objective = self._objective(series)
                estimate = objective.estimate(
                    method, max_iter, tol, objective.starts_for(method) if widely else [self.params]
                )
        except (DataError, ModelError) as error:  # such as counts that came out all 0
            return Estimate(
                {name: np.full(np.shape(v), np.nan) for name, v in self.params.items()}, math.nan, 0, str(error)
            )
        return replace(estimate, failure="") if tol == 0 else estimate

    @cached_property
    def _factors(self) -> dict[str, Array]:
        """For each unknown, the rows of a factor of the covariance."""
        if not self.n_params:
            return {}
        objective = self._objective()
        space = objective.space
        z = space.coordinates(self.params)
        with np.errstate(all="ignore"):
            spread = objective.spread(z, self.method)
        at_limit = z == space.edges(z)
        factors = {}
        for name, jacobian in space.jacobians(z).items():
            p, span = space.parameters[name], space.spans[name]
            if p.constraint.kind != "covariance":
                jacobian[..., at_limit] = 0.0
            moves = p.transform.entries | jacobian[..., span].any(axis=-1)
            if p.constraint.kind == "covariance":
                moves = moves | moves.T
            factors[name] = np.where(moves[..., None], spread.along(jacobian), 0.0)
        return factors

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<FitResult of {self.model!r}: loglik={self.loglik:.8g}{state}>"
