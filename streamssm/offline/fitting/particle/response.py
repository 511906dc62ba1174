"""The peak and curvature of a log-likelihood that is seen only through noise.

Differences of it are useless, so a quadratic is fitted to its values at many points about one standard error apart
(Box and Wilson 1951; Ionides, Bretó, Park, Smith and King 2017).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.offline.fitting.information import Covariance

Evaluate = Callable[[Array], Array]  # points (size, n) to independent estimates (n,), -inf where there is none

_REPEATS, _LEAST_PAIRS, _PROBES = 6, 20, 30
_STEEP = 50  # a gradient counts as this many times less than a curvature
_LONGEST_STEP = 3.0  # in units of the design
_MOST_GROWTH = 3.0  # of the design, from one survey to the next


class NoisyLoglik(NamedTuple):
    """The mean and sd of repeated estimates at one point."""

    mean: float
    noise: float

    def is_above(self, other: "NoisyLoglik", margin: float) -> bool:
        return self.mean - other.mean > margin + 2 * math.hypot(self.noise, other.noise) / math.sqrt(_REPEATS)


def loglik_at(evaluate: Evaluate, z: Array) -> NoisyLoglik:
    found = evaluate(z[:, None].repeat(_REPEATS, axis=1))
    found = found[np.isfinite(found)]
    return NoisyLoglik(float(found.mean()), float(found.std(ddof=1))) if len(found) > 1 else NoisyLoglik(-math.inf, 0.0)


def scales_at(evaluate: Evaluate, z: Array, current: NoisyLoglik, guesses: Array, max_step: Array) -> Array:
    """Roughly each coordinate's standard error, were the others known: from the curvature, or else a steep gradient."""
    wanted, scales = 2 + 8 * current.noise, np.empty(len(z))
    for i, unit in enumerate(np.eye(len(z))):
        step, short, long = min(guesses[i] * math.sqrt(2 * wanted), max_step[i]), 0.0, math.inf
        for _ in range(_PROBES):
            up, down = evaluate(z[:, None] + step * np.outer(unit, [1, -1])) - current.mean
            change = max(abs(up + down) / 2, abs(up - down) / _STEEP) if math.isfinite(up + down) else math.inf
            short, long = (step, long) if change < wanted else (short, step)
            if wanted / 2 <= change <= 3 * wanted or short >= max_step[i] or long < 1.5 * short:
                break
            step = math.sqrt(short * long) if short > 0 and long < math.inf else step * (5 if short else 0.2)
            step = min(step, max_step[i])
        else:
            step = guesses[i]  # nothing depends on it
        scales[i] = step / math.sqrt(2 * np.clip(change, wanted / 2, 3 * wanted))
    return scales


class Quadratic(NamedTuple):
    """loglik(z + axes @ u) = constant + gradient @ u - curvatures @ u**2 / 2; the design had u of unit variance."""

    axes: Array
    gradient: Array
    curvatures: Array
    error: float  # the standard error of a gradient; that of a curvature is about 1.5 times it
    wanted: float  # the curvature that a design of the right width would show

    @property
    def _safe_curvatures(self) -> Array:
        return np.maximum(abs(self.curvatures), self.wanted / 2)

    @property
    def step(self) -> Array:
        """Newton's, held near the design."""
        u = self.gradient / self._safe_curvatures
        return self.axes @ u / max(np.linalg.norm(u) / _LONGEST_STEP, 1)

    @property
    def gain(self) -> float:
        """What a step to the peak would add, less what noise alone may well suggest."""
        return float(((self.gradient**2 - 3 * self.error**2) / self._safe_curvatures).sum() / 2)

    @property
    def is_matched(self) -> bool:
        return bool(((self.wanted / 2.5 < self.curvatures) & (self.curvatures < 2.5 * self.wanted)).all())

    @property
    def is_saddle(self) -> bool:
        return bool(self.curvatures.min() < -max(5 * self.error, self.wanted / 2))

    @property
    def imprecision(self) -> float:
        """The peak's Monte Carlo error, as a share of the estimates' standard error."""
        return self.error / math.sqrt(self._safe_curvatures.min())

    def better_axes(self) -> Array:
        return self.axes * np.sqrt(self.wanted / np.maximum(abs(self.curvatures), self.wanted / _MOST_GROWTH**2))

    def covariance(self, scales: Array) -> Covariance:
        flat = self.curvatures < max(3 * self.error, self.wanted / 20)
        # Noise tilts a flat direction a little toward every coordinate.
        shares = self.axes[:, flat] / scales[:, None]
        shares /= np.linalg.norm(shares, axis=0)
        unknown = np.where(abs(shares) > 0.1, shares, 0) * scales[:, None]
        return Covariance(self.axes[:, ~flat] / np.sqrt(self.curvatures[~flat]), unknown, scales)


def wanted_curvature(noise: float) -> float:
    """A narrow design sees less of the likelihood's skew, and a wide one less of the noise."""
    return float(np.clip(1.5 * noise, 0.25, 4.0))


def survey(
    evaluate: Evaluate,
    z: Array,
    current: NoisyLoglik,
    axes: Array,
    max_step: Array,
    rng: np.random.Generator,
    effort: int = 1,
) -> Quadratic | None:
    """None if too many points have no likelihood."""
    size, (rows, columns) = len(z), np.triu_indices(len(z))
    axes = axes / np.maximum(2 * abs(axes / max_step[:, None]).max(axis=0), 1)
    u = np.linalg.qr(rng.uniform(-1, 1, (effort * max(2 * len(rows) + 2, _LEAST_PAIRS), size)))[0].T
    u = np.hstack([u, -u]) * math.sqrt(u.shape[1])
    found = evaluate(z[:, None] + axes @ u) - current.mean
    if (usable := np.isfinite(found)).mean() < 0.7:
        return None
    u, found = np.hstack([u[:, usable], np.zeros((size, _REPEATS))]), np.append(found[usable], np.zeros(_REPEATS))
    terms = np.vstack([np.ones(len(found)), u, u[rows] * u[columns]]).T
    coef, scatter = _robust_fit(terms, found, current.noise)
    hessian = np.zeros((size, size))
    hessian[rows, columns] = coef[size + 1 :]
    curvatures, turn = np.linalg.eigh(-(hessian + hessian.T))
    error = scatter / math.sqrt(usable.sum())
    return Quadratic(axes @ turn, coef[1 : size + 1] @ turn, curvatures, error, wanted_curvature(current.noise))


def _robust_fit(terms: Array, found: Array, noise: float) -> tuple[Array, float]:
    """Least squares with Student's weights: a filter that lost its way gives a value far too low."""
    weights, spare = np.ones(len(found)), len(found) / max(len(found) - terms.shape[1], 1)
    for _ in range(8):
        coef = np.linalg.lstsq(terms * weights[:, None], found * weights)[0]
        errors = found - terms @ coef
        scatter = max(1.5 * np.median(abs(errors)) * math.sqrt(spare), noise, 1e-9)
        weights = 1 / np.sqrt(1 + (errors / scatter) ** 2 / 6)
    return coef, scatter
