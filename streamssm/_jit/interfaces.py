"""Calls from one kernel to another by its address, so that the caller is compiled once for all its callees."""

from collections.abc import Callable
from functools import cache

import numba
from numba import types
from numba.core import cgutils
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic

from streamssm._jit.codegen import Builder, Lowering, Signature, Target, Type, Typing, Value, Values

FLOAT, INTEGER, NOTHING = types.float64, types.int64, types.none
VECTOR, MATRIX = types.float64[::1], types.float64[:, ::1]


def interface(result: Type, *arguments: Type) -> tuple[Callable[[Dispatcher], int], Dispatcher]:
    """Two functions for kernels of this signature: `address_of(kernel)`, and for kernels `call(address, *arguments)`.

    An address holds in this process only, so it must never be saved or pickled.
    """
    if numba.config.DISABLE_JIT:
        return lambda kernel: kernel, lambda kernel, *given: kernel(*given)

    @cache  # which also keeps the kernel's code alive
    def address_of(kernel: Dispatcher) -> int:
        kernel.compile(arguments)
        compiled = kernel.overloads[arguments]
        if compiled.signature.return_type != result:
            raise TypeError(f"{kernel.__name__} returns {compiled.signature.return_type}, not {result}")
        return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)

    @intrinsic
    def call(typing: Typing, address: Type, *given: Type) -> Lowering:
        def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
            kind, values = (
                context.call_conv.get_function_type(result, arguments),
                cgutils.unpack_tuple(builder, args[1]),
            )
            callee = builder.inttoptr(args[0], kind.as_pointer())
            status, value = context.call_conv.call_function(builder, callee, result, arguments, values)
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return value

        fits = tuple(map(types.unliteral, given)) == arguments
        return (result(INTEGER, types.StarArgTuple.from_types(arguments)), build) if fits else None

    return address_of, call
