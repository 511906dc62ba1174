"""Whether a user's transition can move by a fraction of a step."""

from collections.abc import Callable

import numpy as np

from streamssm.core.rows import Step
from streamssm.core.types import Array
from streamssm.models.calls import NamedInputs

DISCRETE = "a transition that never reads step.dt"


class _Ones(NamedInputs):
    def __missing__(self, name: str) -> float:
        return 1.0


class _Watched(Step):
    """A step that notes whether its length is read."""

    was_read = False

    def __getattribute__(self, name: str) -> object:
        if name == "dt":
            self.was_read = True
        return super().__getattribute__(name)


def trial_inputs() -> NamedInputs:
    """Inputs for a trial call, all of which are 1."""
    return _Ones()


def whole_steps_of(function: object, move: Callable[[Array, Step], Array], state_dim: int) -> str | None:
    """`System.whole_steps` for the user's transition `function`, which `move(state, step)` calls.

    One that leaves every state as it is suits any step. One that fails the trial is given the benefit of the doubt.
    """
    if "dt" in getattr(getattr(function, "__code__", None), "co_names", ()):
        return None
    state, step = np.random.default_rng(0).normal(size=(state_dim, 3)) * [1, 30, 0] + [0, 0, 5], _Watched(1, 0.5, {})
    step.inputs = trial_inputs()
    try:
        with np.errstate(all="ignore"):
            is_still = np.array_equal(move(state, step), state)
    except Exception:  # the user's own code, at a state that it may not allow; its first real call reports any fault
        return None
    return None if step.was_read or is_still else DISCRETE
