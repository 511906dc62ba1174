"""What the built-in families with a compiled log density share."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from streamssm.core.types import Array, Batch
from streamssm.models.families.base import Derivatives, Family

# What `compiled` switches on.
GAUSSIAN, STUDENT_T, MIXTURE, POISSON, NEGATIVE_BINOMIAL, BINOMIAL, GAMMA, VOLATILITY, T_VOLATILITY = range(9)


def lane(values: Array) -> Any:
    """Values (1,) or (n,) as the kernels take them: a float, or a plain array."""
    return float(values[0]) if values.size == 1 else np.require(values, np.float64, ["C", "W"])


def not_counts(y: Array) -> Any:
    return ((y < 0) | (np.floor(y) < y)).any(axis=0)


def spread(signal: Array, *values: Array) -> tuple[Array, ...]:
    """The values as arrays of their own, with a row for each entry of the signal."""
    shape = np.broadcast_shapes(signal.shape, *(np.shape(value) for value in values))
    return tuple(np.array(np.broadcast_to(value, shape)) for value in values)


class ScalarFamily(Family):
    """A family whose entries are independent given a vector signal, and share its parameters.

    `_fill(out, signal, y, *arguments)` is its kernel: y and each of `_arguments_of(p)` is a float or is like `out`.
    """

    _code: int | None = None
    _fill: Callable[..., None]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A subclass with a density of its own must not inherit formulas and kernels that belong to another.
        if "log_density" in vars(cls) and "_fill" not in vars(cls):
            cls._code = None
            for name in ("derivatives", "rough_signal", "moments", "cdf"):
                if name not in vars(cls):
                    setattr(cls, name, getattr(Family, name))
        if "invalid" in vars(cls) and "admits" not in vars(cls):
            cls.admits = Family.admits  # type: ignore[method-assign]

    def for_signal(self, signal_dim: int) -> Self:
        return self

    def _arguments_of(self, p: Batch) -> list[Array]:
        return [p[name] for name in self.declared]

    def _lanes(self, p: Batch) -> tuple[Any, ...]:
        return tuple(map(lane, self._arguments_of(p)))

    def _packed(self, p: Batch) -> Array:
        arguments = self._arguments_of(p)
        packed = np.empty((max(values.size for values in arguments), len(arguments)))
        for k, values in enumerate(arguments):
            packed[:, k] = values
        return packed

    def log_density(self, y: Array, signal: Array, p: Batch) -> Array:
        (n,) = {values.shape[-1] for values in (y, signal, *p.values())} - {1} or {1}
        out, lanes = np.empty((len(signal), n)), self._lanes(p)
        for row, seen, signals in zip(out, y, signal, strict=True):
            signals = np.full(n, signals[0], np.float64) if signals.size < n else signals
            self._fill(row, np.require(signals, np.float64, ["C", "W"]), lane(seen), *lanes)
        if np.isnan(y).any():
            out = np.where(np.isnan(y), 0, out)
        return out[0] if len(out) == 1 else out.sum(axis=0)

    def derivatives(self, y: Array, signal: Array, p: Batch) -> Derivatives:
        from streamssm.models.families.compiled import fill_cloud_derivatives, fill_derivatives, prepare

        arguments = self._packed(p)
        if y.size == len(arguments) == 1 and signal.size > 1 and not np.isnan(y.item()):
            rows, curve = np.empty((3, 1, 1, signal.size)), prepare(self._code, float(y.item()), arguments[0])
            fill_cloud_derivatives(self._code, curve, lane(signal[0]), arguments[0], *rows[:, 0, 0])
            return Derivatives(rows[0, 0], rows[1], rows[2])
        ys, signals, _ = spread(signal, y.astype(np.float64), signal.astype(np.float64), arguments[:, 0])
        dim, n = signals.shape
        slope, hessian, curvature = np.empty((dim, n)), np.zeros((dim, dim, n)), np.zeros((dim, dim, n))
        for j in range(dim):
            entries = np.ascontiguousarray(ys[j]), np.ascontiguousarray(signals[j])
            fill_derivatives(self._code, *entries, arguments, slope[j], hessian[j, j], curvature[j, j])
        return Derivatives(slope, hessian, curvature)

    def rough_signal(self, y: Array, p: Batch) -> Array:
        from streamssm.models.families.compiled import fill_rough

        arguments = self._packed(p)
        signal = np.ascontiguousarray(spread(y, y.astype(np.float64), arguments[:, 0])[0])
        for row in signal:
            fill_rough(self._code, row, arguments)
        return signal
