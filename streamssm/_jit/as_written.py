"""How the Kalman kernels are compiled: as written.

Their loops are short, or already in vectors. Left to unroll and vectorise them, LLVM takes five times as long and
makes slower code.
"""

from collections.abc import Callable

from numba import types
from numba.core import compiler, compiler_machinery, lowering, typed_passes
from numba.core.dispatcher import Dispatcher

from streamssm._jit.decorators import Decorator, compiler_with


class _PlainLoops(lowering.Lower):
    def setup_function(self, description: object) -> None:
        super().setup_function(description)
        self.function.attributes.add("optsize")


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _PlainLowering(typed_passes.NativeLowering):
    _name = "streamssm_plain_lowering"
    lowering_class = _PlainLoops


class _Pipeline(compiler.Compiler):
    def define_pipelines(self) -> list[compiler_machinery.PassManager]:
        (pipeline,) = super().define_pipelines()
        swap = {typed_passes.NativeLowering: _PlainLowering}
        pipeline.passes = [(swap.get(step, step), text) for step, text in pipeline.passes]
        pipeline.finalize()
        return [pipeline]


def _as_written(**options: object) -> Decorator:
    # They allocate nothing, so arrays need no reference counts.
    decorate = compiler_with(
        fastmath={"contract"}, _nrt=False, no_cfunc_wrapper=True, pipeline_class=_Pipeline, **options
    )

    def compile_once(function: Callable[..., object]) -> Dispatcher:
        dispatcher = decorate(function)
        if dispatcher is not function:  # a constant argument would otherwise get a compilation of its own
            template = dispatcher.get_call_template
            dispatcher.get_call_template = lambda args, named: template(tuple(map(types.unliteral, args)), named)
        return dispatcher

    return compile_once


kernel = _as_written(nogil=False)
long_kernel = _as_written(nogil=True)
# These take pointers, and only other kernels call them.
routine = _as_written(no_cpython_wrapper=True)
inline = _as_written(no_cpython_wrapper=True, forceinline=True)
