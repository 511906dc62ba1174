"""Calling the user's functions: what they are given, and errors that say what was expected of them."""

import inspect
from collections.abc import Callable
from typing import NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.errors import DataError, ModelError, StreamssmError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch

Function = Callable[..., ArrayLike]
# The arguments of each of a `Custom` model's functions.
ARGUMENTS = {
    "initial": ("n", "rng", "p"),
    "transition": ("state", "step", "rng", "p"),
    "loglik": ("y", "state", "step", "p"),
    "sample_y": ("state", "step", "rng", "p"),
    "proposal": ("y", "state", "step", "rng", "p"),
    "lookahead": ("y", "state", "step", "p"),
    "log_transition": ("new", "state", "step", "p"),
}
PAIRED_ARGUMENTS = ARGUMENTS | {  # with sees_previous=True
    "loglik": ("y", "state", "previous", "step", "p"),
    "sample_y": ("state", "previous", "step", "rng", "p"),
}
READ_ONLY = "it changes one of its arguments, which are read-only; make a copy first, as in state = state.copy()"
_Result = TypeVar("_Result")


class MissingInput(DataError):
    name = ""


class NamedInputs(dict[str, float | Array]):
    """The inputs as a user's function gets them: one that is asked for in vain is a DataError."""

    def __missing__(self, name: str) -> float:
        error = MissingInput(f"the input {name!r} is missing")
        error.name = name
        raise error


class UnknownParameter(ModelError, KeyError):
    __str__ = ModelError.__str__


class Parameters(dict[str, Array]):
    """`p`, as a user's function gets it."""

    def __missing__(self, name: str) -> NoReturn:
        known = ", ".join(map(repr, self)) or "nothing"
        raise UnknownParameter(f"a function asks for p[{name!r}], but p has {known}; add it to params")


def with_any_inputs(work: Callable[[Step], _Result]) -> _Result:
    """Does the work at a trial step, at which each input that it asks for is 1."""
    inputs = NamedInputs()
    while True:
        try:
            return work(Step(1, 1.0, inputs, 1))
        except MissingInput as error:
            if error.name in inputs:
                raise
            inputs[error.name] = 1.0


def explained(function: Function, name: str, arguments: tuple[str, ...], integers: bool = False) -> Function:
    """The function, checked to take these arguments, and with errors that say what it was given.

    States are floats. If the model's are `integers`, a function that fails on floats is given them as integers.
    """
    if not callable(function):
        raise ModelError(f"{name} must be a function, not {function!r}")
    expected = f"{name}({', '.join(arguments)})"
    if (signature := _signature(function)) is not None:
        try:
            signature.bind(*arguments)
        except TypeError:
            raise ModelError(f"{name} is called as {expected}, but the function takes {signature}") from None
    takes_p = arguments[-1] == "p"

    def call(*args: object) -> ArrayLike:
        if takes_p:
            args = *args[:-1], Parameters(args[-1])  # type: ignore[call-overload]
        try:
            try:
                return function(*args)
            except (TypeError, IndexError):
                if not integers or (whole := _with_integer_states(arguments, args)) is None:
                    raise
            return function(*whole)
        except StreamssmError:
            raise
        except Exception as error:
            if "step" in arguments and _took_step_for_a_number(error, signature):
                raise ModelError(
                    f"{name} is called as {expected}, where step is a Step and not a number; the time step is step.dt, "
                    f"and state has a column for each particle or sigma point ({type(error).__name__}: {error})"
                ) from error
            error.add_note(f"{name} is called as {expected}{_shapes(dict(zip(arguments, args, strict=True)))}.")
            if changed_an_argument(error):
                error.add_note(f"It seems that {READ_ONLY}.")
            raise

    return call


def with_all_arguments(function: Function, name: str) -> Callable[[Array, Step, Batch], object]:
    """The function as one of (state, step, p), if it takes only the first one or two."""
    count = count_arguments(function)
    if not 1 <= count <= 3:
        raise ModelError(f"{name} must take (state), (state, step) or (state, step, p), but takes {count} arguments")
    function = explained(function, name, ("state", "step", "p")[:count])

    def call(state: Array, step: Step, p: Batch) -> object:
        if count == 1:
            return function(state)
        if not isinstance(step.inputs, NamedInputs):
            step = Step(step.index, step.dt, NamedInputs(step.inputs), step.count, step.timeline)
        return function(state, step) if count == 2 else function(state, step, p)

    return call


def count_arguments(function: Function) -> int:
    """How many of state, step and p the function takes. One that does not tell takes one."""
    if not callable(function) or (signature := _signature(function)) is None:
        return 1
    listed = signature.parameters.values()
    if any(p.kind is p.VAR_POSITIONAL for p in listed):
        return 3
    places = [p for p in listed if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return sum(p.default is p.empty or p.name in ("step", "p") for p in places)


def _signature(function: Function) -> inspect.Signature | None:
    try:
        return None if isinstance(function, np.ufunc) else inspect.signature(function)
    except (TypeError, ValueError):  # a compiled function need not tell
        return None


def _with_integer_states(names: tuple[str, ...], args: tuple[object, ...]) -> list[object] | None:
    whole = list(args)
    for k, given in enumerate(args):
        if names[k] in ("state", "new", "previous"):
            if not isinstance(given, np.ndarray) or not (np.isfinite(given) & (given == np.floor(given))).all():
                return None
            whole[k] = given.astype(np.int64)
    return whole


def changed_an_argument(error: Exception) -> bool:
    return isinstance(error, ValueError) and str(error).endswith("is read-only")


def _took_step_for_a_number(error: Exception, signature: inspect.Signature | None) -> bool:
    named_dt = signature is not None and "dt" in list(signature.parameters)[1:2]
    return isinstance(error, TypeError | ValueError) and (named_dt or "'Step'" in str(error))


def _shapes(given: dict[str, object]) -> str:
    state = given.get("state")
    text = f", here with a state of floats of shape {state.shape}" if isinstance(state, np.ndarray) else ""
    return text + "; each value in p has a last axis, of length 1 or one for each particle" * bool(given.get("p"))
