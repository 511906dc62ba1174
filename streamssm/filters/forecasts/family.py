"""What the forecasts share that average a family over an uncertain signal."""

from collections.abc import Callable

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows
from streamssm.core.types import Array
from streamssm.filters.forecasts.base import NO_PATHS, Forecast
from streamssm.filters.forecasts.quantiles import invert_cdf
from streamssm.models.families import Binomial, Family, Gamma, Multinomial
from streamssm.models.families.compiled import compiled_density

Paths = Callable[[int, np.random.Generator], Array]  # draws n joint paths (n, horizon, obs_dim)


class FamilyForecast(Forecast):
    """The ends of y's range, diffuse steps and quantiles. A subclass defines the average, `_mixed_cdf`.

    `diffuse` (horizon, obs_dim) marks the entries whose signal is still diffuse. `trials` (horizon or 1,) is the
    family's argument of that name, if it has one. With no `family`, nothing is known of the range.
    """

    def __init__(
        self,
        family: Family | None,
        mean: Array,
        var: Array,
        rows: Rows,
        paths: Paths | None,
        diffuse: Array,
        trials: Array | None,
    ) -> None:
        self._draw, self._diffuse = paths, diffuse
        discrete = family is not None and family.discrete
        built_in = family is not None and (compiled_density(family) is not None or isinstance(family, Multinomial))
        self._low = 0.0 if built_in and (discrete or isinstance(family, Gamma)) else -np.inf
        self._high = trials[:, None] if trials is not None and isinstance(family, Binomial) else np.array(np.inf)
        super().__init__(mean, np.where(diffuse | np.isinf(mean), np.inf, var), rows, discrete)

    @property
    def diffuse(self) -> Array:
        """Which entries (horizon, obs_dim) have a signal that is still diffuse."""
        return self._diffuse

    def _mixed_cdf(self, y: Array) -> Array:
        """Of y (horizon, obs_dim); what it gives at a diffuse entry, or at a y that is not finite, is not used."""
        raise NotImplementedError

    def _search_start(self) -> tuple[Array, Array]:
        """A centre and a variance from which to look for quantiles."""
        return self._mean, self._var

    def _cdf(self, y: Array) -> Array:
        with np.errstate(all="ignore"):
            found = self._mixed_cdf(y).clip(0, 1)
        if self._diffuse.any():  # a diffuse signal is below any level with probability one half
            found = np.where(self._diffuse, 0.5 * (y >= self._low if self._discrete else y > self._low), found)
        if (abs(y) < self._high).all():
            return found
        return np.where(np.isnan(y), np.nan, np.where(np.isinf(y) | (y >= self._high), y > -np.inf, found))

    def _quantile(self, q: float) -> Array:
        end = self._low if q < 0.5 else self._high if q > 0.5 else self._mean
        if q in (0, 1) or self._diffuse.all():
            return np.zeros(self._mean.shape) + end
        start, var = self._search_start()

        def cdf(y: Array) -> Array:
            return np.where(self._diffuse, y >= start, self._cdf(y))

        found = invert_cdf(cdf if self._diffuse.any() else self._cdf, q, start, var, self._discrete)
        overflowed = np.isnan(found) & ~np.isnan(self._mean)
        return np.where(self._diffuse | overflowed, end, found) + 0.0  # never -0

    def _paths(self, n: int, rng: np.random.Generator) -> Array:
        if self._diffuse.any():
            raise ModelError(NO_PATHS)
        assert self._draw is not None
        return self._draw(n, rng)
