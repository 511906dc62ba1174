"""What a learner knows of one parameter."""

from typing import Any

import numpy as np

from streamssm import particles
from streamssm.core.types import Array
from streamssm.core.values import show
from streamssm.filters.forecasts.base import tails
from streamssm.particles._weights import add_cov, fill_mean


class Posterior:
    """A parameter's weighted particles. `mean`, `sd` and each quantile are a float, or an array of its shape."""

    def __init__(self, values: Array, weights: Array) -> None:
        self._shape, self._weights = values.shape[:-1], weights
        self._values = np.ascontiguousarray(values).reshape(-1, weights.size)

    def _shaped(self, entries: Array) -> Any:
        shaped = entries.reshape((*entries.shape[:-1], *self._shape))
        return shaped if shaped.ndim else float(shaped)

    def _mean(self) -> Array:
        mean = np.empty(len(self._values))
        fill_mean(self._values, self._weights, mean)
        return mean

    @property
    def particles(self) -> Array:
        """A copy of the values, with a last axis that goes with the filter's `weights`."""
        return self._values.reshape(*self._shape, -1).copy()

    @property
    def mean(self) -> Any:
        return self._shaped(self._mean())

    @property
    def sd(self) -> Any:
        cov = np.zeros((len(self._values),) * 2)
        add_cov(self._values, self._weights, self._mean(), True, cov)
        return self._shaped(np.sqrt(cov.diagonal()))

    def quantile(self, q: Any) -> Any:
        """For several `q`, their shape comes first."""
        return self._shaped(particles.quantile(self._values, self._weights, q))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of the central interval with this probability."""
        low, high = tails(level)
        return self.quantile(low), self.quantile(high)

    def __repr__(self) -> str:
        mean, sd = (np.vectorize(lambda x: float(f"{x:.4g}"))(value) for value in (self.mean, self.sd))
        return f"<Posterior mean={show(mean)} sd={show(sd)}>"
