"""Forecasts made of other forecasts."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial

import numpy as np

from streamssm.core.types import Array
from streamssm.filters.forecasts.base import Forecast, GaussianForecast, normal_cdf
from streamssm.filters.forecasts.quantiles import invert_cdf
from streamssm.filters.handle import cdf_of, quantile_of
from streamssm.models.systems.combined import BoxCox


@cache
def _normal_nodes(n: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(n)
    return nodes, weights / weights.sum()


class TransformedForecast(Forecast):
    """The law of transform.inverse(z). Its moments are exact for a lognormal law, and otherwise by quadrature."""

    def __init__(self, inner: Forecast, transform: BoxCox) -> None:
        self.inner, self.transform = inner, transform
        centre, spread = inner.mean[:, None], inner.var[:, None]
        is_normal = isinstance(inner, GaussianForecast)
        with np.errstate(over="ignore", invalid="ignore"):
            if is_normal and transform.power == 0:
                mean = transform.inverse(centre + spread / 2)
                var = mean**2 * np.expm1(spread)
            else:
                nodes, weights = _normal_nodes(48 if is_normal else 12)
                if is_normal:
                    values = transform.inverse(centre + np.sqrt(spread) * nodes)
                else:
                    values = transform.inverse(inner.quantile(normal_cdf(np.zeros(1), np.ones(1), nodes)))
                mean = values @ weights[:, None]
                var = (values - mean) ** 2 @ weights[:, None]
        diffuse = np.isinf(spread)
        mean = np.where(diffuse, transform.inverse(centre), mean)
        super().__init__(mean, np.where(diffuse | np.isnan(var), np.inf, var), inner.rows)

    @property
    def is_skewed(self) -> bool:
        return self.transform.power != 1

    def relative_var(self) -> Array:
        """Roughly var(y) / y², where y is the larger of the median and the transform's scale. On the log, var(z)."""
        return self.inner.var / np.maximum(self.transform.power * self.inner.mean + 1, 1.0) ** 2

    def _quantile(self, q: float) -> Array:
        return self.transform.inverse(quantile_of(self.inner, q))

    def _cdf(self, y: Array) -> Array:
        return cdf_of(self.inner, self.transform.forward(y))

    def _paths(self, n: int, rng: np.random.Generator) -> Array:
        return self.transform.inverse(self.inner.sample(n, rng)[..., None])


def _normal_cdfs(transform: BoxCox | None, means: Array, sds: Array, y: Array) -> Array:
    from scipy.special import ndtr

    return ndtr(((y if transform is None else transform.forward(y)) - means) / sds)


class MixedForecast(Forecast):
    """A mixture with `weights` (len(parts), 1 or horizon), cut off at `lower` and, if `whole`, rounded.

    The variance is that of the mixture itself. A part that is still diffuse has no weight beside one that is not.
    """

    def __init__(self, parts: Sequence[Forecast], weights: Array, lower: float, whole: bool) -> None:
        means, variances = np.array([(part.mean, part.var) for part in parts]).swapaxes(0, 1)
        proper = weights * np.isfinite(variances)
        weights = np.where(proper.any(axis=0), proper, weights)
        weights /= weights.sum(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = np.where(weights > 0, weights * means, 0.0).sum(axis=0)
            var = np.where(weights > 0, weights * (variances + (means - mean) ** 2), 0.0).sum(axis=0)
        used = np.flatnonzero(weights.any(axis=1))
        self._parts, self._weights = [parts[j] for j in used.tolist()], weights[used, :, None]
        self._lower, self._whole = math.ceil(lower) if whole and lower > -math.inf else lower, whole
        discrete = whole or all(part.discrete for part in self._parts)
        var = np.where(np.isnan(var), np.inf, var)
        super().__init__(np.maximum(mean, lower)[:, None], var[:, None], parts[0].rows, discrete)

    @cached_property
    def _groups(self) -> list[tuple[Array, Callable[[Array], Array]]]:
        """The weights and the cdf of each group of parts. Those that are normal on one scale are evaluated together."""
        groups: list[tuple[Array, Callable[[Array], Array]]] = []
        normal: dict[BoxCox | None, list[tuple[Array, Array, Array]]] = {}
        for part, weight in zip(self._parts, self._weights, strict=True):
            inner, transform = (part.inner, part.transform) if isinstance(part, TransformedForecast) else (part, None)
            if isinstance(inner, GaussianForecast) and 0 < inner.var.min() <= inner.var.max() < np.inf:
                normal.setdefault(transform, []).append((weight, inner.mean[:, None], np.sqrt(inner.var)[:, None]))
            else:
                groups.append((weight[None], partial(cdf_of, part)))
        for transform, members in normal.items():
            weights, means, sds = np.array(members).swapaxes(0, 1)
            groups.append((weights, partial(_normal_cdfs, transform, means, sds)))
        return groups

    def _uncut_cdf(self, y: Array) -> Array:
        y = np.floor(y) + 0.5 if self._whole else y
        return np.concatenate([weights * cdf(y) for weights, cdf in self._groups]).sum(axis=0)

    def _cdf(self, y: Array) -> Array:
        return np.where(y < self._lower, 0.0, np.minimum(self._uncut_cdf(y), 1.0))

    def _quantile(self, q: float) -> Array:
        if len(self._parts) == 1 or q in (0, 1) or np.isinf(self._var).all():
            ends = np.array([quantile_of(part, q) for part in self._parts])
            found = ends.min(axis=0) if q < 0.5 else ends.max(axis=0)
            found = np.ceil(found - 0.5) if self._whole else found
        else:
            found = invert_cdf(self._uncut_cdf, q, self._mean, self._var, self._discrete)
        return np.maximum(found, self._lower) + 0.0  # never -0

    def _paths(self, n: int, rng: np.random.Generator) -> Array:
        """Each path follows one part, as far as that part's weight stays the same."""
        chosen = (rng.random((n, 1, 1, 1)) > self._weights.cumsum(axis=0)[:-1]).sum(axis=1)[..., 0]
        paths = np.empty(chosen.shape)
        for j, part in enumerate(self._parts):
            if (own := (chosen == j).any(axis=1)).any():
                paths[own] = np.where(chosen[own] == j, part.sample(int(own.sum()), rng), paths[own])
        return np.maximum(np.ceil(paths - 0.5) if self._whole else paths, self._lower)[..., None] + 0.0
