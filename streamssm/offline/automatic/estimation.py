"""Quick estimates of the variances and coefficients of the candidate models, from a complete series."""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from streamssm._jit.as_written import long_kernel
from streamssm.core.types import Array
from streamssm.kernels.arma import marquardt
from streamssm.kernels.reduced_form import SCRATCH_ROWS, Form, concentrated, newton
from streamssm.models.arma_maxima import arma_scratch, named_coefficients

_NO_ORDERS, _NO_AUTOCOVARIANCES = np.zeros(5, np.int64), np.zeros((0, 1))
LONG = 300  # from so many values on, the posterior is narrower than the grid, and its mode is searched for
_LEVEL_RATIOS = np.geomspace(0.05, 10, 9)  # standard deviations, over that of the noise
_SLOPE_RATIOS = np.array([0.01, 0.04, 0.12, 0.35, 1.0])  # over that of the level and the noise together
_SEASON_RATIOS = np.array([0.03, 0.1, 0.25, 0.5])
_LARGEST_PARTIAL = 0.98


class Variances(NamedTuple):
    noise: float
    level: float
    slope: float
    season: float
    converged: bool = True

    def per_step(self, stride: float) -> "Variances":
        """From those of values that lie `stride` steps apart. A slope is itself per step, hence the cube."""
        return self._replace(level=self.level / stride, slope=self.slope / stride**3, season=self.season / stride)


@long_kernel
def _logliks(points: Array, form: Form, out: Array) -> None:
    """out[i] = the concentrated log-likelihood at points[i]."""
    for i in range(len(points)):
        out[i] = concentrated(points[i], form)


@cache
def _structure(period: int, damping: float | None) -> tuple[Array, Array, Array]:
    """The autocovariances that each variance gives to (1 - damping B)(1 - B^period) y, their places, and a grid.

    They are found from the components' spectra (Harvey 1989), at frequencies that avoid the unit roots.
    """
    n = 4 * (period + 2) * period if period < 3 else 4 * period
    angle = 2 * math.pi * (np.arange(n) + 0.5) / n

    def gain(root: complex) -> Array:
        return abs(1 - root * np.exp(1j * angle)) ** 2

    slope = gain(damping or 0.0)
    season = sum((1 / gain(np.exp(2j * math.pi * j / period)) for j in range(1, period)), np.zeros(n))
    if period % 2 == 0:  # each harmonic has half its power at either of its two roots, and the last has one root
        season += 1 / gain(-1)
    spectra = np.array([np.ones(n), 1 / gain(1), 1 / gain(1) / slope, season / 2])
    used = np.flatnonzero([True, True, damping is not None, period > 1])
    lags = np.arange(period + 1 + (damping is not None))
    autocovariances = spectra[used] * slope * abs(1 - np.exp(1j * angle * period)) ** 2 @ np.cos(np.outer(angle, lags))
    slopes = _SLOPE_RATIOS if damping is not None else [0.0]
    seasons = _SEASON_RATIOS / period if period > 1 else [0.0]
    grid = np.array(list(itertools.product([1.0], _LEVEL_RATIOS, slopes, seasons)))
    grid[:, :2] /= np.hypot(grid[:, :1], grid[:, 1:2])
    return autocovariances / n, used, np.ascontiguousarray(grid[:, used])


def structural_variances(z: Array, period: int, damping: float | None, drift: bool) -> Variances | None:
    """Of a level, a trigonometric season and noise, with a damped slope, a drift or neither; None if z cannot tell.

    The ratios are posterior means over a grid. In a short series the maximum of the likelihood often puts a variance
    at 0 (Shephard and Harvey 1990), which makes forecasts too sure of themselves.
    """
    w = z[period:] - z[:-period]
    if damping is not None:
        w = w[1:] - damping * w[:-1]
    elif drift and len(w):
        w = w - w.mean()
    if len(w) < 2 + drift or not w @ w > 1e-20 * (z @ z):
        return None
    autocovariances, used, grid = _structure(period, damping)
    form = _NO_ORDERS, autocovariances, w, np.empty((5, autocovariances.shape[1])), np.empty(len(w))
    _logliks(grid, form, logliks := np.empty(len(grid)))
    weights = np.exp(np.nan_to_num(logliks - np.nanmax(logliks), nan=-np.inf))
    x, converged = weights @ grid / weights.sum(), True
    if len(w) >= LONG:
        converged = newton(x, 1e-3, form, np.empty((SCRATCH_ROWS + 2 * len(x), len(x))))[2]
        x[0] = max(abs(x[0]), 0.01 * abs(x).max())  # with some noise, a second value at one time is possible
    concentrated(x, form)
    found = np.zeros(4)
    found[used] = x**2 * form[3][2, 0] * _inflation(len(w), len(x) + drift)
    return Variances._make([*found.tolist(), converged]) if np.isfinite(found).all() else None


def arma_coefficients(w: Array, counts: list[int], period: int) -> dict[str, Array] | None:
    """The maximum likelihood estimates for these numbers of AR, seasonal AR, MA and seasonal MA terms, and "var"."""
    k, orders, work = sum(counts), np.array([*counts, period]), arma_scratch(counts, period)
    if len(w) < 2 * k + 6 or not w.std() > 1e-9 * abs(w).max():
        return None
    x = np.concatenate([start * np.eye(1, count)[0] for count, start in zip(counts, (0.5, 0, 0.3, 0.6), strict=True)])
    marquardt(x, orders, w, 1e-3, work, np.empty((k + 1, len(w))), np.empty((k + 1, k + 1)))
    x = x.clip(-_LARGEST_PARTIAL, _LARGEST_PARTIAL)
    concentrated(np.arcsin(x), (orders, _NO_AUTOCOVARIANCES, w, work, np.empty(len(w))))
    var = work[2, 0] * _inflation(len(w), k)
    return named_coefficients(x, counts) | {"var": var} if 0 < var < math.inf else None


def _inflation(n: int, k: int) -> float:
    """Akaike's (1969) final prediction error: what k estimates from n values add to the variance of a forecast."""
    return (n + k) / max(n - k, 1)
