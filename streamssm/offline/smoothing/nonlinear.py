"""The extended and unscented Rauch-Tung-Striebel smoothers (Särkkä 2008), and their filters' likelihoods."""

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.series import Series
from streamssm.core.types import Array, Seed
from streamssm.filters.gaussian.moments import Moments
from streamssm.filters.gaussian.nonlinear.base import LinearisedSteps
from streamssm.filters.gaussian.nonlinear.extended import ExtendedKalmanFilter, ExtendedSteps
from streamssm.filters.gaussian.nonlinear.roots import joint_roots, triangular, whitened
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
    state, loglik, moves = f.start(series.rows.step(0)), 0.0, list[list[tuple[Array, ...]]]()
    for t, (y, step) in enumerate(zip(series.observations, series.rows, strict=True)):
        moves.append([])
        try:
            p = f.arguments(step)
            for slope, noise, moved in f.moves(state, step, p):
                moves[t].append((state["mean"], moved["mean"], *joint_roots(state["root"], slope, noise)))
                state = moved
            state, logp = (state, 0.0) if np.isnan(y).all() else f.correct(state, y, step, p)
        except DataError as error:
            raise error.at(t) from None
        loglik += logp
    mean, root, transition = state["mean"][:, None], state["root"], f.system.transition
    means, covs = np.empty((len(series), len(root))), np.empty((len(series), *root.shape))
    for t in reversed(range(len(series))):
        means[t], covs[t] = mean[:, 0], root @ root.T
        for before, predicted, spread, gain, left in reversed(moves.pop()):
            changes = gain @ whitened(spread, np.hstack([transition.difference(mean, predicted[:, None]), root]))
            mean, root = transition.wrapped(before[:, None] + changes[:, :1]), triangular(left, changes[:, 1:])
    return SmoothResult(f.system, series, means, covs, Moments(mean[:, 0], root @ root.T), loglik)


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
