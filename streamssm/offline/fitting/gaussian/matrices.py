"""A linear Gaussian model's matrices over one series, at many values of its unknowns."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.kernels.kalman.filtering import NO_ROWS, NO_VALUES, run
from streamssm.kernels.kalman.tables import NEVER, Tables
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.kernels.smoothing.record import Record, record
from streamssm.kernels.smoothing.smoother import Smoothed
from streamssm.models.components.aggregate import unwrapped
from streamssm.models.components.base import Component
from streamssm.models.matrices import Start
from streamssm.models.systems.built import BuiltSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.tables import can_settle, distinct_moves, start_workspace
from streamssm.offline.fitting.space import column
from streamssm.offline.fitting.starts import is_variance


class Matrices(NamedTuple):
    """Each is a table as in `Tables`; those of the start have one entry. In a stack, an axis of 1 or n comes first."""

    transition: Array
    cov: Array
    intercept: Array
    design: Array
    offset: Array
    noise: Array
    start_mean: Array
    start_cov: Array

    def pick(self, i: int) -> "Matrices":
        return Matrices(*(stack[i if len(stack) > 1 else 0] for stack in self))


def scores_of(smoothed: Smoothed) -> Matrices:
    return Matrices(*smoothed.scores, smoothed.start_mean[None], smoothed.start_cov[None])


class SeriesFilter:
    """Builds the matrices of one series, and runs the Kalman filter on them.

    The states that start diffuse are those that do at the values `first`: other likelihoods would not compare.
    """

    def __init__(self, system: LinearSystem, series: Series, first: Batch) -> None:
        self.system, self.y, self.rows = system, series.observations, series.rows
        self.distinct, self.moves = distinct_moves(system, self.rows)
        self.regular = int(self.distinct.dt.searchsorted(1.0)) if can_settle(system) else NEVER
        self._first_row = self.rows.part(0, 1)
        self._lacks_inputs = any(np.isnan(v).any() for v in self.rows.inputs.values())  # only where y is missing
        self.diffuse = system.initial_law(first, self._first_row).diffuse
        self._may_become_stationary = self.diffuse.any() and (
            system.is_built or any(map(_has_unknown_roots, system.components))
        )

    def stack(self, values: Batch, n: int) -> Matrices:
        """At n sets of values."""
        if not isinstance(self.system, BuiltSystem):
            return self._stack(self.system, values, n)
        each = [self._stack(built, built.values(), 1) for built in self.system.each(values)]
        return Matrices(*map(np.concatenate, zip(*each, strict=True)))

    def _stack(self, system: LinearSystem, values: Batch, n: int) -> Matrices:
        rows, first = self.rows, self._first_row
        stack = Matrices(
            *_stacked(system.move, values, n, self.distinct),
            *_stacked(system.measure, values, n, rows if system.measure_varies else first),
            *_stacked(lambda *given: [system.compact_noise(*given)], values, n, rows if system.obs_varies else first),
            *_stacked(lambda at, row: system.initial_law(at, row, self.diffuse)[:2], values, n, first),
        )
        for table in stack[3:6] if self._lacks_inputs else ():
            np.nan_to_num(table, copy=False)
        return stack

    def check_start(self, values: Batch) -> None:
        """At one set of values."""
        if (
            self._may_become_stationary
            and (self.system.initial_law(values, self._first_row).diffuse != self.diffuse).any()
        ):
            raise ModelError("a state that started diffuse would start stationary; give initial=")

    def tables(self, at: Matrices) -> Tables:
        return Tables(*at[:3], self.moves, *at[3:6], self.regular)

    def workspace(self, at: Matrices) -> Workspace:
        if not math.isfinite(at.start_cov.sum() + at.start_mean.sum()):
            raise ModelError("the model is not stationary there, so it has no stationary start; give initial=")
        start = Start(at.start_mean.T, at.start_cov.transpose(1, 2, 0), self.diffuse)
        return start_workspace(self.system, {}, self.rows, start)

    def loglik(self, at: Matrices, work: Workspace | None = None) -> float:
        """Uses up `work`, the start, if it is given."""
        work, tables = work or self.workspace(at), tuple(self.tables(at))
        done, loglik = run(work.buffer, tables, self.y, 0.0, NO_VALUES, NO_ROWS, NO_ROWS, NO_ROWS, NO_ROWS)
        return loglik if done == len(self.y) else -math.inf

    def record(self, at: Matrices, covariances: bool = False, work: Workspace | None = None) -> Record:
        found = record(work or self.workspace(at), self.tables(at), self.y, covariances)
        if found.done < len(self.y):
            raise ModelError(f"the observation at index {found.done} is impossible there (is a variance 0?)")
        return found


def _has_unknown_roots(part: Component) -> bool:
    by_roots = type(unwrapped(part)).diffuse is Component.diffuse
    return by_roots and any(p.free and not is_variance(p) for p in part.declared.values())


def _stacked(build: Callable[[Batch, Rows], Sequence[Array]], values: Batch, n: int, rows: Rows) -> list[Array]:
    """A model's last axis serves either the sets of values or the rows, so both at once take a loop."""
    if len(rows) == 1:
        return [_last_first(array)[:, None] for array in build(values, rows)]
    each = zip(*(build(column(values, i), rows) for i in range(n)), strict=True)
    stacks = []
    for arrays in each:
        are_alike = all(np.array_equal(arrays[0], other) for other in arrays[1:])
        stacks.append(np.array([_last_first(array) for array in (arrays[:1] if are_alike else arrays)]))
    return stacks


def _last_first(array: Array) -> Array:
    return array.transpose(-1, *range(array.ndim - 1)).copy()


def chained(stack: Matrices, scores: Matrices, steps: Array) -> Array:
    """The gradient, from the scores of the matrices and their stack over a `stencil` with these steps."""
    size, total = len(steps), np.zeros(len(steps))
    for table, score in zip(stack, scores, strict=True):
        if len(table) > 1 and (change := (table[1 : size + 1] - table[size + 1 :]).reshape(size, -1)).any():
            moved = change.any(axis=0)  # a score that is not needed may be NaN
            total += change[:, moved] @ score.ravel()[moved]
    return total / (2 * steps)
