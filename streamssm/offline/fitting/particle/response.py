"""The peak and curvature of a log-likelihood that is seen only through noise.

Differences of it are useless, so a quadratic is fitted to its values at many points about one standard error apart
(Box and Wilson 1951; Ionides, Bretó, Park, Smith and King 2017).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.offline.fitting.information import Spread

Heights = Callable[[Array], Array]  # points (size, n) to independent estimates (n,), -inf where there is none

_REPEATS, _LEAST_PAIRS, _PROBES = 6, 20, 30
_STEEP = 50  # a slope counts as this many times less than a bend
_LONGEST_STEP = 3.0  # in units of the design
_MOST_GROWTH = 3.0  # of the design, from one survey to the next


class Level(NamedTuple):
    """The mean and sd of repeated estimates at one point."""

    height: float
    noise: float

    def is_above(self, other: "Level", margin: float) -> bool:
        return self.height - other.height > margin + 2 * math.hypot(self.noise, other.noise) / math.sqrt(_REPEATS)


def level_at(heights: Heights, z: Array) -> Level:
    found = heights(z[:, None].repeat(_REPEATS, axis=1))
    found = found[np.isfinite(found)]
    return Level(float(found.mean()), float(found.std(ddof=1))) if len(found) > 1 else Level(-math.inf, 0.0)


def lengths_at(heights: Heights, z: Array, level: Level, guesses: Array, reach: Array) -> Array:
    """Roughly each coordinate's standard error, were the others known: from the bend, or else from a steep slope."""
    wanted, lengths = 2 + 8 * level.noise, np.empty(len(z))
    for i, unit in enumerate(np.eye(len(z))):
        step, short, long = min(guesses[i] * math.sqrt(2 * wanted), reach[i]), 0.0, math.inf
        for _ in range(_PROBES):
            up, down = heights(z[:, None] + step * np.outer(unit, [1, -1])) - level.height
            change = max(abs(up + down) / 2, abs(up - down) / _STEEP) if math.isfinite(up + down) else math.inf
            short, long = (step, long) if change < wanted else (short, step)
            if wanted / 2 <= change <= 3 * wanted or short >= reach[i] or long < 1.5 * short:
                break
            step = math.sqrt(short * long) if short > 0 and long < math.inf else step * (5 if short else 0.2)
            step = min(step, reach[i])
        else:
            step = guesses[i]  # nothing depends on it
        lengths[i] = step / math.sqrt(2 * np.clip(change, wanted / 2, 3 * wanted))
    return lengths


class Quadratic(NamedTuple):
    """height(z + axes @ u) = constant + slopes @ u - bends @ u**2 / 2, where the design had u of unit variance."""

    axes: Array
    slopes: Array
    bends: Array
    error: float  # the standard error of a slope; that of a bend is about 1.5 times it
    wanted: float  # the bend that a design of the right width would show

    @property
    def _safe_bends(self) -> Array:
        return np.maximum(abs(self.bends), self.wanted / 2)

    @property
    def step(self) -> Array:
        """Newton's, held near the design."""
        u = self.slopes / self._safe_bends
        return self.axes @ u / max(np.linalg.norm(u) / _LONGEST_STEP, 1)

    @property
    def gain(self) -> float:
        """What a step to the peak would add, less what noise alone may well suggest."""
        return float(((self.slopes**2 - 3 * self.error**2) / self._safe_bends).sum() / 2)

    @property
    def is_matched(self) -> bool:
        return bool(((self.wanted / 2.5 < self.bends) & (self.bends < 2.5 * self.wanted)).all())

    @property
    def is_saddle(self) -> bool:
        return bool(self.bends.min() < -max(5 * self.error, self.wanted / 2))

    @property
    def imprecision(self) -> float:
        """The peak's Monte Carlo error, as a share of the estimates' standard error."""
        return self.error / math.sqrt(self._safe_bends.min())

    def better_axes(self) -> Array:
        return self.axes * np.sqrt(self.wanted / np.maximum(abs(self.bends), self.wanted / _MOST_GROWTH**2))

    def spread(self, lengths: Array) -> Spread:
        flat = self.bends < max(3 * self.error, self.wanted / 20)
        # Noise tilts a flat direction a little toward every coordinate.
        shares = self.axes[:, flat] / lengths[:, None]
        shares /= np.linalg.norm(shares, axis=0)
        unknown = np.where(abs(shares) > 0.1, shares, 0) * lengths[:, None]
        return Spread(self.axes[:, ~flat] / np.sqrt(self.bends[~flat]), unknown, lengths)


def wanted_bend(noise: float) -> float:
    """A narrow design sees less of the likelihood's skew, and a wide one less of the noise."""
    return float(np.clip(1.5 * noise, 0.25, 4.0))


def survey(
    heights: Heights, z: Array, level: Level, axes: Array, reach: Array, rng: np.random.Generator, effort: int = 1
) -> Quadratic | None:
    """None if too many points have no likelihood."""
    size, (rows, columns) = len(z), np.triu_indices(len(z))
    axes = axes / np.maximum(2 * abs(axes / reach[:, None]).max(axis=0), 1)
    u = np.linalg.qr(rng.uniform(-1, 1, (effort * max(2 * len(rows) + 2, _LEAST_PAIRS), size)))[0].T
    u = np.hstack([u, -u]) * math.sqrt(u.shape[1])
    found = heights(z[:, None] + axes @ u) - level.height
    if (usable := np.isfinite(found)).mean() < 0.7:
        return None
    u, found = np.hstack([u[:, usable], np.zeros((size, _REPEATS))]), np.append(found[usable], np.zeros(_REPEATS))
    terms = np.vstack([np.ones(len(found)), u, u[rows] * u[columns]]).T
    coef, scatter = _robust_fit(terms, found, level.noise)
    hessian = np.zeros((size, size))
    hessian[rows, columns] = coef[size + 1 :]
    bends, turn = np.linalg.eigh(-(hessian + hessian.T))
    error = scatter / math.sqrt(usable.sum())
    return Quadratic(axes @ turn, coef[1 : size + 1] @ turn, bends, error, wanted_bend(level.noise))


def _robust_fit(terms: Array, found: Array, noise: float) -> tuple[Array, float]:
    """Least squares with Student's weights: a filter that lost its way gives a value far too low."""
    weights, spare = np.ones(len(found)), len(found) / max(len(found) - terms.shape[1], 1)
    for _ in range(8):
        coef = np.linalg.lstsq(terms * weights[:, None], found * weights)[0]
        errors = found - terms @ coef
        scatter = max(1.5 * np.median(abs(errors)) * math.sqrt(spare), noise, 1e-9)
        weights = 1 / np.sqrt(1 + (errors / scatter) ** 2 / 6)
    return coef, scatter
