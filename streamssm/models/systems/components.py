"""The linear system of a sum of components: each fills its own block of the matrices."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self, cast

import numpy as np

from streamssm.core.aliases import Axes
from streamssm.core.described import signature_of
from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import ONE, Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.models.base import BaseModel
from streamssm.models.components.aggregate import unwrapped
from streamssm.models.components.base import Component
from streamssm.models.components.linear import Linear
from streamssm.models.families import Family, Gaussian, GaussianMixture
from streamssm.models.initial import Initial
from streamssm.models.inputs import InputSpec, merge_inputs, parameter_inputs
from streamssm.models.labelled import labelled_values, labels_of
from streamssm.models.matrices import FullMeasure, FullMove, Move, Start, nonstationary_states, repeated, stationary_law
from streamssm.models.part import Names, Part, acting_class, as_matrix, check_state_count
from streamssm.models.systems.base import Kind, bind
from streamssm.models.systems.linear import LinearSystem

if TYPE_CHECKING:
    from streamssm.models.model import Model

_PRIOR_DRAWS = 1_000


class ComponentSystem(LinearSystem):
    """The system of a `Model`. `parts` are its components, its family and any stated start."""

    def __init__(
        self,
        model: BaseModel,
        components: tuple[Component, ...],
        obs: Family,
        initial: Sequence[object] | None,
        initial_lag: int,
    ) -> None:
        super().__init__(model)
        self.components, self.initial_lag = components, initial_lag
        self.signal_dim = _common_signal_dim(components)
        self.obs = obs.for_signal(self.signal_dim)
        self.obs_dim = self.obs.obs_dim(self.signal_dim)
        other = Kind.MIXTURE if isinstance(self.obs, GaussianMixture) else Kind.FAMILY
        self.kind = Kind.GAUSSIAN if acting_class(self.obs) is Gaussian else other
        self.state_names = tuple(name for part in components for name in part.state_names)
        self.size = self.state_dim
        check_state_count(self.size, "the model")
        self.initial = None if initial is None else Initial(initial[0], initial[1], self.size)
        self.stated_start = initial is not None
        ends = np.cumsum([len(part.state_names) for part in components]).tolist()
        self.spans = [slice(end - len(c.state_names), end) for c, end in zip(components, ends, strict=True)]
        self.parts: list[Part] = [*components, self.obs, *([self.initial] if self.initial else [])]
        self.parameters = {p.name: p for part in self.parts for p in part.declared.values()}
        _check_names(self.parts)
        self._read_needs()

    @property
    def template(self) -> Self:
        return self

    def concrete(self) -> Self:
        return self

    def name_series(self, series: Names) -> None:
        if len(series) != self.obs_dim:
            raise ModelError(
                f"series= has {len(series)} names, but the model observes {self.obs_dim} series; "
                "components reach several through dim= or loadings="
            )
        self.series = series

    def named(self, series: Names) -> Self:
        can_hold = "series" in signature_of(type(self.model).__init__).parameters  # a subclass may take other arguments
        return cast(Self, bind(cast("Model", self.model).with_series(series))) if can_hold else self

    def check_columns(self, names: Names | None) -> None:
        if self.series or not names:
            return
        for part in (*self.components, self.obs):
            for key, value in labelled_values(part).items():
                if other := [own for own in labels_of(value) if own != names and sorted(own) == sorted(names)]:
                    raise DataError(
                        f"{part.name}.{key} is labelled {list(other[0])!r:.200}, but y has the series in the order "
                        f"{list(names)!r:.200}; give the model series=, so that both are matched by name"
                    )

    def named_states(self, series: Names | None) -> Names:
        return tuple(name for part in self.components for name in part.named_states(series))

    def parameter_axes(self, series: Names | None) -> Axes:
        if (names := self.series or series) is None:
            return {}
        axes = {p.name: part.axis_labels(key, names) for part in self.parts for key, p in part.declared.items()}
        if self.is_gaussian:
            axes[self.obs.declared["var"].name] = [names] * 2
        if self.initial is not None:
            axes |= {p.name: [self.named_states(names)] * 2 for p in self.initial.declared.values()}
        return axes

    def _read_needs(self) -> None:
        needs = [(name, InputSpec(moves=True)) for part in self.components for name in part.drivers]
        moving = bool(needs)
        needs += [(n, InputSpec(constraint=part.regressor_range)) for part in self.components for n in part.regressors]
        measuring = any(part.regressors for part in self.components)
        needs = [(name, replace(spec, default=1.0) if name == "intercept" else spec) for name, spec in needs]
        for part in self.parts:
            needs += parameter_inputs(part.declared.values(), moves=part is not self.obs)
        self.inputs = merge_inputs(needs)
        self.whole_steps = next((part.name for part in self.components if not part.continuous), None)
        given = any(p.input for part in self.components for p in part.declared.values())
        self.move_varies = given or moving
        self.measure_varies = given or measuring or any(part.timed for part in self.components)
        self.obs_varies = any(p.input for p in self.obs.declared.values())

    def arguments_of(self, part: Part, values: Batch, rows: Rows) -> Batch:
        """The `p` that the part's methods take."""
        return {key: rows.inputs[p.input] if p.input else values[p.name] for key, p in part.declared.items()}

    def move(self, values: Batch, rows: Rows) -> FullMove:
        unit = rows.dt is ONE or bool((rows.dt == 1).all())
        stepwise = rows if rows.dt is ONE else rows.with_dt(ONE)
        moves = []
        for part in self.components:
            move = part.move(self.arguments_of(part, values, rows), stepwise if unit or not part.continuous else rows)
            moves.append(move if unit or part.continuous else repeated(move, rows.dt))
        m = self.state_dim
        transitions, covs, intercepts = zip(*moves, strict=True)
        blocks = [(span, span) for span in self.spans]
        return FullMove(
            self._placed(transitions, blocks, (m, m), "transition"),
            self._placed(covs, blocks, (m, m), "cov"),
            self._placed(intercepts, [(span,) for span in self.spans], (m,), "intercept"),
        )

    def measure(self, values: Batch, rows: Rows) -> FullMeasure:
        measures = [part.measure(self.arguments_of(part, values, rows), rows) for part in self.components]
        designs, offsets = zip(*measures, strict=True)
        columns = [(slice(None), span) for span in self.spans]
        offset = sum((offset for offset in offsets if offset is not None), np.zeros((self.signal_dim, 1)))
        return FullMeasure(self._placed(designs, columns, (self.signal_dim, self.state_dim), "design"), offset)

    def _placed(
        self, blocks: Sequence[Array | None], places: Sequence[tuple[slice, ...]], shape: tuple[int, ...], what: str
    ) -> Array:
        whole = np.zeros((*shape, max([1, *(block.shape[-1] for block in blocks if block is not None)])))
        for part, block, place in zip(self.components, blocks, places, strict=True):
            if block is not None:
                target = whole[place]
                if block.shape[:-1] != target.shape[:-1]:
                    needed = target.shape[:-1]
                    raise ModelError(f"the {what} of {part.name} has shape {block.shape}, not {needed} and a last axis")
                target[...] = block
        return whole

    def obs_arguments(self, values: Batch, rows: Rows) -> Batch:
        return self.arguments_of(self.obs, values, rows)

    def initial_law(self, values: Batch, rows: Rows, diffuse: Array | None = None) -> Start:
        m, rows = self.state_dim, rows.with_dt(ONE)
        if self.initial is not None:
            p = self.arguments_of(self.initial, values, rows)
            mean = np.zeros((m, 1)) + p["mean"].reshape(-1, p["mean"].shape[-1])
            return Start(mean, as_matrix(p["cov"], m), np.zeros(m, bool))
        flags, means, covs = [], list[Array | None](), list[Array | None]()
        for part, span in zip(self.components, self.spans, strict=True):
            p = self.arguments_of(part, values, rows)
            flags.append(np.asarray(part.diffuse(p, rows), bool) if diffuse is None else diffuse[span])
            law = (None, None) if flags[-1].all() else _stationary_start(part.move(p, rows), ~flags[-1])
            means.append(law[0])
            covs.append(law[1])
        return Start(
            self._placed(means, [(span,) for span in self.spans], (m,), "mean"),
            self._placed(covs, [(span, span) for span in self.spans], (m, m), "cov"),
            np.concatenate(flags),
        )

    def law_of_draws(self, values: Batch, rows: Rows) -> Start:
        if self.stated_start or not (settled := self._diffuse_under_priors):
            return self.initial_law(values, rows)
        unit = rows.with_dt(ONE)
        flags = [
            settled[part.name] if part.name in settled else part.diffuse(self.arguments_of(part, values, unit), unit)
            for part in self.components
        ]
        return self.initial_law(values, rows, np.concatenate(flags).astype(bool))

    @cached_property
    def _diffuse_under_priors(self) -> dict[str, Array]:
        """For each `Linear` with a prior on its transition, the states that the prior lets a unit root reach."""
        return {
            part.name: nonstationary_states(p.sample_prior(_PRIOR_DRAWS, np.random.default_rng(0)))
            for part in self.components
            if isinstance(part, Linear) and (p := part.declared["transition"]).prior is not None
        }

    def check_observation(self, y: Array, step: Step) -> None:
        if not self.is_gaussian and not (self.admits(y.item()) if len(y) == 1 else self.obs.admits_vector(y)):
            try:
                self.check_observations(y[None], step.rows())
            except DataError as error:
                raise error.at(None) from None

    def admits(self, y: float) -> bool:
        return self._fixed_obs is not None and self.obs.admits(y, self._fixed_obs)

    @cached_property
    def _fixed_obs(self) -> Batch | None:
        return None if self.obs_varies else self.known_obs({})

    def known_obs(self, inputs: Batch) -> Batch:
        """The family's arguments for a check of the support, which no unknown value changes."""
        parameters = self.obs.declared.items()
        return {
            key: inputs[p.input] if p.input else self.known.get(p.name, np.full((*p.shape, 1), np.nan))
            for key, p in parameters
        }

    def check_observations(self, y: Array, rows: Rows) -> None:
        if self.is_gaussian or not len(y):
            return
        found = self.obs.invalid(y.T, self.known_obs(rows.inputs))
        if found is not None and found[0].any():
            i = int(found[0].argmax())
            shown = y[i].item() if y.shape[1] == 1 else y[i].tolist()
            raise DataError(f"y is {shown}, but {type(self.obs).__name__} needs {found[1]}", i)


def _stationary_start(move: Move, stationary: Array) -> tuple[Array, Array]:
    if stationary.all():
        return stationary_law(move)
    block = np.ix_(stationary, stationary)
    intercept = None if move.intercept is None else move.intercept[stationary]
    part_mean, part_cov = stationary_law(Move(move.transition[block], move.cov[block], intercept))
    m = len(stationary)
    mean, cov = np.zeros((m, part_mean.shape[-1])), np.zeros((m, m, part_cov.shape[-1]))
    mean[stationary], cov[block] = part_mean, part_cov
    return mean, cov


def _common_signal_dim(components: tuple[Component, ...]) -> int:
    first = components[0]
    for part in components:
        if part.signal_dim != first.signal_dim:
            raise ModelError(
                f"{first.name} has a signal of size {first.signal_dim} and {part.name} one of size {part.signal_dim}; "
                f"make them agree with {_remedy(min(first, part, key=lambda small: small.signal_dim))}"
            )
    return first.signal_dim


def _remedy(part: Component) -> str:
    takes = signature_of(type(unwrapped(part)).__init__).parameters
    options = " or ".join(f"{argument}=" for argument in ("dim", "loadings") if argument in takes)
    return f"{options} on {part.name}" if options else f"the signal_dim and the design of {part.name}"


def _check_names(parts: list[Part]) -> None:
    names = [part.name for part in parts]
    for name in names:
        if names.count(name) > 1:
            raise ModelError(f"two parts of the model are called {name!r}; tell them apart with name=")
