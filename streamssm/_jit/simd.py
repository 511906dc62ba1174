"""The Numba type of a vector of floats, and the instructions that vectors of every width share."""

from llvmlite import ir
from numba import types
from numba.core.extending import _Intrinsic
from numba.extending import intrinsic, models, register_model

from streamssm._jit.codegen import FLOATS, Builder, Lowering, Signature, Target, Type, Typing, Value, Values

_INDEX = ir.IntType(32)


class FloatVector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"float64x{width}")

    @property
    def llvm(self) -> ir.VectorType:
        return ir.VectorType(ir.DoubleType(), self.width)

    @property
    def zeros(self) -> Value:
        return self.llvm([0.0] * self.width)

    def pick(self, builder: Builder, first: Value, second: Value, lanes: list[int]) -> Value:
        """These lanes of the two vectors laid end to end."""
        return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, self.width)(lanes))

    def splat(self, builder: Builder, number: Value) -> Value:
        blank = self.llvm(ir.Undefined)
        return self.pick(builder, builder.insert_element(blank, number, _INDEX(0)), blank, [0] * self.width)

    def load(self, builder: Builder, pointer: Value, offset: Value) -> Value:
        return builder.load(self._place(builder, pointer, offset), align=8)

    def store(self, builder: Builder, pointer: Value, offset: Value, vector: Value) -> None:
        builder.store(vector, self._place(builder, pointer, offset), align=8)

    def _place(self, builder: Builder, pointer: Value, offset: Value) -> Value:
        return builder.bitcast(builder.gep(pointer, [offset]), self.llvm.as_pointer())

    def loader(self) -> _Intrinsic:
        """`load(pointer, offset)` for kernels."""

        @intrinsic
        def load(typing: Typing, pointer: Type, offset: Type) -> Lowering:
            return self(FLOATS, types.int64), lambda context, builder, signature, args: self.load(builder, *args)

        return load

    def storer(self) -> _Intrinsic:
        """`store(pointer, offset, vector)` for kernels."""

        @intrinsic
        def store(typing: Typing, pointer: Type, offset: Type, vector: Type) -> Lowering:
            def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
                self.store(builder, *args)
                return context.get_dummy_value()

            return types.none(FLOATS, types.int64, self), build

        return store


@register_model(FloatVector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: object, kind: FloatVector) -> None:
        super().__init__(manager, kind, kind.llvm)
