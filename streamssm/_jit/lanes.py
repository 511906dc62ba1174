"""Pointers and vectors of eight floats for kernels.

State matrices are small, and a compiler's own vector loops spend longer on their checks than on such short rows. So
rows are padded to whole vectors, and the loops are written in vectors. LLVM splits them on narrower processors.
"""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamssm._jit.codegen import FLOATS, Builder, Lowering, Signature, Target, Type, Typing, Value, Values
from streamssm._jit.simd import FloatVector

LANES = 8
_LANES = FloatVector(LANES)

load, store = _LANES.loader(), _LANES.storer()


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
    return _LANES(), lambda *unused: _LANES.zeros


@intrinsic
def axpy(typing: Typing, a: Type, x: Type, y: Type) -> Lowering:
    """a * x + y, for a number a."""

    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        kind = ir.FunctionType(_LANES.llvm, [_LANES.llvm] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
        return builder.call(fused, [_LANES.splat(builder, args[0]), args[1], args[2]])

    return _LANES(types.float64, _LANES, _LANES), build


@intrinsic
def transpose_block(typing: Typing, source: Type, target: Type, stride: Type) -> Lowering:
    """Writes the transpose of a block of eight rows by eight columns; the two may be the same block."""

    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        offsets = [builder.mul(args[2], args[2].type(i)) for i in range(LANES)]
        rows = [_LANES.load(builder, args[0], offset) for offset in offsets]
        for bit in (1, 2, 4):
            low = [j - bit + LANES if j & bit else j for j in range(LANES)]
            high = [j + LANES if j & bit else j + bit for j in range(LANES)]
            rows = [_LANES.pick(builder, rows[i & ~bit], rows[i | bit], high if i & bit else low) for i in range(LANES)]
        for offset, row in zip(offsets, rows, strict=True):
            _LANES.store(builder, args[1], offset, row)
        return context.get_dummy_value()

    return types.none(FLOATS, FLOATS, types.int64), build
