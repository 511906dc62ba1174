"""Pointers and vectors of eight floats for kernels.

State matrices are small, and a compiler's own vector loops spend longer on their checks than on such short rows. So
rows are padded to whole vectors, and the loops are written in vectors. LLVM splits them on narrower processors.
"""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from streamssm._jit.codegen import Builder, Lowering, Signature, Target, Type, Typing, Value, Values

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Type) -> None:
        super().__init__(manager, kind, _VECTOR)


lanes = _Lanes()
FLOATS, INTEGERS = types.CPointer(types.float64), types.CPointer(types.int64)


def _place(builder: Builder, pointer: Value, offset: Value) -> Value:
    return builder.bitcast(builder.gep(pointer, [offset]), _VECTOR.as_pointer())


def _shuffled(builder: Builder, first: Value, second: Value, picks: list[int]) -> Value:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, LANES), picks))


@intrinsic
def address(typing: Typing, array: Type) -> Lowering:
    """The first element of a contiguous array, which the caller keeps alive."""

    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        return context.make_array(array)(context, builder, args[0]).data

    return (types.CPointer(array.dtype)(array), build) if array.layout == "C" else None


@intrinsic
def shifted(typing: Typing, pointer: Type, offset: Type) -> Lowering:
    return pointer(pointer, types.int64), lambda context, builder, signature, args: builder.gep(args[0], [args[1]])


@intrinsic
def zeros(typing: Typing) -> Lowering:
    return lanes(), lambda *unused: ir.Constant(_VECTOR, [0.0] * LANES)


@intrinsic
def load(typing: Typing, pointer: Type, offset: Type) -> Lowering:
    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        return builder.load(_place(builder, *args), align=8)

    return lanes(FLOATS, types.int64), build


@intrinsic
def store(typing: Typing, pointer: Type, offset: Type, vector: Type) -> Lowering:
    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        builder.store(args[2], _place(builder, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.none(FLOATS, types.int64, lanes), build


@intrinsic
def axpy(typing: Typing, a: Type, x: Type, y: Type) -> Lowering:
    """a * x + y, for a number a."""

    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        blank = ir.Constant(_VECTOR, ir.Undefined)
        spread = _shuffled(builder, builder.insert_element(blank, args[0], _INDEX(0)), blank, [0] * LANES)
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
        return builder.call(fused, [spread, args[1], args[2]])

    return lanes(types.float64, lanes, lanes), build


@intrinsic
def transpose_block(typing: Typing, source: Type, target: Type, stride: Type) -> Lowering:
    """Writes the transpose of a block of eight rows by eight columns; the two may be the same block."""

    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        offsets = [builder.mul(args[2], args[2].type(i)) for i in range(LANES)]
        rows = [builder.load(_place(builder, args[0], offset), align=8) for offset in offsets]
        for bit in (1, 2, 4):
            low = [j - bit + LANES if j & bit else j for j in range(LANES)]
            high = [j + LANES if j & bit else j + bit for j in range(LANES)]
            rows = [_shuffled(builder, rows[i & ~bit], rows[i | bit], high if i & bit else low) for i in range(LANES)]
        for offset, row in zip(offsets, rows, strict=True):
            builder.store(row, _place(builder, args[1], offset), align=8)
        return context.get_dummy_value()

    return types.none(FLOATS, FLOATS, types.int64), build
