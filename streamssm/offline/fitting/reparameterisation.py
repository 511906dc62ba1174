"""Coordinates in which to search for one parameter.

A sampler's logarithms and logits put a variance of 0 at infinity, where the likelihood is flat and a search stalls.
Here a limit that may be reached is a fold (a square or a sine), so a maximum on it is an ordinary smooth maximum.
Coordinates are (size, n), and values `shape + (n,)`.
"""

import math

import numpy as np

from streamssm.core.types import Array
from streamssm.models import transforms
from streamssm.models.matrices import noise_factor
from streamssm.models.parameter import Parameter
from streamssm.models.vector_autoregression import StationaryVector, spectral_radius, with_roots_scaled

_ANGLE, _LOGARITHM = 0.5, 2.0  # the longest sensible step in each
_STEP = 1e-5  # for differences in angles and logarithms, which have no units
_INSIDE = 1e-9  # how far, as a share of its range, a start on an open limit is moved in


class Reparameterisation:
    """The parameter's own transform. `max_step` is the longest sensible step in each coordinate."""

    is_square = False  # whether each entry is just the square of its coordinate

    def __init__(self, parameter: Parameter) -> None:
        self.transform = parameter.transform
        self.size = self.transform.size
        self.max_step = [_LOGARITHM] * self.size

    def values(self, z: Array) -> Array:
        return self.transform.constrain(z)

    def coordinates(self, value: Array) -> Array:
        return np.clip(self.transform.unconstrain(np.maximum(value, _INSIDE)[..., None])[:, 0], -30, 30)

    def nearest_limits(self, z: Array) -> Array:
        """The nearest coordinates that lie on a limit; NaN where no limit can be reached."""
        return np.full(self.size, np.nan)

    def jacobian(self, z: Array) -> Array:
        """d value / d z, of shape `shape + (size,)`."""
        steps = _STEP * np.eye(self.size)
        return (self.values(z[:, None] + steps) - self.values(z[:, None] - steps)) / (2 * _STEP)

    def chain_rule(self, z: Array, gradient: Array) -> Array:
        """The gradient in z, from that in each entry of the value."""
        return gradient @ self.jacobian(z).reshape(-1, self.size)


class Interval:
    """One number between two limits, which are `closed` if it may equal them."""

    def __init__(self, low: float, high: float, closed: bool) -> None:
        self.low, self.high, self.closed = low, high, closed
        self.limits = (low > -math.inf) + (high < math.inf)
        self.origin, self.width = (high, -1.0) if low == -math.inf else (low, 1.0 if high == math.inf else high - low)
        self.max_step = math.inf if self.limits in (0, closed) else _ANGLE if closed else _LOGARITHM

    def value(self, z: Array) -> Array:
        if not self.limits:
            return z
        if self.limits == 1:
            return self.origin + self.width * (z * z if self.closed else np.exp(z))
        share = np.sin(z - np.pi * np.round(z / np.pi)) ** 2 if self.closed else 1 / (1 + np.exp(-z))
        return np.where(share == 1, self.high, self.low + self.width * share)

    def derivative(self, z: Array) -> Array:
        if not self.limits:
            return np.ones(z.shape)
        if self.limits == 1:
            return self.width * (2 * z if self.closed else np.exp(z))
        return self.width * (np.sin(2 * z) if self.closed else 0.25 / np.cosh(z / 2) ** 2)

    def coordinate(self, value: float) -> float:
        if not self.limits:
            return value
        share = max((value - self.origin) / self.width, 0.0)
        if self.limits == 1:
            return math.sqrt(share) if self.closed else math.log(share or _INSIDE)
        if self.closed:
            return math.asin(math.sqrt(min(share, 1.0)))
        share = min(share or _INSIDE, 1 - _INSIDE)
        return math.log(share / (1 - share))

    def nearest_limit(self, z: float) -> float:
        if not (self.limits and self.closed):
            return math.nan
        return 0.0 if self.limits == 1 else math.pi / 2 * round(z / (math.pi / 2))


class Box(Reparameterisation):
    """Each entry on its own."""

    def __init__(self, parameter: Parameter, box: transforms.Box) -> None:
        super().__init__(parameter)
        closed = parameter.constraint.low_allowed and parameter.constraint.kind != "stationary"
        kinds = {limits: Interval(*limits, closed) for limits in dict.fromkeys(box.limits)}
        self.intervals = [kinds[limits] for limits in box.limits]
        self.max_step = [interval.max_step for interval in self.intervals]
        self.is_square = closed and all(limits == (0, math.inf) for limits in box.limits)
        self._places = box.entries.ravel().nonzero()[0]
        alike = [((box.low == low) & (box.high == high)).nonzero()[0] for low, high in kinds]
        self._groups = list(zip(kinds.values(), alike, strict=True))  # each interval, and its coordinates

    def values(self, z: Array) -> Array:
        base = self.transform.base
        if not base.ndim:
            return self.intervals[0].value(z[0])
        flat = base.reshape(-1, 1).repeat(z.shape[1], axis=1)
        for interval, own in self._groups:
            flat[self._places[own]] = interval.value(z[own])
        return flat.reshape(*base.shape, -1)

    def coordinates(self, value: Array) -> Array:
        flat = value.ravel().tolist()
        return np.array([own.coordinate(flat[at]) for at, own in zip(self._places, self.intervals, strict=True)])

    def nearest_limits(self, z: Array) -> Array:
        return np.array(
            [interval.nearest_limit(entry) for interval, entry in zip(self.intervals, z.tolist(), strict=True)]
        )

    def jacobian(self, z: Array) -> Array:
        flat = np.zeros((self.transform.base.size, self.size))
        for interval, own in self._groups:
            flat[self._places[own], own] = interval.derivative(z[own])
        return flat.reshape(*self.transform.base.shape, -1)

    def chain_rule(self, z: Array, gradient: Array) -> Array:
        pulled = gradient[self._places].astype(float)
        for interval, own in self._groups:
            pulled[own] *= interval.derivative(z[own])
        return pulled


class Polynomial(Reparameterisation):
    """AR or MA coefficients by their partial autocorrelations. Only an MA polynomial may reach a unit root."""

    def __init__(self, parameter: Parameter, stationary: transforms.Stationary) -> None:
        super().__init__(parameter)
        self._stationary, closed = stationary, parameter.constraint.kind == "invertible"
        self._sign, self._partial = (-1.0 if closed else 1.0), Interval(-1.0, 1.0, closed)
        self.max_step = [self._partial.max_step] * self.size

    def values(self, z: Array) -> Array:
        return self._sign * self._stationary.from_partials(self._partial.value(z))

    def coordinates(self, value: Array) -> Array:
        coef, shrink = self._sign * value, _INSIDE
        while not (abs(partial := self._stationary.partials(coef[..., None])[:, 0]) < 1).all():
            coef, shrink = coef / (1 + shrink) ** np.arange(1, coef.shape[-1] + 1), shrink * 4  # moves the roots out
        return np.array([self._partial.coordinate(entry) for entry in partial.tolist()])

    def nearest_limits(self, z: Array) -> Array:
        return np.array([self._partial.nearest_limit(entry) for entry in z.tolist()])


class VectorPolynomial(Reparameterisation):
    """The coefficients of a stationary vector autoregression."""

    def __init__(self, parameter: Parameter) -> None:
        super().__init__(parameter)
        self.max_step = [_ANGLE] * self.size

    def coordinates(self, value: Array) -> Array:
        coef, largest = value[..., None], 1 - _INSIDE
        inside = with_roots_scaled(coef, largest / np.maximum(spectral_radius(coef), largest))
        return self.transform.unconstrain(inside)[:, 0]


class Cholesky(Reparameterisation):
    """A covariance by its triangular factor, which may be singular: correlated trends can become common ones."""

    def __init__(self, parameter: Parameter) -> None:
        super().__init__(parameter)
        self.max_step = [math.inf] * self.size
        self._rows, self._columns = np.nonzero(self.transform.entries)
        self._blocks = self.transform.entries | self.transform.entries.T

    def _factor(self, z: Array) -> Array:
        factor = np.zeros((*self._blocks.shape, z.shape[1]))
        factor[self._rows, self._columns] = z
        return factor

    def values(self, z: Array) -> Array:
        factor = self._factor(z)
        return np.where(self._blocks[..., None], (factor[:, None] * factor).sum(axis=2), self.transform.base[..., None])

    def coordinates(self, value: Array) -> Array:
        return noise_factor((value * self._blocks)[..., None])[self._rows, self._columns, 0]

    def nearest_limits(self, z: Array) -> Array:
        return np.zeros(self.size)

    def jacobian(self, z: Array) -> Array:
        half = (self._factor(np.eye(self.size))[:, None] * self._factor(z[:, None])).sum(axis=2)
        return half + half.swapaxes(0, 1)


def reparameterisation_of(parameter: Parameter) -> Reparameterisation:
    transform = parameter.transform
    if isinstance(transform, transforms.Box):
        return Box(parameter, transform)
    if isinstance(transform, transforms.Stationary):
        return Polynomial(parameter, transform)
    if isinstance(transform, StationaryVector):
        return VectorPolynomial(parameter)
    return Cholesky(parameter) if isinstance(transform, transforms.Covariance) else Reparameterisation(parameter)
