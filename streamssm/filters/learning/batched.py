"""A linear Gaussian model's Kalman filters at n sets of parameter values."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.filters.learning import long_start
from streamssm.filters.learning.diffuse_gains import DiffuseGains, diffuse_gains
from streamssm.filters.smc import diffuse
from streamssm.filters.smc.algebra import plain, root, values_of
from streamssm.kernels.batched import parameter_sets
from streamssm.kernels.batched.block import new_block
from streamssm.kernels.batched.parameter_sets import Systems
from streamssm.kernels.batched.paths import draw_paths
from streamssm.kernels.batched.sideways import WIDTH
from streamssm.models.matrices import product
from streamssm.models.systems.built import BuiltSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.tables import distinct_moves
from streamssm.particles._linear import aligned

_TABLE_NUMBERS = 2**21  # in tables that differ by row and by particle
_PATH_NUMBERS = 2**23
_BY_ROW = "moves", "design", "offset", "noise"
# How much precision the covariance form may lose: in a likelihood, and in a path, whose own noise hides more.
_EXACT_GROWTH, _USABLE_GROWTH = 1e8, 1e12
_NO_FADING = np.empty(0)
_LEAST_WEIGHT = 1e-300  # never 0, which would turn a log-likelihood of -inf into NaN


class Moments(NamedTuple):
    """`mean` (m, 1 or n), `cov` (m, m, 1 or n), and the directions (m, k) that are still diffuse for all, if any.

    During an ill-conditioned diffuse phase those three are only read, and the filters go on from their `streams`.
    """

    mean: Array
    cov: Array
    directions: Array | None
    streams: Array | None = None

    @property
    def shared_directions(self) -> Array | None:
        """The diffuse directions whose gains the caller must find."""
        return self.directions if self.streams is None else None


def lane(values: Batch, i: int) -> Batch:
    return values_of(values, i, i + 1)


def tiled(values: Batch, copies: int) -> Batch:
    """All the particles' values, several times over."""
    return {name: value if value.shape[-1] == 1 else np.tile(value, copies) for name, value in values.items()}


def fading(forgetting: float, dt: Array | float) -> Array:
    """The weight that the past keeps over dt steps."""
    return np.maximum(forgetting**dt, _LEAST_WEIGHT)


class BatchedKalman:
    """The n filters. `values` have a last axis of length 1 or n.

    `variances` (rows, p, 1 or n) stand in for the family's noise.
    """

    def __init__(self, system: LinearSystem, values: Batch, n: int, variances: Array | None = None) -> None:
        self.system, self.values, self.n, self.variances = system, values, n, variances
        self._regular: Systems | None = None
        self._regular_move: tuple | None = None

    def start(self, rows: Rows) -> Moments:
        """Before the first of the rows."""
        mean, cov, flags = self.system.law_of_draws(self.values, rows.part(0, 1))
        return Moments(plain(mean), plain(cov), diffuse.remaining(np.eye(len(flags))[:, flags]))

    def step(self, moments: Moments, y: Array, step: Step) -> tuple[Moments, Array]:
        """Takes one observation; also returns its log density under each filter."""
        system, systems, regular = self.system, self._regular, step.dt == 1 and moments.directions is None
        if regular and systems is not None:
            if system.measure_varies:
                design, offset = system.measure(self.values, rows := step.rows())
                systems = systems._replace(design=plain(_filled(design, y, rows)[None]), offset=plain(offset[None]))
            return self._run(systems, y[None], _NO_FADING, moments, None)
        systems, gains, whitened = self.systems(y[None], step.rows(), moments.shared_directions)
        if regular and len(y) == 1 and not (system.move_varies or system.obs_varies):
            self._regular = systems
        return self._run(systems, whitened, _NO_FADING, moments, gains)

    def run(self, moments: Moments, y: Array, rows: Rows, forgetting: float = 1.0) -> tuple[Moments, Array]:
        """Takes many; also returns the log-likelihoods, in which a row counts `forgetting` ** its age."""
        system, total = self.system, np.zeros(self.n)
        varies = system.move_varies or system.measure_varies or system.obs_varies or system.signal_dim > 1
        size = len(rows)
        if self.variances is None and (varies or (rows.dt[1:] != 1).any()):
            size = max(1, _TABLE_NUMBERS // (self.n * (system.size + system.signal_dim) ** 2))
        for start in range(0, len(rows), size):
            part = rows.part(start, start + size)
            systems, gains, whitened = self.systems(y[start : start + size], part, moments.shared_directions)
            kept = _NO_FADING if forgetting == 1 else fading(forgetting, part.dt)
            moments, loglik = self._run(systems, whitened, kept, moments, gains)
            total = total * max(kept.prod(), _LEAST_WEIGHT) + loglik
        return moments, total

    def _run(
        self, s: Systems, y: Array, kept: Array, old: Moments, gains: DiffuseGains | None
    ) -> tuple[Moments, Array]:
        m, n = len(old.mean), self.n
        if old.streams is None and not (gains and gains.growth > _EXACT_GROWTH):
            new, loglik = Moments(np.empty((m, n)), np.empty((m, m, n)), gains.left if gains else None), np.empty(n)
            parameter_sets.run(tuple(s), y, kept, old[:2], new[:2], loglik, new_block(m))
            return new, loglik
        streams = long_start.stacked(*old[:3], n) if old.streams is None else old.streams
        streams, early, done = long_start.take_rows(streams, s, y, kept)
        new = Moments(*long_start.unstacked(streams, m, int(early.argmax())))
        if done == len(y):
            return new, early
        later = {name: table[min(done, len(table) - 1) :] for name, table in s._asdict().items() if name in _BY_ROW}
        s = s._replace(**later, diffuse_gain=s.diffuse_gain[:0], diffuse_var=s.diffuse_var[:0])
        new, loglik = self._run(s, y[done:], kept[done:], new, None)
        return new, early * max(kept[done:].prod(), _LEAST_WEIGHT) + loglik

    def paths(self, moments: Moments, y: Array, rows: Rows, key: int) -> Iterator[tuple[int, Array]]:
        """For a block of filters at a time: the first one's number, and their states given y, (rows + 1, m, size).

        The next block overwrites the array. Block b draws from the stream `key + b`.
        """
        systems, gains, whitened = self.systems(y, rows, moments.directions)
        if gains.growth > _USABLE_GROWTH:
            warnings.warn(
                "the first rows of this model barely determine its diffuse states, as with a long season, so drawn "
                "paths of the states lose digits; give initial=, or use a method that needs only the likelihood: "
                "LiuWestFilter, SMC2Filter or mcmc(method='pmmh')",
                RuntimeWarning,
                stacklevel=2,
            )
        (r, p), (k, m, _, n) = y.shape, systems.cov.shape
        factors = root(systems.cov.transpose(1, 2, 0, 3).reshape(m, m, k * n))
        factors = plain(factors.reshape(m, factors.shape[1], k, n).transpose(2, 0, 1, 3))
        roots = factors, _used(factors)
        diffuse_cov = np.zeros((m, m)) if moments.directions is None else moments.directions @ moments.directions.T
        start = moments.mean, moments.cov, plain(root(moments.cov)), diffuse_cov.reshape(m, m, 1)
        width = int(np.clip(_PATH_NUMBERS // (r * (p + 1) * (m + 1)), 8, WIDTH if m <= 8 else WIDTH // 2))
        path = np.empty(0)
        for block, first in enumerate(range(0, self.n, width)):
            if (size := min(width, self.n - first)) != path.shape[-1]:
                path, kept = aligned(r + 1, m, size, make=np.empty), aligned(r, p, m + 1, size, make=np.empty)
                wide = np.empty((len(systems.diffuse_var), p, m + 1, size))
            draw_paths(tuple(systems), whitened, roots, start, key + block, first, (path, kept, wide), new_block(m))
            yield first, path

    def systems(self, y: Array, rows: Rows, directions: Array | None) -> tuple[Systems, DiffuseGains, Array]:
        """The rows' matrices, their diffuse gains, and y as the kernels take it."""
        system = self.system
        distinct, moves = distinct_moves(system, rows)
        regular = not system.move_varies and len(distinct) == 1
        move = self._regular_move if regular and self._regular_move else self._moves(distinct)
        if regular:
            self._regular_move = move
        design, offset = self._tables("measure", rows, system.measure_varies)
        design = _filled(design, y, rows)
        gains = diffuse_gains(directions, move[0], moves, design, y)
        if self.variances is not None:
            noise = self.variances
        else:
            (cov,) = self._tables("noise", rows, system.obs_varies)
            noise = plain(np.diagonal(cov, axis1=1, axis2=2).swapaxes(1, 2))
            if cov.shape[1] > 1 and np.count_nonzero(cov) > np.count_nonzero(noise):
                design, offset, noise, y = _made_independent(design, offset, cov, y)
        systems = Systems._make((*move[:3], moves, design, offset, noise, *move[3:], gains.gain, gains.var))
        return systems, gains, plain(y)

    def _moves(self, rows: Rows) -> tuple:
        """The tables of `Systems` that describe moves, in its order."""
        transition, cov, intercept = self._tables("move", rows, True)
        return transition, cov, intercept, _used(transition), _used(cov)

    def _tables(self, method: str, rows: Rows, varies: bool) -> list[Array]:
        """What one of the system's methods returns, each array as (1 or rows, ..., 1 or n)."""

        def call(system: LinearSystem, values: Batch, rows: Rows) -> tuple[Array, ...]:
            result = getattr(system, method)(values, rows)
            return result if isinstance(result, tuple) else (result,)

        def by_row(array: Array) -> Array:
            return array.transpose(-1, *range(array.ndim - 1))[..., None]

        r, n = len(rows), self.n
        if r == 1 or not varies:
            return [plain(array[None]) for array in call(self.system, self.values, rows.part(0, 1))]
        if isinstance(self.system, BuiltSystem):
            each = [call(built, built.values(), rows) for built in self.system.each(self.values)]
            return [
                plain(np.concatenate(np.broadcast_arrays(*map(by_row, same)), axis=-1))
                for same in zip(*each, strict=True)
            ]
        over_rows = call(self.system, lane(self.values, 0), rows)
        over_lanes = over_rows if n == 1 else call(self.system, self.values, rows.part(0, 1))
        tables, both = [], None
        for i, (of_rows, of_lanes) in enumerate(zip(over_rows, over_lanes, strict=True)):
            if n == 1 or of_lanes.shape[-1] == 1:
                tables.append(plain(by_row(of_rows)))
            elif of_rows.shape[-1] == 1:
                tables.append(plain(of_lanes[None]))
            else:
                both = both or call(self.system, *_crossed(self.values, rows, n))
                tables.append(plain(np.moveaxis(both[i].reshape(*both[i].shape[:-1], r, n), -2, 0)))
        return tables


def _filled(design: Array, y: Array, rows: Rows) -> Array:
    """Inputs may be missing where y is. The kernels still multiply by that row's design, so it must be a number."""
    lacks_inputs = rows.inputs and np.isnan(y).any() and any(np.isnan(given).any() for given in rows.inputs.values())
    return np.where(np.isnan(design), 0.0, design) if lacks_inputs else design


def _used(tables: Array) -> Array:
    return np.array((tables != 0).any(axis=(0, 3)), order="C")


def _crossed(values: Batch, rows: Rows, n: int) -> tuple[Batch, Rows]:
    """Every row at every set of values."""
    inputs = {name: given.repeat(n, axis=-1) for name, given in rows.inputs.items()}
    return tiled(values, len(rows)), Rows(rows.index.repeat(n), rows.dt.repeat(n), inputs, rows.count, rows.timeline)


def _made_independent(design: Array, offset: Array, cov: Array, y: Array) -> tuple[Array, Array, Array, Array]:
    """Takes from each entry its regression on the observed entries before it. y moves into the offset."""
    (r, p), seen = y.shape, ~np.isnan(y)
    n = max(array.shape[-1] for array in (design, offset, cov))

    def flattened(array: Array) -> Array:
        return np.moveaxis(np.broadcast_to(array, (r, *array.shape[1:-1], n)), 0, -2).reshape(*array.shape[1:-1], -1)

    def tabled(array: Array) -> Array:
        return plain(np.moveaxis(array.reshape(*array.shape[:-1], r, n), -2, 0))

    left = flattened(np.where((seen[:, None] & seen[..., None])[..., None], cov, 0)).copy()
    own, mixing = np.diagonal(left).T.copy(), np.eye(p)[..., None].repeat(r * n, axis=-1)
    for j in range(p):
        left[j, j] *= left[j, j] > 1e-14 * own[j]
        regression = (left[j + 1 :, j] / np.where(left[j, j] > 0, left[j, j], np.inf))[:, None]
        mixing[j + 1 :] -= regression * mixing[j]
        left[j + 1 :] -= regression * left[j]
    loads, shifts = (flattened(np.nan_to_num(a)) for a in (design, (offset - y[..., None])[:, :, None]))
    variances = tabled(np.diagonal(left).T)
    return tabled(product(mixing, loads)), tabled(product(mixing, shifts)[:, 0]), variances, np.where(seen, 0.0, np.nan)
