"""Draws of the regimes and states over a run of rows, one path for each particle."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.filters.learning.batched import BatchedKalman, Moments, lane
from streamssm.filters.learning.diffuse_gains import DiffuseGains
from streamssm.filters.learning.population import Population
from streamssm.filters.learning.regimes.inner import Move, RegimeFilter, draw_index
from streamssm.filters.learning.sizing import enough_particles
from streamssm.filters.smc.algebra import picked, plain, values_of
from streamssm.kernels.batched.parameter_sets import Systems
from streamssm.kernels.kalman.tables import STILL
from streamssm.models.systems.switching import SwitchingSystem
from streamssm.particles._random import PURPOSES, root_key

_KEPT_NUMBERS, _LEAST_GROUP = 2**22, 8  # for the particles that are traced at once
_LEAST_PARTS, _MOST_PARTS = 32, 1_024


class Path(NamedTuple):
    """r moves, and the `regimes` (r + 1, n) and `states` (r + 1, m, n) before and after them.

    A `whole` path begins at the model's start, so that its first two regimes are the same.
    """

    y: Array
    rows: Rows
    stays: Array
    regimes: Array
    states: Array
    whole: bool

    @classmethod
    def of(cls, moves: list[Move], regimes: Array, states: Array, whole: bool) -> "Path":
        y, steps, stays = zip(*moves, strict=True)
        index, dt = np.array([(step.index, step.dt) for step in steps], float).T.copy()
        inputs = {name: np.stack([step.inputs[name] for step in steps], axis=-1) for name in steps[0].inputs}
        if whole:
            regimes[0], states[0] = regimes[1], states[1]
        rows = Rows(index, dt, inputs, steps[0].count, steps[0].timeline)
        return cls(np.array(y), rows, np.array(stays), regimes, states, whole)


# From the paths of n particles, their values and a key: some numbers (size, n) for each.
Summary = Callable[[Path, Batch, int], Array]


def summarise_paths(inner: RegimeFilter, start: Population, y: Array, rows: Rows, key: int, summary: Summary) -> Array:
    """Draws each particle's path over the rows, from its parts in `start`, and returns the summaries of them all.

    The particles go in groups, so that the memory does not grow with their number.
    """
    system, n, key, found = inner.system, inner.n, root_key(key), []
    m, moves = system.state_dim, np.maximum(rows.dt, 1).sum()
    each_move = max(inner.size * (m + 2), ("cov" in start.each) * (m + len(y.T)) ** 2)
    groups = math.ceil(n / max(_KEPT_NUMBERS // (moves * each_move), _LEAST_GROUP))
    for first, stop in pairwise(i * n // groups for i in range(groups + 1)):
        own, group = inner.of(values_of(inner.values, first, stop), stop - first), start.draft()
        group.each = {name: start.each[name][..., first:stop] for name in inner.shapes(m, inner.size)}
        group.n, group.state = own.n, np.zeros((m, own.n))
        found.append(summary(_drawn_path(own, group, y, rows, key), own.values, key + 1))
        key += PURPOSES
    return np.concatenate(found, axis=1)


def sampled_anew(inner: RegimeFilter, y: Array, rows: Rows, key: int, summary: Summary) -> Array:
    """The summaries of paths over a whole stream, each from a particle filter that is large enough to be trusted.

    Neighbours with the same values are copies of one draw, and get the same path.
    """
    varying = [value.reshape(-1, inner.n) for value in inner.values.values() if value.shape[-1] > 1]
    is_new = np.ones(inner.n, bool)
    if varying:
        is_new[1:] = np.diff(np.vstack(varying)).any(axis=0)
    values, rng = picked(inner.values, np.flatnonzero(is_new)), np.random.default_rng(key)

    def estimates(size: int, count: int) -> Array:
        pilot = inner.of(lane(values, 0), count, size)
        return pilot.replay(pilot.blank(), y, rows, root_key(rng))

    size = enough_particles(estimates, _LEAST_PARTS, _MOST_PARTS, 1.0)[0]
    larger = inner.of(values, int(is_new.sum()), size)
    return summarise_paths(larger, larger.blank(), y, rows, root_key(rng), summary).take(is_new.cumsum() - 1, axis=1)


def _drawn_path(inner: RegimeFilter, population: Population, y: Array, rows: Rows, key: int) -> Path:
    """Takes the rows into the population, draws one of each particle's last parts, and follows its ancestors back."""
    before, key, numbers = population.draft(), root_key(key), np.arange(inner.n)
    moves, parents, parts = [], [], [(before.each["regimes"], before.each["cloud"])]
    for t, step in enumerate(rows):
        for move, _, own in inner.walk(population, y[t], step, key + (t + 2) * PURPOSES, traces=True):
            moves.append(move)
            parents.append(own)
            parts.append((population.each["regimes"], population.each["cloud"]))
    part = draw_index(population.each["shares"], np.random.default_rng(key))
    regimes, states = np.empty((len(parts), inner.n), np.intp), np.zeros((len(parts), *population.state.shape))
    for t in reversed(range(len(parts))):
        place = part * inner.n + numbers
        regimes[t] = parts[t][0].take(place)
        if not inner.integrates:
            states[t] = parts[t][1][:, part, numbers]
        part = parents[t - 1].take(place) if t else part
    path = Path.of(moves, regimes, states, not before.started)
    if "cov" in before.each:
        filters = _AlongRegimes(cast(SwitchingSystem, inner.system), inner.values, regimes[1:])
        mean, cov = (plain(before.each[name][..., part, numbers]) for name in ("cloud", "cov"))
        start = Moments(mean, cov, before.directions) if before.started else filters.start(path.rows)
        for first, drawn in filters.paths(start, path.y, path.rows, root_key(key + PURPOSES)):
            states[..., first : first + drawn.shape[2]] = drawn
    return path


class _AlongRegimes(BatchedKalman):
    """Kalman filters that each follow their own sequence of `regimes` (r, n)."""

    def __init__(self, system: SwitchingSystem, values: Batch, regimes: Array) -> None:
        self._each = [BatchedKalman(regime, own, regimes.shape[1]) for regime, own in system.split(values)]
        super().__init__(system.regimes[0], self._each[0].values, regimes.shape[1])
        self._regimes = regimes

    def start(self, rows: Rows) -> Moments:
        means, covs, directions, _ = zip(*(own.start(rows) for own in self._each), strict=True)
        mean, cov = (_chosen([a[None] for a in arrays], self._regimes[:1])[0] for arrays in (means, covs))
        return Moments(mean, cov, directions[0])

    def systems(self, y: Array, rows: Rows, directions: Array | None) -> tuple[Systems, DiffuseGains, Array]:
        each, gains, whitened = zip(*(own.systems(y, rows, directions) for own in self._each), strict=True)
        if not all(own.gain.shape == gains[0].gain.shape and np.allclose(own.gain, gains[0].gain) for own in gains):
            raise ModelError("the regimes see their diffuse states differently; give each initial=, or use SMC2Filter")
        moves = [
            [table.take(s.moves, axis=0, mode="clip") if len(table) > 1 else table for table in s[:3]] for s in each
        ]
        # Correlated noise moves y into a regime's offset.
        offsets = [s.offset + np.nan_to_num(y - own)[..., None] for s, own in zip(each, whitened, strict=True)]
        tables = [*zip(*moves, strict=True), [s.design for s in each], offsets, [s.noise for s in each]]
        transition, cov, intercept, design, offset, noise = (_chosen(own, self._regimes) for own in tables)
        order = np.where(each[0].moves == STILL, STILL, np.arange(len(y))).astype(each[0].moves.dtype)
        used = (np.any([getattr(s, name) for s in each], axis=0) for name in ("moved", "noisy"))
        chosen = Systems._make((transition, cov, intercept, order, design, offset, noise, *used, *gains[0][:2]))
        return chosen, gains[0], plain(y)


def _chosen(tables: Sequence[Array], regimes: Array) -> Array:
    """From each regime's table (1 or r, ..., 1 or n), the one that holds at each row and lane."""
    found = tables[0]
    for j, table in enumerate(tables):
        if not np.array_equal(table, found):
            found = np.where(regimes.reshape(len(regimes), *[1] * (table.ndim - 2), -1) == j, table, found)
    return plain(found)
