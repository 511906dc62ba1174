"""Smoothed regimes and states."""

import warnings
from functools import cached_property

import numpy as np

from streamssm.core.series import Series
from streamssm.core.types import Array, Seed
from streamssm.core.values import whole_number
from streamssm.filters.regimes.switching.collapsed import overall
from streamssm.kernels.kalman.mixtures import KIM
from streamssm.kernels.kalman.tables import STILL
from streamssm.kernels.smoothing.sampling import draw_errors
from streamssm.kernels.smoothing.smoother import smooth_back
from streamssm.models.regimes import Belief, Regimes, RegimeTables, regime_starts, regime_tables
from streamssm.models.systems.switching import SwitchingSystem
from streamssm.offline.smoothing.gaussian import require_proper, undetermined
from streamssm.offline.smoothing.result import SmoothResult
from streamssm.offline.smoothing.switching.approximation import gaussian_regimes
from streamssm.offline.smoothing.switching.passes import (
    Filled,
    collapsed_pass,
    filled,
    joined_paths,
    particle_pass,
    pass_along,
)
from streamssm.particles import Generator
from streamssm.particles._random import whole_seed

_PARTICLES = 500
_TRIAL_PATHS, _REFINEMENTS = 25, 2  # for the Gaussian approximation of other families
_FORGETFUL = 0.3  # the share of a state that is left after one step
_MOST_WORK = 250_000  # rows times a row's cost: some seconds of smoothing by particles


class SwitchingSmoothResult(SmoothResult):
    """A `SmoothResult` with `regime_probs` (n, n_regimes). The signal is that of each regime, by its probability."""

    def __init__(self, system: Regimes, series: Series, parts: Array, loglik: float) -> None:
        """`parts` (n, n_regimes, size) are each regime's weight, mean and covariance."""
        m = system.state_dim
        super().__init__(system, series, *overall(parts, np.zeros((m, m))), loglik=loglik)
        self.regime_probs, self._parts = parts[..., 0].copy(), parts

    @cached_property
    def by_regime(self) -> list[SmoothResult]:
        """For each regime of a `Switching` model, the states and signal at each row, given that it holds there."""
        if not isinstance(self._system, SwitchingSystem):
            raise AttributeError("only the result of a Switching model has by_regime")
        n, m = len(self._parts), self._system.state_dim
        return [
            SmoothResult(regime, self.series, part[:, 1 : 1 + m], part[:, 1 + m :].reshape(n, m, m))
            for regime, part in zip(self._system.regimes, self._parts.swapaxes(0, 1), strict=True)
        ]

    @cached_property
    def _shares(self) -> dict[str | None, tuple[Array, Array]]:
        if not isinstance(self._system, SwitchingSystem):
            return super()._shares
        n, each = len(self._parts), [_shares_of(own) for own in self.by_regime]
        weights, shares = self.regime_probs.T.reshape(-1, n, *[1] * (self.y.ndim - 1)), {}
        for name in dict.fromkeys(name for own in each for name in own):
            means, variances = np.array([own.get(name, (np.zeros(self.y.shape),) * 2) for own in each]).swapaxes(0, 1)
            mean = (weights * means).sum(axis=0)
            shares[name] = mean, (weights * (variances + (means - mean) ** 2)).sum(axis=0)
        return shares

    def _details(self) -> dict[str, Array]:
        return {"signal": self.signal, "signal.var": self.signal_var, "regime_probs": self.regime_probs}


def _shares_of(result: SmoothResult) -> dict[str | None, tuple[Array, Array]]:
    parts = [(name, (mean, result.components_var[name])) for name, mean in result.components.items()]
    return dict([(None, (result.signal, result.signal_var)), *parts])


def _backward_steps(matrices: RegimeTables, parts: Array, diffuse: Array) -> tuple[Array, Array, Array]:
    """For each row t but the last, regime i there and j next: state[t] = shift + gain @ state[t+1] + N(0, cov)."""
    (n, count, _), m = parts.shape, diffuse.shape[-1]
    mean, cov = parts[:-1, :, None, 1 : 1 + m, None], parts[:-1, :, None, 1 + m :].reshape(n - 1, count, 1, m, m)
    moves = matrices.tables[3][:, np.minimum(np.arange(1, n), matrices.tables[3].shape[1] - 1)].T
    which = np.arange(count), np.minimum(moves, matrices.tables[0].shape[1] - 1)
    transition, noise, intercept = (table[which][:, None] for table in matrices.tables[:3])
    moving = (moves != STILL)[:, None, :, None, None]
    transition = np.where(moving, transition, np.eye(m))
    noise, intercept = noise * moving, intercept[..., None] * moving
    ahead = transition @ cov @ transition.mT + noise
    sd = np.sqrt(ahead.diagonal(0, -2, -1))[..., None]
    sd = np.where(sd > 0, sd, 1)  # on the correlation scale, a singular direction is the same in any units
    # Diffuse directions enter as a border of the covariance, which is the limit of an infinite variance.
    directions = diffuse[:-1, None, None].mT
    border = transition @ directions / sd
    length = np.sqrt((border**2).sum(axis=-2, keepdims=True))
    border, directions = (array / np.where(length > 0, length, 1) for array in (border, directions))
    border = np.broadcast_to(border, ahead.shape)
    shared = np.concatenate([cov @ transition.mT / sd.mT, np.broadcast_to(directions, ahead.shape)], axis=-1)
    solved = shared @ np.linalg.pinv(np.block([[ahead / sd / sd.mT, border], [border.mT, 0 * border]]), 1e-12, True)
    gain = solved[..., :m] / sd.mT
    return (mean - gain @ (transition @ mean + intercept))[..., 0], gain, cov - solved @ shared.mT


def kim_smooth(system: Regimes, series: Series) -> SwitchingSmoothResult:
    """Kim's (1994) smoother, which assumes that the next regime tells all that later data know of this one."""
    data = filled(system, series)
    parts, loglik = _kim_parts(system, data)
    return SwitchingSmoothResult(system, series, parts[data.places], loglik)


def _kim_parts(system: Regimes, data: Filled) -> tuple[Array, float]:
    """Each regime's smoothed weight, mean and covariance at every step, and the log-likelihood."""
    m = system.state_dim
    passed, runner = collapsed_pass(system, system.values(), data, KIM, "states backs")
    (parts, diffuse), count = runner.unpacked(passed.states), runner.count
    if diffuse[-1].any():
        raise undetermined(
            [name for name, column in zip(system.state_names, diffuse[-1].T, strict=True) if column.any()]
        )
    matrices, backs = regime_tables(system, system.values(), data.rows), passed.backs.reshape(-1, count, count)
    steps = _backward_steps(matrices, parts, diffuse) if m else None
    for t in range(len(parts) - 2, -1, -1):
        joint = backs[t + 1].T * parts[t + 1, :, 0]
        parts[t, :, 0] = probs = joint.sum(axis=1)
        if steps:
            shift, gain, cov = (array[t] for array in steps)
            later_mean, later_cov = parts[t + 1, :, 1 : 1 + m, None], parts[t + 1, :, 1 + m :].reshape(count, m, m)
            means = shift + (gain @ later_mean)[..., 0]
            weights = (joint / np.maximum(probs, 1e-300)[:, None])[..., None]
            parts[t, :, 1 : 1 + m] = mean = (weights * means).sum(axis=1)
            apart = (means - mean[:, None])[..., None]
            covs = cov + gain @ later_cov @ gain.mT + apart * apart.mT
            parts[t, :, 1 + m :] = (weights * covs.reshape(count, count, -1)).sum(axis=1)
    return parts, float(passed.logp.sum())


def _gaussian(system: Regimes, data: Filled, paths: Array) -> tuple[RegimeTables, Belief, Filled]:
    """The tables, start and data for Kalman passes. Other families are approximated around the smoothed states."""
    values = system.values()
    matrices, start = regime_tables(system, values, data.rows), regime_starts(system, values, data.rows)
    if not matrices.observed:
        return matrices, start, data
    parts, few = _kim_parts(system, data)[0], paths[:: max(1, len(paths) // _TRIAL_PATHS)]
    for _ in range(_REFINEMENTS if system.state_dim else 0):
        tables, y = gaussian_regimes(matrices, data.y, parts)
        found = _averaged(system, tables, start, data._replace(y=y), few, np.full(len(few), 1 / len(few)))
        parts = np.where(found[..., :1] > 0, found, parts)
    tables, y = gaussian_regimes(matrices, data.y, parts)
    return tables, start, data._replace(y=y)


def particle_smooth(
    system: Regimes, series: Series, n_draws: int = _PARTICLES, seed: Seed = None
) -> SwitchingSmoothResult:
    """The average of exact smoothers along sequences of regimes from `n_draws` particles."""
    data = filled(system, series)
    count, rng = whole_number(n_draws, "n_draws", 1, ValueError), Generator(whole_seed(seed))
    loglik, stretches = particle_pass(system, data, count, rng)
    paths, weights = stretches[0][0].astype(np.int64), stretches[0][1]
    if len(stretches) > 1:
        paths, weights = joined_paths(stretches, count, rng), np.full(count, 1 / count)
    parts = _averaged(system, *_gaussian(system, data, paths), paths, weights)
    return SwitchingSmoothResult(system, series, parts[data.places], loglik)


def _averaged(
    system: Regimes, matrices: RegimeTables, start: Belief, data: Filled, paths: Array, weights: Array
) -> Array:
    """Each regime's weight, mean and covariance at every step, from Kalman smoothers along the weighted paths."""
    rows, m = np.arange(len(data.y)), system.state_dim
    parts = np.zeros((len(rows), *start.parts.shape))
    for path, weight in zip(paths, weights, strict=True):
        smoothed, old = smooth_back(pass_along(matrices, start, data, path), cov=True), parts[rows, path]
        require_proper(system, smoothed)
        share, apart = weight / (old[:, :1] + weight), smoothed.mean[1:] - old[:, 1 : 1 + m]
        cov = (smoothed.cov[1:] + (1 - share[..., None]) * apart[..., None] * apart[:, None]).reshape(len(rows), -1)
        parts[rows, path] += np.column_stack([0 * share + weight, share * apart, share * (cov - old[:, 1 + m :])])
    return parts


def _draws_along(system: Regimes, data: Filled, paths: Array, rng: np.random.Generator) -> Array:
    matrices, start, data = _gaussian(system, data, paths)
    draws = np.empty((len(paths), len(data.places), system.state_dim))
    distinct, which = np.unique(paths, return_inverse=True, axis=0)
    require_proper(system, smooth_back(pass_along(matrices, start, data, paths[0]), cov=True))
    for i, path in enumerate(distinct):
        passed, chosen = pass_along(matrices, start, data, path), which.ravel() == i
        mean, errors = smooth_back(passed).mean, draw_errors(passed, int(chosen.sum()), rng)
        draws[chosen] = (mean[..., None] + errors)[1:][data.places].transpose(2, 0, 1)
    return draws


def kim_draws(system: Regimes, series: Series, n_draws: int, seed: Seed) -> Array:
    """Regimes drawn backwards through Kim's filter, and the states exactly given them."""
    data, rng = filled(system, series), Generator(whole_seed(seed))
    passed, runner = collapsed_pass(system, system.values(), data, KIM, "backs")
    below = passed.backs.reshape(-1, runner.count, runner.count).cumsum(axis=2)[..., :-1]
    paths = np.empty((n_draws, len(data.y)), np.int64)
    paths[:, -1] = rng.choice(runner.count, n_draws, p=passed.belief.parts[:, 0])
    for t in range(len(data.y) - 1, 0, -1):
        paths[:, t - 1] = (rng.random((n_draws, 1)) >= below[t, paths[:, t]]).sum(axis=1)
    return _draws_along(system, data, paths, rng)


def particle_draws(system: Regimes, series: Series, n_draws: int, seed: Seed, n_particles: int = _PARTICLES) -> Array:
    data, rng = filled(system, series), Generator(whole_seed(seed))
    stretches = particle_pass(system, data, whole_number(n_particles, "n_particles", 1, ValueError), rng)[1]
    return _draws_along(system, data, joined_paths(stretches, n_draws, rng), rng)


def auto_smooth(system: Regimes, series: Series, n_draws: int = _PARTICLES, seed: Seed = 0) -> SwitchingSmoothResult:
    """Kim's smoother where it is right, and otherwise particles."""
    by_particles = _needs_particles(system, series)
    result = particle_smooth(system, series, n_draws, seed) if by_particles else kim_smooth(system, series)
    result.method = "particle" if by_particles else "kim"
    return result


def auto_draws(system: Regimes, series: Series, n_draws: int, seed: Seed) -> Array:
    return (particle_draws if _needs_particles(system, series) else kim_draws)(system, series, n_draws, seed)


def _needs_particles(system: Regimes, series: Series) -> bool:
    """Kim's smoother does not let later data revise a regime through the state, which matters if the state persists.

    Where particles would take too long, it warns and says no.
    """
    if not system.state_dim:
        return False
    matrices = regime_tables(system, system.values(), series.rows.part(0, min(len(series), 200)))
    tables = matrices.tables
    alike = len(matrices.chain) == 1 or (not matrices.observed and all((table == table[0]).all() for table in tables))
    if alike or abs(np.linalg.eigvals(tables[0])).max() < _FORGETFUL:
        return False
    if len(series) * (system.state_dim + 4) ** 2 <= _MOST_WORK:
        return True
    warnings.warn(
        "the series is too long for smoothing by particles to be the default, and Kim's smoother can be far off where "
        "a state persists across regimes; use method='particle', or method='kim' to accept that",
        stacklevel=4,
    )
    return False
