"""`diagnose`: the checks that suit a model's kind."""

from typing import cast

from streamssm.core.series import Series
from streamssm.core.types import FrequencyLike, Inputs, Observations, TimesLike
from streamssm.filters.series import whole_series
from streamssm.models.base import BaseModel
from streamssm.models.methods import choose
from streamssm.models.systems.base import System, bind
from streamssm.offline.checks import check_observed
from streamssm.offline.diagnostics.quantile import QuantileDiagnostics
from streamssm.offline.diagnostics.result import Diagnostics


def diagnose(
    model: BaseModel,
    y: Observations,
    *,
    inputs: Inputs = None,
    time: TimesLike | None = None,
    freq: FrequencyLike = None,
    snap: bool | None = None,
    **options: object,
) -> Diagnostics | QuantileDiagnostics:
    """Checks a model at its current values against y. `fit(...).diagnostics()` does the same at the estimates.

    Parameters
    ----------
    model : model
        All of its parameters must have values.
    y : array of shape (n,) or (n, obs_dim), pandas object, or a filter's history
        NaN is missing.
    inputs : mapping or data frame, optional
        For each of the model's `input_names`, one value a row or one for all.
    time, freq, snap : optional
        The rows' times, the length of a step, and whether times are rounded to steps, as for a filter.
    **options
        For a Gaussian model: `lags`, for the Ljung-Box test, and `threshold` (3), beyond which an auxiliary
        residual is listed as an outlier or a break. For any other: `bins` (10), `lags` and `seed` (0).

    Returns
    -------
    Diagnostics or QuantileDiagnostics
        The first for a linear Gaussian model, and the second for any other.

    Examples
    --------
    >>> import streamssm as ssm
    >>> checks = diagnose(ssm.Model(ssm.Level(var=1469.1), ssm.Gaussian(var=15099)), ssm.datasets.nile().y)
    >>> [1871 + flag.at for flag in checks.breaks], [1871 + flag.at for flag in checks.outliers]
    ([1899], [1913])
    """
    system = bind(model, "diagnose")
    system.values()
    series = whole_series(system, y, inputs, time, freq, snap)
    check_observed(series)
    return diagnostics_of(system, series, **options)


def diagnostics_of(system: System, series: Series, **options: object) -> Diagnostics | QuantileDiagnostics:
    return cast(Diagnostics | QuantileDiagnostics, choose("diagnose", system).load(object)(system, series, **options))
