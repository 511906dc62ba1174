"""Forward passes over a whole series, and the likelihoods that they give."""

from functools import partial
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.rows import Rows
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch, Seed
from streamssm.core.values import whole_number
from streamssm.filters.regimes.switching.collapsed import Passed, Runner, method_code, with_gaps_filled
from streamssm.filters.regimes.switching.particles import branch_and_thin
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.kernels.smoothing.record import Record, record
from streamssm.models.regimes import Belief, Regimes, RegimeTables, regime_starts, regime_tables
from streamssm.particles import Generator
from streamssm.particles._random import whole_seed

_REPLICATES = 8
# Old regimes are shared by all particles. So each stretch of regimes is read from the particles a little after it.
_STRETCH, _LOOK_AHEAD = 8, 12


class Filled(NamedTuple):
    """A series with a row for every step, and the places of the rows that were given."""

    y: Array
    rows: Rows
    places: Array


def filled(system: Regimes, series: Series) -> Filled:
    return Filled(*with_gaps_filled(system, series.observations, series.rows, True))


def collapsed_pass(system: Regimes, values: Batch, data: Filled, code: int, keep: str = "") -> tuple[Passed, Runner]:
    start = regime_starts(system, values, data.rows)
    runner = Runner(len(start.parts), system.state_dim, data.y.shape[1])
    passed = runner.run(regime_tables(system, values, data.rows), code, start, data.y, keep)
    if passed.error:
        raise passed.error.at(int(np.searchsorted(data.places, len(passed.logp))))
    return passed, runner


def pass_along(matrices: RegimeTables, start: Belief, data: Filled, path: Array) -> Record:
    """The exact Kalman pass for one sequence of regimes."""
    work = Workspace(len(start.diffuse), data.y.shape[1])
    work.start(start.mean[path[0]], start.cov[path[0]], start.diffuse[start.diffuse.any(axis=1)], diffuse=True)
    return record(work, matrices.along(path), data.y)


def _collapsed_loglik(
    method: str, system: Regimes, series: Series, n_draws: int | None, seed: Seed, spread: bool = True
) -> tuple[float, float]:
    passed, _ = collapsed_pass(system, system.values(), filled(system, series), method_code(method, spread))
    return passed.logp.sum(), 0.0


kim_loglik, imm_loglik, single_loglik = (partial(_collapsed_loglik, method) for method in ("kim", "imm", "single"))


def particle_pass(
    system: Regimes, data: Filled, n_particles: int, rng: np.random.Generator
) -> tuple[float, list[tuple[Array, Array]]]:
    """The log-likelihood, and stretches: weighted sequences of regimes (k, length) that overlap by one row."""
    values, total, stretches = system.values(), 0.0, []
    belief = regime_starts(system, values, data.rows)
    recent = np.empty((len(belief.parts), 0), np.uint8)
    runner = Runner(len(belief.parts), system.state_dim, data.y.shape[1])
    whole = regime_tables(system, values, data.rows)
    for t, offset in enumerate(rng.random(len(data.y))):
        stays = t == 0 or (whole.memory and data.rows.dt[t] == 0)
        try:
            belief, logp, parents = branch_and_thin(runner, whole.at(t), belief, data.y[t], stays, n_particles, offset)
        except DataError as error:
            raise error.at(int(np.searchsorted(data.places, t))) from None
        total += logp
        recent = np.column_stack([recent[parents], belief.regimes.astype(np.uint8)])
        if recent.shape[1] == _STRETCH + _LOOK_AHEAD and t < len(data.y) - 1:
            stretches.append((recent[:, : _STRETCH + 1].copy(), belief.parts[:, 0].copy()))
            recent = recent[:, _STRETCH:]
    return total, [*stretches, (recent, belief.parts[:, 0])]


def joined_paths(stretches: list[tuple[Array, Array]], count: int, rng: np.random.Generator) -> Array:
    """Whole sequences (count, n), drawn from the last stretch to the first, each given the regime that follows it."""
    *earlier, (regimes, weights) = stretches
    pieces = [regimes[rng.choice(len(weights), count, p=weights)]]
    for regimes, weights in reversed(earlier):
        chosen, following = np.empty(count, np.int64), pieces[-1][:, 0]
        for regime in np.unique(following):
            given = weights * (regimes[:, -1] == regime)
            given = given if given.any() else weights
            chosen[following == regime] = rng.choice(len(given), (following == regime).sum(), p=given / given.sum())
        pieces.append(regimes[chosen, :-1])
    return np.hstack(pieces[::-1]).astype(np.int64)


def particle_loglik(system: Regimes, series: Series, n_draws: int | None, seed: Seed) -> tuple[float, float]:
    """The mean of several independent estimates with `n_draws` particles each, whose spread gives its error."""
    count = whole_number(200 if n_draws is None else n_draws, "n_draws", 1, ValueError)
    rng, data = Generator(whole_seed(seed)), filled(system, series)
    logs = np.array([particle_pass(system, data, count, rng)[0] for _ in range(_REPLICATES)])
    ratios = np.exp(logs - logs.max())
    return logs.max() + np.log(ratios.mean()), ratios.std(ddof=1) / ratios.mean() / np.sqrt(_REPLICATES)
