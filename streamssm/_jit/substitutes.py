"""`min`, `max` and `int` as plain instructions. Numba would compile a function for each set of types and options."""

import operator
from collections.abc import Callable

from numba import types
from numba.core import ir, ir_utils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.cpython.builtins import do_minmax
from numba.extending import lower_builtin, type_callable

from streamssm._jit.codegen import Builder, Signature, Target, Type, Value, Values


def _least(*numbers: float) -> float:
    return min(numbers)


def _greatest(*numbers: float) -> float:
    return max(numbers)


def _whole(number: float) -> int:
    return int(number)


def replace_builtins(code: ir.FunctionIR) -> None:
    for block in code.blocks.values():
        for call in block.find_exprs("call"):
            callee = ir_utils.guard(ir_utils.get_definition, code, call.func)
            if isinstance(callee, ir.Global) and not call.kws and not call.vararg:
                if callee.value is int:
                    callee.value = _whole
                elif len(call.args) > 1 and (callee.value is min or callee.value is max):
                    callee.value = _least if callee.value is min else _greatest


def _define_extreme(function: Callable[..., float], beats: Callable[[float, float], bool]) -> None:
    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, args: tuple[Type, ...], named: dict[str, Type]) -> Signature | None:
            result = self.context.unify_types(*args)
            return result(*args) if isinstance(result, types.Number | types.Boolean) else None

    @lower_builtin(function, types.VarArg(types.Any))
    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        return do_minmax(context, builder, signature.args, args, beats)


_define_extreme(_least, operator.lt)
_define_extreme(_greatest, operator.gt)
type_callable(_whole)(lambda context: lambda number: number if isinstance(number, types.Integer) else types.intp)
lower_builtin(_whole, types.Any)(
    lambda context, builder, call, args: context.cast(builder, args[0], call.args[0], call.return_type)
)
