"""The functions of a Markov system as kernels, for `compile=True`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.models.calls import ARGUMENTS, PAIRED_ARGUMENTS, Function
from streamssm.models.systems.markov import MarkovSystem
from streamssm.models.systems.paired import PairedSystem
from streamssm.models.tracing.arrays import traced
from streamssm.models.tracing.expressions import Untyped
from streamssm.models.tracing.frozen import Frozen
from streamssm.models.tracing.program import NO_Y, Program
from streamssm.models.tracing.tracer import Tracer, traceable
from streamssm.particles._generator import Generator, KeyedGenerator

# A kernel takes only a key from its generator. Any other, such as a quasi-random one, must make each draw itself.
_SEED_ONLY = np.random.Generator, Generator, KeyedGenerator
_DENSITIES = "loglik", "lookahead", "log_transition"
# From y, the step and p: the trace that serves them and the p that it reads, or None if only the plain function does.
Chooser = Callable[[Array, Step, Batch], tuple[Tracer, Batch] | None]


class Bound(NamedTuple):
    program: Program
    parameters: Array


class CompiledFunction:
    """One of a system's `functions`, with the same arguments and results."""

    def __init__(self, name: str, plain: Function, choose: Chooser) -> None:
        self._name, self.plain, self._choose = name, plain, choose

    def bound(self, rows: int, n: int, y: Array, step: Step, p: Batch) -> Bound | None:
        """The kernel for a cloud of shape (rows, n)."""
        if (chosen := self._choose(y, step, p)) is None:
            return None
        program = chosen[0].program(rows, y, step, chosen[1])
        return Bound(program, program.parameters(n, y, step, chosen[1]))

    def __call__(self, *args: Untyped) -> Untyped:
        given = dict(zip(ARGUMENTS[self._name], args, strict=True))
        state = np.concatenate([given["new"], given["state"]]) if "new" in given else given["state"]
        y = np.array(given["y"], float, ndmin=1) if "y" in given else NO_Y
        if "rng" in given and type(given["rng"]) not in _SEED_ONLY:
            return self.plain(*args)
        if (bound := self.bound(len(state), state.shape[1], y, given["step"], given["p"])) is None:
            return self.plain(*args)
        if self._name in _DENSITIES:
            return bound.program.log_density(bound.parameters, y, state)
        new = bound.program.move(bound.parameters, state, given["rng"].bit_generator.random_raw() >> 2)
        return (new[:-1], new[-1]) if self._name == "proposal" else new


def compile_system(system: MarkovSystem, given: Mapping[str, Function], p: Batch) -> None:
    """Replaces the functions that filters call at each step by traces of the frozen ones. `p` holds typical values."""
    functions, paired = dict(system.functions), isinstance(system, PairedSystem)
    for name, function in given.items():
        if name in ("initial", "sample_y") or (paired and name == "log_transition"):
            continue
        assert isinstance(function, Frozen)
        tracer = Tracer(function, name, None, partial(_body, name, function, paired), is_density=name in _DENSITIES)
        if not function.programs:
            widths = (1, 2, 3, 4) if "y" in ARGUMENTS[name] else (0,)
            tracer.rehearse(system.size * (2 if name == "log_transition" else 1), p, widths)
        functions[name] = CompiledFunction(name, functions[name], partial(_always, tracer))
    system.functions, system.is_compiled = functions, True


def _always(tracer: Tracer, y: Array, step: Step, p: Batch) -> tuple[Tracer, Batch]:
    return tracer, p


def _body(
    name: str, function: Frozen, paired: bool, y: Untyped, rows: Untyped, step: Step, rng: object, p: Batch
) -> object:
    given = {"y": y, "state": rows, "step": step, "rng": rng, "p": p}
    if name == "log_transition":
        given["new"], given["state"] = np.split(rows, 2)
    elif paired:
        given["state"], given["previous"] = np.split(rows, 2)
    result = traceable(function)(*(given[key] for key in (PAIRED_ARGUMENTS if paired else ARGUMENTS)[name]))
    if name in _DENSITIES:
        return result
    if name == "proposal" and not (isinstance(result, tuple) and len(result) == 2):
        raise ModelError("proposal must return the new states and log(transition density / proposal density)")
    state, (new, *ratio) = given["state"], result if name == "proposal" else (result,)
    ratio = [shaped(row, (1, state.shape[1]), name) for row in ratio]
    return np.concatenate([shaped(new, state.shape, name), *[state] * paired, *ratio])


def shaped(result: object, shape: tuple[int, ...], name: str) -> Untyped:
    """A traced result in this shape, from which a first axis of length 1 may have been dropped."""
    array = traced(result)
    if shape not in (array.shape, (1, *array.shape)):
        raise ModelError(f"{name} returned shape {array.shape}, but {shape[-1]} particles need {shape}")
    return np.reshape(array, shape)
