"""What the built-in families with a compiled log density share."""

from typing import Self

import numpy as np

from streamssm._jit.broadcast import PerParticle
from streamssm._jit.decorators import long_kernel
from streamssm.core.types import Array, Batch
from streamssm.models.families.base import Derivatives, Family
from streamssm.models.families.compiled import LogDensity


def per_particle(values: Array) -> PerParticle:
    """Values (1,) or (n,) as the kernels take them: a float, or a plain array."""
    return float(values[0]) if values.size == 1 else np.require(values, np.float64, ["C", "W"])


def not_counts(y: Array) -> Array:
    """Which of the n observations have an entry that is negative or not whole."""
    return np.asarray(((y < 0) | (np.floor(y) < y)).any(axis=0))


def broadcast_copies(signal: Array, *values: Array) -> tuple[Array, ...]:
    """The values as arrays of their own, with a row for each entry of the signal."""
    shape = np.broadcast_shapes(signal.shape, *(np.shape(value) for value in values))
    return tuple(np.array(np.broadcast_to(value, shape)) for value in values)


class ScalarFamily(Family):
    """A family whose entries are independent given a vector signal, share its parameters, and follow `_density`."""

    _density: LogDensity
    _follows_density = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A subclass with a density of its own must not inherit formulas and kernels that belong to another.
        if "log_density" in vars(cls) and "_density" not in vars(cls):
            cls._follows_density = False
            for name in ("derivatives", "rough_signal", "moments", "cdf"):
                if name not in vars(cls):
                    setattr(cls, name, getattr(Family, name))
        if "invalid" in vars(cls) and "admits" not in vars(cls):
            cls.admits = Family.admits  # type: ignore[method-assign]

    @property
    def __density__(self) -> LogDensity | None:
        return self._density if self._follows_density else None

    def for_signal(self, signal_dim: int) -> Self:
        return self

    def log_density(self, y: Array, signal: Array, p: Batch) -> Array:
        (n,) = {values.shape[-1] for values in (y, signal, *p.values())} - {1} or {1}
        out, columns = np.empty((len(signal), n)), tuple(map(per_particle, self._density.columns(p)))
        for row, seen, signals in zip(out, y, signal, strict=True):
            signals = np.full(n, signals[0], np.float64) if signals.size < n else signals
            self._density.fill_each(per_particle(seen), np.require(signals, np.float64, ["C", "W"]), columns, row)
        if np.isnan(y).any():
            out = np.where(np.isnan(y), 0, out)
        return out[0] if len(out) == 1 else out.sum(axis=0)

    def derivatives(self, y: Array, signal: Array, p: Batch) -> Derivatives:
        density, arguments = self._density, self._density.pack(p)
        if y.size == len(arguments) == 1 and signal.size > 1 and not np.isnan(y.item()):
            rows, curve = np.empty((3, 1, 1, signal.size)), density.prepare(float(y.item()), arguments[0])
            density.fill_derivatives(curve, per_particle(signal[0]), arguments[0], *rows[:, 0, 0])
            return Derivatives(rows[0, 0], rows[1], rows[2])
        ys, signals, _ = broadcast_copies(signal, y.astype(np.float64), signal.astype(np.float64), arguments[:, 0])
        dim, n = signals.shape
        slope, hessian, curvature = np.empty((dim, n)), np.zeros((dim, dim, n)), np.zeros((dim, dim, n))
        for j in range(dim):
            entries = np.ascontiguousarray(ys[j]), np.ascontiguousarray(signals[j])
            _fill_derivatives(density, *entries, arguments, slope[j], hessian[j, j], curvature[j, j])
        return Derivatives(slope, hessian, curvature)

    def rough_signal(self, y: Array, p: Batch) -> Array:
        arguments = self._density.pack(p)
        signal = np.ascontiguousarray(broadcast_copies(y, y.astype(np.float64), arguments[:, 0])[0])
        for row in signal:
            _fill_rough(self._density, row, arguments)
        return signal


@long_kernel
def _fill_rough(density: LogDensity, values: Array, arguments: Array) -> None:
    """Replaces each y by its rough signal."""
    for i in range(values.size):
        values[i] = density.rough(values[i], arguments[min(i, len(arguments) - 1)])


@long_kernel
def _fill_derivatives(
    density: LogDensity, y: Array, signal: Array, arguments: Array, slope: Array, second: Array, curvature: Array
) -> None:
    """l′, l″ and the curvature of l = log p(y[i] | signal[i]); 0 where y is missing."""
    for i in range(y.size):
        if np.isnan(y[i]):
            slope[i] = second[i] = curvature[i] = 0.0
        else:
            _, slope[i], second[i], curvature[i] = density.terms(y[i], signal[i], arguments[min(i, len(arguments) - 1)])
