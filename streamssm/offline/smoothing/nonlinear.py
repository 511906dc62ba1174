"""The extended and unscented Rauch-Tung-Striebel smoothers (Särkkä 2008), and their filters' likelihoods."""

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.series import Series
from streamssm.core.types import Seed
from streamssm.filters.gaussian.moments import Moments
from streamssm.filters.gaussian.nonlinear.extended import ExtendedKalmanFilter, ExtendedSteps
from streamssm.filters.gaussian.nonlinear.smoothing import linked_moves, smoothed_back
from streamssm.filters.gaussian.nonlinear.steps import LinearisedSteps
from streamssm.filters.gaussian.nonlinear.unscented import UnscentedKalmanFilter, UnscentedSteps
from streamssm.filters.handle import catch_up
from streamssm.models.systems.additive import AdditiveSystem
from streamssm.offline.smoothing.result import SmoothResult


def extended_smooth(system: AdditiveSystem, series: Series) -> SmoothResult:
    return _smooth(ExtendedSteps(system), series)


def unscented_smooth(
    system: AdditiveSystem, series: Series, *, alpha: float = 1.0, beta: float = 0.0, kappa: float | None = None
) -> SmoothResult:
    return _smooth(UnscentedSteps(system, alpha, beta, kappa), series)


def _smooth(f: LinearisedSteps, series: Series) -> SmoothResult:
    state, loglik, moves = f.start(series.rows.step(0)), 0.0, []
    for t, (y, step) in enumerate(zip(series.observations, series.rows, strict=True)):
        try:
            links, state = linked_moves(f, state, step, p := f.arguments(step))
            state, logp = (state, 0.0) if np.isnan(y).all() else f.correct(state, y, step, p)
        except DataError as error:
            raise error.at(t) from None
        moves.append(links)
        loglik += logp
    means, covs = np.empty((len(series), f.system.state_dim)), np.empty((len(series), *state["root"].shape))
    for t in reversed(range(len(series))):
        means[t], covs[t] = state["mean"], state["root"] @ state["root"].T
        state = smoothed_back(state, moves.pop(), f.system.state_wrapping)
    return SmoothResult(f.system, series, means, covs, Moments(state["mean"], state["root"] @ state["root"].T), loglik)


def extended_loglik(
    system: AdditiveSystem, series: Series, n_draws: int | None = None, seed: Seed = None
) -> tuple[float, float]:
    return catch_up(ExtendedKalmanFilter(system.model), series).loglik, 0.0


def unscented_loglik(
    system: AdditiveSystem,
    series: Series,
    n_draws: int | None = None,
    seed: Seed = None,
    *,
    alpha: float = 1.0,
    beta: float = 0.0,
    kappa: float | None = None,
) -> tuple[float, float]:
    return catch_up(UnscentedKalmanFilter(system.model, alpha=alpha, beta=beta, kappa=kappa), series).loglik, 0.0
