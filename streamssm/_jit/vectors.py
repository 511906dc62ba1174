"""A vector of floats with ordinary arithmetic, for kernels that run one filter in each of its lanes.

It is wider than the processor's own vectors, so that the work on indices is shared by several of those.
"""

import operator
from collections.abc import Callable

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, type_callable

from streamssm._jit.codegen import FLOATS, INTEGERS, Builder, Lowering, Signature, Target, Type, Typing, Value, Values
from streamssm._jit.simd import FloatVector

SPAN = 16
_STACK_VECTORS = 16
_vector = FloatVector(SPAN)

Vector = FloatVector  # it supports +, -, * and / with another, lane by lane
read, write = _vector.loader(), _vector.storer()


def _define(symbol: Callable[..., object], instruction: str) -> None:
    type_callable(symbol)(lambda typing: lambda left, right: _vector if left == right == _vector else None)
    lower_builtin(symbol, Vector, Vector)(lambda target, builder, signature, args: getattr(builder, instruction)(*args))


for _symbol, _name in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _symbol), _name)


@intrinsic
def splat(typing: Typing, number: Type) -> Lowering:
    """The number in every lane."""
    return _vector(types.float64), lambda context, builder, signature, args: _vector.splat(builder, args[0])


@intrinsic
def where_at_least(typing: Typing, left: Type, right: Type, value: Type) -> Lowering:
    """The value where left >= right, and 0 elsewhere, as where either is NaN."""

    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        return builder.select(builder.fcmp_ordered(">=", *args[:2]), args[2], _vector.zeros)

    return _vector(_vector, _vector, _vector), build


@intrinsic
def on_stack(typing: Typing) -> Lowering:
    """Room for 16 vectors. Where all offsets into it are constants, the compiler keeps them in registers."""

    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        room = cgutils.alloca_once(builder, _vector.llvm, size=_STACK_VECTORS)  # as one array it would be cleared
        return builder.bitcast(room, context.get_value_type(FLOATS))

    return FLOATS(), build


@intrinsic
def as_integers(typing: Typing, pointer: Type) -> Lowering:
    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        return builder.bitcast(args[0], context.get_value_type(INTEGERS))

    return INTEGERS(FLOATS), build
