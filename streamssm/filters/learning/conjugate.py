"""A model's conjugate structure, derived from its declaration; for the filters that carry statistics, and for Gibbs."""

from functools import cached_property
from typing import cast

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import UNIT_ROW, Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.core.values import show
from streamssm.filters.learning.conditionals import Guard, InverseGamma, Normal, unguarded
from streamssm.filters.learning.equations import Autoregression, Equation, Observation, StateVariance
from streamssm.filters.learning.statistics import NO_SCALES, Features, Statistics
from streamssm.models.components.autoregression import AR
from streamssm.models.components.base import Component
from streamssm.models.components.regression import FixedEffects
from streamssm.models.families import Gaussian, StudentT
from streamssm.models.part import acting_class
from streamssm.models.systems.base import System
from streamssm.models.systems.components import ComponentSystem


class Conjugacy:
    """The `equations` of a model, and the `rest` of its unknowns, which have none.

    `values` are typical ones, with a last axis of length 1. The features do not depend on those that are drawn here.
    """

    def __init__(self, system: System) -> None:
        self.system, self.equations, self._drawn = system, list[Equation](), set[str]()
        self.values = {name: p.typical()[..., None] for name, p in system.parameters.items() if not p.input}
        self.heavy = False  # whether the noise's equation needs each observation's scale
        if isinstance(system, ComponentSystem) and system.size == system.state_dim:
            rows = Step(0, 1.0, {name: spec.neutral() for name, spec in system.inputs.items()}).rows()
            for part, span in zip(system.components, system.spans, strict=True):
                self._derive_component(system, part, span, rows)
            self._derive_noise(system)
        self.rest = [name for name in system.free if name not in self._drawn]
        self.size = 0
        for equation in self.equations:
            equation.at, self.size = self.size, self.size + equation.size

    def _derive_component(self, system: ComponentSystem, part: Component, span: slice, rows: Rows) -> None:
        parameters = part.declared
        if acting_class(part) is AR and cast(AR, part).dim == 1 and not any(p.input for p in parameters.values()):
            diffuse = part.diffuse(system.arguments_of(part, self.values, rows), rows).any()
            equation = Autoregression(system, span, parameters, system.initial is None and not diffuse)
            if (equation.coef or equation.mean) and self.values[parameters["var"].name].all():
                self._accept(equation, equation.coef, equation.mean, equation.variance)
                return
        for p in parameters.values():
            found = [StateVariance(system, variance) for variance in InverseGamma.entries_of(p)]
            if all(equation.is_separate(part, self.values, rows) for equation in found):
                for each in found:
                    self._accept(each, each.variance)

    def _derive_noise(self, system: ComponentSystem) -> None:
        p = system.signal_dim
        if acting_class(system.obs) is not Gaussian and (acting_class(system.obs) is not StudentT or p > 1):
            return
        noise, effects = system.obs.declared["var"], []
        variances = InverseGamma.entries_of(noise)
        if p == 1 and (noise.input or self.values[noise.name].all()):
            found = [
                (cast(FixedEffects, part), Normal.of(part.declared["coef"]))
                for part in system.components
                if acting_class(part) is FixedEffects and "loadings" not in part.declared
            ]
            effects = [(part, coef) for part, coef in found if coef]
        for variance in list[InverseGamma | None](variances) or [None] * bool(effects):
            entries = np.arange(p) if variance is None or not noise.shape else np.array([variance.entry % p])
            self._accept(Observation(system, entries, variance, effects), variance, *(coef for _, coef in effects))
            self.heavy = acting_class(system.obs) is StudentT

    def _accept(self, equation: Equation, *unknowns: InverseGamma | Normal | None) -> None:
        self.equations.append(equation)
        self._drawn |= {unknown.name for unknown in unknowns if unknown}

    def require_all(self, method: str) -> None:
        if not isinstance(self.system, ComponentSystem):
            raise ModelError(
                f"{method} derives its statistics from components, which a {type(self.system.model).__name__} model "
                "does not declare; use LiuWestFilter or SMC2Filter"
            )
        self._refuse_rest(method)

    def _refuse_rest(self, method: str, further: str = "") -> None:
        if self.rest:
            listed = "; ".join(f"{name}, {show(self.system.parameters[name].prior)}" for name in self.rest)
            subject = f"the prior of {listed}, is" if len(self.rest) == 1 else f"the priors of {listed}, are"
            raise ModelError(
                f"{subject} not conjugate here. {method} takes invgamma on variances, and norm on the "
                f"coef and mean of AR and, with Gaussian or Student t noise, on the coef of FixedEffects{further}; "
                "LiuWestFilter and SMC2Filter take any prior"
            )

    def empty(self, n: int) -> Statistics:
        return Statistics(np.zeros((self.size, n)), np.zeros(self.size))

    def start(self, values: Batch, rows: Rows) -> list[Features]:
        return [features for equation in self.equations for features in equation.start(values, rows.part(0, 1))]

    def move(self, values: Batch, rows: Rows) -> list[Features]:
        return [features for equation in self.equations for features in equation.move(values, rows)]

    def observe(self, values: Batch, rows: Rows) -> list[tuple[Features, Array]]:
        """For `with_y`."""
        return [features for equation in self.equations for features in equation.observe(values, rows)]

    def whole_moves(self, values: Batch, rows: Rows) -> list[Features]:
        """As `move`, but a move over many steps has no statistics if some part moves only by whole steps."""
        moves = self.move(values, rows)
        for features in moves if self.system.whole_steps else ():
            features.shifts[rows.dt > 1] = np.nan
        return moves

    def move_at(self, step: Step) -> list[Features]:
        """`whole_moves` at one step."""
        if step.dt == 1 and not cast(ComponentSystem, self.system).move_varies:
            return self._regular_move
        return [] if step.dt == 0 or (step.dt > 1 and self.system.whole_steps) else self.move(self.values, step.rows())

    def observe_at(self, step: Step) -> list[tuple[Features, Array]]:
        """`observe` at one step."""
        system = cast(ComponentSystem, self.system)
        varies = system.measure_varies or system.obs_varies
        return self.observe(self.values, step.rows()) if varies else self._regular_observation

    @cached_property
    def _regular_move(self) -> list[Features]:
        return self.move(self.values, UNIT_ROW)

    @cached_property
    def _regular_observation(self) -> list[tuple[Features, Array]]:
        return self.observe(self.values, UNIT_ROW)

    def draw(self, values: Batch, statistics: Statistics, rng: np.random.Generator, guard: Guard = unguarded) -> Batch:
        """One Gibbs sweep over the unknowns, which leaves p(unknowns | statistics) as it is."""
        for equation in self.equations:
            values = equation.draw(values, statistics, rng, guard)
        return values


def with_y(lacking: list[tuple[Features, Array]], y: Array) -> list[Features]:
    """Completes the features of observations with y (r, obs_dim). One that needs a missing entry is absent."""
    if y.shape[1] == 1:
        return [Features(loads, shifts + w[..., 0] * y, at, gram) for (loads, shifts, at, gram), w in lacking]
    return [
        Features(loads, shifts + np.where(weights != 0, weights * y[:, None], 0).sum(axis=2), at, gram)
        for (loads, shifts, at, gram), weights in lacking
    ]


def noise_scales(errors: Array, p: Batch, rng: np.random.Generator) -> Array:
    """Student's t as a scale mixture: draws s given the errors, so that each is N(0, var / s ** 2). NaN is missing."""
    df, known = p["df"], ~np.isnan(errors)
    rate = df - 2 + np.where(known, errors * errors / p["var"], 0)
    return np.sqrt(2 * rng.standard_gamma(0.5 * (df + known)) / rate)


class PathFeatures:
    """All the features of a run of rows. `whole` says that a path's first slot is the model's start."""

    def __init__(self, conjugacy: Conjugacy, values: Batch, y: Array, rows: Rows, whole: bool = True) -> None:
        self._start = conjugacy.start(values, rows) if whole else []
        self._moves = conjugacy.whole_moves(values, rows)
        self._observations = with_y(conjugacy.observe(values, rows), y)

    def add(self, statistics: Statistics, path: Array, first: int = 0, scales: Array = NO_SCALES) -> None:
        """Adds the paths (rows + 1, m, size) of the particles from `first` on."""
        statistics.add(self._start, path[:1], path[:1], first)
        statistics.add(self._moves, path[1:], path[:-1], first)
        statistics.add(self._observations, path[1:], path[:-1], first, scales)
