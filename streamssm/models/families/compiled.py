"""The compiled log density of a built-in family of a scalar signal.

A kernel that takes a `LogDensity` is compiled for that family alone. `arguments` is one row of `pack(family, p)`, and
y is never NaN.
"""

import numpy as np

from streamssm._jit.broadcast import PerParticle, at
from streamssm._jit.decorators import borrowing, pointwise, vectorised
from streamssm._jit.static import Static
from streamssm.core.types import Array, Batch
from streamssm.models.families.base import Family
from streamssm.models.families.shapes import Curve, Terms
from streamssm.particles._weights import LOWEST_RANK, of_rank, rank


class LogDensity(Static):
    """log p(y | signal). A family defines `names`, `prepare`, `shape` and `rough`, and inherits the loops."""

    names: tuple[str, ...]  # of the family's parameters, in the order of `arguments`
    discrete = False
    log_concave = True

    @staticmethod
    def prepare(y: float, arguments: Array) -> Curve:
        """The part of the work that does not depend on the signal."""
        raise NotImplementedError

    @staticmethod
    def shape(curve: Curve, signal: float) -> Terms:
        """The rest of the work: one of the functions in `shapes`."""
        raise NotImplementedError

    @staticmethod
    @pointwise
    def rough(y: float, arguments: Array) -> float:
        """As `Family.rough_signal`: the likeliest signal, with half a count added to counts. By default it is y."""
        return y

    def columns(self, p: Batch) -> list[Array]:
        """The values of each argument, of shape (1,) or (n,)."""
        return [p[name].reshape(-1) for name in self.names]

    def pack(self, p: Batch) -> Array:
        """The k arguments as contiguous rows: (1, k), or (n, k) where they differ."""
        columns = self.columns(p)
        packed = np.empty((max(values.size for values in columns), len(columns)))
        for k, values in enumerate(columns):
            packed[:, k] = values
        return packed

    @pointwise
    def expand(self, curve: Curve, signal: float, arguments: Array) -> Terms:
        """l = log p(y | signal) with every constant, l′, l″, and a curvature as in `Derivatives`, for a prepared y."""
        return self.shape(curve, signal)

    @borrowing
    def terms(self, y: float, signal: float, arguments: Array) -> Terms:
        """As `expand`, for a y that is used once."""
        return self.expand(self.prepare(y, arguments), signal, arguments)

    @vectorised
    def add_log_density(self, curve: Curve, signal: Array, arguments: Array, out: Array, scratch: Array) -> float:
        """out[i] += log p(y | signal[i]). Returns the largest sum. `scratch` is at least as long as `out`."""
        best = LOWEST_RANK
        for i in range(out.size):
            out[i] += self.shape(curve, signal[i])[0]
            best = max(best, rank(out[i]))
        return of_rank(best)

    @borrowing
    def fill_log_density(self, curve: Curve, signal: Array, arguments: Array, out: Array) -> None:
        """out[i] = log p(y | signal[i])."""
        for i in range(out.size):
            out[i] = self.shape(curve, signal[i])[0]

    @borrowing
    def fill_each(self, y: PerParticle, signal: Array, columns: tuple[PerParticle, ...], out: Array) -> None:
        """out[i] = log p(y[i] | signal[i]), where y and each argument are a float or have an entry for each i."""
        for i in range(out.size):
            out[i] = self.shape(self.prepare(at(y, i), at(columns, i)), signal[i])[0]  # type: ignore[arg-type]

    @borrowing
    def fill_derivatives(
        self, curve: Curve, signal: Array, arguments: Array, slope: Array, second: Array, curvature: Array
    ) -> None:
        """l′, l″ and the curvature of one prepared observation at each signal."""
        for i in range(signal.size):
            _, slope[i], second[i], curvature[i] = self.expand(curve, signal[i], arguments)


def compiled_density(family: Family) -> LogDensity | None:
    """The density of each entry of y given its entry of the signal; None for a family that has only Python methods."""
    return getattr(family, "__density__", None)


def pack(family: Family, p: Batch) -> Array:
    """The arguments of a family that has a compiled density; see `LogDensity.pack`."""
    density = compiled_density(family)
    assert density is not None
    return density.pack(p)
