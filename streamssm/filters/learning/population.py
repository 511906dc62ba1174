"""The weighted particles of a learner, each with its own parameter values."""

import math
from typing import TYPE_CHECKING, Self

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.types import Array, Batch, Json, Tree
from streamssm.particles._resampling import SCHEMES, gather
from streamssm.particles._weights import MEAN, NO_WEIGHTS, add_cov, fill_weights, join_blocks, new_sums, sum_blocks

if TYPE_CHECKING:
    from streamssm.filters.learning.inner import InnerFilter
    from streamssm.filters.learning.statistics import Features

STREAMS = "streams"  # in `each`, only during an ill-conditioned diffuse phase
_SAVED = "state log_weights peak total ess mean started values each shared"


class Population:
    """A step works on a `draft`, and replaces the arrays and dicts that it changes, so a failed one changes nothing.

    `state` (dim, n) is each particle's state, or its mean, and `directions` (dim, k) are those still diffuse for all.
    `values` holds the unknown parameters and `each` whatever else a particle carries, all with a last axis of length n;
    `shared` is common to all. `inner` caches the filter at these values, and `pending` is work that a step has left for
    when it is sure to be kept. The weights are `exp(log_weights - peak) / total`.
    """

    def __init__(self, dim: int, n: int, values: Batch) -> None:
        self.n, self.state, self.mean = n, np.zeros((dim, n)), np.zeros(dim)
        self.log_weights, self.peak, self.total, self.ess = np.zeros(n), 0.0, float(n), float(n)
        self.directions: Array | None = None
        self.started = False
        self.values, self.each, self.shared = values, dict[str, Array](), Tree()
        self.inner: InnerFilter | None = None
        self.pending: list[tuple[list[Features], Array, Array, Array]] = []

    def draft(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def carry(self, **each: Array) -> None:
        self.each = self.each | each

    def note(self, **shared: Json) -> None:
        self.shared = self.shared | shared

    def set_values(self, values: Batch) -> None:
        self.values, self.inner = {name: values[name] for name in self.values}, None

    def weights(self) -> Array:
        weights = np.empty(self.n)
        fill_weights(self.log_weights, self.peak, self.total, weights)
        return weights

    def cov(self, diagonal: bool = False) -> Array:
        cov = np.zeros((len(self.state),) * 2)
        add_cov(self.state, self.weights(), self.mean, diagonal, cov)
        return cov

    def is_uneven(self, ess_threshold: float) -> bool:
        return self.ess < ess_threshold * self.n * (1 - 1e-12)

    def weigh(self, increments: Array) -> float:
        """Multiplies the weights by exp(increments), an array that it keeps. Returns the log of their weighted mean."""
        sums = new_sums(self.n, len(self.state))
        sum_blocks(increments, self.log_weights, self.peak, self.state, sums, NO_WEIGHTS, 0, self.n)
        peak, total, ess = join_blocks(sums)
        if not math.isfinite(total + sum(sums[-1].tolist())):  # a particle that was dead, or has overflowed, is dead
            increments[(self.log_weights == -np.inf) | ~np.isfinite(self.state).all(axis=0)] = -np.inf
            sum_blocks(increments, NO_WEIGHTS, 0.0, self.state, sums, NO_WEIGHTS, 0, self.n)
            peak, total, ess = join_blocks(sums)
        if math.isnan(total):
            raise ModelError("the model gave a log density of NaN or +inf; where y is impossible it must be -inf")
        if total == 0:
            raise DataError("no particle can explain this observation: its density is 0 at all of them")
        logp = peak + math.log(total / self.total)
        self.log_weights, self.peak, self.total, self.ess, self.mean = increments, peak, total, ess, sums[-1, MEAN:]
        return logp

    def resample(self, method: str, key: int) -> Array:
        """Leaves equal weights, and returns each particle's parent. They are in ascending order."""
        parents, n = np.empty(self.n, np.int32), self.n
        SCHEMES[method](self.weights(), key, parents)
        self.state, self.inner = picked(self.state, parents), None
        self.values = {name: picked(array, parents) for name, array in self.values.items()}
        self.each = {name: picked(array, parents) for name, array in self.each.items()}
        self.log_weights, self.peak, self.total, self.ess = np.zeros(n), 0.0, float(n), float(n)
        return parents

    def export(self) -> Tree:
        return {name: getattr(self, name) for name in _SAVED.split()} | {"flat": self.directions}

    @classmethod
    def from_export(cls, saved: Tree, n: int) -> Self:
        self = cls(0, n, {})
        vars(self).update({name: saved[name] for name in _SAVED.split()}, directions=saved["flat"])
        return self

    def shapes(self) -> Tree:
        """The shape and type of each array whose size the model and the options fix."""
        arrays = self.export() | self.values
        arrays |= {f"{name} of each": array for name, array in self.each.items() if name != STREAMS}
        arrays |= {f"shared {name}": item for name, item in self.shared.items()}
        return {
            name: (a.shape, a.dtype) for name, a in arrays.items() if isinstance(a, np.ndarray) and "flat" not in name
        }


def bearable_rise(population: Population, increments: Array, most: float, kept: float = 0.5) -> float:
    """About the largest multiple of the increments, up to `most`, that leaves the share `kept` of the effective size.

    Particles that any multiple would kill do not count.
    """

    def size(rise: float) -> float:
        trial = population.draft()
        trial.weigh(rise * increments)
        return trial.ess

    low, high = -700.0, 0.0
    least = size(most * np.exp(low)) * kept
    if size(most) >= least:
        return most
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if size(most * np.exp(middle)) >= least else (low, middle)
    return float(most * np.exp(low))


def picked(array: Array, parents: Array) -> Array:
    """array[..., parents]"""
    if not array.flags.c_contiguous:
        return array[..., parents]
    out = np.empty((*array.shape[:-1], len(parents)))
    gather(array.reshape(-1, array.shape[-1]), parents, out.reshape(-1, len(parents)))
    return out
