"""`fit`: checks its arguments, and runs the model's objective."""

import math
import warnings

import numpy as np

from streamssm.core.errors import ConvergenceWarning, DataError, ModelError
from streamssm.core.types import FrequencyLike, Inputs, Observations, TimesLike
from streamssm.core.values import whole_number
from streamssm.filters.series import whole_series
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import bind
from streamssm.offline.checks import check_observed, check_tolerance
from streamssm.offline.fitting.estimator import Settings
from streamssm.offline.fitting.factors.anchoring import anchor_details, anchored, lost_innovations
from streamssm.offline.fitting.identification import check_empty_columns, separation, unseen_effects
from streamssm.offline.fitting.objective import Estimate, Objective
from streamssm.offline.fitting.registry import check_options, find_objective
from streamssm.offline.fitting.result import FitResult
from streamssm.offline.fitting.search import TOLERANCE


def fit(
    model: BaseModel,
    y: Observations,
    *,
    inputs: Inputs = None,
    time: TimesLike | None = None,
    freq: FrequencyLike = None,
    snap: bool | None = None,
    method: str = "mle",
    likelihood: str = "auto",
    max_iter: int | None = None,
    tol: float | None = None,
    **options: object,
) -> FitResult:
    """Estimates a model's unknown parameters.

    Parameters
    ----------
    model : model
        An unknown starts from its current value if it has one, and also from guesses made from the data.
    y : array of shape (n,) or (n, obs_dim), pandas object, or a filter's history
        NaN is missing.
    inputs : mapping or data frame, optional
        For each of the model's `input_names`, one value a row or one for all.
    time, freq, snap : optional
        The rows' times, the length of a step, and whether times are rounded to steps, as for a filter.
    method : {"mle", "map", "em"}, default "mle"
        Maximum likelihood, the mode under the parameters' priors, or the EM algorithm.
    likelihood : str, default "auto"
        "auto" is exact wherever that can be had. For another family it is "laplace", or "ep" under heavy tails.
    max_iter : int, optional
        The most iterations: by default 500, or 2,000 for EM.
    tol : float, optional
        The search ends when the log-likelihood can gain less than this: by default 1e-8, or 1e-4 for EM. With 0 it
        runs exactly `max_iter` iterations.
    **options
        Those of the likelihood, such as `restarts`, `n_draws` and `seed`.

    Returns
    -------
    FitResult
        If the search fails, its `converged` is False and a `ConvergenceWarning` is given.

    Raises
    ------
    DataError
        If the data allow no estimate, as when they are constant or too few.

    Examples
    --------
    >>> import streamssm as ssm
    >>> result = fit(ssm.Model(ssm.Level()), ssm.datasets.nile().y)
    >>> round(result.params["level.var"]), round(result.loglik, 4), result.converged
    (1469, -633.4646, True)
    """
    system = bind(model, "fit")
    if max_iter is not None:
        max_iter = whole_number(max_iter, "max_iter", 0, ValueError)
    check_tolerance(tol)
    name, kind = find_objective(system, likelihood, method)
    check_options(kind, name, options)
    if method == "map" and not any(p.prior is not None for p in system.parameters.values()):
        raise ModelError("method='map' needs a prior on some parameter, as in Level(var=stats.invgamma(3, scale=2))")
    series = whole_series(system, y, inputs, time, freq, snap, naming=True)
    system = system.for_columns(series.names)
    check_observed(series)
    with np.errstate(all="ignore"):
        system = anchored(system, series)
        objective = kind(system, series, **options)
        check_empty_columns(system, series, method)
        estimate = _estimate(objective, method, max_iter, tol)
        if likelihood == "auto" and (better := objective.better_at(objective.batch(estimate.values))):
            name, kind = find_objective(system, better, method)
            objective = kind(system, series, **{"seed": 0} | options)
            estimate = _estimate(objective, method, max_iter, tol)
        estimate.failure = separation(system, series, method) or estimate.failure
        estimate.details |= objective.details(objective.batch(estimate.values)) | anchor_details(system, series)
        estimate.details |= lost_innovations(system, estimate.values)
    if method != "map" and (unseen := ", ".join(unseen_effects(system, series))):
        estimate.details["unidentified_parameters"] = unseen
        warnings.warn(
            f"the data say nothing of {unseen}: such a regressor is 0 wherever y is observed, so the estimate is only "
            "its starting value. The other estimates are unaffected",
            stacklevel=2,
        )
    if estimate.failure and tol != 0:
        warnings.warn(f"the fit did not converge: {estimate.failure}", ConvergenceWarning, stacklevel=2)
    return FitResult(objective, estimate, Settings(kind, name, method, max_iter, tol, objective.options))


def _estimate(objective: Objective, method: str, max_iter: int | None, tol: float | None) -> Estimate:
    if found := objective.estimate_by_parts(method, max_iter, tol):
        return found
    size, n, d = objective.space.size, objective.n_obs, objective.n_diffuse
    if not size:
        if not math.isfinite(loglik := objective.loglik(objective.batch({}))):
            raise DataError("y is impossible under the model, which has no unknown parameter")
        return Estimate({}, loglik, 0)
    if n - d < size and method != "map":
        diffuse = f" after the {d} that its diffuse states take up" if d else ""
        raise DataError(
            f"the series is too short for the model: {size} unknown{'s' * (size > 1)} cannot be estimated from "
            f"{n - d} observed value{'s' * (n - d != 1)}{diffuse}"
        )
    if method == "mle" and max_iter is None and tol != 0 and (found := objective.compiled_estimate(tol or TOLERANCE)):
        return found
    return objective.estimate(method, max_iter, tol, objective.starts_for(method))
