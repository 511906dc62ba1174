"""Components that run as several correlated copies of one process."""

import math

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.core.values import Input, Value
from streamssm.models.components.loadings import Loaded, Loadings
from streamssm.models.constraints import REAL, Constraint
from streamssm.models.matrices import Measure, constant, kron
from streamssm.models.parameter import shape_of
from streamssm.models.part import as_matrix, check_state_count


class Panel(Loaded):
    """`dim` copies of a process with a scalar value. Each state is followed by its copies."""

    held_lags = 0  # how many of the copies' past values are among the states
    is_calendar = False  # whether the states are constant, and `measure` is known at any position

    def __init__(self, name: str, dim: int | None, loadings: Loadings, *variances: Value) -> None:
        super().__init__(name, dim, loadings, *variances)
        self._identity = constant(np.eye(self.dim))

    def _set_states(self, names: list[str], design: ArrayLike) -> None:
        check_state_count(len(names) * self.dim, self.name)
        self._name_states([(name, i) for name in names for i in range(self.dim)])
        self._single_design = constant([design])
        self._design = self._spread({}, self._single_design).design

    def lag_design(self, lag: int) -> Array:
        """What reads the copies' values of `lag` steps ago from the states, (dim, m, 1).

        Parameters
        ----------
        lag : int
            From 0 to `held_lags`.
        """
        return constant(np.eye(self.dim, len(self.state_names), lag * self.dim)) if lag else self._design

    def _declare_each(
        self,
        argument: str,
        value: Value,
        constraint: Constraint = REAL,
        shape: tuple[int, ...] = (),
        shared: bool = False,
    ) -> None:
        """A parameter of this shape for all copies, or with a row for each. `shared` decides where no value tells."""
        given = shape_of(value, f"{self.name}.{argument}")
        if given is not None:
            shared = math.prod(given) == math.prod(shape)
        shared = shared or self.dim == 1 or isinstance(value, Input)
        self.declare(argument, value, constraint, shape if shared else (self.dim, *shape))
        self._copy_axes[argument] = int(not shared)

    def _each(self, p: Batch, argument: str) -> Array:
        """Such a parameter with a first axis of 1 or dim."""
        return p[argument] if self._copy_axes[argument] else p[argument][None]

    def _for_all(self, argument: str, guesses: ArrayLike) -> Array:
        """A starting value for such a parameter, from one for each copy."""
        return np.asarray(guesses) if self._copy_axes[argument] else np.asarray(guesses)[0]

    def _interleaved(self, blocks: Array) -> Array:
        """The matrix of all states, from one copy's or from each copy's, (1 or dim, a, b, n)."""
        if self.dim == 1:
            return blocks[0]
        _, a, b, n = blocks.shape
        whole, copies = np.zeros((a, self.dim, b, self.dim, n)), np.arange(self.dim)
        whole[:, copies, :, copies] = blocks
        return whole.reshape(a * self.dim, b * self.dim, n)

    def _stacked(self, vectors: Array) -> Array:
        """The same for a vector, from (1 or dim, a, n)."""
        if self.dim == 1:
            return vectors[0]
        return np.broadcast_to(vectors, (self.dim, *vectors.shape[1:])).swapaxes(0, 1).reshape(-1, vectors.shape[-1])

    def _noise(self, weights: Array, var: Array) -> Array:
        """The states' covariance, where each copy has one noise that enters with `weights` (1 or dim, a, n)."""
        column = self._stacked(weights)
        if self.dim > 1:
            var = np.tile(as_matrix(var, self.dim), (weights.shape[1], weights.shape[1], 1))
        return column[:, None] * column * var

    def _spread(self, p: Batch, design: Array) -> Measure:
        """What the series see, from one copy's design (1, a, n)."""
        if "loadings" in p:
            return Measure(kron(design, p["loadings"]))
        return Measure(design if self.dim == 1 else kron(design, self._identity))

    def measure(self, p: Batch, rows: Rows) -> Measure:
        return self._spread(p, self._single_design) if "loadings" in p else Measure(self._design)
