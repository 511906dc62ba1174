"""The kinds of system. This imports nothing, so that the command line's help can read the registry at once."""

from enum import Flag, auto


class Kind(Flag):
    """What decides which methods can run a system."""

    GAUSSIAN = auto()  # a linear Gaussian signal, seen with Gaussian noise
    MIXTURE = auto()  # the same, seen with a mixture of Gaussian noises
    FAMILY = auto()  # the same, seen through any other family
    ADDITIVE = auto()  # nonlinear functions with additive noise
    MARKOV = auto()  # any Markov process that can be simulated
    CONDITIONAL = auto()  # linear and Gaussian, given such a process
    SWITCHING = auto()
    GLARMA = auto()
    INTERMITTENT = auto()
    TRANSFORMED = auto()  # another system, on a transformed scale
    AVERAGE = auto()  # the average of several systems

    NON_GAUSSIAN = MIXTURE | FAMILY
    LINEAR = GAUSSIAN | NON_GAUSSIAN
    SAMPLED = LINEAR | ADDITIVE | MARKOV  # a particle can hold a draw of the whole state
    SIMULATED = SAMPLED | CONDITIONAL
    COMBINED = TRANSFORMED | AVERAGE
    ANY = SIMULATED | SWITCHING | GLARMA | INTERMITTENT | COMBINED
