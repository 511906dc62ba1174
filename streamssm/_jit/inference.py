"""Numba's type inference, with a memory: it would otherwise work out `float + float` anew wherever that stands."""

from functools import cache
from types import BuiltinFunctionType

from numba import types
from numba.core import errors, typeinfer
from numba.core.compiler import StateDict
from numba.core.typing.templates import _IntrinsicTemplate

from streamssm._jit.codegen import Signature, Type, Typing


class _Remembering:
    """Stands in for a typing context."""

    def __init__(self, context: Typing) -> None:
        self._context = context
        self._calls: dict[tuple[object, ...], Signature] = {}
        for name in ("resolve_getattr", "resolve_setattr", "resolve_setitem"):
            setattr(self, name, cache(getattr(context, name)))
        self._static_item = cache(context.resolve_static_getitem)

    def __getattr__(self, name: str) -> object:
        return getattr(self._context, name)

    def resolve_value_type(self, value: object) -> Type:
        known = self._context._lookup_global(value) if isinstance(value, BuiltinFunctionType) else None
        return known or self._context.resolve_value_type(value)

    def resolve_static_getitem(self, value: Type, index: object) -> Signature | None:
        return (self._static_item if type(index) is int else self._context.resolve_static_getitem)(value, index)

    def resolve_function_type(self, function: Type, args: tuple[Type, ...], named: dict[str, Type]) -> Signature | None:
        key = function, tuple(args), tuple(named.items())
        if (signature := self._calls.get(key)) is None:
            signature = self._context.resolve_function_type(function, args, named)
            if signature is not None and not _may_be_overload(function, signature):
                self._calls[key] = signature
        return signature


def _may_be_overload(function: Type, signature: Signature) -> bool:
    """An `@overload` is compiled with its caller's options, and the latest typing decides which version is called."""
    if isinstance(function, types.Function):
        is_intrinsic = issubclass(function.templates[0], _IntrinsicTemplate)
        return not is_intrinsic and function.get_impl_key(signature) is not function.typing_key
    return not isinstance(function, str | types.Dispatcher | types.NumberClass)


remembering = cache(_Remembering)


class _Constraints(typeinfer.ConstraintNetwork):
    def propagate(self, inferer: typeinfer.TypeInferer) -> list[Exception]:
        """As Numba's, which spends a third of its time on catching warnings."""
        failures = []
        for constraint in self.constraints:
            try:
                constraint(inferer)
            except (errors.ForceLiteralArg, errors.TypingError) as failure:  # a later round may know enough
                failures.append(failure)
        return failures


def infer_types(state: StateDict) -> None:
    code, context = state.func_ir, state.typingctx
    inferer = typeinfer.TypeInferer(remembering(context), code, errors.WarningsFixer(errors.NumbaWarning))
    inferer.constraints = _Constraints()
    with context.callstack.register(state.targetctx.target, inferer, code.func_id, state.args):
        for index, (name, kind) in enumerate(zip(code.arg_names, state.args, strict=True)):
            inferer.seed_argument(name, index, kind)
        inferer.build_constraint()
        inferer.propagate()
        state.typemap, state.return_type, state.calltypes = inferer.unify()
    if not state.flags.nrt and state.targetctx.data_model_manager[state.return_type].contains_nrt_meminfo():
        raise errors.NumbaTypeError(f"{code.func_id.func_name} counts no references, so it cannot return an array")
