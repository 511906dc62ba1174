"""The matrices of all regimes side by side. The parts of a Gaussian mixture are regimes without memory."""

from typing import NamedTuple

import numpy as np

from streamssm._jit.decorators import kernel
from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.kernels.kalman.roots import noise_factor
from streamssm.kernels.kalman.tables import NEVER, STILL, Tables
from streamssm.models.families import Family
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.switching import SwitchingSystem
from streamssm.models.systems.tables import by_row, checked_start, system_tables

# A chain of regimes, or a linear system whose noise is a mixture of Gaussians.
Regimes = SwitchingSystem | LinearSystem


class Observed(NamedTuple):
    """A regime's family, and its arguments `p` with a last axis of rows or of length 1."""

    family: Family
    p: Batch

    def at(self, rows: Array | list[int]) -> "Observed":
        return self._replace(p={key: v[..., rows] if v.shape[-1] > 1 else v for key, v in self.p.items()})


class RegimeTables(NamedTuple):
    """`tables` have a first axis of regimes. With `memory`, the regime stays while no time passes.

    `observed` has an entry for each regime that is not Gaussian, whose tables have no noise and so give its signal.
    """

    tables: tuple[Array, ...]
    chain: Array
    memory: bool
    observed: dict[int, Observed]

    def at(self, row: int) -> "RegimeTables":
        """For that row alone."""
        own = (np.ascontiguousarray(table[:, min(row, table.shape[1] - 1), None]) for table in self.tables[3:])
        observed = {j: each.at([row]) for j, each in self.observed.items()}
        return self._replace(tables=(*self.tables[:3], *own), observed=observed)

    def along(self, path: Array) -> Tables:
        """The tables of one sequence of regimes."""
        transition, cov, intercept, moves, *measures = self.tables
        rows, width = np.arange(len(path)), transition.shape[1]
        moves = moves[path, np.minimum(rows, moves.shape[1] - 1)]
        moves = np.where(moves == STILL, STILL, path * width + np.minimum(moves, width - 1))
        each = [table.reshape(len(table) * width, *table.shape[2:]) for table in (transition, cov, intercept)]
        design, offset, noise = (table[path, np.minimum(rows, table.shape[1] - 1)] for table in measures)
        return Tables(each[0], each[1], each[2], moves, design, offset, noise, NEVER)


class Belief(NamedTuple):
    """A mixture of Gaussians. Each row of `parts` is a weight, a mean (m,) and a covariance (m * m,).

    All are diffuse along the rows of `diffuse` (m, m) that are not 0. The `first` belief precedes any observation.
    """

    parts: Array
    diffuse: Array
    regimes: Array
    first: bool

    @property
    def mean(self) -> Array:
        return self.parts[:, 1 : 1 + len(self.diffuse)]

    @property
    def cov(self) -> Array:
        m = len(self.diffuse)
        return self.parts[:, 1 + m :].reshape(len(self.parts), m, m)


def _mixture_parts(system: LinearSystem, values: Batch, rows: Rows) -> Batch:
    if system.signal_dim != 1 or system.obs.declared["weights"].input:
        raise ModelError("a mixture runs as regimes only for a scalar y and constant weights; use ParticleFilter")
    return system.obs_arguments(values, rows)


def _stacked(tables: list[Array], length: int) -> Array:
    """Tables of any lengths, each continued with its last entry."""
    return np.array([t if len(t) == length else t[np.minimum(np.arange(length), len(t) - 1)] for t in tables])


def regime_tables(system: Regimes, values: Batch, rows: Rows) -> RegimeTables:
    observed = {}
    if isinstance(system, LinearSystem):
        p = _mixture_parts(system, values, rows)
        shared = system_tables(system, values, rows, np.zeros((1, 1, 1)))
        parts = zip(p["means"], p["vars"], strict=True)
        each = [shared._replace(offset=shared.offset + mean[:, None], noise=var[:, None, None]) for mean, var in parts]
        chain = np.tile(p["weights"][:, 0], (len(each), 1))
    else:
        each = []
        for j, (regime, own) in enumerate(system.split(values)):
            size = regime.signal_dim
            noise = by_row(regime.noise(own, rows)) if regime.is_gaussian else np.zeros((1, size, size))
            each.append(system_tables(regime, own, rows, noise))
            if not regime.is_gaussian:
                observed[j] = Observed(regime.obs, regime.obs_arguments(own, rows))
        chain = np.array(values["switching.transition"][..., 0])
    columns = [list(column) for column in zip(*each, strict=True)][:-1]
    lengths = [max(map(len, column)) for column in columns]
    lengths[:3] = [max(lengths[:3])] * 3
    return RegimeTables(tuple(map(_stacked, columns, lengths)), chain, isinstance(system, SwitchingSystem), observed)


def regime_starts(system: Regimes, values: Batch, rows: Rows) -> Belief:
    if isinstance(system, LinearSystem):
        probs = _mixture_parts(system, values, rows)["weights"][:, 0]
        starts = [checked_start(system, values, rows)] * len(probs)
    else:
        probs, starts = system.chain(values)[1], [checked_start(m, own, rows) for m, own in system.split(values)]
    if any(not np.array_equal(start.diffuse, starts[0].diffuse) for start in starts):
        raise unequal_diffuse()
    parts = [
        np.concatenate([[p], start.mean.ravel(), start.cov.ravel()]) for p, start in zip(probs, starts, strict=True)
    ]
    return Belief(np.array(parts), np.diag(starts[0].diffuse.astype(float)), np.arange(len(parts)), True)


def unequal_diffuse() -> ModelError:
    return ModelError(
        "the regimes differ in their diffuse states, so their likelihoods cannot be compared; give each initial="
    )


@kernel
def _walk(cumulative: Array, uniforms: Array, stays: Array, regimes: Array) -> None:
    """Continues each row of `regimes` (k, n + 1) from its first entry."""
    for i in range(uniforms.shape[0]):
        for t in range(uniforms.shape[1]):
            before, drawn = regimes[i, t], 0
            while drawn < len(cumulative) - 1 and uniforms[i, t] >= cumulative[before, drawn]:
                drawn += 1
            regimes[i, t + 1] = before if stays[t] else drawn


@kernel
def _accumulate(transition: Array, moves: Array, regimes: Array, states: Array) -> None:
    """Turns states (k, n + 1, m), a start and then the shocks, into paths."""
    for k in range(states.shape[0]):
        for t in range(states.shape[1] - 1):
            for i in range(states.shape[2]):
                if moves[k, t] == STILL:
                    states[k, t + 1, i] = states[k, t, i]
                    continue
                for j in range(states.shape[2]):
                    states[k, t + 1, i] += transition[regimes[k, t], moves[k, t], i, j] * states[k, t, j]


def _drawn(cov: Array, which: tuple[Array, ...], rng: np.random.Generator) -> Array:
    """Normal vectors with the covariances cov[which]."""
    size, count = cov.shape[-1], int(np.prod(cov.shape[:-2]))
    roots = noise_factor(cov.reshape(count, size, size).transpose(1, 2, 0)).transpose(2, 0, 1).reshape(cov.shape)[which]
    return (roots @ rng.standard_normal((*roots.shape[:-1], 1)))[..., 0]


def draw_starts(belief: Belief, k: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """k regimes, and their states (k, m). Diffuse states are 0."""
    parts = rng.choice(len(belief.parts), k, p=belief.parts[:, 0] / belief.parts[:, 0].sum())
    return belief.regimes[parts], belief.mean[parts] + _drawn(belief.cov, (parts,), rng)


def draw_regime_paths(
    matrices: RegimeTables, belief: Belief, n: int, k: int, rng: np.random.Generator
) -> tuple[Array, ...]:
    """k paths over n rows: regimes (k, n), and states, signals and y, each (k, n, dim)."""
    transition, cov, intercept, moves, design, offset, noise = matrices.tables
    parts = rng.choice(len(belief.parts), k, p=belief.parts[:, 0] / belief.parts[:, 0].sum())

    def at(table: Array) -> tuple[Array, Array]:
        return regimes, np.minimum(np.arange(n), table.shape[1] - 1)

    walk = np.empty((k, n + 1), np.int64)
    walk[:, 0], regimes = belief.regimes[parts], walk[:, 1:]
    stays = (moves[0, at(moves)[1]] == STILL) & matrices.memory
    stays[0] |= belief.first
    _walk(matrices.chain.cumsum(axis=1), rng.random((k, n)), stays, walk)
    move = np.minimum(moves[at(moves)], transition.shape[1] - 1)
    states = np.empty((k, n + 1, len(belief.diffuse)))
    states[:, 0] = belief.mean[parts] + _drawn(belief.cov, (parts,), rng)
    states[:, 1:] = intercept[regimes, move] + _drawn(cov, (regimes, move), rng)
    _accumulate(transition, np.ascontiguousarray(move), np.ascontiguousarray(regimes), states)
    signal = (design[at(design)] @ states[:, 1:, :, None])[..., 0] + offset[at(offset)]
    y = signal + _drawn(noise, at(noise), rng)
    for j, observed in matrices.observed.items():
        if (width := observed.family.obs_dim(signal.shape[2])) != y.shape[2]:
            y = np.empty((k, n, width))
        if (own := regimes == j).any():
            family, p = observed.at(own.nonzero()[1])
            y[own] = np.reshape(family.sample(np.ascontiguousarray(signal[own].T), p, rng), (width, -1)).T
    return regimes, states[:, 1:], signal, y
