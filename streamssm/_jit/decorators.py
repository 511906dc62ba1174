"""The one way in which kernels are compiled."""

from collections.abc import Callable

from numba import njit
from numba.core.dispatcher import Dispatcher

from streamssm._jit.cache import KernelCache

Decorator = Callable[[Callable[..., object]], Dispatcher]


def entry_point(kernel: Dispatcher, *examples: object) -> Dispatcher:
    """The kernel's machine code for arguments of exactly the examples' types. A call skips the check of them."""
    if not isinstance(kernel, Dispatcher):  # NUMBA_DISABLE_JIT is set
        return kernel
    return kernel.compile(tuple(map(kernel.typeof_pyval, examples)))


def compiler_with(*, fastmath: set[str], **options: object) -> Decorator:
    """A decorator that compiles with these of Numba's options at the first call, and caches the result on disk."""

    def compile_lazily(function: Callable[..., object]) -> Dispatcher:
        # error_model="numpy" drops the division-by-zero branch that stops vectorisation.
        dispatcher = njit(error_model="numpy", fastmath=fastmath, **{"no_cfunc_wrapper": True} | options)(function)
        if dispatcher is not function:  # NUMBA_DISABLE_JIT hands the function back
            dispatcher._cache = KernelCache(dispatcher)
        return dispatcher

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
