"""Lets one kernel take each parameter either as a float or as an array with an entry for each particle."""

from collections.abc import Callable
from typing import TypeAlias, overload

import numpy as np
from numba import extending, types
from numpy.typing import NDArray

from streamssm._jit.codegen import Type

PerParticle: TypeAlias = float | NDArray[np.float64]


@overload
def at(value: PerParticle, i: int) -> float: ...
@overload
def at(value: tuple[PerParticle, ...], i: int) -> tuple[float, ...]: ...
def at(value: PerParticle | tuple[PerParticle, ...], i: int) -> float | tuple[float, ...]:
    """Particle i's value of a parameter, or of each in a tuple."""
    if isinstance(value, tuple):
        return tuple(at(item, i) for item in value)
    return value[i] if isinstance(value, np.ndarray) else value


@extending.overload(at, jit_options={"forceinline": True, "_nrt": False}, strict=False)
def _compile_at(value: Type, i: Type) -> Callable[..., object]:
    if isinstance(value, types.Array):
        return lambda value, i: value[np.uint64(i)]
    if isinstance(value, types.BaseTuple) and any(isinstance(item, types.Array) for item in value):
        return lambda value, i: (at(value[0], i),) + at(value[1:], i)  # noqa: RUF005, since Numba cannot unpack here
    return lambda value, i: value
