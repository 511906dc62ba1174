"""The Laplace step for a family that has only Python methods: a user's, or one whose entries share a vector signal."""

import math
from collections.abc import Callable

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.types import Array, Batch
from streamssm.filters.gaussian.laplace.correction import MAX_STEPS, WIDTH
from streamssm.filters.gaussian.laplace.nodes import REACH, gathered_nodes, normal_rule
from streamssm.filters.gaussian.laplace.steps import reshape_signal
from streamssm.kernels.kalman.correct import LOG_2PI
from streamssm.kernels.kalman.filtering import NO_ROWS, NO_VALUES, run
from streamssm.kernels.kalman.tables import STILL, Tables
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.models.families import Family
from streamssm.models.matrices import noise_factor

_FRACTIONS = 0.5 ** np.arange(60)  # of a Newton step, all tried in one call of the density
_LINE_NODES = 401


def predict(work: Workspace, tables: Tables) -> tuple[Array, Array] | None:
    """Makes the move of a table's one row. Returns the signal's mean and variance, or None on overflow."""
    missing, (mean, var) = np.full((1, work.p), np.nan), np.empty((2, 1, work.p))
    done, _ = run(work.buffer, tuple(tables), missing, 0.0, NO_VALUES, NO_ROWS, NO_ROWS, mean, var)
    return (mean[0], var[0]) if done else None


def signal_root(work: Workspace, design: Array) -> Array:
    """A lower triangular root of the finite part of the signal's covariance."""
    return noise_factor((design @ work.finite_cov() @ design.T)[..., None])[..., 0]


def step(work: Workspace, tables: Tables, y: Array, family: Family, p: Batch) -> float:
    """Returns log p(y | the past), or NaN if y is impossible; the workspace is then of no further use."""
    if (signal := predict(work, tables)) is None:
        return math.nan
    if np.isnan(y).all():
        return 0.0
    mean, var = signal
    with np.errstate(all="ignore"):
        rough = family.rough_signal(y[:, None], p)[:, 0]
        if (np.isinf(var) & (np.isfinite(rough) if len(y) == len(rough) else True)).any():
            return _start(work, tables, y[:, None], family, p, rough)
        if len(y) == len(rough):  # an entry that says nothing of its diffuse signal counts as missing
            y = np.where(np.isinf(var), np.nan, y)
            if np.isnan(y).all():
                return 0.0
        root = signal_root(work, tables.design[0])
        varies = (root.diagonal() > 0) & np.isfinite(var)
        logp, shift, cov = _posterior(family, y[:, None], p, mean, root[:, varies], rough)
    if not (math.isfinite(logp) and np.isfinite(cov).all()):
        return math.nan
    # Along these axes the signal's entries are independent both before and after y.
    ratio, axes = np.linalg.eigh(cov)
    work.matrix("design", len(ratio))[:] = axes.T @ np.linalg.solve(
        root[np.ix_(varies, varies)], tables.design[0][varies]
    )
    return logp + reshape_signal(work.buffer, axes.T @ shift, ratio)


def _start(work: Workspace, tables: Tables, y: Array, family: Family, p: Batch, rough: Array) -> float:
    """While the signal is diffuse, y counts as the Gaussian at its rough signal, with the curvature there."""
    known = np.isfinite(rough)
    if not known.any():
        return 0.0
    block, at = np.ix_(known, known), np.nan_to_num(rough)[:, None]
    slope, _, curvature = (value[..., 0] for value in family.derivatives(y, at, p))
    curvature = curvature[block]
    if not (np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] > 0):
        raise ModelError(f"{type(family).__name__} has no curvature here to start a diffuse state; give initial=")
    noise = np.zeros((1, work.p, work.p))
    noise[0][block] = np.linalg.inv(curvature)
    to_peak = np.zeros(work.p) if family.discrete else noise[0] @ np.where(known, slope, 0)  # a count may have none
    still = tuple(tables._replace(moves=np.array([STILL]), noise=noise))
    done, logp = run(work.buffer, still, (rough + to_peak)[None], 0.0, NO_VALUES, NO_ROWS, NO_ROWS, NO_ROWS, NO_ROWS)
    log_peak = 0.5 * (np.linalg.slogdet(curvature)[1] - known.sum() * LOG_2PI - slope[known] @ to_peak[known])
    return logp + family.log_density(y, at, p).item() - log_peak if done else math.nan


def _posterior(
    family: Family, y: Array, p: Batch, mean: Array, root: Array, rough: Array
) -> tuple[float, Array, Array]:
    """log p(y), and the mean and covariance of u given y, where signal = mean + root @ u and u is standard normal."""
    dim = root.shape[1]

    def log_posterior(u: Array) -> Array:
        value = family.log_density(y, mean[:, None] + root @ u, p) - 0.5 * (u * u).sum(axis=0)
        return np.where(np.isnan(value), -np.inf, value)

    def derivatives(u: Array) -> tuple[Array, Array]:
        slope, _, curvature = family.derivatives(y, (mean + root @ u)[:, None], p)
        slope, curvature = (np.where(np.isfinite(value), value, 0)[..., 0] for value in (slope, curvature))
        return root.T @ slope - u, root.T @ curvature @ root + np.eye(dim)

    if not dim:
        return log_posterior(np.zeros((0, 1))).item(), np.zeros(0), np.zeros((0, 0))
    peak = np.linalg.lstsq(root, np.nan_to_num(rough - mean))[0]
    starts = peak[:, None] * np.concatenate([_FRACTIONS[:10], 1 - _FRACTIONS[:10]])
    mode, curvature = _find_mode(log_posterior, derivatives, starts[:, log_posterior(starts).argmax()])
    if dim == 1:
        nodes, log_volume = _along_line(log_posterior, mode.item(), peak.item())
    else:
        spread, (normal, weights) = np.linalg.inv(np.linalg.cholesky(curvature)).T, normal_rule(dim)
        nodes = mode[:, None] + spread @ normal
        log_volume = np.log(weights) + 0.5 * ((normal**2).sum(axis=0) + dim * LOG_2PI) + np.log(spread.diagonal()).sum()
    logs = log_posterior(nodes) + log_volume
    weights = np.exp(logs - logs.max())
    mass = weights.sum()
    centre = nodes @ weights / mass
    away = nodes - centre[:, None]
    return logs.max() + np.log(mass) - 0.5 * dim * LOG_2PI, centre, (away * weights) @ away.T / mass


def _find_mode(
    log_posterior: Callable[[Array], Array], derivatives: Callable[[Array], tuple[Array, Array]], u: Array
) -> tuple[Array, Array]:
    """Newton's method with a line search: the mode, and the curvature there."""
    for _ in range(MAX_STEPS):
        slope, curvature = derivatives(u)
        trials = u[:, None] + np.linalg.solve(curvature, slope)[:, None] * np.append(_FRACTIONS, 0)
        logs = log_posterior(trials)
        if not logs.max() > logs[-1] + 1e-5:
            break
        u = trials[:, logs.argmax()]
    return u, curvature


def _along_line(log_posterior: Callable[[Array], Array], mode: float, peak: float) -> tuple[Array, Array]:
    """Nodes for one dimension and the log of the length that each stands for.

    They gather at the mode and at the likelihood's peak. The width of each is how far the density goes before it has
    changed by half, which needs no derivative, so a kink or an edge does no harm.
    """
    centres, distances = np.array([mode, peak]), 2.0 ** -np.arange(0, 50, 0.5)
    probes = centres[:, None, None] + np.array([[-1.0], [1.0]]) * distances
    logs = log_posterior(np.append(probes, centres)[None])
    gentle = (abs(logs[:-2].reshape(probes.shape) - logs[-2:, None, None]) < 0.5).any(axis=1)
    if not logs[-1] > logs[-2] - 30:
        centres, gentle = centres[:1], gentle[:1]
    sd = distances[gentle.argmax(axis=1)]
    low, high = np.array(min(mode, 0) - REACH), np.array(max(mode, 0) + REACH)
    places, spacing = gathered_nodes(centres, sd, low, high, _LINE_NODES)
    density = ((WIDTH * sd[:, None, None]) ** 2 + (places - centres[:, None, None]) ** 2) ** -3.0
    share = np.einsum("iij->ij", density) / density.sum(axis=0)
    return places.reshape(1, -1), np.log(spacing * share).ravel()
