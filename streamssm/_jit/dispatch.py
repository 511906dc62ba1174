"""The object that a decorator makes of a kernel. Python calls its machine code, and other kernels call its body."""

import gc
from collections.abc import Callable

from numba import types
from numba.core import compiler
from numba.core.dispatcher import _FunctionCompiler
from numba.core.registry import CPUDispatcher
from numba.core.targetconfig import ConfigStack

from streamssm._jit.bodies import Body, BodyLibrary, machine_code
from streamssm._jit.cache import KernelCache
from streamssm._jit.codegen import Type
from streamssm._jit.pipeline import Pipeline


class _Bodies(CPUDispatcher):
    """A kernel's bodies, one for each set of argument types."""

    def __init__(self, kernel: "Kernel", options: dict[str, object]) -> None:
        super().__init__(kernel.py_func, kernel.locals, options, kernel._compiler.pipeline_class)
        self.__qualname__ = kernel.__qualname__
        self._cache = KernelCache(self, Body._rebuild)

    def add_overload(self, body: Body) -> None:
        self.overloads[body.signature.args] = body
        if not self.targetctx._defns[body.entry_point].versions:  # Numba has registered one that came from the cache
            self.targetctx.insert_user_function(body.entry_point, body.fndesc, [body.library])

    def body(self, args: tuple[Type, ...]) -> Body:
        if args not in self.overloads:
            self.compile(args)
        return self.overloads[args]


class _Linker(_FunctionCompiler):
    """Makes machine code of a body."""

    kernel: "Kernel"

    def _compile_core(self, args: tuple[Type, ...], return_type: None) -> compiler.CompileResult:
        flags = self.targetdescr.options.parse_as_flags(compiler.Flags(), self.targetoptions)
        collects = gc.isenabled()
        gc.disable()  # a compiler makes millions of objects, and little garbage
        try:
            return machine_code(self.kernel.bodies(caller=None).body(tuple(args)), flags)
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
        self._compiler.__class__, self._compiler.kernel = _Linker, self
        self._bodies: dict[tuple[object, object], _Bodies] = {}

    def bodies(self, caller: compiler.Flags | None) -> _Bodies:
        """A kernel counts references, and is inlined, as its caller is, unless its decorator says otherwise.

        Each choice has bodies of its own. Numba would give every caller the choice of whichever came first.
        """
        inherited = {"_nrt": caller.nrt, "forceinline": caller.forceinline} if caller else {}
        options = {"_nrt": True, "forceinline": False} | inherited | self.targetoptions
        if (key := (options["_nrt"], options["forceinline"])) not in self._bodies:
            self._bodies[key] = _Bodies(self, options)
        return self._bodies[key]

    # Numba calls the methods below while it compiles a caller, whose flags are then on top of its stack.

    def get_call_template(self, args: tuple[Type, ...], named: dict[str, Type]) -> tuple[object, ...]:
        if not self._compiler.pipeline_class.keeps_constants:
            args = tuple(map(types.unliteral, args))
        return self.bodies(ConfigStack.top_or_none()).get_call_template(args, named)

    def get_overload(self, args: tuple[Type, ...]) -> BodyLibrary:
        return self.bodies(ConfigStack.top_or_none()).body(tuple(args)).library
