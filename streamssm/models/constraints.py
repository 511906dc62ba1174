"""Where a parameter may lie. Each parameter declares this once; checks, fitting, learning and MCMC all use it."""

from dataclasses import dataclass

import numpy as np

from streamssm.core.types import Array

# Rounding allowed in a covariance's symmetry and eigenvalues (on the correlation scale), and in a sum of probabilities.
ROUNDING = 1e-9
_SINGLE_ROUNDING = 1e-6  # the same, for numbers that were computed in single precision


@dataclass(frozen=True)
class Constraint:
    """The set of a parameter's values: each entry lies from `low` to `high`, and the whole is of some `kind`.

    Kinds are "box", "variance" (a box of variances), "covariance", "simplex" (rows that sum to 1), and "stationary"
    and "invertible" (AR and MA polynomials, which restrict only unknown values).
    """

    kind: str = "box"
    low: float = -np.inf
    high: float = np.inf
    low_allowed: bool = True

    def allows(self, values: Array) -> Array:
        """Which of the values, stacked along the last axis, may stand in a model."""
        above = values >= self.low if self.low_allowed else values > self.low
        inside = np.isfinite(values) & above & (values <= self.high)
        allowed = np.asarray(inside.reshape(-1, values.shape[-1]).all(axis=0))
        if self.kind == "simplex":
            allowed &= (abs(values.sum(axis=-2) - 1) <= ROUNDING).reshape(-1, values.shape[-1]).all(axis=0)
        if self.kind == "covariance":
            allowed[allowed] = is_covariance(np.moveaxis(values[..., allowed], -1, 0))
        return allowed

    def mended(self, value: Array) -> Array:
        """A refused value without the rounding of single precision, if that is all that is wrong with it."""
        with np.errstate(over="ignore"):
            if (value != value.astype(np.float32)).any():
                return value
        if self.kind == "simplex" and (abs(value.sum(axis=-1) - 1) <= _SINGLE_ROUNDING).all():
            return value / value.sum(axis=-1, keepdims=True)
        if self.kind == "covariance" and is_covariance(value[None], _SINGLE_ROUNDING)[0]:
            scale = np.sqrt(np.outer(value.diagonal(), value.diagonal()))
            sizes, axes = np.linalg.eigh(value / np.where(scale > 0, scale, 1))
            return scale * (axes * np.maximum(sizes, 0) @ axes.T)
        return value

    def __and__(self, other: "Constraint") -> "Constraint":
        """What a value must meet to serve under both."""
        higher = max(self, other, key=lambda each: (each.low, not each.low_allowed))
        kind = max(self.kind, other.kind, key=lambda each: (each in ("covariance", "simplex"), each))
        both = Constraint(kind, higher.low, min(self.high, other.high), higher.low_allowed)
        return self if both == self else both

    def __str__(self) -> str:
        if self.kind == "covariance":
            return "a symmetric, positive semi-definite matrix"
        if self.kind == "simplex":
            return "probabilities that sum to 1"
        limits = [f"{'at least' if self.low_allowed else 'above'} {self.low:g}"] * (self.low > -np.inf)
        limits += [f"at most {self.high:g}"] * (self.high < np.inf)
        return " and ".join(limits) or "finite"


def is_covariance(matrices: Array, rounding: float = ROUNDING) -> Array:
    """Which of the finite (n, d, d) matrices are symmetric and semi-definite, whatever the units of each row."""
    variances = np.diagonal(matrices, axis1=1, axis2=2)
    sd = np.sqrt(abs(variances))
    scale = sd[:, :, None] * sd[:, None, :]
    bounded = abs(matrices) <= scale * (1 + rounding)
    correlation = np.where(bounded, matrices, 0) / np.where(scale > 0, scale, 1)
    symmetric = abs(correlation - correlation.swapaxes(1, 2)) <= rounding
    return (bounded & symmetric).all(axis=(1, 2)) & (np.linalg.eigvalsh(correlation)[:, 0] >= -rounding)


REAL = Constraint()
POSITIVE = Constraint(low=0, low_allowed=False)
PROBABILITY = Constraint(low=0, high=1)
VARIANCE = Constraint("variance", low=0)
COVARIANCE = Constraint("covariance")
SIMPLEX = Constraint("simplex", low=0, high=1)
STATIONARY = Constraint("stationary")
INVERTIBLE = Constraint("invertible")
