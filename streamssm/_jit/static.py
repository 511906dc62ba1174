"""Objects without data, whose methods and constants kernels can use as Python does.

Each subclass of `Static` is a type of its own. A kernel that is handed an instance is compiled, and cached, for that
class alone, so its methods are inlined and its constants folded. Cached code names the class, which must stand
at the top level of a module that can be imported.
"""

import inspect
import operator
from typing import Self

from numba import typeof, types
from numba.core.dispatcher import Dispatcher
from numba.core.imputils import lower_constant, lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_builtin, models, register_model, type_callable, typeof_impl, unbox

from streamssm._jit.codegen import Builder, Signature, Target, Type, Typing, Value


class Static(tuple[int]):
    """A subclass has methods that are kernels, static or not, and numbers as constants. Its instances are all equal.

    It poses as a named tuple, because Numba then finds its type without a call into Python, also inside another tuple.
    """

    __slots__ = ()
    _asdict = None

    def __new__(cls) -> Self:
        return super().__new__(cls, (id(cls),))

    def __init_subclass__(cls) -> None:
        cls._fields = (str(id(cls)),)  # type: ignore[attr-defined]

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), ()

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def members(kind: type[Static]) -> dict[str, object]:
    """The methods and constants of the class that a kernel may use."""
    found = {name: getattr(kind, name) for name in dir(kind) if not name.startswith("__")}
    return {name: item for name, item in found.items() if isinstance(item, Dispatcher | int | float)}


class StaticType(types.Opaque):
    def __init__(self, kind: type[Static]) -> None:
        self.kind = kind
        super().__init__(f"{kind.__module__}.{kind.__qualname__}")

    @property
    def key(self) -> type[Static]:
        return self.kind


class _Method(types.Callable, types.Opaque):
    """A kernel that gets the object as its first argument."""

    def __init__(self, owner: StaticType, kernel: types.Dispatcher) -> None:
        self.owner, self.kernel = owner, kernel
        super().__init__(f"{kernel} of {owner}")

    @property
    def key(self) -> tuple[Type, Type]:
        return self.owner, self.kernel

    def get_call_type(self, context: Typing, args: tuple[Type, ...], named: dict[str, Type]) -> Signature:
        return self.kernel.get_call_type(context, (self.owner, *map(types.unliteral, args)), named).as_method()

    def get_call_signatures(self) -> tuple[list[Signature], bool]:
        return [], True

    def get_impl_key(self, signature: Signature) -> object:
        return self.kernel.get_impl_key(signature)


register_model(StaticType)(register_model(_Method)(models.OpaqueModel))
typeof_impl.register(Static)(lambda value, context: StaticType(type(value)))
unbox(StaticType)(lambda kind, value, call: NativeValue(call.context.get_dummy_value()))
lower_constant(StaticType)(lambda context, builder, kind, value: context.get_dummy_value())


@infer_getattr
class _Members(AttributeTemplate):
    key = StaticType

    def generic_resolve(self, owner: StaticType, name: str) -> Type | None:
        if (member := members(owner.kind).get(name)) is None:
            return None
        if not isinstance(member, Dispatcher):
            return self.context.resolve_value_type(member)
        is_static = isinstance(inspect.getattr_static(owner.kind, name), staticmethod)
        return typeof(member) if is_static else _Method(owner, typeof(member))


@lower_getattr_generic(StaticType)
def _lower_member(context: Target, builder: Builder, owner: StaticType, value: Value, name: str) -> Value:
    if isinstance(member := getattr(owner.kind, name), Dispatcher):
        return context.get_dummy_value()
    return context.get_constant(context.typing_context.resolve_value_type(member), member)


def _type_comparison(left: Type, right: Type) -> Type | None:
    return types.boolean if isinstance(left, StaticType) and isinstance(right, StaticType) else None


for _compare in (operator.eq, operator.ne):
    type_callable(_compare)(lambda context: _type_comparison)
    lower_builtin(_compare, StaticType, StaticType)(
        lambda context, builder, call, args, compare=_compare: context.get_constant(types.boolean, compare(*call.args))
    )
