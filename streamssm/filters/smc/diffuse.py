"""A diffuse start for a cloud.

The state is a particle plus `directions @ δ`, where δ has a flat prior and all particles share the diffuse
`directions` (dim, k). When an observation sees such a direction, each particle draws a signal from what y alone says of
it, and is corrected along the direction to that signal. The direction is then resolved.
For the built-in continuous families the draw is exact.
For counts and users' families it is the Gaussian at the family's rough signal, with the curvature there as precision.
"""

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.types import Array, Batch
from streamssm.filters.smc.algebra import Affine, transposed, whitening
from streamssm.kernels.kalman import workspace
from streamssm.models.families import Family, Gamma, Volatility
from streamssm.models.families.compiled import compiled_density
from streamssm.models.matrices import apply, product
from streamssm.particles._maths import LOG_2PI

# A sum this much smaller than its terms is rounding.
_CANCELLED = 1e-10


def mapped(matrix: Array, directions: Array) -> Array:
    """matrix @ directions, for a matrix with a last axis, with exact zeros where terms cancel."""
    if matrix.shape[-1] > 1:
        reached = matrix[:, directions.any(axis=1)]
        if (reached != reached[..., :1]).any():
            raise ModelError("an unknown value moves a diffuse state, so particles cannot share a start; give initial=")
        matrix = np.where(directions.any(axis=1), matrix[..., 0], 0)[..., None]
    image = matrix[..., 0] @ directions
    return np.where(abs(image) > _CANCELLED * (abs(matrix[..., 0]) @ abs(directions)), image, 0)


def remaining(directions: Array | None) -> Array | None:
    return directions[:, directions.any(axis=0)] if directions is not None and directions.any() else None


def diffuse_entries(design: Array, directions: Array) -> Array:
    """Which entries of the signal are diffuse."""
    return np.asarray(mapped(design, directions).any(axis=1))


def unseen(directions: Array, loads: Array) -> Array:
    """The directions that an observation with these loads leaves diffuse, by a Householder reflection."""
    pivot = abs(loads).argmax()
    mirror = loads / abs(loads[pivot])
    mirror[pivot] += np.copysign(np.linalg.norm(mirror), mirror[pivot])
    reflection = np.eye(loads.size) - np.outer(mirror, 2 * mirror / (mirror @ mirror))
    return mapped(directions[..., None], np.delete(reflection, pivot, axis=1))


def update(
    family: Family, p: Batch, measure: Affine, y: Array, state: Array, directions: Array, rng: np.random.Generator
) -> tuple[Array, Array | None]:
    """The diffuse update: corrects the moved particles in place. Returns their log weights and the directions left."""
    rough = family.rough_signal(y[:, None], p)
    known = np.asarray(np.isfinite(rough).all(axis=1))
    if len(y) == len(known):  # an entry that says nothing of its diffuse signal counts as missing
        y = np.where(known | ~diffuse_entries(measure.matrix, directions), y, np.nan)
    gains, log_volume = {}, 0.0
    for j in np.flatnonzero(known):
        loads = mapped(measure.matrix[j : j + 1], directions)[0]
        if loads.any():
            length = np.hypot.reduce(loads, initial=0)
            gains[j], directions = directions @ (loads / length) / length, unseen(directions, loads)
            log_volume += np.log(length) + 0.5 * LOG_2PI
    resolved, n = np.isin(np.arange(len(known)), list(gains)), state.shape[1]
    if not gains:
        wholly_diffuse = np.isnan(y).all() or len(y) != len(known)
        return np.zeros(n) if wholly_diffuse else family.log_density(y[:, None], measure(state), p), directions
    exact = compiled_density(family) is not None and not family.discrete
    source = (_Exact if exact else _Gaussian)(family, p, y[:, None], rough, resolved)
    for (j, gain), target in zip(gains.items(), source.draw(n, rng), strict=True):
        state += gain[:, None] * (target - measure(state)[j])
    only_these = resolved.sum() == (~np.isnan(y)).sum() - (len(y) - len(known))
    log_weights = source.log_mass() if only_these else source.log_weights(measure(state))
    return np.zeros(n) + log_weights - log_volume, remaining(directions)


class _Exact:
    """For a family in which the rough signal is the signal plus a noise that does not depend on it."""

    def __init__(self, family: Family, p: Batch, y: Array, rough: Array, resolved: Array) -> None:
        self.family, self.p, self.y, self.rough, self.resolved = family, p, y, rough, resolved

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        p = self.p | {"loc": np.zeros(1)} if "loc" in self.p else self.p
        noise = self.family.rough_signal(self.family.sample(np.zeros((len(self.y), n)), p, rng), p)
        return (self.rough - noise)[self.resolved]

    def log_mass(self) -> Array:
        """The log of the likelihood's integral over the resolved signals."""
        power = 1.0 if isinstance(self.family, Gamma) else 0.5 if isinstance(self.family, Volatility) else 0.0
        return -power * self.rough[self.resolved].sum(axis=0)

    def log_weights(self, signal: Array) -> Array:
        own = self.family.log_density(np.where(self.resolved[:, None], self.y, np.nan), signal, self.p)
        if np.isneginf(own).all():
            raise ModelError("with no observation noise a diffuse start meets only part of y; use KalmanFilter")
        return self.log_mass() + self.family.log_density(self.y, signal, self.p) - own


class _Gaussian:
    def __init__(self, family: Family, p: Batch, y: Array, rough: Array, resolved: Array) -> None:
        self.family, self.p, self.y, self.rough, self.resolved = family, p, y, np.nan_to_num(rough), resolved
        self.precision = family.derivatives(y, self.rough, p).curvature[np.ix_(resolved, resolved)]
        self.inverse, log_root = whitening(self.precision)
        if not np.isfinite(log_root).all():
            raise ModelError(f"{type(family).__name__} has no curvature here to start a diffuse state; give initial=")
        self.log_peak = log_root - 0.5 * LOG_2PI * resolved.sum()

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return self.rough[self.resolved] + apply(transposed(self.inverse), rng.standard_normal((len(self.inverse), n)))

    def log_mass(self) -> Array:
        return self.family.log_density(self.y, self.rough, self.p) - self.log_peak

    def log_weights(self, signal: Array) -> Array:
        errors = (signal - self.rough)[self.resolved]
        distance = (errors * product(self.precision, errors[:, None])[:, 0]).sum(axis=0)
        return self.family.log_density(self.y, signal, self.p) - self.log_peak + 0.5 * distance


def widened(cov: Array, directions: Array | None) -> Array:
    """The covariance, infinite where the state is still diffuse."""
    return cov if directions is None else workspace.widened(cov, directions)
