"""A vector of floats with ordinary arithmetic, for kernels that run one filter in each of its lanes.

It is wider than the processor's own vectors, so that the work on indices is shared by several of those.
"""

import operator
from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from streamssm._jit.codegen import Builder, Lowering, Signature, Target, Type, Typing, Value, Values
from streamssm._jit.lanes import FLOATS, INTEGERS

SPAN = 16
_STACK_VECTORS = 16
_VECTOR = ir.VectorType(ir.DoubleType(), SPAN)
_INDEX = ir.IntType(32)


class Vector(types.Type):
    """Supports +, -, * and / with another vector, lane by lane."""

    def __init__(self) -> None:
        super().__init__("vector")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Type) -> None:
        super().__init__(manager, kind, _VECTOR)


_vector = Vector()


def _define(symbol: Callable[..., object], instruction: str) -> None:
    type_callable(symbol)(lambda typing: lambda left, right: _vector if left == right == _vector else None)
    lower_builtin(symbol, Vector, Vector)(lambda target, builder, signature, args: getattr(builder, instruction)(*args))


for _symbol, _name in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _symbol), _name)


def _place(builder: Builder, pointer: Value, offset: Value) -> Value:
    return builder.bitcast(builder.gep(pointer, [offset]), _VECTOR.as_pointer())


@intrinsic
def read(typing: Typing, pointer: Type, offset: Type) -> Lowering:
    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        return builder.load(_place(builder, *args), align=8)

    return _vector(FLOATS, types.int64), build


@intrinsic
def write(typing: Typing, pointer: Type, offset: Type, vector: Type) -> Lowering:
    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        builder.store(args[2], _place(builder, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.none(FLOATS, types.int64, _vector), build


@intrinsic
def splat(typing: Typing, number: Type) -> Lowering:
    """The number in every lane."""

    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        blank, first = ir.Constant(_VECTOR, ir.Undefined), ir.Constant(ir.VectorType(_INDEX, SPAN), [0] * SPAN)
        return builder.shuffle_vector(builder.insert_element(blank, args[0], _INDEX(0)), blank, first)

    return _vector(types.float64), build


@intrinsic
def where_at_least(typing: Typing, left: Type, right: Type, value: Type) -> Lowering:
    """The value where left >= right, and 0 elsewhere, as where either is NaN."""

    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        return builder.select(builder.fcmp_ordered(">=", *args[:2]), args[2], ir.Constant(_VECTOR, [0.0] * SPAN))

    return _vector(_vector, _vector, _vector), build


@intrinsic
def on_stack(typing: Typing) -> Lowering:
    """Room for 16 vectors. Where all offsets into it are constants, the compiler keeps them in registers."""

    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        room = cgutils.alloca_once(builder, _VECTOR, size=_STACK_VECTORS)  # as one array it would be cleared
        return builder.bitcast(room, context.get_value_type(FLOATS))

    return FLOATS(), build


@intrinsic
def as_integers(typing: Typing, pointer: Type) -> Lowering:
    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        return builder.bitcast(args[0], context.get_value_type(INTEGERS))

    return INTEGERS(FLOATS), build
