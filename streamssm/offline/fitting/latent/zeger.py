"""Regression for counts with a latent process, from its first two moments alone."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from streamssm.core.errors import ConvergenceWarning, DataError
from streamssm.core.series import Series
from streamssm.core.types import Array, FrequencyLike, Inputs, Observations, TimesLike
from streamssm.core.values import whole_number
from streamssm.filters.series import whole_series
from streamssm.models.components.autoregression import AR
from streamssm.models.components.base import Addable, stacked_inputs
from streamssm.models.components.regression import Regression
from streamssm.models.families import Poisson
from streamssm.models.model import Model
from streamssm.models.systems.base import bind
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.smoothing.latent.newton import ImproperError, signal_mode
from streamssm.offline.smoothing.latent.prior import Prior, Sites

_TOLERANCE = 1e-14  # the squared length of a step, in standard errors
_STRONGEST = 0.99  # a moment estimate of a correlation can exceed 1


class MomentFit(NamedTuple):
    """The coefficients `coef` in the order of `names`, and the latent factor's variance and lag-one correlation."""

    names: tuple[str, ...]
    coef: Array
    se: Array
    cov: Array
    latent_var: float
    latent_corr: float
    iterations: int
    converged: bool


def estimating_equations(
    names: Sequence[str],
    y: Observations,
    *,
    inputs: Inputs = None,
    time: TimesLike | None = None,
    freq: FrequencyLike = None,
    snap: bool | None = None,
    max_iter: int = 200,
) -> MomentFit:
    """Zeger's (1988) regression of counts on the named inputs: y is Poisson with mean μ = exp(x' coef) times a factor.

    The factor has mean 1 and the autocorrelations of an AR(1), but no stated law. `coef` solves
    ∂μ/∂coef' Var(y)⁻¹ (y - μ) = 0, in turn with moment estimates of the factor's variance and correlation.

    Parameters
    ----------
    names : list of str
        The regressors.
    y : array of shape (n,), or pandas object
        The counts; NaN is missing.
    inputs : mapping or data frame, optional
        For each of the `names`, one value a row or one for all.
    time, freq, snap : optional
        The rows' times, the length of a step, and whether times are rounded to steps, as for a filter.
    max_iter : int, default 200
        The most iterations.

    Returns
    -------
    MomentFit
        With `coef` and `se` (k,), `cov` (k, k), `latent_var`, `latent_corr` and `converged`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> polio = ssm.datasets.polio()
    >>> found = estimating_equations(list(polio.inputs), polio.y, inputs=polio.inputs)
    >>> print(found.names[1], found.coef[1].round(1), found.se[1].round(1))
    trend -3.8 2.7
    """
    max_iter, part = whole_number(max_iter, "max_iter", 1, ValueError), Regression(names)
    series = whole_series(_counts(part + AR(1)), y, inputs, time, freq, snap)
    seen, counts = ~np.isnan(series.y), np.nan_to_num(series.y)
    x = np.where(seen[:, None], stacked_inputs(part.regressors, series.rows).T, 0.0)
    signal, sizes = _plain_signal(part, series), np.linalg.norm(x, axis=0)
    coef = np.linalg.lstsq(x[seen] / sizes, signal[seen])[0] / sizes
    iterations, converged = 0, False
    while iterations < max_iter and not converged:
        mean = np.exp(x @ coef) * seen
        var, corr = _latent_moments(counts - mean, mean, series.rows.dt)
        weighted = _weighted(series, x, mean, var, corr)
        cov = np.linalg.inv(weighted.T @ x / sizes / sizes[:, None]) / sizes / sizes[:, None]
        score = weighted.T @ np.divide(counts - mean, mean, out=np.zeros(len(mean)), where=mean > 0)
        step = cov @ score
        coef = coef + step / max(abs(x @ step).max(), 1)
        iterations, converged = iterations + 1, step @ score < _TOLERANCE
    if not converged:
        warnings.warn(f"the estimating equations were not solved in {max_iter} iterations", ConvergenceWarning, 2)
    return MomentFit(part.regressors, coef, np.sqrt(cov.diagonal()), cov, var, corr, iterations, bool(converged))


def _counts(state: Addable) -> LinearSystem:
    return cast(LinearSystem, bind(Model(state, Poisson())))


def _plain_signal(part: Regression, series: Series) -> Array:
    """The log rates of the regression without a latent factor, which must determine every coefficient."""
    try:
        at_mode = signal_mode(_counts(part), series)
        if not at_mode.unidentified:
            return at_mode.signal[:, 0]
        names = [
            name for name, state in zip(part.regressors, part.state_names, strict=True) if state in at_mode.unidentified
        ]
    except ImproperError:
        names = list(part.regressors)
    raise DataError(
        f"the counts do not determine the coefficients of {', '.join(map(repr, names))}: they are too few or all 0, "
        "or a regressor is always 0, is collinear with others, or separates the counts of 0 from the rest"
    )


def _latent_moments(errors: Array, mean: Array, dt: Array) -> tuple[float, float]:
    var, adjacent = float((errors @ errors - mean.sum()) / (mean @ mean)), dt[1:] == 1
    if not (pairs := float((mean[1:] * mean[:-1]) @ adjacent)) > 0:
        raise DataError("the latent correlation needs observations that are one step apart")
    corr = float((errors[1:] * errors[:-1]) @ adjacent) / pairs / var if var > 0 else 0.0
    return max(var, 0.0), math.copysign(min(abs(corr), _STRONGEST), corr)


def _weighted(series: Series, x: Array, mean: Array, var: float, corr: float) -> Array:
    """(diag(1 / μ) + Cov(factor))⁻¹ x, which is the dual of a smoother's pass over each column."""
    prior, weight = Prior.of(_counts(AR(1, [corr], var * (1 - corr**2))), series), mean[:, None]
    solved = [prior.solve(Sites(own[:, None].copy(), 0 * weight, weight.copy())) for own in x.T]
    return np.hstack([found.dual for found in solved if found])
