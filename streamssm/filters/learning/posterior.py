"""What a learner knows of one parameter."""

import numpy as np
from numpy.typing import ArrayLike

from streamssm import particles
from streamssm.core.types import Array
from streamssm.core.values import show
from streamssm.filters.forecasts.base import tails
from streamssm.particles._weights import add_cov, fill_mean


class Posterior:
    """The weighted draws of one parameter, as a learner's `params` and `offline.mcmc` give them.

    Each summary is a float for a scalar parameter, and otherwise an array of the parameter's shape.

    Parameters
    ----------
    values : array of shape (*shape, n)
        The draws, along the last axis.
    weights : array of shape (n,)
        Their weights, which sum to 1.

    Examples
    --------
    >>> import numpy as np
    >>> Posterior(np.array([1.0, 3.0]), np.array([0.5, 0.5]))
    <Posterior mean=2.0 sd=1.0>
    """

    def __init__(self, values: Array, weights: Array) -> None:
        self._shape, self._weights = values.shape[:-1], weights
        self._values = np.ascontiguousarray(values).reshape(-1, weights.size)

    def _shaped(self, entries: Array) -> float | Array:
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
    def mean(self) -> float | Array:
        """The posterior mean."""
        return self._shaped(self._mean())

    @property
    def sd(self) -> float | Array:
        """The posterior standard deviation."""
        cov = np.zeros((len(self._values),) * 2)
        add_cov(self._values, self._weights, self._mean(), True, cov)
        return self._shaped(np.sqrt(cov.diagonal()))

    def quantile(self, q: ArrayLike) -> float | Array:
        """The posterior quantiles.

        Parameters
        ----------
        q : float or array
            Probabilities from 0 to 1.

        Returns
        -------
        float or array
            The shape of `q`, followed by that of the parameter.
        """
        return self._shaped(particles.quantile(self._values, self._weights, q))

    def interval(self, level: float = 0.95) -> tuple[float | Array, float | Array]:
        """The central credible interval.

        Parameters
        ----------
        level : float, default 0.95
            The probability inside it.

        Returns
        -------
        lower, upper : floats, or arrays of the parameter's shape
        """
        low, high = tails(level)
        return self.quantile(low), self.quantile(high)

    def __repr__(self) -> str:
        mean, sd = (np.vectorize(lambda x: float(f"{x:.4g}"))(value) for value in (self.mean, self.sd))
        return f"<Posterior mean={show(mean)} sd={show(sd)}>"
