"""The additive noise of a `Nonlinear` model."""

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value
from streamssm.models.families.student_t import DEGREES_OF_FREEDOM
from streamssm.models.matrices import apply, noise_factor
from streamssm.models.part import Part, as_matrix
from streamssm.particles._maths import LOG_2PI


class Noise(Part):
    """Gaussian noise, or multivariate Student's t with the same covariance. `p` holds all of a model's values."""

    is_function = False  # whether the covariance comes from a function of the move

    def __init__(self, name: str, argument: str, cov: Value, df: Value, dim: int) -> None:
        super().__init__(name)
        self.declare_variance(argument, cov, dim)
        if df is not None:
            self.declare("df", df, DEGREES_OF_FREEDOM)
        self.label = self.declared[argument].name
        self._last: tuple[object, Array] = None, np.empty(0)

    def df(self, p: Batch) -> Array | None:
        return p[f"{self.name}.df"] if "df" in self.declared else None

    def variance(self, p: Batch) -> Array:
        """One variance for all entries, a diagonal or a matrix, with a last axis."""
        return p[self.label]

    def root(self, p: Batch, dim: int) -> Array:
        """A lower triangular root of the covariance, (dim, dim, 1 or n)."""
        given, last = self.variance(p), self._last
        if last[0] != (key := (dim, given.shape, given.tobytes())):
            self._last = last = key, noise_factor(as_matrix(given, dim))
        return last[1]

    def draw(self, p: Batch, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        given, normal, df = self.variance(p), rng.standard_normal(shape), self.df(p)
        noise = apply(self.root(p, shape[0]), normal) if given.ndim == 3 else np.sqrt(given) * normal
        return noise if df is None else noise * np.sqrt((df - 2) / rng.chisquare(df, shape[1]))

    def log_density(self, p: Batch, errors: Array, seen: Array, scale: float = 1.0) -> Array:
        """Of the `seen` entries of errors (dim, n), when the covariance is multiplied by `scale`."""
        root, df = self.root(p, len(seen)), self.df(p)
        if df is None and len(seen) == 1 and seen[0] and (sd := root[0, 0] * scale**0.5).all():  # the common case
            with np.errstate(over="ignore"):
                return -0.5 * np.square(errors[0] / sd) - (np.log(sd) + 0.5 * LOG_2PI)
        if not seen.all():
            root, errors = noise_factor(as_matrix(self.variance(p), len(seen))[np.ix_(seen, seen)]), errors[seen]
        dim, sd = len(errors), np.diagonal(root).T
        if not (sd > 0).any(axis=1).all():
            raise ModelError(
                f"{self.label} is singular, so this noise has no density; use ExtendedKalmanFilter or "
                "UnscentedKalmanFilter, or give every entry some variance"
            )
        whitened = np.array(errors)
        for j in range(dim):
            whitened[j] /= sd[j]
            whitened[j + 1 :] -= root[j + 1 :, j] * whitened[j]
        with np.errstate(over="ignore"):
            distance = (whitened**2).sum(axis=0) / scale
        constant = -np.log(sd).sum(axis=0) - 0.5 * dim * np.log(scale)
        if df is None:
            return constant - 0.5 * dim * LOG_2PI - 0.5 * distance
        from scipy.special import gammaln

        constant = constant + gammaln((df + dim) / 2) - gammaln(df / 2) - 0.5 * dim * np.log(np.pi * (df - 2))
        return constant - 0.5 * (df + dim) * np.log1p(distance / (df - 2))


def check_width(y: Array, predicted: Array) -> None:
    if len(y) != len(predicted):
        raise DataError(f"y has {len(y)} entries, but the model's observation function returns {len(predicted)}")
