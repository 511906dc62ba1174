"""A kernel's body: LLVM's bitcode for it and for all that it calls, not yet optimised.

Numba would optimise each kernel and make machine code of it, and do both again inside each of its callers. Here that
is done once, and only for a kernel that Python calls.
"""

import itertools
import os
import secrets
from functools import cache
from typing import Self

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import codegen, compiler, typing
from numba.core.bytecode import FunctionIdentity
from numba.core.environment import Environment
from numba.core.funcdesc import FunctionDescriptor
from numba.core.runtime import rtsys
from numba.core.targetconfig import ConfigStack

from streamssm._jit.codegen import Target

_Parts = tuple[bool, dict[bytes, None], dict[bytes, None], dict[str, Environment]]


def _number_functions_apart() -> None:
    """Numba tells closures of one name apart by a count from 1. A body may link those of several processes."""
    FunctionIdentity._unique_ids = itertools.count(next(FunctionIdentity._unique_ids) + secrets.randbits(40))


_number_functions_apart()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_number_functions_apart)


class BodyLibrary(codegen.CPUCodeLibrary):
    def __init__(
        self, generator: codegen.Codegen, description: FunctionDescriptor, counts_references: bool = False
    ) -> None:
        codegen.CodeLibrary.__init__(self, generator, description.mangled_name)
        self.description = description
        self._linking_libraries: list[codegen.CodeLibrary] = []
        self.counts_references = counts_references
        # Ordered sets of modules in bitcode. Numba's come last, since it defines only what has been asked for.
        self.ours: dict[bytes, None] = {}
        self.numbas: dict[bytes, None] = {}
        self.environments: dict[str, Environment] = {}

    def add_ir_module(self, module: ir.Module) -> None:
        self._dynamic_globals += [name for name in module.globals if name.startswith("numba.dynamic.globals")]
        parsed = llvm.parse_assembly(str(module))
        parsed.verify()
        if self.counts_references:  # counts that cancel must go before inlining mixes them up
            self._optimize_functions(parsed)
        _change_linkage(parsed, llvm.Linkage.external, llvm.Linkage.weak_odr)  # two processes may compile the same
        self.ours[parsed.as_bitcode()] = None

    def finalize(self) -> None:
        for library in dict.fromkeys(self._linking_libraries):
            self._dynamic_globals += library._dynamic_globals
            if isinstance(library, BodyLibrary):
                self.ours |= library.ours
                self.numbas |= library.numbas
                self.environments |= library.environments
                self.counts_references |= library.counts_references
            else:
                self.numbas[_bitcode(library)] = None
        self._finalized = True

    def _get_module_for_linking(self) -> llvm.ModuleRef:
        """One module of all. A function that every caller has inlined will be dropped from it."""
        module, *others = map(llvm.parse_bitcode, [*self.ours, *self.numbas])
        for other in others:
            module.link_in(other)
        _change_linkage(module, llvm.Linkage.weak_odr, llvm.Linkage.linkonce_odr)
        return module


def _change_linkage(module: llvm.ModuleRef, old: llvm.Linkage, new: llvm.Linkage) -> None:
    for function in module.functions:
        if function.linkage == old and not function.is_declaration:
            function.linkage = new


@cache
def _bitcode(library: codegen.CodeLibrary) -> bytes:
    return library._get_module_for_linking().as_bitcode()


class Body(compiler.CompileResult):
    __slots__ = ()

    @classmethod
    def of(
        cls, context: Target, library: BodyLibrary, description: FunctionDescriptor, environment: Environment
    ) -> Self:
        library.environments[environment.env_name] = environment
        result = compiler.compile_result(
            typing_context=context.typing_context,
            target_context=context,
            entry_point=library,  # it only serves as a key
            signature=typing.signature(description.restype, *description.argtypes),
            objectmode=False,
            lifted=(),
            fndesc=description,
            library=library,
            environment=environment,
            reload_init=[],
        )
        return cls(*result)

    def _reduce(self) -> tuple[object, ...]:
        library = self.library
        kept = {name: own for name, own in library.environments.items() if own.can_cache()}
        return self.fndesc, self.environment, (library.counts_references, library.ours, library.numbas, kept)

    @classmethod
    def _rebuild(
        cls, context: Target, description: FunctionDescriptor, environment: Environment, parts: _Parts
    ) -> Self:
        library = BodyLibrary(context.codegen(), description)
        library.counts_references, library.ours, library.numbas, library.environments = parts
        library.finalize()
        return cls.of(context, library, description, environment)


class _MachineCode(codegen.JITCodeLibrary):
    counts_references = False

    def _optimize_functions(self, wrapper: llvm.ModuleRef) -> None:
        """The wrapper needs no round of its own before that of the whole module."""
        wrapper.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        if self.counts_references:  # Numba's first round inlines, so that counts meet and cancel
            super()._optimize_final_module()
        else:
            made = self._codegen._module_pass_manager()
            manager, *builder = made if isinstance(made, tuple) else [made]  # Numba 0.61 has no builder
            manager.run(self._final_module, *builder)
        # Otherwise a call would go to whichever copy was loaded first. Done earlier, it would make LLVM inline more.
        _change_linkage(self._final_module, llvm.Linkage.linkonce_odr, llvm.Linkage.internal)


def machine_code(body: Body, flags: compiler.Flags) -> compiler.CompileResult:
    """The body optimised, and with the wrapper through which Python calls it."""
    description, environment = body.fndesc, body.environment
    context = compiler._make_subtarget(body.target_context, flags).subtarget(
        environment=environment, fndesc=description
    )
    context.refresh()
    library = _MachineCode(context.codegen(), description.qualname)
    library.enable_object_caching()
    library.counts_references = body.library.counts_references
    module = body.library._get_module_for_linking()
    module.get_function(description.mangled_name).linkage = "external"
    with ConfigStack().enter(flags.copy()), context.push_code_library(library):
        if not flags.no_cpython_wrapper:
            context.create_cpython_wrapper(library, description, environment, None, flags.release_gil)
    library._final_module.link_in(module)
    library.add_linking_library(rtsys.library)
    entry_point = context.get_executable(library, description, environment)
    for name, own in body.library.environments.items():  # `print` needs them
        if context.codegen()._engine.is_symbol_defined(name):
            context.codegen().set_env(name, own)
    return compiler.CompileResult(*body._replace(entry_point=entry_point, library=library, metadata={"timers": {}}))
