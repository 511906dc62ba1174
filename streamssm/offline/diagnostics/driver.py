"""`diagnose`: the checks that suit a model's kind."""

from typing import Any

from streamssm.filters.series import whole_series
from streamssm.models.base import check_model
from streamssm.offline.fitting.driver import check_observed
from streamssm.offline.fitting.registry import find_objective


def diagnose(
    model: Any, y: Any, *, inputs: Any = None, time: Any = None, freq: Any = None, snap: bool = False, **options: Any
) -> Any:
    """Checks a model at its current values against y; `fit(...).diagnostics()` does the same at the estimates.

    For a Gaussian model it returns `Diagnostics`. The options are then `lags`, for the Ljung-Box test, and `threshold`
    (3), beyond which an auxiliary residual is listed as an outlier or a break. For any other model it returns
    `QuantileDiagnostics`, with the options `bins` (10), `lags` and `seed` (0).

    >>> import streamssm as ssm
    >>> checks = diagnose(ssm.Model(ssm.Level(var=1469.1), ssm.Gaussian(var=15099)), ssm.datasets.nile().y)
    >>> [1871 + flag.at for flag in checks.breaks], [1871 + flag.at for flag in checks.outliers]
    ([1899], [1913])
    """
    check_model(model, "diagnose")
    model._values()
    series = whole_series(model, y, inputs, time, freq, snap)
    check_observed(series)
    return find_objective(model, "auto", "mle")[1](model, series).diagnostics(**options)
