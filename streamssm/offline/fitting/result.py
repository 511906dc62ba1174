"""What `fit` returns."""

import math
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.series import Series, frame
from streamssm.core.types import Array, Inputs, Seed, Time, TimesLike
from streamssm.core.values import numbers
from streamssm.filters.base import Filter
from streamssm.filters.default import filter_after, history_for
from streamssm.filters.forecasts.base import Forecast
from streamssm.models.base import BaseModel
from streamssm.offline.diagnostics.driver import diagnostics_of
from streamssm.offline.diagnostics.quantile import QuantileDiagnostics
from streamssm.offline.diagnostics.result import Diagnostics
from streamssm.offline.fitting.estimator import Estimator, Settings
from streamssm.offline.fitting.objective import Estimate, Objective
from streamssm.offline.fitting.report import summary
from streamssm.offline.fitting.resampling import Bootstrap, bootstrap
from streamssm.offline.fitting.space import Space

if TYPE_CHECKING:
    import pandas as pd


class FitResult:
    """A fitted model, as `fit` returns it.

    Attributes
    ----------
    params : dict
        The estimate of each unknown, a float or an array.
    loglik : float
        The log-likelihood at the estimates, also after MAP.
    converged : bool
    message : str
        Why it did not converge, or empty.
    iterations : int
    n_obs, n_params, n_diffuse : int
        The numbers of observed values, of estimated ones, and of observations that the diffuse states take up.
        `aic` and `bic` compare only models with the same diffuse part.
    method, likelihood : str
        What ran.
    series : Series
        The data.
    details : dict
        What else was found, such as "unidentified_states" or "loglik_se".

    Examples
    --------
    >>> import streamssm as ssm
    >>> result = ssm.offline.fit(ssm.Model(ssm.Level()), ssm.datasets.nile().y)
    >>> round(result.params["obs.var"], -1), round(result.se["obs.var"], -2)
    (15100.0, 3100.0)
    """

    def __init__(self, objective: Objective, estimate: Estimate, settings: Settings) -> None:
        free = objective.space.parameters
        found = {name: p.shaped(numbers(estimate.values[name], name)) for name, p in free.items()}
        self.params = {name: value if value.ndim else float(value) for name, value in found.items()}
        self.__estimator__ = Estimator(objective.system, objective.series, found, settings)
        self.loglik = float(estimate.loglik)
        self.converged, self.message = not estimate.failure, estimate.failure
        self.iterations, self.details = estimate.iterations, estimate.details
        self.method, self.likelihood = settings.method, settings.likelihood
        self.n_obs, self.n_params, self.n_diffuse = objective.n_obs, objective.space.size, objective.n_diffuse
        self.series: Series = objective.series

    @property
    def model(self) -> BaseModel:
        """The model at the estimates. Its parameters stay unknown, so that it can be fitted again."""
        return self.__estimator__.system.model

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
        return Space(self.__estimator__.given).labels

    @property
    def se(self) -> dict[str, float | Array]:
        """Standard errors from the observed information, shaped as `params`; 0 for an entry that a mask fixes.

        NaN marks an estimate on a limit, such as a variance of 0, or one that the data do not identify.
        """
        errors = {
            name: np.hypot.reduce(factor, axis=-1, initial=0.0) for name, factor in self.__estimator__.factors.items()
        }
        return {name: error if error.ndim else float(error) for name, error in errors.items()}

    @property
    def cov(self) -> Array:
        """The covariance (n_params, n_params) of the entries that `labels` names."""
        factor = (
            Space(self.__estimator__.given).entries(self.__estimator__.factors) if self.n_params else np.empty((0, 0))
        )
        return factor @ factor.T

    def filter(self, history: int | str | None = None, **options: object) -> Filter:
        """The fitted model's default filter, once it has taken the series. It is ready for the next value.

        Parameters
        ----------
        history : int or "all", optional
            How many observations it keeps for `refit`. By default twice as many as the series has, and at least 1,000.
        **options
            Those of the filter, such as `n_particles`.

        Returns
        -------
        Filter
        """
        return filter_after(
            self.__estimator__.system, self.series, history=history_for(self.series, history), **options
        )

    def forecast(self, horizon: int = 1, inputs: Inputs = None, *, time: Time | TimesLike | None = None) -> Forecast:
        """As `Filter.forecast`, from the end of the series. The estimates are taken as known."""
        return self.filter(history=0).forecast(horizon, inputs, time=time)

    def summary(self) -> str:
        """A report of the model, the estimates, the fit and the tests of its residuals."""
        return summary(self, self.__estimator__)

    def diagnostics(self, **options: object) -> Diagnostics | QuantileDiagnostics:
        """Checks the fitted model against the series.

        Parameters
        ----------
        **options
            As for `diagnose`.

        Returns
        -------
        Diagnostics or QuantileDiagnostics
        """
        return diagnostics_of(self.__estimator__.system, self.series, **options)

    def bootstrap(
        self, n: int = 500, *, seed: Seed = None, kind: str | None = None, n_jobs: int | None = None, **options: int
    ) -> Bootstrap:
        """Fits the model again to series made from it, each time starting at the estimates.

        Parameters
        ----------
        n : int, default 500
            The number of series.
        seed : int or generator, optional
            It fixes the result, whatever the number of processes.
        kind : {"innovations", "parametric"}, optional
            The first resamples the innovations (Stoffer and Wall 1991), and is the default for Gaussian models. The
            second simulates from the model.
        n_jobs : int, optional
            The number of processes. By default all cores are used where that pays.
        **options
            For a Gaussian model, `hold=k` leaves the first k rows as they are.

        Returns
        -------
        Bootstrap
        """
        return bootstrap(self.__estimator__, n, seed, kind, n_jobs, options)

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame of each entry's `estimate` and `se`."""
        space = Space(self.__estimator__.given)
        columns, labels = {"estimate": space.entries(self.params), "se": space.entries(self.se)}, space.labels
        return frame(columns, list(labels), labels=labels, index_name="parameter")

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        model = textwrap.shorten(repr(self.model), 500, placeholder=" ...)")  # a factor model has hundreds of values
        return f"<FitResult of {model}: loglik={self.loglik:.8g}{state}>"


def estimator_of(fit: FitResult) -> Estimator:
    return fit.__estimator__
