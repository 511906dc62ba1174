"""Working arrays for kernels that cannot allocate."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from streamssm.core.types import Array

CAPACITY = 1024
_ARRAY = types.Array(types.float64, 1, "C")


def scratch(n: int) -> Array:
    """An unfilled array of n <= `CAPACITY` floats. In a kernel it lies on the stack, and must not be returned."""
    return np.empty(n)


@type_callable(scratch)
def _type_scratch(context: Any) -> Any:
    return lambda n: _ARRAY


@lower_builtin(scratch, types.Integer)
def _lower_scratch(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = cgutils.alloca_once(builder, context.get_value_type(types.float64), size=CAPACITY)
    array, size = context.make_array(_ARRAY)(context, builder), context.get_constant(types.intp, 8)
    context.populate_array(array, data=data, shape=[args[0]], strides=[size], itemsize=size, meminfo=None)
    return array._getvalue()
