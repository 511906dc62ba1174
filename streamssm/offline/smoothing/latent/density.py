"""log p(y | signal) over a whole series. Signals are (n, signal_dim), or (n, signal_dim, k) for k paths."""

import math
from typing import NamedTuple

import numpy as np

from streamssm._jit.decorators import long_kernel
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.models.families import Family
from streamssm.models.families.compiled import LogDensity, compiled_density, pack
from streamssm.models.families.gaussian_mixture import MIXTURE
from streamssm.models.systems.linear import LinearSystem


class Terms(NamedTuple):
    """The log density, its slope, minus its second derivative, and a curvature that is never negative.

    The last two are diagonals like the slope, or matrices. They are the same where `concave`.
    """

    total: float
    slope: Array
    information: Array
    curvature: Array
    concave: bool


@long_kernel
def _prepare_all(density: LogDensity, y: Array, arguments: Array, curves: Array) -> None:
    """`curves` (5, entries) gets each entry's curve and its rough signal."""
    (n, p), row = y.shape, arguments[0]
    for t in range(n):
        if len(arguments) > 1:
            row = arguments[t]
        for j in range(p):
            i, value = t * p + j, y[t, j]
            if math.isnan(value):
                curves[0, i] = curves[1, i] = curves[2, i] = curves[3, i] = curves[4, i] = math.nan
            else:
                curves[0, i], curves[1, i], curves[2, i], curves[3, i] = density.prepare(value, row)
                curves[4, i] = density.rough(value, row)


@long_kernel
def expand_all(density: LogDensity, curves: Array, arguments: Array, signals: Array, out: Array) -> tuple[float, bool]:
    """Fills `out` (4, n, p) with each entry's log density, slope, information and curvature."""
    size, p, signal, flat = signals.size, signals.shape[1], signals.reshape(-1), out.reshape(4, -1)
    value, slope, information, curvature = flat[0], flat[1], flat[2], flat[3]
    constant, centre, a, b = curves[0], curves[1], curves[2], curves[3]
    row = arguments[0]
    for i in range(size):
        if density == MIXTURE:  # only a mixture reads its arguments here; the other families' loops run in vectors
            row = arguments[min(i // p, len(arguments) - 1)]
        found = density.expand((constant[i], centre[i], a[i], b[i]), signal[i], row)
        value[i], slope[i], curvature[i] = found[0], found[1], found[3]
        if not density.log_concave:
            information[i] = -found[2]
    total, concave = 0.0, density.log_concave
    for i in range(size):
        if math.isnan(centre[i]):
            value[i] = slope[i] = information[i] = curvature[i] = 0.0
        elif concave:
            information[i] = curvature[i]
        total += value[i]
    return total, concave


@long_kernel
def _fill_all(density: LogDensity, curves: Array, arguments: Array, first: int, signals: Array, out: Array) -> None:
    """out[t, j, k] = log p(y[first + t, j] | signals[t, j, k]), and 0 where y is missing."""
    n, p, k = signals.shape
    for t in range(n):
        for j in range(p):
            i, row = (first + t) * p + j, arguments[min(first + t, len(arguments) - 1)]
            if math.isnan(curves[1, i]):
                for draw in range(k):
                    out[t, j, draw] = 0.0
            else:
                curve = curves[0, i], curves[1, i], curves[2, i], curves[3, i]
                density.fill_log_density(curve, signals[t, j], row, out[t, j])


class CompiledDensity:
    """Of a built-in family whose entries each depend on one entry of the signal."""

    entrywise = True

    def __init__(self, density: LogDensity, y: Array, arguments: Array) -> None:
        self._density, self._arguments, self._curves = density, arguments, np.empty((5, y.size))
        _prepare_all(density, y, arguments, self._curves)
        self.packed = density, self._curves, arguments
        self.rough = self._curves[4].reshape(y.shape)  # NaN where y says nothing of where the signal lies

    def terms(self, signal: Array) -> Terms:
        out = np.empty((4, *signal.shape))
        total, concave = expand_all(self._density, self._curves, self._arguments, signal, out)
        return Terms(total, out[1], out[2], out[3], concave)

    def each(self, signals: Array, first: int = 0) -> Array:
        """The log density of each entry of the rows from `first` on, along each path."""
        out = np.empty(signals.shape)
        _fill_all(self._density, self._curves, self._arguments, first, np.ascontiguousarray(signals), out)
        return out


class FamilyDensity:
    """The same by any family's Python methods, which see only the rows that have an observation."""

    def __init__(self, family: Family, y: Array, p: Batch, signal_dim: int) -> None:
        self._family, self._y, self._p, self._dim = family, y, p, signal_dim
        self._seen, self.entrywise = np.asarray(~np.isnan(y).all(axis=1)), signal_dim == 1

    def _given(self, rows: Array) -> tuple[Array, Batch]:
        p = {name: value if value.shape[-1] == 1 else value[..., rows] for name, value in self._p.items()}
        return np.ascontiguousarray(self._y[rows].T), p

    @property
    def rough(self) -> Array:
        signal = np.full((len(self._y), self._dim), np.nan)
        if self._seen.any():
            signal[self._seen] = self._family.rough_signal(*self._given(self._seen)).T
        return np.where(np.isfinite(signal), signal, np.nan)

    def terms(self, signal: Array) -> Terms:
        (y, p), seen, at = self._given(self._seen), self._seen, np.ascontiguousarray(signal[self._seen].T)
        slope, matrices = np.zeros(signal.shape), np.zeros((2, *signal.shape, self._dim))
        total = float(self._family.log_density(y, at, p).sum()) if seen.any() else 0.0
        if seen.any() and math.isfinite(total):
            found = self._family.derivatives(y, at, p)
            slope[seen], matrices[0, seen], matrices[1, seen] = found.slope.T, -found.hessian.T, found.curvature.T
        if not math.isfinite(slope.sum() + matrices.sum()):
            total = -math.inf
        information, curvature = matrices[..., 0] if self.entrywise else matrices
        return Terms(total, slope, information, curvature, np.array_equal(information, curvature))

    def each(self, signals: Array, first: int = 0) -> Array:
        """One log density for each row, (n, 1, k)."""
        n, _, k = signals.shape
        out, rows = np.zeros((n, 1, k)), self._seen[first : first + n].nonzero()[0]
        if len(rows):
            y, p = self._given((first + rows).repeat(k))
            flat = signals[rows].transpose(1, 0, 2).reshape(self._dim, -1)
            out[rows, 0] = self._family.log_density(y, flat, p).reshape(-1, k)
        return np.where(np.isnan(out), -np.inf, out)


Density = CompiledDensity | FamilyDensity


def density_of(system: LinearSystem, series: Series, values: Batch | None = None) -> Density:
    p = system.obs_arguments(system.values() if values is None else values, series.rows)
    if (density := compiled_density(system.obs)) is None:
        return FamilyDensity(system.obs, series.observations, p, system.signal_dim)
    return CompiledDensity(density, series.observations, pack(system.obs, p))
