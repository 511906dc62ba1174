"""What a component or a family is told of the data, and what it answers, when a fit asks it where to start."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from numpy.typing import ArrayLike

from streamssm.core.types import Array


@dataclass
class SignalSummary:
    """A rough estimate of the signal, less the effects of inputs, and the model that is to explain it."""

    signal: Array  # (n, signal_dim), NaN where there is none
    step_variance: Array  # (signal_dim,), of the steps between its values
    integrated: bool  # whether some component is a random walk, or a sum of one
    n_processes: int  # the components that have states
    n_variances: int  # the unknown entries of variances
    estimates: dict[str, dict[str, Array]] = field(default_factory=dict)  # what each part has worked out, by its name


class Trial(NamedTuple):
    """Other starting values for one component, by argument. Those of known parameters are ignored."""

    values: Mapping[str, ArrayLike] = {}
    factors: Mapping[str, float] = {}  # on the first guesses
    # What the component stands in for in this trial; its variances then start near 0.
    replaces: Literal["components", "noise"] | None = None
