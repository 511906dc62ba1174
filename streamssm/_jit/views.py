"""Named pointers into one flat array, so that a kernel needs only one argument."""

from numba import types
from numba.extending import intrinsic

from streamssm._jit.codegen import Builder, Lowering, Signature, Target, Type, Typing, Value, Values
from streamssm._jit.lanes import FLOATS, INTEGERS, LANES


def viewer(record: type[tuple], sizes: int, integers: int, floats: int) -> object:
    """An intrinsic that reads a named tuple from the header of 64-bit integers with which an array opens.

    The header's first `sizes` entries are plain numbers. The others are the offsets of the fields, of which the first
    `integers` hold integers.
    """
    kinds = [types.int64] * sizes + [INTEGERS] * integers + [FLOATS] * floats
    result = types.NamedTuple(kinds, record)

    @intrinsic
    def view(typing: Typing, base: Type) -> Lowering:
        def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
            header, items = builder.bitcast(args[0], context.get_value_type(INTEGERS)), []
            for i, kind in enumerate(kinds):
                number = builder.load(builder.gep(header, [context.get_constant(types.int64, i)]))
                items.append(number if i < sizes else builder.gep(header if kind == INTEGERS else args[0], [number]))
            return context.make_tuple(builder, result, items)

        return result(FLOATS), build

    return view


@intrinsic
def to_cache_line(typing: Typing, pointer: Type) -> Lowering:
    """How many floats lie between a pointer and the next multiple of 64 bytes."""

    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        number = builder.ptrtoint(args[0], context.get_value_type(types.int64))
        return builder.and_(builder.neg(builder.lshr(number, number.type(3))), number.type(LANES - 1))

    return types.int64(pointer), build
