"""One declared value of a model, with its shape and constraint."""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from streamssm.core import priors
from streamssm.core.errors import ModelError
from streamssm.core.types import Array, Batch
from streamssm.core.values import Free, Input, numbers, show
from streamssm.models import transforms
from streamssm.models.constraints import REAL, ROUNDING, SIMPLEX, Constraint
from streamssm.models.entries import as_one_unknown, has_unknown_entries, known_entries

_PRIOR_ROUNDS = 1_000
_PLAIN = float, int, Free, Input
_UNKNOWN = Free()


def as_value(given: object) -> object:
    """`given` as an Input, a Free, or something to be read as numbers."""
    if isinstance(given, _PLAIN):
        return given
    if isinstance(given, list | tuple) and has_unknown_entries(given):
        given = given[0] if len(given) == 1 and not has_unknown_entries(given[0]) else as_one_unknown(given)
    if given is None:
        return _UNKNOWN
    return Free(prior=cast(priors.Prior, given)) if priors.is_prior(given) else given


def shape_of(given: object, what: str) -> tuple[int, ...] | None:
    """The shape that a value states for itself, if it does."""
    given = as_value(given)
    if isinstance(given, Input):
        return None
    if not isinstance(given, Free):
        return numbers(given, what).shape
    for evidence in (given.value, given.mask):
        if evidence is not None:
            return np.shape(evidence)
    return (priors.prior_shape(given.prior) or None) if given.prior is not None else None


def with_shape(given: object, shape: tuple[int, ...]) -> Free | None:
    """An unknown that states no shape for itself, with this one. None for any other value."""
    given = as_value(given)
    if not isinstance(given, Free) or shape_of(given, "a value") is not None:
        return None
    return replace(given, mask=np.ones(shape, bool))


def same_but_for_ones(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    """Whether one shape only lacks axes of length 1 that the other has, so that reshaping cannot misread it."""
    return first == second or (len(first) != len(second) and _long_axes(first) == _long_axes(second))


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


class Parameter:
    """A fixed number or array, an unknown (`free`), or a value read from the inputs (`input`).

    `value` is the current value or None. An unknown one has a `transform` to the unconstrained scale. Without
    a `constraint` it is any real number, unless a Dirichlet prior makes it probabilities.
    """

    def __init__(
        self, name: str, given: object, constraint: Constraint | None = None, shape: tuple[int, ...] | None = None
    ) -> None:
        listed, given = given, as_value(given)
        self.name = name
        if constraint is None:
            constraint = SIMPLEX if isinstance(given, Free) and priors.is_dirichlet(given.prior) else REAL
        self.constraint = constraint
        self.shape = shape if shape is not None else shape_of(given, name) or ()
        self.input = given.name if isinstance(given, Input) else None
        self.free = given if isinstance(given, Free) else None
        value = None if self.input else self.free.value if self.free else given
        self.value = None if value is None else self._checked(value)
        if self.free and self.value is None and has_unknown_entries(listed) and np.array(listed, object).size > 1:
            self.transform = self._choose_transform(self.free, self.shaped(known_entries(listed)))
            trial = self.transform.constrain(np.zeros((self.transform.size, 1)))  # only fixed entries can be at fault
            if not constraint.allows(trial)[0]:
                raise ModelError(f"{name} must be {constraint}, not {show(listed)}")
        elif self.free:
            self.transform = self._choose_transform(
                self.free, np.zeros(self.shape) if self.value is None else self.value
            )

    @property
    def prior(self) -> priors.Distribution:
        return self.free.prior if self.free else None

    @property
    def concentration(self) -> Array | None:
        """The alpha of a Dirichlet prior, for each entry; None under any other prior."""
        if not priors.is_dirichlet(self.prior):
            return None
        alpha = np.asarray(self.prior.alpha, float)
        return alpha.reshape(self.shape) if alpha.size == np.prod(self.shape) else np.broadcast_to(alpha, self.shape)

    @property
    def current(self) -> float | Array | None:
        """The value as users see it: a float, an array or None."""
        return float(self.value) if self.value is not None and not self.shape else self.value

    def typical(self) -> Array:
        """The current value or, where there is none, a plausible one: enough to learn a model's structure."""
        if self.input:
            return np.ones(self.shape)
        if self.value is not None:
            return self.value
        if self.prior is not None:
            draws = self.sample_prior(101, np.random.default_rng(0))
            return draws.mean(axis=-1) if self.constraint.kind == "simplex" else np.median(draws, axis=-1)
        unbounded = self.free is not None and self.free.bounds is None
        return self.transform.constrain(np.full((self.transform.size, 1), 0.5 * unbounded))[..., 0]

    def given_with(self, value: object) -> object:
        """What to declare instead, for a new value: an unknown stays unknown."""
        if self.free and value is not None and not isinstance(as_value(value), Free | Input):
            return replace(self.free, value=self.shaped(numbers(value, self.name)))
        return value

    def log_prior(self, values: Array) -> Array:
        """The prior's log density at `values` (shape + (n,)), not renormalised for the constraint; 0 without one."""
        if self.prior is None:
            return np.zeros(values.shape[-1])
        if isinstance(self.transform, transforms.Simplex) and (alpha := self.concentration) is not None:
            return self.transform.log_dirichlet(alpha, values)
        return priors.log_density(self.prior, values, self.transform.entries)

    def sample_prior(self, n: int, rng: np.random.Generator) -> Array:
        """`n` draws from the prior cut to the constraint, of shape `shape + (n,)`."""
        if isinstance(self.transform, transforms.Simplex) and (alpha := self.concentration) is not None:
            return self.transform.draw_dirichlet(np.repeat(alpha[..., None], n, axis=-1), rng)
        kept, count = [], 0
        for _ in range(_PRIOR_ROUNDS):
            draws = self._prior_draws(max(n, 100), rng)
            kept.append(draws[..., np.isfinite(self.transform.unconstrain(draws)).all(axis=0)])
            count += kept[-1].shape[-1]
            if count >= n:
                return np.ascontiguousarray(np.concatenate(kept, axis=-1)[..., :n])
        raise ModelError(f"the prior of {self.name}, {show(self.prior)}, puts almost no mass on its allowed values")

    def _prior_draws(self, n: int, rng: np.random.Generator) -> Array:
        """Draws from the whole prior, given the fixed entries."""
        unknown, base = self.transform.entries, self.transform.base
        if not priors.is_joint(self.prior):
            return np.where(unknown[..., None], priors.draw(self.prior, self.shape, n, rng), base[..., None])
        if self.constraint.kind == "covariance":
            unknown = unknown | unknown.T
        if unknown.all():
            return priors.draw(self.prior, self.shape, n, rng)
        return priors.draw_given(self.prior, base, unknown, n, rng)

    def shaped(self, array: Array, what: str = "") -> Array:
        if not same_but_for_ones(array.shape, self.shape):
            raise ModelError(f"{what}{self.name} has shape {array.shape}, but the model needs {self.shape}")
        return array.reshape(self.shape)

    def _checked(self, value: object) -> Array:
        array = self.shaped(numbers(value, self.name))
        if not self.shape and self.constraint.low < float(array) < self.constraint.high:
            return array
        if array.size and not self.constraint.allows(array[..., None])[0]:
            array = numbers(self.constraint.mended(array), self.name)
            if not self.constraint.allows(array[..., None])[0]:
                raise ModelError(f"{self.name} must be {self.constraint}, not {show(array)}")
        if self.constraint.kind == "covariance":
            return numbers((array + array.T) / 2, self.name)
        return array

    def _choose_transform(self, free: Free, base: Array) -> transforms.Transform:
        entries = np.ones(self.shape, bool) if free.mask is None else self.shaped(np.asarray(free.mask), "the mask of ")
        if free.structure == "diagonal" and len(self.shape) == 2:
            entries = entries & np.eye(*self.shape, dtype=bool)
        if not entries.any():
            raise ModelError(f"the mask of {self.name} leaves nothing unknown; give a plain value instead")
        low, high = self._limits(free)
        kind = self.constraint.kind
        if priors.is_dirichlet(free.prior) and kind != "simplex":
            raise ModelError(f"{self.name} is not a set of probabilities that sum to 1, so it takes no dirichlet prior")
        if kind == "covariance":
            self._check_blocks(entries, base)
            if np.count_nonzero(entries) == np.count_nonzero(np.diagonal(entries)):
                return self._box(entries, base, np.maximum(low, 0), high)
        if kind in ("covariance", "simplex"):
            fits = priors.is_joint(free.prior) if kind == "covariance" else priors.is_dirichlet(free.prior)
            if free.bounds is not None or (free.prior is not None and not fits):
                takes = "an invwishart or wishart" if kind == "covariance" else "a dirichlet"
                raise ModelError(f"{self.name} is {self.constraint}: it takes no bounds, and only {takes} prior")
            if kind == "covariance":
                return transforms.Covariance(entries, base)
            return transforms.Simplex(entries, self._completed_rows(entries, base))
        if kind in ("stationary", "invertible") and free.bounds is None:
            if base.shape[-1:] in ((), (1,)):
                return self._box(entries, base, np.maximum(low, -1), np.minimum(high, 1))
            if entries.all():
                return transforms.Stationary(base, 1.0 if kind == "stationary" else -1.0)
        return self._box(entries, base, low, high)

    def _limits(self, free: Free) -> tuple[Array, Array]:
        """The constraint's limits, cut to the bounds and to the prior's support."""
        low, high = free.limits()
        limit_shapes = [low.shape, high.shape]
        if free.prior is not None and not priors.is_joint(free.prior):
            limit_shapes.append(priors.prior_shape(free.prior))
        elif free.prior is not None:
            shape = priors.prior_shape(free.prior)
            if shape != self.shape[-len(shape) :] and not same_but_for_ones(shape, self.shape):
                raise ModelError(f"the prior of {self.name} has shape {shape}, but the model needs {self.shape}")
        for shape in limit_shapes:
            if shape and shape != self.shape[-len(shape) :]:
                raise ModelError(f"the bounds or prior of {self.name} have shape {shape}, not {self.shape}")
        if len(limit_shapes) == 3:
            support = self.prior.support()
            if np.isnan(support).any():
                raise ModelError(f"the prior of {self.name}, {show(free.prior)}, has invalid arguments")
            low, high = np.maximum(low, support[0]), np.minimum(high, support[1])
        return np.maximum(low, self.constraint.low), np.minimum(high, self.constraint.high)

    def _box(self, entries: Array, base: Array, low: Array, high: Array) -> transforms.Box:
        box = transforms.Box(entries, base, low, high)
        if (box.low >= box.high).any():
            raise ModelError(f"the bounds or prior of {self.name} leave it no value: it must be {self.constraint}")
        if self.value is not None and ((base[entries] < box.low) | (base[entries] > box.high)).any():
            raise ModelError(
                f"the value of {self.name}, {show(base)}, lies outside its range from {show(box.low)} to "
                f"{show(box.high)}; change it, or its bounds"
            )
        return box

    def _completed_rows(self, entries: Array, base: Array) -> Array:
        """The probabilities, in which a row's only unknown entry is what the fixed ones leave."""
        left = 1 - np.where(entries, 0, base).sum(axis=-1, keepdims=True)
        count = entries.sum(axis=-1, keepdims=True)
        fits = np.select([count == 0, count == 1], [abs(left) <= ROUNDING, left >= -ROUNDING], left > 0)
        if (base < 0).any() or not fits.all():
            raise ModelError(
                f"the fixed entries of {self.name} must be probabilities that sum to 1 in a fixed row, and to less "
                "in a row with unknown entries"
            )
        return np.where(entries & (count == 1), np.maximum(left, 0), base) if self.value is None else base

    def _check_blocks(self, entries: Array, base: Array) -> None:
        inside = np.diagonal(entries)
        closed = np.array_equal(entries, entries.T) and np.array_equal(entries @ entries, entries)
        if not closed or base[(inside[:, None] | inside[None, :]) & ~entries].any():
            raise ModelError(
                f"the unknown entries of {self.name} must form square blocks on the diagonal, with zeros beside them"
            )


def read_parameters(params: object) -> dict[str, Parameter]:
    """The `params` of a model that is made of the user's functions."""
    params = {} if params is None else params
    if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
        raise ModelError(f"params must map names to values, not {params!r}")
    return {name: Parameter(name, value) for name, value in params.items()}


def typical_values(parameters: Mapping[str, Parameter]) -> Batch:
    """A `p` for trial calls of the user's functions."""
    return {name: parameter.typical()[..., None] for name, parameter in parameters.items()}
