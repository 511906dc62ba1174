"""The one way in which kernels are compiled."""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import njit

from streamssm._jit.cache import KernelCache


@cache
def entry_point(dispatcher: Any) -> Any:
    """The machine code of a kernel that has run, and always gets the same types: a call skips the check of them."""
    compiled = list(getattr(dispatcher, "overloads", {}).values())
    return compiled[0].entry_point if len(compiled) == 1 else dispatcher


def _compiler(*, fastmath: set[str], **options: Any) -> Callable[[Callable[..., Any]], Any]:
    def compile_lazily(function: Callable[..., Any]) -> Any:
        # error_model="numpy" drops the division-by-zero branch that stops vectorisation.
        dispatcher = njit(error_model="numpy", fastmath=fastmath, **{"no_cfunc_wrapper": True} | options)(function)
        if dispatcher is not function:  # NUMBA_DISABLE_JIT hands the function back
            dispatcher._cache = KernelCache(dispatcher)
        return dispatcher

    return compile_lazily


# The flags are named because fastmath=True would drop NaN tests, and NaN is the missing value.
kernel = _compiler(fastmath={"contract"})
long_kernel = _compiler(fastmath={"contract"}, nogil=True)
reduction = _compiler(fastmath={"contract", "reassoc"}, nogil=True)
# Inlined by LLVM, which costs far less compile time than Numba's own inliner.
inline = _compiler(fastmath={"contract"}, forceinline=True)
# For a kernel that allocates nothing and returns no array: its slices then skip their atomic reference counts.
borrowing = _compiler(fastmath={"contract"}, _nrt=False, nogil=True)
