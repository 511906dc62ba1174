"""Runs the updates of the extended and unscented filters in their kernel, for a model with `compile=True`."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from streamssm._jit.decorators import entry_point
from streamssm.core.errors import DataError
from streamssm.core.rows import MAX_STEPPED_GAP, Step
from streamssm.core.types import Array, Batch
from streamssm.filters.gaussian.nonlinear.kernel import ANGLES, N_VECTORS, Plan, Stage, update
from streamssm.models.maps import Map
from streamssm.models.move_noise import FunctionNoise
from streamssm.models.systems.additive import AdditiveSystem
from streamssm.models.systems.compiled import Bound
from streamssm.models.systems.compiled_additive import MOST_CORRELATED, root_tracer
from streamssm.models.tracing.program import NO_Y, Program

_MOST_KEPT = 64


class _Ready(NamedTuple):
    update: Callable[..., float]
    entries: Array | None  # of y that its sensors give, if not all
    with_inputs: list[Bound]


class CompiledUpdate:
    """`reach` and `centring` are those of the sigma points, and 0 for the extended filter."""

    def __init__(self, system: AdditiveSystem, reach: float = 0.0, centring: float = 0.0) -> None:
        self._system, self._sigma, self._has_sensors = system, (float(reach), float(centring)), bool(system.sensors)
        self._shape, self._kept = (system.state_dim + 1, system.state_dim), dict[object, _Ready]()
        self._last: object = None  # the state that it made last

    @staticmethod
    def serves(system: AdditiveSystem) -> bool:
        """Other compiled models take the plain steps, which call their kernels one by one."""
        is_small = system.state_dim <= MOST_CORRELATED or not system.state_noise.is_function
        return system.is_compiled and is_small and "df" not in system.obs_noise.declared

    def __call__(self, state: dict[str, Array], y: Array, step: Step) -> tuple[dict[str, Array], float] | None:
        """As `LinearisedSteps.advance`. None leaves the update to those steps, which name whatever is wrong."""
        heard = np.isnan(y).tobytes() if self._has_sensors else len(y)
        if (ready := self._kept.get(heard)) is None or (ready.with_inputs and not _refreshed(ready, step)):
            try:
                if (ready := self._prepare(y, step)) is None:
                    return None
            except DataError:  # such as an input of the move, which a row that makes no move need not bring
                return None
            if not self._system.inputs and len(self._kept) < _MOST_KEPT:  # otherwise p changes with the step
                self._kept[heard] = ready
        if step.dt > MAX_STEPPED_GAP:
            return None
        mean, root, out = state["mean"], state["root"], np.empty(self._shape)
        if state is not self._last:  # the kernel checks no layout
            mean, root = np.ascontiguousarray(mean, float), np.ascontiguousarray(root, float)
        y = np.ascontiguousarray(y if ready.entries is None else y[ready.entries])
        if (logp := ready.update(mean, root, y, step.index, step.dt, step.count, out)) != logp:
            return None
        self._last = state = {"mean": out[-1], "root": out[:-1]}
        return state, logp

    def _prepare(self, y: Array, step: Step) -> _Ready | None:
        system, m, (reach, centring) = self._system, self._system.state_dim, self._sigma
        if (missing := np.isnan(y)).all():
            return None
        p, n, bounds = system.markov.arguments(system.values(), step), 2 * m + 1 if reach else 1, list[Bound]()
        observation, obs_noise, entries = system.observing(missing)
        places = np.arange(len(y))[entries]
        k, noise, empty = len(places), system.state_noise, np.zeros(4)

        def bound(program: Program, p: Batch = p) -> tuple[int, Array]:
            bounds.append(Bound(program, program.parameters(1, NO_Y, step, p)))
            return program.address, bounds[-1].parameters

        def stage(function: Map, size: int, root: Array, below: int) -> Stage | None:
            assert function.trace is not None
            if not (reach or function.trace.has_slopes(m, step, p)):
                return None
            program = function.trace.program(m, step, p, slopes=not reach)
            if program.size != size * (1 if reach else 1 + m) or max(function.angles, default=0) >= size:
                return None
            residual: tuple[int, Array] = (0, empty)
            if function.residual:
                residual = bound(function.trace.residual_program(size))
            vectors, values = np.zeros((N_VECTORS, max(size, m))), np.zeros((max(program.size, 2 * size), n))
            vectors[ANGLES, function.angles] = 1
            rows = np.zeros((size + below, m * (2 if reach else 1) + size))
            functions = *bound(program), *residual
            return Stage(*functions, np.array(root[..., 0], order="C"), values, vectors, rows)

        by_function = bound(root_tracer(noise).program(m, NO_Y, step, p)) if isinstance(noise, FunctionNoise) else None
        move = stage(system.transition, m, np.zeros((m, m, 1)) if by_function else noise.root(p, m), 0)
        measure = stage(observation, k, obs_noise.root(p, k), m) if observation.size in (k, None) else None
        if move is None or measure is None:
            return None
        room = np.zeros((m, n)), np.zeros((max(m * m if by_function else m, k), n)), np.zeros((k + m, k + m))
        address, parameters = by_function or (0, empty)
        plan = Plan(move, measure, address, parameters, reach, centring, *room)
        with_inputs = [own for own in bounds if own.program.inputs]
        return _Ready(partial(_unchecked(), plan), None if k == len(y) else places, with_inputs)


def _refreshed(ready: _Ready, step: Step) -> bool:
    return all(program.refresh(parameters, step) for program, parameters in ready.with_inputs)


@cache
def _unchecked() -> Callable[..., float]:
    """`update` without the check of its arguments' types, which takes longer than the update."""
    vector, matrix = np.empty(1), np.empty((1, 1))
    stage = Stage(0, vector, 0, vector, matrix, matrix, matrix, matrix)
    plan = Plan(stage, stage, 0, vector, 0.0, 0.0, matrix, matrix, matrix)
    return entry_point(update, plan, vector, matrix, vector, 0.0, 0.0, 0, matrix)
