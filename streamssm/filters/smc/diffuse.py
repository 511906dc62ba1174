"""A diffuse start for a cloud.

The state is a particle plus `flat @ δ`, with δ flat and the directions `flat` (dim, k) shared by all particles. When an
observation sees such a direction, each particle draws a signal from what y alone says of it, and slides along the
direction to meet that signal. The direction is then spent. For the built-in continuous families the draw is exact.
For counts and users' families it is the Gaussian at the family's rough signal, with the curvature there as precision.
"""

from typing import Any

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.filters.smc.algebra import transposed, whitening
from streamssm.models.families import Family, Gamma, Volatility
from streamssm.models.families.compiled import compiled_density
from streamssm.models.matrices import apply, product
from streamssm.particles._maths import LOG_2PI

# A sum this much smaller than its terms is rounding.
_CANCELLED = 1e-10


def mapped(matrix: Array, flat: Array) -> Array:
    """matrix @ flat, for a matrix with a last axis, with exact zeros where terms cancel."""
    if matrix.shape[-1] > 1:
        reached = matrix[:, flat.any(axis=1)]
        if (reached != reached[..., :1]).any():
            raise ModelError("an unknown value moves a diffuse state, so particles cannot share a start; give initial=")
        matrix = np.where(flat.any(axis=1), matrix[..., 0], 0)[..., None]
    image = matrix[..., 0] @ flat
    return np.where(abs(image) > _CANCELLED * (abs(matrix[..., 0]) @ abs(flat)), image, 0)


def remaining(flat: Array | None) -> Array | None:
    return flat[:, flat.any(axis=0)] if flat is not None and flat.any() else None


def touched(design: Array, flat: Array) -> Any:
    """Which entries of the signal are diffuse."""
    return mapped(design, flat).any(axis=1)


def _unseen(flat: Array, loads: Array) -> Array:
    """The directions that an observation with these loads leaves flat, by a Householder reflection."""
    pivot = abs(loads).argmax()
    mirror = loads / abs(loads[pivot])
    mirror[pivot] += np.copysign(np.linalg.norm(mirror), mirror[pivot])
    reflection = np.eye(loads.size) - np.outer(mirror, 2 * mirror / (mirror @ mirror))
    return mapped(flat[..., None], np.delete(reflection, pivot, axis=1))


def pin(dynamics: Any, y: Array, state: Array, flat: Array, step: Step, key: int) -> tuple[Array, Array | None]:
    """Slides the moved particles, in place, to meet y. Returns their log weights and the directions left."""
    family, p, measure = dynamics.family, dynamics.observing(step).p, dynamics.measure(step)
    rough = family.rough_signal(y[:, None], p)
    known = np.isfinite(rough).all(axis=1)
    if len(y) == len(known):  # an entry that says nothing of its diffuse signal counts as missing
        y = np.where(known | ~touched(measure.matrix, flat), y, np.nan)
    slides, log_volume = {}, 0.0
    for j in np.flatnonzero(known):
        loads = mapped(measure.matrix[j : j + 1], flat)[0]
        if loads.any():
            length = np.hypot.reduce(loads, initial=0)
            slides[j], flat = flat @ (loads / length) / length, _unseen(flat, loads)
            log_volume += np.log(length) + 0.5 * LOG_2PI
    pinned, n = np.isin(np.arange(len(known)), list(slides)), state.shape[1]
    if not slides:
        wholly_diffuse = np.isnan(y).all() or len(y) != len(known)
        return np.zeros(n) if wholly_diffuse else dynamics.log_density(y, state, step), flat
    exact = compiled_density(family) is not None and not family.discrete
    source = (_Exact if exact else _Gaussian)(family, p, y[:, None], rough, pinned)
    for (j, slide), target in zip(slides.items(), source.draw(n, dynamics.rng(key)), strict=True):
        state += slide[:, None] * (target - measure(state)[j])
    only_these = pinned.sum() == (~np.isnan(y)).sum() - (len(y) - len(known))
    log_weights = source.log_mass() if only_these else source.log_weights(measure(state))
    return np.zeros(n) + log_weights - log_volume, remaining(flat)


class _Exact:
    """For a family in which the rough signal is the signal plus a noise that does not depend on it."""

    def __init__(self, family: Family, p: Batch, y: Array, rough: Array, pinned: Array) -> None:
        self.family, self.p, self.y, self.rough, self.pinned = family, p, y, rough, pinned

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        p = self.p | {"loc": np.zeros(1)} if "loc" in self.p else self.p
        noise = self.family.rough_signal(self.family.sample(np.zeros((len(self.y), n)), p, rng), p)
        return (self.rough - noise)[self.pinned]

    def log_mass(self) -> Array:
        """The log of the likelihood's integral over the pinned signals."""
        power = 1.0 if isinstance(self.family, Gamma) else 0.5 if isinstance(self.family, Volatility) else 0.0
        return -power * self.rough[self.pinned].sum(axis=0)

    def log_weights(self, signal: Array) -> Array:
        own = self.family.log_density(np.where(self.pinned[:, None], self.y, np.nan), signal, self.p)
        if np.isneginf(own).all():
            raise ModelError("with no observation noise a diffuse start meets only part of y; use KalmanFilter")
        return self.log_mass() + self.family.log_density(self.y, signal, self.p) - own


class _Gaussian:
    def __init__(self, family: Family, p: Batch, y: Array, rough: Array, pinned: Array) -> None:
        self.family, self.p, self.y, self.rough, self.pinned = family, p, y, np.nan_to_num(rough), pinned
        self.precision = family.derivatives(y, self.rough, p).curvature[np.ix_(pinned, pinned)]
        self.inverse, log_root = whitening(self.precision)
        if not np.isfinite(log_root).all():
            raise ModelError(f"{type(family).__name__} has no curvature here to start a diffuse state; give initial=")
        self.log_peak = log_root - 0.5 * LOG_2PI * pinned.sum()

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return self.rough[self.pinned] + apply(transposed(self.inverse), rng.standard_normal((len(self.inverse), n)))

    def log_mass(self) -> Array:
        return self.family.log_density(self.y, self.rough, self.p) - self.log_peak

    def log_weights(self, signal: Array) -> Array:
        errors = (signal - self.rough)[self.pinned]
        distance = (errors * product(self.precision, errors[:, None])[:, 0]).sum(axis=0)
        return self.family.log_density(self.y, signal, self.p) - self.log_peak + 0.5 * distance


def widened(cov: Array, flat: Array | None) -> Array:
    """The covariance, infinite where the state is still diffuse."""
    if flat is None:
        return cov
    unbounded = mapped(flat[..., None], flat.T)
    return np.where(unbounded != 0, np.copysign(np.inf, unbounded), cov)
