"""A traced function as a compiled kernel, with the packing of its arguments."""

import hashlib
from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np

from streamssm._jit.decorators import borrowing, long_kernel
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.models.tracing.expressions import Untyped
from streamssm.models.tracing.operations import NAMES
from streamssm.models.tracing.source import Source
from streamssm.particles._calls import call_log_density, call_move, log_density_address, move_address
from streamssm.particles._linear import scratch_rows
from streamssm.particles._random import fill_normal
from streamssm.particles._threads import BLOCK, share

NO_Y = np.empty(0)
_kernels: dict[tuple[object, ...], Callable[..., object]] = {}


def uncompiled(text: str, tables: Mapping[str, Array]) -> Callable[..., object]:
    names: dict[str, Untyped] = NAMES | dict(tables) | {"__name__": __name__}
    exec(text, names)  # the text holds only names and indices that `source` wrote
    return names["traced"]


class Program:
    """A move, which fills `size` rows, or a log density. It is compiled when it first runs."""

    def __init__(self, source: Source, size: int, is_density: bool, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.source, self.size, self._is_density = source, size, is_density
        self._start = np.array([0.0, 0.0, 0.0, 0.0, *source.constants])
        self.reads_position, self.length = source.reads_position, source.text.count("\n")
        # The name, shape and place of each input that it reads.
        self.inputs = [(name, shapes[name], at) for (kind, name), at in source.arguments.items() if kind == "inputs"]

    @cached_property
    def address(self) -> int:
        text, tables = self.source.text, self.source.tables
        key = text, *(hashlib.sha256(table.data).digest() for table in tables.values())
        if key not in _kernels:
            _kernels[key] = borrowing(uncompiled(text, tables))
        return (log_density_address if self._is_density else move_address)(_kernels[key])

    def parameters(self, n: int, y: Array, step: Step, p: Batch) -> Array:
        """All that the kernel reads but the states, for a cloud of n."""
        if any(p[name].shape[-1] not in (1, n) for kind, name in self.source.arguments if kind == "p"):
            raise ValueError(f"the values in p do not fit {n} particles")  # the kernel checks no bounds
        given: Untyped = {"p": p, "inputs": step.inputs, "y": {"": y}}
        packed = np.concatenate([self._start, *(given[kind][name] for kind, name in self.source.arguments)], axis=None)
        packed[:4] = n, step.index, step.dt, step.count
        return packed

    def refresh(self, parameters: Array, step: Step) -> bool:
        """Writes another step into the parameters, unless its inputs are of other shapes."""
        parameters[1], parameters[2], parameters[3] = step.index, step.dt, step.count
        for name, shape, at in self.inputs:
            if (value := step.inputs.get(name)) is None or getattr(value, "shape", ()) != shape:
                return False
            if shape:
                parameters[at : at + value.size] = value.ravel()
            else:
                parameters[at] = value
        return True

    def move(self, parameters: Array, state: Array, key: int = 0) -> Array:
        """The results for a cloud, with noise from the stream with this key."""
        state, n = _plain(state), state.shape[1]
        new = np.empty((self.size, n))
        share(partial(_move_blocks, self.address, parameters, state, self.source.n_noises, key, new), n)
        return new

    def log_density(self, parameters: Array, y: Array, state: Array) -> Array:
        out = np.zeros(state.shape[1])
        share(partial(_weigh_blocks, self.address, parameters, _plain(y), _plain(state), out), out.size)
        return out


def _plain(array: Array) -> Array:
    """The one type of array that kernels take."""
    flags = array.flags
    return array if flags.carray and array.dtype == float else np.array(array, float, order="C")


@long_kernel
def _move_blocks(
    address: int, parameters: Array, state: Array, n_noises: int, key: int, new: Array, start: int, stop: int
) -> None:
    """new[:, i] = f(state[:, i], noise[:, i]) for start <= i < stop, with the noise of the bootstrap step."""
    n, noise = state.shape[1], scratch_rows(n_noises, BLOCK)
    for first in range(start, stop, BLOCK):
        size = min(BLOCK, stop - first)
        for k in range(n_noises):
            fill_normal(noise[k][:size], key, k * (n + (n & 1)) + first)
        call_move(address, parameters, state, first, noise, new, first, size)


@borrowing
def _weigh_blocks(address: int, parameters: Array, y: Array, state: Array, out: Array, start: int, stop: int) -> None:
    """out[i] += log p(y | state[:, i]) for start <= i < stop."""
    for first in range(start, stop, BLOCK):
        call_log_density(address, parameters, y, state, first, out[first : min(first + BLOCK, stop)], state)
