"""Systems with a linear Gaussian signal, which a family observes."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.models.components.base import Component
from streamssm.models.families import Family
from streamssm.models.initial import Initial
from streamssm.models.matrices import FullMeasure, FullMove, Start
from streamssm.models.part import as_matrix
from streamssm.models.systems.base import Kind, System

if TYPE_CHECKING:
    from streamssm.models.systems.components import ComponentSystem


class LinearSystem(System, ABC):
    """state[t] = T state[t-1] + c + η with η ~ N(0, Q); signal[t] = Z state[t] + d; y[t] ~ obs(signal[t]).

    Any entry of `values` may have a last axis of length n, for n particles or streams, if `rows` has length 1 or n.
    Results have a last axis of length 1 where nothing in them varies.
    """

    obs_dim: int
    obs: Family
    signal_dim: int
    components: tuple[Component, ...]
    spans: list[slice]  # each component's states
    size: int  # of the matrices: `state_dim`, and any hidden states after those
    initial: Initial | None
    # Whether the move, the measurement and the family's arguments depend on a row's inputs or position.
    move_varies: bool
    measure_varies: bool
    obs_varies: bool

    @property
    def description(self) -> str:
        return f"a model with {type(self.obs).__name__} observations"

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether the Kalman filter is exact."""
        return self.kind is Kind.GAUSSIAN

    @property
    @abstractmethod
    def template(self) -> "ComponentSystem": ...

    @abstractmethod
    def concrete(self) -> "ComponentSystem": ...

    @abstractmethod
    def move(self, values: Batch, rows: Rows) -> FullMove:
        """T, Q and c of the move into each row, over its `dt`."""

    @abstractmethod
    def measure(self, values: Batch, rows: Rows) -> FullMeasure:
        """Z and d at each row."""

    @abstractmethod
    def obs_arguments(self, values: Batch, rows: Rows) -> Batch:
        """The `p` that the family's methods take."""

    @abstractmethod
    def initial_law(self, values: Batch, rows: Rows, diffuse: Array | None = None) -> Start:
        """The state's law before the first row's move. `rows` is that row; `diffuse` overrides the components' choice.

        The law is NaN for values at which a part that should start stationary is not.
        """

    def law_of_draws(self, values: Batch, rows: Rows) -> Start:
        """`initial_law` at values that are drawn from priors, whose likelihoods must all have one diffuse part."""
        return self.initial_law(values, rows)

    @abstractmethod
    def admits(self, y: float) -> bool:
        """A quick yes for most scalar observations; after a no, `check_observation` decides."""

    def noise(self, values: Batch, rows: Rows) -> Array:
        """The covariance (signal_dim, signal_dim, n) of a Gaussian family."""
        return as_matrix(self.obs_arguments(values, rows)["var"], self.signal_dim)

    @cached_property
    def independent_noise(self) -> bool:
        """Whether there are several series, whose Gaussian noises are independent at all values of the unknowns."""
        if self.signal_dim == 1 or not self.is_gaussian or self.is_built or self.size > self.state_dim:
            return False
        var = self.obs.declared["var"]
        if len(var.shape) < 2 or var.input:
            return len(var.shape) < 2
        used = var.transform.entries | (var.transform.base != 0) if var.free else var.typical()
        return np.count_nonzero(used) == np.count_nonzero(used.diagonal())

    def compact_noise(self, values: Batch, rows: Rows) -> Array:
        """`noise`, or only the variances (signal_dim, 1, n) of `independent_noise`."""
        if not self.independent_noise:
            return self.noise(values, rows)
        var = self.obs_arguments(values, rows)["var"]
        var = np.diagonal(var).T if var.ndim == 3 else var
        return np.broadcast_to(var, (self.signal_dim, var.shape[-1]))[:, None]
