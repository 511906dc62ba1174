"""One Kalman filter in one flat array: its state, the current matrices and scratch space.

Each array passed to a kernel costs as much as a small update, so there is only one. It opens with a header of sizes
and offsets, from which `view` makes named pointers at no cost.

The state is mean + N(0, cov) + factor.T @ δ. Each entry of δ is standard normal, or has a flat prior where
`diffuse` says so. The factor holds a diffuse or wide start apart until the data have narrowed it, and then collapses.
"""

from collections.abc import Callable
from functools import cache
from typing import Protocol, cast

import numpy as np
from numpy.typing import ArrayLike

from streamssm._jit.as_written import kernel
from streamssm._jit.lanes import LANES, address
from streamssm._jit.views import to_cache_line, viewer
from streamssm.core.errors import ModelError
from streamssm.core.types import Array

MAX_CORRELATED = 4_096  # entries of an observation whose noise has a whole covariance matrix

# Entries of `flags`.
ROWS = 0  # of the factor; 0 once it has collapsed into the covariance
NARROW_RUN = 1  # observations in a row to which the factor added little
PATIENCE = 2  # how many of them are needed before it collapses
STEADY = 3  # the covariance is at its fixed point, and the gains are those of a regular step
SEEN = 4  # entries of y that are not missing
CORRELATED = 5  # the noise is not diagonal
FORECASTING = 6  # steps also find the mean and variance of y
TRACING = 7  # steps also record what the smoother needs of the factor
SETTLES = 8  # the matrices that are set stay the same, so the gain may settle
MOVES = 9  # time passes in the step whose matrices are set
ILL_CONDITIONED = 10  # the last step made a diffuse update that loses digits
AUGMENTED = 11  # the state is also held in the information form of `augmented.py`
AUGMENTED_STEPS = 12  # how many steps that form has taken
OLD_NARROW_RUN = 13  # as it was before the step
WAS_AUGMENTED = 14  # likewise


def padded(length: int) -> int:
    return -(-length // LANES) * LANES


def augmented_size(m: int) -> int:
    """The length of the field `augmented`."""
    return (4 + 2 * m) * padded(m)


def _lengths(m: int, p: int, s: int, independent: bool) -> dict[str, int]:
    """The length of each field; those up to `seen` are integers."""
    groups = {
        "flags": 2 * LANES,
        "starts": m + 1,
        "columns": m * m,
        "seen": p,
        "mean next_mean old_mean old_diffuse cov_z column leak loads reflector intercept": s,
        "cov old_cov old_factor state_cov scratch": s * s,
        "weights": m * m,
        "design whitened gain": p * s,
        "noise": p,  # the diagonal of `noise_cov`
        "noise_cov mixing": 0 if independent else p * p,
        "y offset whitened_y variances constant precision innovation forecast_mean forecast_var": p,
        "information": p if independent else p * p,
        "reach": p * s,
        "augmented old_augmented": augmented_size(m),
        "coordinates": (m + 1) * s,
        # From here to the end is what the smoother keeps of each step while there is a factor.
        "diffuse": s,
        "inner_gain": p * s,
        "inner_var trace_pivot trace_weight trace_scale": p,
        "trace_shift trace_reflector trace_mix": p * s,
        "factor": m * s,
    }
    return {name: length for names, length in groups.items() for name in names.split()}


FIELDS = tuple(_lengths(1, 1, LANES, False))
_HEADER = ("m", "p", "stride", "independent", *FIELDS)


class Fields(Protocol):
    """A workspace as kernels read it: three sizes, a flag, and a pointer for each field."""

    m: int
    p: int
    stride: int
    independent: int

    def __getattr__(self, field: str) -> Array: ...


view = cast(Callable[[Array], Fields], viewer(_HEADER, sizes=4, integers=4))  # of the workspace at an address


@kernel
def _copy_aligned(source: Array, target: Array) -> int:
    """Copies to the first multiple of 64 bytes in `target`, so that no vector straddles two cache lines."""
    skip = to_cache_line(address(target))
    for i in range(source.size):
        target[skip + i] = source[i]
    return skip


@cache
def _layout(m: int, p: int, independent: bool) -> tuple[Array, dict[str, int], int]:
    """The header, each field's offset, and the size."""
    if p > MAX_CORRELATED and not independent:
        raise ModelError(
            f"an observation of {p:,} entries is above the limit of {MAX_CORRELATED:,}; the Kalman filter and smoother "
            "take more if each has independent noise"
        )
    offsets, end = {}, padded(len(_HEADER))
    for name, length in _lengths(m, p, padded(max(m, 1)), independent).items():
        offsets[name], end = end, end + padded(length)
    header = np.array([m, p, padded(max(m, 1)), independent, *offsets.values()], np.int64)
    return header.view(np.float64), offsets, end


def widened(finite: Array, directions: Array) -> Array:
    """The covariances `finite` (..., k, k), made infinite wherever the diffuse `directions` (..., k, d) reach."""
    unbounded, scale = directions @ directions.mT, abs(directions) @ abs(directions.mT)
    return np.where(abs(unbounded) > 1e-10 * scale, np.copysign(np.inf, unbounded), finite)


class Workspace:
    """The array, seen from Python. `m` counts states and `p` the entries of an observation.

    If their noise is `independent`, nothing in it has p² entries, and only the diagonal of a noise table is read.
    """

    __slots__ = ("buffer", "independent", "m", "offsets", "p", "stride")

    def __init__(self, m: int, p: int, independent: bool = False, content: Array | None = None) -> None:
        header, self.offsets, size = _layout(m, p, independent)
        self.m, self.p, self.stride, self.independent = m, p, padded(max(m, 1)), independent
        memory = np.zeros(size + LANES)
        skip = _copy_aligned(header if content is None else content, memory)
        self.buffer = memory[skip : skip + size]

    def copy(self) -> "Workspace":
        return Workspace(self.m, self.p, self.independent, content=self.buffer)

    def doubled(self) -> "Workspace":
        """The state followed by a copy of itself."""
        m, now, work = self.m, self.export(), Workspace(2 * self.m, self.p, self.independent)
        work.start(np.tile(now["mean"], 2), np.tile(now["cov"], (2, 2)), np.tile(now["factor"], 2), now["flat"])
        if "augmented" in now:
            old, new = now["augmented"], work.matrix("augmented", 4 + 4 * m)
            new[: 4 + m, :m], new[4 + 2 * m : 4 + 3 * m, :m] = old[: 4 + m], old[4 + m :]
            new[1, m:], new[4 : 4 + m, m:], work.flags[AUGMENTED] = old[1], old[4 : 4 + m], 1  # a and A
        return work

    def vector(self, name: str, length: int) -> Array:
        start = self.offsets[name]
        return self.buffer[start : start + length]

    def matrix(self, name: str, rows: int) -> Array:
        return self.vector(name, rows * self.stride).reshape(rows, self.stride)[:, : self.m]

    @property
    def flags(self) -> Array:
        return self.vector("flags", 2 * LANES).view(np.int64)

    @property
    def mean(self) -> Array:
        return self.vector("mean", self.m)

    def start(self, mean: ArrayLike, cov: ArrayLike, factor: Array, diffuse: ArrayLike) -> None:
        """Sets the state. `factor` has a row for each entry of δ, and `diffuse` says which are diffuse."""
        rows = len(factor)
        self.mean[:], self.matrix("cov", self.m)[:] = mean, cov
        self.matrix("factor", rows)[:], self.vector("diffuse", rows)[:] = factor, diffuse
        # A wide row can go unobserved for as many steps as there are states; a diffuse one cannot be missed.
        self.flags[: STEADY + 1] = rows, 0, 1 if self.vector("diffuse", rows).all() else self.m * self.p, 0
        self.flags[AUGMENTED] = 0

    def factors(self) -> tuple[Array, Array]:
        """The factor's finite rows, and its diffuse ones."""
        rows = int(self.flags[ROWS])
        factor, diffuse = self.matrix("factor", rows), self.vector("diffuse", rows) != 0
        return factor[~diffuse], factor[diffuse]

    def finite_cov(self) -> Array:
        """The covariance without its diffuse part."""
        cov = self.matrix("cov", self.m)
        if self.flags[ROWS]:
            finite = self.factors()[0]
            cov = cov + finite.T @ finite
        cov = (cov + cov.T) / 2
        np.fill_diagonal(cov, np.maximum(cov.diagonal(), 0))
        return cov

    def cov(self) -> Array:
        """The covariance, infinite where the state is still diffuse."""
        cov = self.finite_cov()
        return widened(cov, self.factors()[1].T) if self.flags[ROWS] else cov

    def diffuse(self) -> bool:
        return bool(self.flags[ROWS] and self.factors()[1].any())

    def export(self) -> dict[str, Array]:
        """The state alone, free of the layout; `restore` continues from it to the bit."""
        rows = int(self.flags[ROWS])
        augmented = {"augmented": self.matrix("augmented", 4 + 2 * self.m).copy()} if self.flags[AUGMENTED] else {}
        return augmented | {
            "mean": self.mean.copy(),
            "cov": self.matrix("cov", self.m).copy(),
            "factor": self.matrix("factor", rows).copy(),
            "flat": self.vector("diffuse", rows) != 0,
            "calm": self.flags[NARROW_RUN : PATIENCE + 1].copy(),
        }

    def restore(self, state: dict[str, Array]) -> None:
        m, rows = self.m, len(state["flat"])
        shapes = {"mean": (m,), "cov": (m, m), "factor": (rows, m), "flat": (min(rows, m),), "calm": (2,)}
        if "augmented" in state:
            shapes["augmented"] = (4 + 2 * m, m)
        if any(state[name].shape != shape or not np.isfinite(state[name]).all() for name, shape in shapes.items()):
            raise ValueError("the Kalman state does not fit the model")
        self.start(state["mean"], state["cov"], state["factor"], state["flat"])
        self.flags[NARROW_RUN : PATIENCE + 1] = state["calm"]
        if "augmented" in state:
            self.flags[AUGMENTED], self.matrix("augmented", 4 + 2 * m)[:] = 1, state["augmented"]

    @classmethod
    def restored(cls, m: int, p: int, state: dict[str, Array], independent: bool = False) -> "Workspace":
        work = cls(m, p, independent)
        work.restore(state)
        return work
