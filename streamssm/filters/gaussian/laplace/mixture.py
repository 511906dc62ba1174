"""The forecast of y from a Gaussian signal: the family's law, averaged over the signal."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.filters.forecasts.family import FamilyForecast, Paths
from streamssm.filters.gaussian.laplace.nodes import REACH, even_rule, gathered_nodes, normal_rule
from streamssm.models.families import Family
from streamssm.models.families.compiled import compiled_density

Nodes = tuple[Array, Array]  # signals (signal_dim, rows, n), and weights that broadcast with them

# The variance of a lognormal count lies far out in its signal's tail.
_MOMENT_RULE, _PLAIN_RULE = even_rule(30.0, 0.25), even_rule(REACH, 0.02)
_CDF_NODES = 65
_BLOCK = 2**18  # signals at a time


def is_entrywise(family: Family, signal_dim: int) -> bool:
    """Whether each entry of y depends on one entry of the signal."""
    return signal_dim == 1 or compiled_density(family) is not None


class MixtureForecast(FamilyForecast):
    """`mean` and `var` (n, signal_dim) are the signal's, and each of `p` has a last axis of length 1 or n.

    A family that is not entrywise also needs `roots` (n, signal_dim, signal_dim) of the signal's covariance.
    `paths(n, rng)` draws joint paths.
    """

    def __init__(
        self,
        family: Family,
        p: Batch,
        mean: Array,
        var: Array,
        rows: Rows,
        paths: Paths | None,
        roots: Array | None = None,
    ) -> None:
        self._family, self._p, self._roots = family, p, roots
        self._built_in, diffuse = compiled_density(family) is not None, np.isinf(var)
        self._centre, self._sd = mean.T[..., None], np.sqrt(np.where(diffuse, 0, var)).T[..., None]
        y_mean, y_var = np.empty((2, len(mean), family.obs_dim(mean.shape[1])))
        diffuse = np.broadcast_to(diffuse if roots is None else diffuse.any(axis=1, keepdims=True), y_mean.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            for part in self._blocks():
                signal, weights = self._fixed_nodes(part)
                shape = -1, *signal.shape[1:]
                given, spread = (v.reshape(shape) for v in family.moments(*self._flat(signal, part)))
                middle = given[..., given.shape[2] // 2, None]  # sums about it keep the digits of a large offset
                middle = np.where(np.isfinite(middle), middle, 0)
                centre = middle + ((given - middle) * weights).sum(axis=2, keepdims=True)
                y_mean[part], y_var[part] = centre[..., 0].T, ((spread + (given - centre) ** 2) * weights).sum(axis=2).T
        super().__init__(family, y_mean, y_var, rows, paths, diffuse, p.get("trials"))

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        if self._roots is not None:
            return normal_rule(len(self._centre))
        return _MOMENT_RULE if self._built_in else _PLAIN_RULE

    def _blocks(self, nodes: int = 0) -> Iterator[slice]:
        size = max(1, _BLOCK // ((nodes or len(self._rule[1])) * len(self._centre)))
        return (slice(start, start + size) for start in range(0, self._centre.shape[1], size))

    def _arguments(self, part: slice, repeats: int) -> Batch:
        return {key: v[..., part].repeat(repeats, axis=-1) if v.shape[-1] > 1 else v for key, v in self._p.items()}

    def _flat(self, signal: Array, part: slice) -> tuple[Array, Batch]:
        return signal.reshape(len(signal), -1), self._arguments(part, signal.shape[2])

    def _fixed_nodes(self, part: slice) -> Nodes:
        nodes, weights = self._rule
        spread = self._sd[:, part] * nodes if self._roots is None else (self._roots[part] @ nodes).swapaxes(0, 1)
        return self._centre[:, part] + spread, weights

    def _nodes_around(self, y: Array, part: slice) -> Nodes:
        """As a function of the signal, P(Y <= y) falls near y's rough signal, perhaps far more steeply than the
        signal's density does. The nodes gather there.
        """
        family, p, centre, sd = self._family, self._arguments(part, 1), self._centre[:, part], self._sd[:, part]
        y = np.floor(y) if family.discrete else y
        rough = family.rough_signal(y, p)
        sharpness = np.einsum("iin->in", family.derivatives(y, rough, p).curvature)
        place, width = (rough - centre[..., 0]) / sd[..., 0], 1 / np.sqrt(1 + sharpness * sd[..., 0] ** 2)
        usable, ends = (abs(place) < REACH) & (width > 0), np.array(REACH)
        z, spacing = gathered_nodes(np.where(usable, place, 0), np.where(usable, width, 1), -ends, ends, _CDF_NODES)
        weights = spacing * np.exp(-0.5 * z * z)
        return centre + sd * z, weights / weights.sum(axis=2, keepdims=True)

    def marginal_draws(self, n: int, rng: np.random.Generator) -> Iterator[tuple[slice, Array]]:
        """For one block of steps after another, n draws (steps, obs_dim, n) from each step's own law."""
        for part in self._blocks(n):
            centre = self._centre[:, part]
            signal = centre + self._sd[:, part] * rng.standard_normal((*centre.shape[:2], n))
            with np.errstate(all="ignore"):
                flat, p = self._flat(np.nan_to_num(signal), part)
                drawn = self._family.sample(flat, {key: np.nan_to_num(v, nan=1.0) for key, v in p.items()}, rng)
            yield part, np.asarray(drawn, float).reshape(-1, centre.shape[1], n).swapaxes(0, 1)

    def _mixed_cdf(self, y: Array) -> Array:
        result = np.empty(y.shape)
        for part in self._blocks():
            values = np.array(np.where(np.isinf(y[part]), 0, y[part]).T, order="C")
            signal, weights = self._nodes_around(values, part) if self._built_in else self._fixed_nodes(part)
            given = self._family.cdf(values.repeat(signal.shape[2], axis=1), *self._flat(signal, part))
            result[part] = (given.reshape(-1, *signal.shape[1:]) * weights).sum(axis=2).T
        return result

    def _search_start(self) -> tuple[Array, Array]:
        """A lognormal's mean can lie far beyond all its usual quantiles, so it starts from the median signal."""
        with np.errstate(over="ignore", invalid="ignore"):
            start, var = (v.T for v in self._family.moments(self._centre[..., 0], self._p))
            return start, np.clip(self._var, var, 1e4 * var)
