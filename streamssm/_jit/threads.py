"""What a thread pool needs of Numba."""

import numba
from numba.extending import intrinsic
from numba.np.ufunc import parallel

from streamssm._jit.codegen import Builder, Lowering, Signature, Target, Type, Typing, Value, Values


def numba_threads() -> int:
    """The count from `numba.set_num_threads`, else from `NUMBA_NUM_THREADS`, else the number of cores."""
    # Asking Numba would start its threading layer; if that is not running, nobody has set a count there.
    return numba.get_num_threads() if getattr(parallel, "_is_initialized", False) else numba.config.NUMBA_NUM_THREADS


@intrinsic
def atomic_load(typing: Typing, counter: Type) -> Lowering:
    """The first entry of an int64 array, which another thread may be writing."""

    def build(context: Target, builder: Builder, signature: Signature, args: Values) -> Value:
        return builder.load_atomic(context.make_array(counter)(context, builder, args[0]).data, "acquire", 8)

    return numba.int64(counter), build
