"""The two functions by which compiled code reaches a model. It calls them by address, so it is compiled only once.

    move(parameters, old, at, noise, new, first, size)
        new[:, first + i] = f(old[:, at + i], noise[:, i]) for i < size, where the noise is standard normal

    log_density(parameters, y, state, first, log_weights, scratch) -> the largest log weight
        log_weights[i] += log p(y | state[:, first + i])

Each takes at most a block of particles. Neither allocates or has a generator, so any noise can drive any model.
"""

from streamssm._jit.interfaces import FLOAT, INTEGER, MATRIX, NOTHING, VECTOR, interface

move_address, call_move = interface(NOTHING, VECTOR, MATRIX, INTEGER, MATRIX, MATRIX, INTEGER, INTEGER)
log_density_address, call_log_density = interface(FLOAT, VECTOR, VECTOR, MATRIX, INTEGER, VECTOR, MATRIX)
