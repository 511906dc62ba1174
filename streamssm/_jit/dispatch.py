"""The object that a decorator makes of a kernel. Python calls its machine code, and other kernels call its body."""

import gc
from collections.abc import Callable
from functools import cached_property

from numba import types
from numba.core import compiler
from numba.core.dispatcher import _FunctionCompiler
from numba.core.registry import CPUDispatcher

from streamssm._jit.bodies import Body, machine_code
from streamssm._jit.cache import KernelCache
from streamssm._jit.codegen import Type
from streamssm._jit.pipeline import Pipeline


class _Bodies(CPUDispatcher):
    """A kernel as other kernels see it."""

    def __init__(self, *args: object, **options: object) -> None:
        super().__init__(*args, **options)
        self._cache = KernelCache(self, Body._rebuild)

    def add_overload(self, body: Body) -> None:
        self.overloads[body.signature.args] = body
        if not self.targetctx._defns[body.entry_point].versions:  # Numba has registered one that came from the cache
            self.targetctx.insert_user_function(body.entry_point, body.fndesc, [body.library])

    def get_call_template(self, args: tuple[Type, ...], named: dict[str, Type]) -> tuple[object, ...]:
        if not self._compiler.pipeline_class.keeps_constants:
            args = tuple(map(types.unliteral, args))
        return super().get_call_template(args, named)


class _Linker(_FunctionCompiler):
    bodies: Callable[[], _Bodies]

    def _compile_core(self, args: tuple[Type, ...], return_type: None) -> compiler.CompileResult:
        flags = self.targetdescr.options.parse_as_flags(compiler.Flags(), self.targetoptions)
        collects = gc.isenabled()
        gc.disable()  # a compiler makes millions of objects, and little garbage
        try:
            self.bodies().compile(args)
            return machine_code(self.bodies().overloads[tuple(args)], flags)
        finally:
            if collects:
                gc.enable()


class Kernel(CPUDispatcher):
    def __init__(
        self,
        function: Callable[..., object],
        local_types: dict[str, Type],
        options: dict[str, object],
        pipeline: type[Pipeline] = Pipeline,
    ) -> None:
        super().__init__(function, local_types, options, pipeline)
        self._cache = KernelCache(self)
        self._compiler.__class__, self._compiler.bodies = _Linker, lambda: self.bodies

    @cached_property
    def bodies(self) -> _Bodies:
        bodies = _Bodies(self.py_func, self.locals, self.targetoptions, self._compiler.pipeline_class)
        bodies.__qualname__ = self.__qualname__
        return bodies

    @property
    def _numba_type_(self) -> Type:
        return self.bodies._type
