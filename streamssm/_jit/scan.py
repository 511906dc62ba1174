"""A running maximum in vector instructions."""

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from streamssm._jit.codegen import Builder, Lowering, Signature, Target, Type, Typing, Value, Values

SCAN_WIDTH = 16


@intrinsic
def running_maximum(typing: Typing, values: Type, start: Type, before: Type) -> Lowering:
    """Replaces `SCAN_WIDTH` values from `start` by their running maximum, begun at `before`, and returns the last."""
    vector = ir.VectorType(ir.IntType(32), SCAN_WIDTH)

    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        def raised(own: Value, other: Value, lanes: list[int]) -> Value:
            picked = builder.shuffle_vector(other, other, vector(lanes))
            return builder.select(builder.icmp_signed(">", picked, own), picked, own)

        data = context.make_array(values)(context, builder, args[0]).data
        place = builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())
        found = builder.load(place, align=4)
        for power in range(SCAN_WIDTH.bit_length() - 1):
            found = raised(found, found, [max(lane - 2**power, 0) for lane in range(SCAN_WIDTH)])
        before, last = args[2], builder.extract_element(found, vector.element(SCAN_WIDTH - 1))
        found = raised(found, builder.insert_element(found, before, vector.element(0)), [0] * SCAN_WIDTH)
        builder.store(found, place, align=4)
        # Not the last lane of `found`, for which the next call would have to wait.
        return builder.select(builder.icmp_signed(">", last, before), last, before)

    fits = values.layout == "C" and values.dtype == types.int32
    return (types.int32(values, types.int64, types.int32), build) if fits else None
