"""Forecasts that mix a family over a weighted set of signals."""

from typing import NamedTuple

import numpy as np

from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.filters.forecasts.family import FamilyForecast, Paths
from streamssm.models.families import Family, Gaussian
from streamssm.models.part import as_matrix


class Mixture(NamedTuple):
    """One step's law: a family at each of the `signals` (signal_dim, k), with its arguments `p`.

    Where the family is None, the signals are draws of y itself.
    """

    signals: Array
    weights: Array
    p: Batch

    def moments(self, family: Family | None) -> tuple[Array, Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            means, variances = family.moments(self.signals, self.p) if family else (self.signals, 0.0)
            mean = means @ self.weights
            return mean, (variances + np.square(means - mean[:, None])) @ self.weights

    def cdf(self, family: Family | None, y: Array) -> Array:
        return (family.cdf(y[:, None], self.signals, self.p) if family else self.signals <= y[:, None]) @ self.weights


class WeightedForecast(FamilyForecast):
    """`moments` are each step's mean and variance, if they are known better than from `steps`."""

    def __init__(
        self,
        family: Family | None,
        steps: list[Mixture],
        rows: Rows,
        paths: Paths,
        moments: list[tuple[Array, Array]] | None = None,
        diffuse: Array | None = None,
    ) -> None:
        self._family, self._steps = family, steps
        mean, var = np.array(moments or [step.moments(family) for step in steps]).swapaxes(0, 1)
        trials = np.array([step.p["trials"].max() for step in steps]) if "trials" in steps[0].p else None
        diffuse = np.zeros(mean.shape, bool) if diffuse is None else diffuse
        super().__init__(family, mean, np.where(np.isnan(var), np.inf, var), rows, paths, diffuse, trials)

    def _cov(self) -> Array:
        """The spread of the signals, with the noise of a Gaussian family; its diagonal is `var`."""
        if self._diffuse.any() or not (self._family is None or isinstance(self._family, Gaussian)):
            return super()._cov()
        found, k = [], self._var.shape[1]
        for (signals, weights, p), var in zip(self._steps, self._var, strict=True):
            cov = np.cov(signals, aweights=weights, bias=True)
            if self._family is not None:
                cov += np.broadcast_to(as_matrix(p["var"], k), (k, k, len(weights))) @ weights
            scale = np.sqrt(np.divide(var, cov.diagonal(), out=np.zeros(k), where=cov.diagonal() > 0))
            found.append(cov * np.outer(scale, scale))  # a long forecast keeps fewer signals than `var` comes from
        return np.array(found)

    def _mixed_cdf(self, y: Array) -> Array:
        return np.array([step.cdf(self._family, value) for step, value in zip(self._steps, y, strict=True)])

    def _quantile(self, q: float) -> Array:
        if self._family is not None:
            return super()._quantile(q)
        found = [np.quantile(s.signals, q, axis=1, weights=s.weights, method="inverted_cdf") for s in self._steps]
        return np.where(self._diffuse, self._mean if q == 0.5 else np.copysign(np.inf, q - 0.5), found) + 0.0
