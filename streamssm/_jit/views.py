"""Named pointers into one flat array, so that a kernel needs only one argument."""

from llvmlite import ir
from numba import types
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, models, register_model

from streamssm._jit.codegen import FLOATS, INTEGERS, Builder, Lowering, Signature, Target, Type, Typing, Value, Values
from streamssm._jit.lanes import LANES


class _View(types.Type):
    """Its value is the array's address."""

    def __init__(self, fields: dict[str, Type]) -> None:
        self.fields = fields
        super().__init__(f"view({fields})")


@register_model(_View)
class _ViewModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Type) -> None:
        super().__init__(manager, kind, ir.IntType(64).as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _View

    def generic_resolve(self, view: _View, name: str) -> Type | None:
        return view.fields.get(name)


@lower_getattr_generic(_View)
def _lower_field(context: Target, builder: Builder, view: _View, header: Value, name: str) -> Value:
    """Reads a field where the view was made, which is outside any loop. Fields that nothing names cost nothing."""
    block, read = builder.block, vars(header).setdefault("fields_read", {})
    if name in read:
        return read[name]
    if is_local := isinstance(header, ir.Instruction):
        builder.position_after(header)
    field = builder.load(builder.gep(header, [context.get_constant(types.int64, list(view.fields).index(name))]))
    if view.fields[name] != types.int64:
        field = builder.bitcast(builder.gep(header, [field]), context.get_value_type(view.fields[name]))
    builder.position_at_end(block)
    if is_local:
        read[name] = field
    return field


def viewer(names: tuple[str, ...], sizes: int, integers: int) -> object:
    """An intrinsic that gives these names to the header of 64-bit integers with which an array opens.

    The header's first `sizes` entries are plain numbers. The others are the offsets of the fields, of which the first
    `integers` hold integers and the rest floats.
    """
    kinds = [types.int64] * sizes + [INTEGERS] * integers + [FLOATS] * (len(names) - sizes - integers)
    result = _View(dict(zip(names, kinds, strict=True)))

    @intrinsic
    def view(typing: Typing, base: Type) -> Lowering:
        def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
            header = builder.bitcast(args[0], context.get_value_type(result))
            return builder.gep(header, [context.get_constant(types.int64, 0)])  # marks this place

        return result(FLOATS), build

    return view


@intrinsic
def to_cache_line(typing: Typing, pointer: Type) -> Lowering:
    """How many floats lie between a pointer and the next multiple of 64 bytes."""

    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        number = builder.ptrtoint(args[0], context.get_value_type(types.int64))
        return builder.and_(builder.neg(builder.lshr(number, number.type(3))), number.type(LANES - 1))

    return types.int64(pointer), build
