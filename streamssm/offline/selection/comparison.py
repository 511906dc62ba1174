"""The likelihood-ratio test of two nested fits."""

import math
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamssm.core.errors import ConvergenceWarning, DataError, ModelError
from streamssm.core.series import Series
from streamssm.core.types import Seed
from streamssm.core.values import whole_number
from streamssm.models.systems.base import bind
from streamssm.models.transforms import Box
from streamssm.offline.fitting.result import FitResult, estimator_of
from streamssm.offline.fitting.starts import is_variance
from streamssm.offline.parallel import parallel_map

_SAME = 1e-6  # log-likelihoods this close are equal, to a search's precision
_BELOW = 1e-3


@dataclass(frozen=True)
class LikelihoodRatio:
    """The outcome of `likelihood_ratio`.

    Attributes
    ----------
    statistic, pvalue : float
        Twice the gain in log-likelihood, and the chance of so large a gain under the null.
    df, boundary : int
        The number of further parameters, and how many of them the null holds on a limit.

    Examples
    --------
    >>> import streamssm as ssm
    >>> fits = [ssm.offline.fit(ssm.Model(ssm.Level(var)), ssm.datasets.nile().y) for var in (0.0, None)]
    >>> ssm.offline.likelihood_ratio(*fits).df
    1
    """

    statistic: float
    pvalue: float
    df: int
    boundary: int


def likelihood_ratio(
    null: FitResult,
    alternative: FitResult,
    *,
    boundary: int | None = None,
    n_draws: int = 0,
    seed: Seed = None,
    n_jobs: int | None = None,
) -> LikelihoodRatio:
    """Tests a fit against that of a wider model, which must contain it, to the same data.

    Where the null lies on a boundary, the reference is a binomial mixture of χ² laws: for one variance, half χ²(0) and
    half χ²(1) (Self and Liang 1987). That is only a guide for several, and for the variance of a trend or a season.

    Parameters
    ----------
    null, alternative : FitResult
        Two converged maximum likelihood fits.
    boundary : int, optional
        How many parameters the null holds on a limit. By default it counts those fixed there, and absent variances.
    n_draws : int, default 0
        If above 0, the p-value comes from this many series that are simulated from the null.
    seed : int or Generator, optional
        Fixes those series.
    n_jobs : int, optional
        The number of processes that fit them.

    Returns
    -------
    LikelihoodRatio

    Examples
    --------
    >>> import streamssm as ssm
    >>> flat, walk = (ssm.offline.fit(ssm.Model(ssm.Level(var)), ssm.datasets.nile().y) for var in (0.0, None))
    >>> test = likelihood_ratio(flat, walk)
    >>> round(test.statistic, 2), test.df, test.boundary, test.pvalue < 1e-8
    (36.45, 1, 1, True)
    """
    _check_comparable(null, alternative)
    df, gain = alternative.n_params - null.n_params, alternative.loglik - null.loglik
    boundary = min(_on_limits(null, alternative), df) if boundary is None else boundary
    if (boundary := whole_number(boundary, "boundary", 0, ValueError)) > df:
        raise ValueError(f"boundary={boundary} is more than the {df} further parameters")
    statistic = 2 * gain if gain > _SAME else 0.0
    if n_draws := whole_number(n_draws, "n_draws", 0, ValueError):
        seeds = np.random.default_rng(seed).integers(2**63, size=n_draws).tolist()
        pvalue = _simulated_tail(statistic, parallel_map(partial(_simulated, null, alternative), seeds, n_jobs))
    else:
        pvalue = _mixture_tail(statistic, df, boundary)
    return LikelihoodRatio(statistic, float(pvalue), df, boundary)


def _check_comparable(null: FitResult, alternative: FitResult) -> None:
    for name, fit in [("null", null), ("alternative", alternative)]:
        if not isinstance(fit, FitResult):
            raise TypeError(f"the {name} must be what fit returned, not {fit!r:.100}")
        if fit.method == "map":
            raise ModelError(f"the {name} is a MAP fit; the test needs maximum likelihood")
        if not fit.converged:
            raise ModelError(f"the {name}'s fit did not converge: {fit.message}")
    if not np.array_equal(null.series.observations, alternative.series.observations, equal_nan=True):
        raise DataError("the two fits are of different data")
    is_dated = all(fit.series.rows.timeline.dated for fit in (null, alternative))
    if is_dated and not np.array_equal(null.series.time, alternative.series.time):
        raise DataError("the two fits are of different data: their values agree, but their dates do not")
    if null.n_diffuse != alternative.n_diffuse:
        raise ModelError(
            f"the null has {null.n_diffuse} diffuse observations and the alternative {alternative.n_diffuse}, so their "
            "likelihoods do not compare; keep a component and fix its variance at 0, or use FixedEffects"
        )
    if null.n_params >= alternative.n_params:
        counts = f"{null.n_params} against {alternative.n_params}"
        raise ModelError(f"the null must have fewer parameters than the alternative, not {counts}")
    errors = sum(float(fit.details.get("loglik_se", 0)) for fit in (null, alternative))
    if alternative.loglik < null.loglik - _BELOW - 4 * errors:
        raise ModelError(
            f"the alternative's log-likelihood, {alternative.loglik:.4f}, is below the null's, {null.loglik:.4f}: the "
            "models are not nested, or its search found a lesser maximum; start it from the null's estimates"
        )


def _on_limits(null: FitResult, alternative: FitResult) -> int:
    """How many of the entries that only the alternative estimates the null holds on a limit."""
    count = 0
    for name in alternative.params:
        p, held = bind(alternative.model).parameters[name], bind(null.model).parameters.get(name)
        if held is not None and (held.shape != p.shape or held.value is None):
            continue
        entries, transform = p.transform.entries, p.transform
        if held is not None and held.free:
            entries = entries & ~held.transform.entries
        value = np.asarray(held.value) if held is not None else np.full(p.shape, 0.0 if is_variance(p) else np.nan)
        if p.constraint.kind == "covariance":
            count += int((entries.diagonal() & (value.diagonal() == 0)).sum())
        elif isinstance(transform, Box):
            own = value[transform.entries]
            count += int((entries[transform.entries] & ((own == transform.low) | (own == transform.high))).sum())
    return count


def _mixture_tail(statistic: float, df: int, boundary: int) -> float:
    from scipy.special import chdtrc

    if statistic == 0:
        return 1.0
    tails = {j: chdtrc(df - j, statistic) for j in range(boundary + 1) if j < df}
    return sum(math.comb(boundary, j) * tail for j, tail in tails.items()) / 2**boundary


def _simulated_tail(statistic: float, simulated: list[float]) -> float:
    """The share of the simulated statistics, and of this one, that are as large. NaN marks a fit that failed."""
    drawn = np.array([own for own in simulated if not math.isnan(own)])
    if not len(drawn):
        raise ModelError(f"the fits converged for none of the {len(simulated)} simulated series")
    if failed := len(simulated) - len(drawn):
        message = f"the fits of {failed} of the {len(simulated)} simulated series did not converge, and are left out"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return (1 + np.count_nonzero(drawn.clip(0) >= statistic)) / (1 + len(drawn))


def _simulated(null: FitResult, alternative: FitResult, seeds: list[int]) -> list[float]:
    source, statistics = estimator_of(null).objective(), []
    for seed in seeds:
        y = np.ascontiguousarray(source.resample("parametric", np.random.default_rng(seed)))
        small, large = (estimator_of(fit).again(Series(y, fit.series.rows), True) for fit in (null, alternative))
        statistics.append(math.nan if small.failure or large.failure else 2 * (large.loglik - small.loglik))
    return statistics
