"""The one way in which kernels are compiled."""

from collections.abc import Callable

from numba import config
from numba.core.dispatcher import Dispatcher

from streamssm._jit.dispatch import Kernel
from streamssm._jit.pipeline import Pipeline, WideVectors

Decorator = Callable[[Callable[..., object]], Dispatcher]
# The packages whose loops run over thousands of particles.
_OF_CLOUDS = "streamssm.particles", "streamssm.filters.smc", "streamssm.models.tracing"


def entry_point(kernel: Dispatcher, *examples: object) -> Dispatcher:
    """The kernel's machine code for arguments of exactly the examples' types. A call skips the check of them."""
    if not isinstance(kernel, Dispatcher):  # NUMBA_DISABLE_JIT is set
        return kernel
    return kernel.compile(tuple(map(kernel.typeof_pyval, examples)))


def compiler_with(*, fastmath: set[str], pipeline: type[Pipeline] | None = None, **options: object) -> Decorator:
    """A decorator that compiles with these of Numba's options at the first call, and caches the result on disk."""
    # error_model="numpy" drops the division-by-zero branch that stops vectorisation.
    options = {"nopython": True, "error_model": "numpy", "fastmath": fastmath} | options

    def compile_lazily(function: Callable[..., object]) -> Dispatcher:
        usual = WideVectors if function.__module__.startswith(_OF_CLOUDS) else Pipeline
        return function if config.DISABLE_JIT else Kernel(function, {}, options, pipeline or usual)

    return compile_lazily


# The flags are named because fastmath=True would drop NaN tests, and NaN is the missing value.
kernel = compiler_with(fastmath={"contract"})
long_kernel = compiler_with(fastmath={"contract"}, nogil=True)
reduction = compiler_with(fastmath={"contract", "reassoc"}, nogil=True)
# Inlined by LLVM, which costs far less compile time than Numba's own inliner.
inline = compiler_with(fastmath={"contract"}, forceinline=True)
# For a kernel that allocates nothing and returns no array: its slices then skip their atomic reference counts.
borrowing = compiler_with(fastmath={"contract"}, _nrt=False, nogil=True)
# Both at once, for a function of one particle that is handed an array: a reference count would stop vectorisation.
pointwise = compiler_with(fastmath={"contract"}, _nrt=False, forceinline=True)


class _OwnLoops(WideVectors):
    attributes = (*WideVectors.attributes, "noinline")


# `borrowing` for long loops in any package. It is never inlined, as its loops would then be compiled as the caller's.
vectorised = compiler_with(fastmath={"contract"}, pipeline=_OwnLoops, _nrt=False, nogil=True, forceinline=False)


class _Interleaved(WideVectors):
    interleaving = 4


# `borrowing` for loops whose long chains of dependent operations would leave the processor waiting. Each turn takes
# four vectors. LLVM takes fewer once the constants no longer fit in registers, though spilling them costs less.
interleaved = compiler_with(fastmath={"contract"}, pipeline=_Interleaved, _nrt=False, nogil=True)
