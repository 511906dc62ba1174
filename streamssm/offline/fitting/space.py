"""A model's unknown parameters as one vector."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.aliases import AliasedList
from streamssm.core.types import Array, Batch
from streamssm.models.systems.base import System
from streamssm.offline.fitting.reparameterisation import reparameterisation_of

# Values by name, each of its parameter's own shape.
Values = dict[str, Array]


class Space:
    """Maps between the unknown parameters and `size` coordinates, of which any values are allowed."""

    def __init__(self, system: System, leave_out: str | None = None) -> None:
        self.parameters = {name: p for name, p in system.parameters.items() if p.free and name != leave_out}
        self._system = system
        self._known: Batch = system.known
        self.mappings = {name: reparameterisation_of(p) for name, p in self.parameters.items()}
        self.spans: dict[str, slice] = {}
        self.size = 0
        for name, mapping in self.mappings.items():
            self.spans[name], self.size = slice(self.size, self.size + mapping.size), self.size + mapping.size
        self.max_step = np.array([max_step for mapping in self.mappings.values() for max_step in mapping.max_step])

    @property
    def labels(self) -> list[str]:
        """A name for each estimated entry, such as "ar.coef[1]"."""
        return AliasedList(self._system.entry_labels(self.parameters))

    def coordinates(self, values: Mapping[str, ArrayLike]) -> Array:
        """Of one value for each unknown. One outside its limits is moved to them."""
        z = np.empty(self.size)
        for name, mapping in self.mappings.items():
            z[self.spans[name]] = mapping.coordinates(
                np.asarray(values[name], float).reshape(mapping.transform.base.shape)
            )
        return z

    def batch(self, z: Array) -> Batch:
        """All of the model's values at the n points z (size, n), as its methods take them."""
        return self._known | {name: mapping.values(z[self.spans[name]]) for name, mapping in self.mappings.items()}

    def values(self, z: Array) -> Values:
        """The unknowns at the point z (size,)."""
        return {name: mapping.values(z[self.spans[name], None])[..., 0] for name, mapping in self.mappings.items()}

    def entries(self, values: Mapping[str, ArrayLike]) -> Array:
        """The estimated entries, in the order of `labels`; any axis after the parameter's own is kept."""
        picked = [np.asarray(values[name])[p.transform.entries] for name, p in self.parameters.items()]
        return np.concatenate(picked) if picked else np.empty(0)

    def from_entries(self, entries: Array) -> Batch:
        """All of the model's values, given the estimated entries (size, n) of n sets. Nothing is checked."""
        values = dict(self._known)
        for name, p in self.parameters.items():
            values[name] = value = p.transform.filled(entries.shape[1])
            value[p.transform.entries] = entries[self.spans[name]]
            if p.constraint.kind == "covariance":
                value.swapaxes(0, 1)[p.transform.entries] = entries[self.spans[name]]
        return values

    def nearest_limits(self, z: Array) -> Array:
        return np.concatenate([mapping.nearest_limits(z[self.spans[name]]) for name, mapping in self.mappings.items()])

    def jacobians(self, z: Array) -> dict[str, Array]:
        """d value / d z for each unknown, of shape `shape + (size,)`."""
        jacobians = {}
        for name, mapping in self.mappings.items():
            jacobians[name] = np.zeros((*mapping.transform.base.shape, self.size))
            jacobians[name][..., self.spans[name]] = mapping.jacobian(z[self.spans[name]])
        return jacobians

    def chain_rule(self, z: Array, gradients: Mapping[str, ArrayLike]) -> Array:
        """The gradient in z, from that in every entry of each unknown."""
        pulled = np.empty(self.size)
        for name, mapping in self.mappings.items():
            span = self.spans[name]
            pulled[span] = mapping.chain_rule(z[span], np.ravel(gradients[name]))
        return pulled

    def log_prior(self, values: Batch) -> Array:
        """The priors' log density on the parameters' own scale, (n,)."""
        return sum(
            (p.log_prior(values[name]) for name, p in self.parameters.items() if p.prior is not None), np.zeros(1)
        )


def column(values: Batch, i: int) -> Batch:
    """The i-th set of values, still with a last axis."""
    return {name: value if value.shape[-1] == 1 else value[..., i : i + 1] for name, value in values.items()}


def as_batch(values: Mapping[str, ArrayLike]) -> Batch:
    return {name: np.asarray(value, float)[..., None] for name, value in values.items()}
