"""Components that add up to a signal, and a family through which it is observed."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from streamssm.core.described import arguments_of
from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import ONE, Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.models.base import BaseModel, check_state_count, merge_inputs, parameter_inputs
from streamssm.models.components.base import Addable, Component, Sum
from streamssm.models.components.seasonal import without_overlaps
from streamssm.models.families import Family, Gaussian
from streamssm.models.inputs import InputSpec, read_inputs
from streamssm.models.matrices import FullMeasure, FullMove, Matrices, Move, Start, repeated, stationary_law
from streamssm.models.parameter import shape_of
from streamssm.models.part import Part, as_matrix
from streamssm.models.simulation import Simulation, simulate
from streamssm.models.system import checked_start


class Initial(Part):
    """A stated law of the first state."""

    def __init__(self, mean: Any, cov: Any, state_dim: int) -> None:
        super().__init__("initial")
        self.declare("mean", mean, shape=() if shape_of(mean, "initial.mean") == () else _vector(state_dim, mean))
        self.declare_variance("cov", cov, state_dim)


def _vector(length: int, given: Any) -> tuple[int, ...]:
    return (length,) if length > 1 or shape_of(given, "initial.mean") else ()


class Model(BaseModel):
    """A state-space model: `state` is a sum of components, and `obs` says how y depends on their signal.

    `initial=(mean, cov)` is the law of the state at the first observation, or one step before it with `initial_lag=1`.
    Either may be one number for all states, and `cov` a diagonal. Without it, stationary parts start stationary and
    the rest exactly diffuse.

    >>> import streamssm as ssm
    >>> model = ssm.Model(ssm.Level(var=1469.1) + ssm.Seasonal(4), ssm.Gaussian(var=15099))
    >>> model.params
    {'level.var': 1469.1, 'seasonal_4.var': None, 'obs.var': 15099.0}
    >>> model.free
    ['seasonal_4.var']
    """

    def __init__(self, state: Any, obs: Family | None = None, *, initial: Any = None, initial_lag: int = 0) -> None:
        if not isinstance(state, Addable):
            raise ModelError(f"the state must be a component, such as Level(), or a sum of them, not {state!r}")
        obs = Gaussian() if obs is None else obs
        if not isinstance(obs, Family):
            hint = "; add components with +" if isinstance(obs, Addable) else ""
            raise ModelError(f"obs must be a family, such as Gaussian() or Poisson(), not {obs!r}{hint}")
        if not isinstance(initial_lag, int | np.integer) or initial_lag not in (0, 1):
            raise ModelError(f"initial_lag must be 0 or 1, not {initial_lag!r}")
        self.components = tuple(without_overlaps(state.terms))
        self.signal_dim = _common_signal_dim(self.components)
        self.obs = obs.for_signal(self.signal_dim)
        self.initial_lag = int(initial_lag)
        self.state_names = tuple(name for part in self.components for name in part.state_names)
        check_state_count(self.state_dim, "the model")
        if initial is not None and not (isinstance(initial, tuple | list) and len(initial) == 2):
            raise ModelError(f"initial must be (mean, cov), not {initial!r}")
        self._initial = None if initial is None else Initial(initial[0], initial[1], self.state_dim)
        self._obs_dim: int = self.obs.obs_dim(self.signal_dim)
        self._size = self.state_dim  # of the matrices: a subclass may append hidden states
        ends = np.cumsum([len(part.state_names) for part in self.components]).tolist()
        self._spans = [slice(end - len(c.state_names), end) for c, end in zip(self.components, ends, strict=True)]
        self._parts: list[Part] = [*self.components, self.obs, *([self._initial] if self._initial else [])]
        self._parameters = {p.name: p for part in self._parts for p in part.declared.values()}
        _check_names(self._parts)
        self._read_needs()

    def _read_needs(self) -> None:
        moving = [(name, True) for part in self.components for name in part.drivers]
        measuring = [(name, False) for part in self.components for name in part.regressors]
        needs = [(n, InputSpec(moves=m, default=1.0 if n == "intercept" else None)) for n, m in moving + measuring]
        for part in self._parts:
            needs += parameter_inputs(part.declared.values(), moves=part is not self.obs)
        self._inputs = merge_inputs(needs)
        self._whole_steps = next((part.name for part in self.components if not part.continuous), None)
        given = any(p.input for part in self.components for p in part.declared.values())
        self._move_varies = given or bool(moving)
        self._measure_varies = given or bool(measuring) or any(part.timed for part in self.components)
        self._obs_varies = any(p.input for p in self.obs.declared.values())

    def simulate(self, n: int, inputs: Any = None, seed: Any = None) -> Simulation:
        """Draws `n` steps: `.y`, `.states` (n, state_dim) and `.signal`. Diffuse states start at 0."""
        return simulate(self, n, inputs, seed)

    def matrices(self, step: Step | None = None) -> Matrices:
        """The matrices at the current values, for the `step` that a filter is given; by default, one plain step."""
        rows, values = self._public_rows(step), self._values()
        noise = self._noise(values, rows)[..., 0].copy() if self._is_gaussian else None
        transition, cov, intercept = (array[..., 0] for array in self._move(values, rows))
        design, offset = (array[..., 0] for array in self._measure(values, rows))
        return Matrices(transition, intercept, cov, design, offset, noise)

    def start(self, step: Step | None = None) -> tuple[Array, Array]:
        """The state's mean and covariance before the first `step`'s move. A diffuse state has infinite variance."""
        mean, cov, diffuse = checked_start(self, self._values(), self._public_rows(step))
        return mean[:, 0], cov[..., 0] + np.diag(np.where(diffuse, np.inf, 0))

    def _public_rows(self, step: Step | None) -> Rows:
        if self._size > self.state_dim:
            raise ModelError("with cross_cov the two noises are not independent, so these matrices cannot describe it")
        return (step or Step(0, 1.0, read_inputs(self._inputs, None, False, False))).rows()

    def _with_params(self, values: Mapping[str, Any]) -> Self:
        terms = tuple(part.with_params(values) for part in self.components)
        changes = {"state": terms[0] if len(terms) == 1 else Sum(terms), "obs": self.obs.with_params(values)}
        return self._replace(changes | self._initial_with(values))

    def _initial_with(self, values: Mapping[str, Any]) -> dict[str, Any]:
        if self._initial is None:
            return {}
        arguments = arguments_of(self._initial.with_params(values))
        return {"initial": (arguments["mean"], arguments["cov"])}

    # In the methods below `values` is as from `_values()`. Any entry may have a last axis of length n, for n particles
    # or streams, if `rows` has length 1 or n. Results have a last axis of length 1 where nothing in them varies.

    def _arguments_of(self, part: Part, values: Batch, rows: Rows) -> Batch:
        """The `p` that the part's methods take."""
        return {key: rows.inputs[p.input] if p.input else values[p.name] for key, p in part.declared.items()}

    def _move(self, values: Batch, rows: Rows) -> FullMove:
        """The move into each row, over its `dt`."""
        unit = rows.dt is ONE or bool((rows.dt == 1).all())
        stepwise = rows if rows.dt is ONE else rows.with_dt(ONE)
        moves = []
        for part in self.components:
            move = part.move(self._arguments_of(part, values, rows), stepwise if unit or not part.continuous else rows)
            moves.append(move if unit or part.continuous else repeated(move, rows.dt))
        m = self.state_dim
        transitions, covs, intercepts = zip(*moves, strict=True)
        blocks = [(span, span) for span in self._spans]
        return FullMove(
            self._placed(transitions, blocks, (m, m), "transition"),
            self._placed(covs, blocks, (m, m), "cov"),
            self._placed(intercepts, [(span,) for span in self._spans], (m,), "intercept"),
        )

    def _measure(self, values: Batch, rows: Rows) -> FullMeasure:
        """The signal at each row."""
        measures = [part.measure(self._arguments_of(part, values, rows), rows) for part in self.components]
        designs, offsets = zip(*measures, strict=True)
        columns = [(slice(None), span) for span in self._spans]
        offset = sum((offset for offset in offsets if offset is not None), np.zeros((self.signal_dim, 1)))
        return FullMeasure(self._placed(designs, columns, (self.signal_dim, self.state_dim), "design"), offset)

    def _placed(self, blocks: Any, places: list[Any], shape: tuple[int, ...], what: str) -> Array:
        whole = np.zeros((*shape, max([1, *(block.shape[-1] for block in blocks if block is not None)])))
        for part, block, place in zip(self.components, blocks, places, strict=True):
            if block is not None:
                target = whole[place]
                if block.shape[:-1] != target.shape[:-1]:
                    needed = target.shape[:-1]
                    raise ModelError(f"the {what} of {part.name} has shape {block.shape}, not {needed} and a last axis")
                target[...] = block
        return whole

    def _obs_arguments(self, values: Batch, rows: Rows) -> Batch:
        """The `p` that the family's methods take."""
        return self._arguments_of(self.obs, values, rows)

    def _noise(self, values: Batch, rows: Rows) -> Array:
        """The covariance (signal_dim, signal_dim, n) of a Gaussian family."""
        return as_matrix(self._obs_arguments(values, rows)["var"], self.signal_dim)

    def _start(self, values: Batch, rows: Rows, diffuse: Array | None = None) -> Start:
        """The state's law before the first row's move. `rows` is that row; `diffuse` overrides the components' choice.

        The law is NaN for values at which a part that should start stationary is not.
        """
        m, rows = self.state_dim, rows.with_dt(ONE)
        if self._initial is not None:
            p = self._arguments_of(self._initial, values, rows)
            mean = np.zeros((m, 1)) + p["mean"].reshape(-1, p["mean"].shape[-1])
            return Start(mean, as_matrix(p["cov"], m), np.zeros(m, bool))
        flags, means, covs = [], list[Any](), list[Any]()
        for part, span in zip(self.components, self._spans, strict=True):
            p = self._arguments_of(part, values, rows)
            flags.append(np.asarray(part.diffuse(p, rows), bool) if diffuse is None else diffuse[span])
            law = (None, None) if flags[-1].all() else _stationary_start(part.move(p, rows), ~flags[-1])
            means.append(law[0])
            covs.append(law[1])
        return Start(
            self._placed(means, [(span,) for span in self._spans], (m,), "mean"),
            self._placed(covs, [(span, span) for span in self._spans], (m, m), "cov"),
            np.concatenate(flags),
        )

    @cached_property
    def _is_gaussian(self) -> bool:
        return type(self.obs) is Gaussian

    def _check_observation(self, y: Array, step: Step) -> None:
        if not self._is_gaussian and not (self._admits(y.item()) if len(y) == 1 else self.obs.admits_vector(y)):
            try:
                self._check_observations(y[None], step.rows())
            except DataError as error:
                raise error.at(None) from None

    def _admits(self, y: float) -> bool:
        """A quick yes for most scalar observations."""
        return self._fixed_obs is not None and self.obs.admits(y, self._fixed_obs)

    @cached_property
    def _fixed_obs(self) -> Batch | None:
        return None if self._obs_varies else self._known_obs({})

    def _known_obs(self, inputs: Batch) -> Batch:
        """The family's arguments for a check of the support, which no unknown value changes."""
        parameters = self.obs.declared.items()
        return {
            key: inputs[p.input] if p.input else self._known.get(p.name, np.full((*p.shape, 1), np.nan))
            for key, p in parameters
        }

    def _check_observations(self, y: Array, rows: Rows) -> None:
        if self._is_gaussian or not len(y):
            return
        found = self.obs.invalid(y.T, self._known_obs(rows.inputs))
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
                "make them agree with dim= or loadings="
            )
    return first.signal_dim


def _check_names(parts: list[Part]) -> None:
    names = [part.name for part in parts]
    for name in names:
        if names.count(name) > 1:
            raise ModelError(f"two parts of the model are called {name!r}; tell them apart with name=")
