"""The dynamics of a model whose functions are compiled, which the bootstrap kernel then calls by address."""

import math

import numpy as np

from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.filters.smc.custom import CustomDynamics
from streamssm.filters.smc.step import CompiledModel
from streamssm.models.systems.compiled import Bound, CompiledFunction
from streamssm.models.systems.markov import MarkovSystem
from streamssm.models.tracing.program import NO_Y
from streamssm.particles._generator import KeyedGenerator

_MOST_KEPT = 64


class TracedDynamics(CustomDynamics):
    """It keeps the kernels' parameters, for each pattern of missing entries, and writes each step into them."""

    def __init__(self, system: MarkovSystem, values: Batch, rng: KeyedGenerator | None = None) -> None:
        super().__init__(system, values, rng)
        self._kept: dict[object, tuple[CompiledModel, Bound, Bound]] = {}

    @property
    def needs_no_inputs(self) -> bool:
        return self.regular is not None or (
            1 in self._kept and not any(own.program.inputs for own in self._kept[1][1:])
        )

    def compiled(self, y: Array, step: Step, first: bool) -> CompiledModel | None:
        if first or not step.dt or (step.dt > 1 and not self.system.whole_moves):
            return None
        if self.regular and step.dt == 1 and len(y) == 1:
            return self.regular
        pattern = np.isnan(y).tobytes() if len(y) > 1 and math.isnan(sum(y.tolist())) else len(y)
        if kept := self._kept.get(pattern):
            model, move, density = kept
            if move.program.refresh(move.parameters, step) and density.program.refresh(density.parameters, step):
                return model
        p, n = self.system.arguments(self.values, step), max(self._own_sizes, default=1)
        transition, loglik = self.system.functions["transition"], self.system.functions["loglik"]
        assert isinstance(transition, CompiledFunction) and isinstance(loglik, CompiledFunction)
        moving, weighing = transition.bound(self.dim, n, NO_Y, step, p), loglik.bound(self.dim, n, y, step, p)
        if moving is None or weighing is None:
            return None
        n_noises = moving.program.source.n_noises
        model = CompiledModel(
            moving.program.address, moving.parameters, n_noises,
            weighing.program.address, weighing.parameters, n_noises + self.dim,
        )  # fmt: skip
        if not self.system.inputs:  # otherwise p changes with the step
            is_still = not any(bound.program.reads_position or bound.program.inputs for bound in (moving, weighing))
            if is_still and step.dt == 1 and pattern == 1:
                self.regular = model
            elif len(self._kept) < _MOST_KEPT:
                self._kept[pattern] = model, moving, weighing
        return model
