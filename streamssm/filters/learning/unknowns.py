"""A model's unknown parameters, with their priors, as points on the unconstrained scale."""

import math
from collections.abc import Sequence

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.priors import prior_arguments
from streamssm.core.types import Array, Batch
from streamssm.core.values import show
from streamssm.models.ordering import Order, require_attainable
from streamssm.models.parameter import Parameter
from streamssm.models.systems.base import System
from streamssm.models.systems.switching import SwitchingSystem
from streamssm.models.transforms import Box

_BATCH, _MOST_TRIED, _ENOUGH_IN_ORDER = 4_000, 10**7, 2_000  # draws, in search of regimes that are in order


class Unknowns:
    """Maps between the values of the named unknowns, by default all, and points z of shape (size, n)."""

    def __init__(self, system: System, method: str, names: Sequence[str] | None = None) -> None:
        self.parameters = {name: system.parameters[name] for name in (system.free if names is None else names)}
        if lacking := [name for name, p in self.parameters.items() if p.prior is None]:
            raise ModelError(
                f"{method} needs a prior for each unknown, and {', '.join(lacking)} "
                f"{'has' if len(lacking) == 1 else 'have'} none; give a scipy.stats distribution or a fixed value, "
                "or estimate with streamssm.offline.fit"
            )
        if isinstance(system, SwitchingSystem) and system.stated_order:
            require_attainable(system.stated_order, system)
        self.known: Batch = {name: value for name, value in system.known.items() if name not in self.parameters}
        # The order of regimes cuts the joint prior, so some of the unknowns alone know nothing of it.
        self._system, self._ordered = system, system.ordered() if names is None else ()
        self.is_ordered = any(name in self.parameters for name in self._ordered)
        self._spans, self.size = {}, 0
        for name, p in self.parameters.items():
            self._spans[name], self.size = slice(self.size, self.size + p.transform.size), self.size + p.transform.size

    def draw(self, n: int, rng: np.random.Generator) -> Batch:
        """From the priors."""
        with np.errstate(all="ignore"):
            values = {name: _drawn(p, n, rng) for name, p in self.parameters.items()}
            for order in self._system.orders if self.is_ordered and isinstance(self._system, SwitchingSystem) else ():
                values = self._sorted(values, order)
            return values | self._in_order(values, n, rng) if self.is_ordered else values

    def _is_symmetric(self, order: Order) -> bool:
        """Whether the ordered parameters have the same prior, so that sorting its draws cuts it."""
        frees = [self._system.parameters[name].free for name in order.names]
        if not all(free and free.mask is None and free.prior is not None for free in frees):
            return False
        return len({show((free.prior, free.bounds, free.structure)) for free in frees if free}) == 1

    def _sorted(self, values: Batch, order: Order) -> Batch:
        """With many regimes, too few draws are in order by chance."""
        if not self._is_symmetric(order) or len({values[name].shape for name in order.names}) > 1:
            return values
        ranks, each = np.argsort(order.numbers(values), axis=0), np.stack([values[name] for name in order.names], -2)
        lanes = np.arange(ranks.shape[1])
        return values | {name: each[..., own, lanes].copy() for name, own in zip(order.names, ranks, strict=True)}

    def log_share_in_order(self, rng: np.random.Generator) -> float:
        """The log of the share of the priors in which the regimes are in order."""
        if isinstance(self._system, SwitchingSystem) and all(map(self._is_symmetric, self._system.orders)):
            return -sum(math.lgamma(len(order.names) + 1) for order in self._system.orders)
        found = tried = 0
        while self.is_ordered and found < _ENOUGH_IN_ORDER and tried < _MOST_TRIED:
            found, tried = found + int(self._tried(_BATCH, rng)[1].sum()), tried + _BATCH
        return math.log(max(found, 1) / max(tried, 1))

    def _tried(self, n: int, rng: np.random.Generator) -> tuple[Batch, Array]:
        """Draws of the ordered parameters, and which are in order."""
        values = {name: _drawn(p, n, rng) for name, p in self.parameters.items() if name in self._ordered}
        return values, self._system.in_order(values)

    def _in_order(self, first: Batch, n: int, rng: np.random.Generator) -> Batch:
        """n draws of the ordered parameters, beginning with those of the `first` that are in order."""
        values, holds, kept, count, tried = first, self._system.in_order(first), [], 0, n
        while True:
            kept.append({name: value[..., holds] for name, value in values.items() if name in self._ordered})
            if (count := count + int(holds.sum())) >= n:
                return {
                    name: np.concatenate([part[name] for part in kept], axis=-1)[..., :n].copy() for name in kept[0]
                }
            if tried > (_BATCH if self._system.is_built else _MOST_TRIED) * (1 + count / 1_000):
                raise ModelError(
                    "the priors put almost no mass where the regimes are in order; give them priors that rise in the "
                    "order of order_by, or priors that tell them apart and no order_by"
                )
            size = min(math.ceil((n - count + 2) * tried / (count + 1)), 100 * _BATCH)
            (values, holds), tried = self._tried(size, rng), tried + size

    def values(self, z: Array) -> Batch:
        return {name: p.transform.constrain(z[self._spans[name]]) for name, p in self.parameters.items()}

    def points(self, values: Batch, n: int) -> Array:
        parts = [p.transform.unconstrain(values[name]) for name, p in self.parameters.items()]
        return np.concatenate(parts) if parts else np.empty((0, n))

    def log_prior(self, z: Array, values: Batch) -> Array:
        """The priors' log density on the scale of z, up to a constant. It is -inf where a value rounds to a limit."""
        total = np.zeros(z.shape[1])
        inside = np.asarray(np.isfinite(self.points(values, z.shape[1])).all(axis=0))
        if self.is_ordered and inside.any():
            inside[inside] = self._system.in_order(
                {name: value[..., inside] for name, value in values.items() if name in self.parameters}
            )
        for name, p in self.parameters.items() if inside.any() else ():
            own = z[self._spans[name]][:, inside]
            total[inside] += p.log_prior(values[name][..., inside]) + p.transform.log_jacobian(own)
        return np.where(inside & np.isfinite(total), total, -np.inf)


def _drawn(p: Parameter, n: int, rng: np.random.Generator) -> Array:
    """SciPy draws the commonest prior by inverting its distribution function, which takes as long as 100 updates."""
    name, given = prior_arguments(p.prior)
    if name == "invgamma" and p.transform.entries.all() and type(p.transform) is Box:
        gammas = rng.standard_gamma(given["a"], (n, *p.shape))
        values = np.ascontiguousarray(np.moveaxis(given["loc"] + given["scale"] / gammas, 0, -1))
        if np.isfinite(p.transform.unconstrain(values)).all():
            return values
    return p.sample_prior(n, rng)


def chosen(take: Array, new: Batch, old: Batch) -> Batch:
    """For each particle its new arrays where `take` (n,) says so, else its old ones."""
    return {name: np.where(take, value, old[name]) for name, value in new.items()}
