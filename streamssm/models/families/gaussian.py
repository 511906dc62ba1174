"""Gaussian noise."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from streamssm._jit.decorators import pointwise
from streamssm.core.described import remade
from streamssm.core.errors import ModelError
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value
from streamssm.models.families.base import Derivatives
from streamssm.models.families.compiled import LogDensity
from streamssm.models.families.scalar import ScalarFamily, broadcast_copies
from streamssm.models.families.shapes import Curve, quadratic
from streamssm.models.parameter import shape_of, with_shape
from streamssm.models.part import as_matrix
from streamssm.particles._maths import LOG_2PI, log


class GaussianDensity(LogDensity):
    """-(log(2π var) + (y - signal)² / var) / 2. With no noise there is no density, and every signal is impossible."""

    names = ("var",)
    shape = staticmethod(quadratic)

    @staticmethod
    @pointwise
    def prepare(y: float, arguments: Array) -> Curve:
        var = arguments[0]
        constant, precision = -0.5 * (LOG_2PI + log(var)), 1.0 / var
        return (constant if var > 0.0 else -np.inf), y, (precision if var > 0.0 else 0.0), 0.0


GAUSSIAN = GaussianDensity()


class Gaussian(ScalarFamily):
    """y = signal + N(0, var). For a vector signal `var` is one number for all, one each, or a matrix; it may be 0.

    Parameters
    ----------
    var : float, array, prior, Free or Input, optional
        Of shape (), (obs_dim,) or (obs_dim, obs_dim). By default it is unknown.
    name : str, default "obs"
        The prefix of its parameters' names.

    Examples
    --------
    >>> Gaussian(var=[[1.0, 0.5], [0.5, 2.0]])
    Gaussian(var=[[1.0, 0.5], [0.5, 2.0]])
    """

    _density: LogDensity = GAUSSIAN

    def __init__(self, var: Value = None, *, name: str = "obs") -> None:
        super().__init__(name)
        self._var = var
        self.declare_variance("var", var, (shape_of(var, f"{name}.var") or (1,))[0])

    def for_signal(self, signal_dim: int) -> Self:
        if signal_dim == 1 and not self.declared["var"].shape:
            return self
        family = remade(self, {})
        family.declare_variance("var", family._var, signal_dim)  # noqa: SLF001
        return family

    def with_independent_noise(self, signal_dim: int) -> Self:
        """The family with one variance for each series, in place of a whole matrix, if `var` leaves that open.

        Parameters
        ----------
        signal_dim : int
            The number of series.
        """
        var = with_shape(self._var, (signal_dim,))
        return self if var is None or signal_dim == 1 else remade(self, {"var": var})

    def log_density(self, y: Array, signal: Array, p: Batch) -> Array:
        if len(signal) == 1:
            return super().log_density(y, signal, p)
        if p["var"].ndim < 3:
            variances, scalar = np.broadcast_to(p["var"], (len(signal), p["var"].shape[-1])), super().log_density
            return np.sum([scalar(y[[j]], signal[j : j + 1], {"var": var}) for j, var in enumerate(variances)], axis=0)
        errors = np.where(np.isnan(y), 0, y - signal)
        total = np.zeros(np.broadcast_shapes(errors.shape[1:], p["var"].shape[2:]))
        for row, variance, seen in _whitening(y, p["var"]):
            error = row[:, 0] @ errors if row.shape[1] == 1 else (row * errors).sum(axis=0)
            total -= seen * 0.5 * (LOG_2PI + np.log(variance)) + 0.5 / variance * error**2
        return total

    def derivatives(self, y: Array, signal: Array, p: Batch) -> Derivatives:
        if len(signal) == 1:
            return super().derivatives(y, signal, p)
        rows = _whitening(y, as_matrix(p["var"], len(signal)))
        precision = np.sum([seen * row * row[:, None] / variance for row, variance, seen in rows], axis=0)
        slope = (precision * np.where(np.isnan(y), 0, y - signal)).sum(axis=1)
        curvature = np.array(np.broadcast_to(precision, (len(slope), *slope.shape)))
        return Derivatives(slope, -curvature, curvature)

    def rough_signal(self, y: Array, p: Batch) -> Array:
        return broadcast_copies(y, y, np.empty(p["var"].shape[-1]))[0]

    def sample(self, signal: Array, p: Batch, rng: np.random.Generator) -> Array:
        if p["var"].ndim < 3:
            return rng.normal(signal, np.sqrt(p["var"]))
        sd = np.sqrt(_variances(p["var"]))
        scale = np.where(sd > 0, sd, 1)  # on the correlation scale, entries of any units are equally exact
        variances, axes = np.linalg.eigh(np.moveaxis(p["var"] / scale / scale[:, None], -1, 0))
        noise = rng.normal(np.zeros(signal.T.shape), np.sqrt(np.maximum(variances, 0)))
        return signal + sd * (axes @ noise[..., None])[..., 0].T

    def moments(self, signal: Array, p: Batch) -> tuple[Array, Array]:
        mean, var = broadcast_copies(signal, signal, _variances(p["var"]))
        return mean, var

    def cdf(self, y: Array, signal: Array, p: Batch) -> Array:
        from scipy.special import ndtr

        sd = np.sqrt(_variances(p["var"]))
        return np.where(sd > 0, ndtr((y - signal) / np.where(sd > 0, sd, 1)), y >= signal)


def _variances(var: Array) -> Array:
    return np.diagonal(var).T if var.ndim == 3 else var


def _whitening(y: Array, cov: Array) -> Iterator[tuple[Array, Array, Array]]:
    """For each entry: the sum of errors that is independent of those before, its variance, and if it was seen."""
    seen, identity = ~np.isnan(y), np.eye(len(y))[..., None]
    seen = seen[:, :1] if (seen == seen[:, :1]).all() else seen
    left = np.where(seen & seen[:, None], cov, identity)
    rows = np.array(np.broadcast_to(identity, left.shape))
    for j in range(len(y)):
        if not (left[j, j] > 0).all():
            raise ModelError("the noise covariance is singular, so y has no density given the signal; use KalmanFilter")
        yield rows[j], left[j, j], seen[j]
        regression = (left[j + 1 :, j] / left[j, j])[:, None]
        rows[j + 1 :] -= regression * rows[j]
        left[j + 1 :] -= regression * left[j]
