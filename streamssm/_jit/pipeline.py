"""From a kernel's Python to its body: those of Numba's passes that kernels need, and no analysis that nothing reads.

So a kernel is no generator, and has no `with` or `try` block.
"""

import dis
from types import CodeType

from numba.core import (
    analysis,
    compiler,
    errors,
    funcdesc,
    ir_utils,
    rewrites,
    ssa,
    transforms,
    typed_passes,
    untyped_passes,
)
from numba.core.targetconfig import ConfigStack

from streamssm._jit.bodies import Body, BodyLibrary
from streamssm._jit.codegen import Type
from streamssm._jit.inference import infer_types
from streamssm._jit.lowering import Lower
from streamssm._jit.substitutes import replace_builtins


def _has_inlined_overload(kind: Type) -> bool:
    return any(getattr(template, "_inline_overloads", None) for template in getattr(kind, "templates", ()))


class Pipeline(compiler.CompilerBase):
    attributes: tuple[str, ...] = ()  # of the function, for LLVM
    keeps_constants = True  # whether a constant argument gets a compilation of its own
    interleaving = 0  # how many vectors each turn of a loop takes; at 0 LLVM chooses

    def _compile_core(self) -> Body:
        with ConfigStack().enter(self.state.flags.copy()):
            self._read()
            infer_types(self.state)
            self._prepare()
            return self._lower()

    def _read(self) -> None:
        state = self.state
        if state.func_id.is_generator or dis.opmap["PUSH_EXC_INFO"] in state.func_id.code.co_code[::2]:
            raise errors.UnsupportedError(f"the kernel {state.func_id.func_name} cannot hold `yield`, `with` or `try`")
        steps = [untyped_passes.TranslateByteCode, untyped_passes.FixupArgs]
        if any(isinstance(constant, CodeType) for constant in state.func_id.code.co_consts):
            steps += [untyped_passes.IRProcessing, untyped_passes.InlineClosureLikes]
            steps += [untyped_passes.MakeFunctionToJitFunction]
        for step in steps:
            step().run_pass(state)
        code = state.func_ir
        code.blocks = transforms.canonicalize_cfg(code.blocks)
        analysis.rewrite_semantic_constants(code, state.args)
        analysis.dead_branch_prune(code, state.args)
        replace_builtins(code)
        for rewrite in [kind(state) for kind in rewrites.rewrite_registry.rewrites["before-inference"]]:
            for label in code.blocks:
                while rewrite.match(code, code.blocks[label], None, None):
                    code.blocks[label] = rewrite.apply()
        untyped_passes.RewriteDynamicRaises().run_pass(state)
        untyped_passes.LiteralUnroll().run_pass(state)
        code = state.func_ir = ssa.reconstruct_ssa(state.func_ir)
        code._definitions = ir_utils.build_definitions(code.blocks)
        untyped_passes.LiteralPropagationSubPipelinePass().run_pass(state)

    def _prepare(self) -> None:
        state, models = self.state, self.state.targetctx.data_model_manager
        code = typed_passes.PreLowerStripPhis()._strip_phi_nodes(state.func_ir)
        code._definitions = ir_utils.build_definitions(code.blocks)
        if any(map(_has_inlined_overload, set(state.typemap.values()))):
            typed_passes.InlineOverloads().run_pass(state)
        counts = state.flags.nrt and any(models[kind].contains_nrt_meminfo() for kind in set(state.typemap.values()))
        state.metadata["counts_references"] = counts
        if counts:  # only then can there be expressions of arrays to fuse, and variables to release
            typed_passes.NopythonRewrites().run_pass(state)
            typed_passes.IRLegalization().run_pass(state)

    def _lower(self) -> Body:
        state, context, flags = self.state, self.state.targetctx, self.state.flags
        description = funcdesc.PythonFunctionDescriptor.from_specialized_function(
            *(state.func_ir, state.typemap, state.return_type, state.calltypes),
            mangler=context.mangler,
            inline=flags.forceinline,
            noalias=flags.noalias,
            abi_tags=[flags.get_mangle_string()],
        )
        library = BodyLibrary(context.codegen(), description, state.metadata["counts_references"])
        state.metadata.update(attributes=self.attributes, interleaving=self.interleaving)
        with context.push_code_library(library):
            lower = Lower(context, library, description, state.func_ir, metadata=state.metadata)
            lower.lower()
        library.finalize()
        description.typemap = description.calltypes = None
        return Body.of(context, library, description, lower.env)


class PlainLoops(Pipeline):
    """Neither unrolls nor vectorises."""

    attributes = ("optsize",)
    keeps_constants = False


class WideVectors(Pipeline):
    """On Intel's processors LLVM would keep to 256 bits. Long loops are quicker in 512, and short ones slower."""

    attributes: tuple[str, ...] = ('"prefer-vector-width"="512"',)
