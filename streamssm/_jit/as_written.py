"""How the Kalman kernels are compiled: as written.

Their loops are short, or already in vectors. Left to unroll and vectorise them, LLVM takes five times as long and
makes slower code.
"""

from streamssm._jit.decorators import Decorator, compiler_with
from streamssm._jit.pipeline import PlainLoops


def _as_written(**options: object) -> Decorator:
    # They allocate nothing, so arrays need no reference counts.
    return compiler_with(fastmath={"contract"}, _nrt=False, pipeline=PlainLoops, **options)


kernel = _as_written(nogil=False)
long_kernel = _as_written(nogil=True)
# These take pointers, and only other kernels call them. Numba would inline a routine whose first caller is `inline`.
routine = _as_written(no_cpython_wrapper=True, forceinline=False)
inline = _as_written(no_cpython_wrapper=True, forceinline=True)
