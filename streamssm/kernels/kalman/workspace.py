"""One Kalman filter in one flat array: its state, the current matrices and scratch space.

Each array passed to a kernel costs as much as a small update, so there is only one. It opens with a header of sizes
and offsets, from which `view` makes named pointers at no cost.

The state is mean + N(0, cov) + factor.T @ δ. Each entry of δ is standard normal, or flat where `flat` says so. The
factor holds a diffuse or wide start apart from `cov` until the data have narrowed it; then it is folded in.
"""

from collections import namedtuple
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from streamssm._jit.as_written import kernel
from streamssm._jit.lanes import FLOATS, INTEGERS, LANES, address
from streamssm.core.errors import ModelError
from streamssm.core.types import Array

MAX_OBSERVED = 4_096

# Entries of `flags`.
ROWS = 0  # of the factor; 0 once it is folded in
CALM = 1  # observations in a row to which the factor added little
PATIENCE = 2  # how many of them are needed before it is folded in
STEADY = 3  # the covariance is at its fixed point, and the gains are those of a regular step
SEEN = 4  # entries of y that are not missing
CORRELATED = 5  # the noise is not diagonal
FORECASTING = 6  # steps also find the mean and variance of y
TRACING = 7  # steps also record what the smoother needs of the factor
SETTLES = 8  # the matrices that are set stay the same, so the gain may settle
MOVES = 9  # time passes in the step whose matrices are set


def _lengths(m: int, p: int, s: int, tracing: bool) -> dict[str, int]:
    """The length of each field; those up to `seen` are integers."""
    groups = {
        "flags": 2 * LANES,
        "starts": m + 1,
        "columns": m * m,
        "seen": p,
        "mean next_mean old_flat spread column leak loads reflector intercept": s,
        "cov old_cov old_factor state_cov scratch": s * s,
        "weights": m * m,
        "design whitened gain": p * s,
        "noise mixing": p * p,
        "y offset whitened_y variances constant precision error forecast_mean forecast_var": p,
        "information": p * p,
        "reach": p * s,
        # From here to the end is what the smoother keeps of each step while there is a factor.
        "factor": s * s,
        "flat": s,
        "inner_gain": p * s,
        "inner_var": p,
        "trace_pivot trace_weight": p * tracing,
        "trace_shift": p * s * tracing,
        "trace_map": p * s * s * tracing,
    }
    return {name: length for names, length in groups.items() for name in names.split()}


FIELDS = tuple(_lengths(1, 1, LANES, False))
View = namedtuple("View", ["m", "p", "stride", *FIELDS])  # type: ignore[misc]
_VIEW = types.NamedTuple([types.int64] * 3 + [INTEGERS] * 4 + [FLOATS] * (len(FIELDS) - 4), View)


@intrinsic
def view(typing: Any, base: Any) -> Any:
    """The sizes and fields of the workspace at an address."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        header = builder.bitcast(args[0], context.get_value_type(INTEGERS))
        items = []
        for i, kind in enumerate(_VIEW):
            number = builder.load(builder.gep(header, [context.get_constant(types.int64, i)]))
            items.append(number if i < 3 else builder.gep(header if kind == INTEGERS else args[0], [number]))
        return context.make_tuple(builder, _VIEW, items)

    return _VIEW(FLOATS), build


@intrinsic
def _as_integer(typing: Any, pointer: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(args[0], context.get_value_type(types.int64))

    return types.int64(pointer), build


@kernel
def _copy_aligned(source: Array, target: Array) -> int:
    """Copies to the first multiple of 64 bytes in `target`, so that no vector straddles two cache lines."""
    skip = -(_as_integer(address(target)) // 8) % LANES
    for i in range(source.size):
        target[skip + i] = source[i]
    return skip


def padded(length: int) -> int:
    return -(-length // LANES) * LANES


@cache
def _layout(m: int, p: int, tracing: bool) -> tuple[Array, dict[str, int], int]:
    """The header, each field's offset, and the size."""
    if p > MAX_OBSERVED:
        raise ModelError(f"an observation of {p:,} entries is above the limit of {MAX_OBSERVED:,}")
    offsets, end = {}, padded(len(View._fields))
    for name, length in _lengths(m, p, padded(max(m, 1)), tracing).items():
        offsets[name], end = end, end + padded(length)
    return np.array([m, p, padded(max(m, 1)), *offsets.values()], np.int64).view(np.float64), offsets, end


class Workspace:
    """The array, seen from Python. `m` counts states and `p` the entries of an observation."""

    __slots__ = ("buffer", "m", "offsets", "p", "stride")

    def __init__(self, m: int, p: int, tracing: bool = False, content: Array | None = None) -> None:
        header, self.offsets, size = _layout(m, p, tracing)
        self.m, self.p, self.stride = m, p, padded(max(m, 1))
        memory = np.zeros(size + LANES)
        skip = _copy_aligned(header if content is None else content, memory)
        self.buffer = memory[skip : skip + size]
        if tracing:
            self.flags[TRACING] = 1

    def copy(self) -> "Workspace":
        return Workspace(self.m, self.p, content=self.buffer)

    def tracing_copy(self) -> "Workspace":
        """A copy with room for the smoother's records."""
        header, _, _ = _layout(self.m, self.p, True)
        work = Workspace(self.m, self.p, True, self.buffer)
        work.buffer[: len(header)] = header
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

    def start(self, mean: Any, cov: Any, factor: Array, flat: Any) -> None:
        """Sets the state. `factor` has a row for each entry of δ, and `flat` says which are diffuse."""
        rows = len(factor)
        self.mean[:], self.matrix("cov", self.m)[:] = mean, cov
        self.matrix("factor", rows)[:], self.vector("flat", rows)[:] = factor, flat
        # A wide row can hide from the observations for as many steps as there are states; a flat one cannot be missed.
        self.flags[: STEADY + 1] = rows, 0, 1 if self.vector("flat", rows).all() else self.m * self.p, 0

    def factors(self) -> tuple[Array, Array]:
        """The factor's finite rows, and its flat ones."""
        rows = int(self.flags[ROWS])
        factor, flat = self.matrix("factor", rows), self.vector("flat", rows) != 0
        return factor[~flat], factor[flat]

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
        if self.flags[ROWS]:
            flat = self.factors()[1]
            unbounded = flat.T @ flat
            cov = np.where(abs(unbounded) > 1e-10 * (abs(flat.T) @ abs(flat)), np.copysign(np.inf, unbounded), cov)
        return cov

    def diffuse(self) -> bool:
        return bool(self.flags[ROWS] and self.factors()[1].any())

    def export(self) -> dict[str, Array]:
        """The state alone, free of the layout; `restore` continues from it to the bit."""
        rows = int(self.flags[ROWS])
        return {
            "mean": self.mean.copy(),
            "cov": self.matrix("cov", self.m).copy(),
            "factor": self.matrix("factor", rows).copy(),
            "flat": self.vector("flat", rows) != 0,
            "calm": self.flags[CALM : PATIENCE + 1].copy(),
        }

    def restore(self, state: dict[str, Array]) -> None:
        m, rows = self.m, len(state["flat"])
        shapes = {"mean": (m,), "cov": (m, m), "factor": (rows, m), "flat": (min(rows, m),), "calm": (2,)}
        if any(state[name].shape != shape or not np.isfinite(state[name]).all() for name, shape in shapes.items()):
            raise ValueError("the Kalman state does not fit the model")
        self.start(state["mean"], state["cov"], state["factor"], state["flat"])
        self.flags[CALM : PATIENCE + 1] = state["calm"]

    @classmethod
    def restored(cls, m: int, p: int, state: dict[str, Array]) -> "Workspace":
        work = cls(m, p)
        work.restore(state)
        return work
