"""Working arrays for kernels that cannot allocate."""

from collections.abc import Callable

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable
from numpy.typing import NDArray

from streamssm._jit.codegen import Builder, Signature, Target, Type, Typing, Value, Values

CAPACITY = 1024
_ARRAY = types.Array(types.float64, 1, "C")


def scratch(n: int) -> NDArray[np.float64]:
    """An unfilled array of n <= `CAPACITY` floats. In a kernel it lies on the stack, and must not be returned."""
    return np.empty(n)


@type_callable(scratch)
def _type_scratch(context: Typing) -> Callable[[Type], Type]:
    return lambda n: _ARRAY


@lower_builtin(scratch, types.Integer)
def _lower_scratch(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
    data = cgutils.alloca_once(builder, context.get_value_type(types.float64), size=CAPACITY)
    data.align = 64  # so that no vector straddles two cache lines
    array, size = context.make_array(_ARRAY)(context, builder), context.get_constant(types.intp, 8)
    context.populate_array(array, data=data, shape=[args[0]], strides=[size], itemsize=size, meminfo=None)
    return array._getvalue()
