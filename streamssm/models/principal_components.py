"""First estimates of a factor model: principal components, then regressions on them (Stock and Watson 2002)."""

from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.models.rotations import anchors_of, rotation_to, upright
from streamssm.models.vector_autoregression import in_new_basis, spectral_radius, with_roots_scaled

_LARGEST_ROOT = 0.99
_RIDGE = 1e-3  # in standard units: enough for a series with fewer values than there are factors
_LEAST_NOISE = 1e-4  # of a series' variance


class Variant(NamedTuple):
    """Which components stand for the factors: the last is `later` in rank, and all are of sums over `span` rows."""

    later: int
    span: int


# The likelihood's maxima differ in which of the weaker components they take, and in how much persistence counts.
VARIANTS = Variant(0, 1), Variant(0, 8), Variant(1, 1), Variant(2, 1), Variant(1, 8)


class FactorGuess(NamedTuple):
    """The factors' `coef` and innovations' `var`, and for each series the rest, in the units of the data."""

    loadings: Array
    coef: Array
    var: Array
    mean: Array
    noise: Array  # the variance that the factors leave
    persistence: Array  # the first autocorrelation of what they leave


def standard_units(y: Array) -> tuple[Array, Array]:
    """Each column's mean and standard deviation; 0 and 1 where it has none."""
    seen = ~np.isnan(y)
    count = np.maximum(seen.sum(axis=0), 1)
    centre = np.where(seen, y, 0.0).sum(axis=0) / count
    scale = np.sqrt(np.square(np.where(seen, y - centre, 0.0)).sum(axis=0) / count)
    return centre, np.where(scale > 0, scale, 1.0)


def guess_factors(
    y: Array, order: int, mask: Array, base: Array, weights: Array | None = None, variant: Variant = VARIANTS[0]
) -> FactorGuess:
    """From y (n, series). The loadings are `base` outside `mask`, and `weights` (series, L) are as in `Aggregate`."""
    (centre, scale), seen, k = standard_units(y), ~np.isnan(y), mask.shape[1]
    x, anchors = np.where(seen, (y - centre) / scale, 0.0), anchors_of(mask, base)
    weights = np.ones((y.shape[1], 1)) if weights is None else weights
    current, reach = np.count_nonzero(weights[:, 1:], axis=1) == 0, mask | (base != 0) | (anchors is not None)
    if anchors is None:
        factors = _block_components(x, reach, current, variant)
    else:
        factors = _components(x[:, current] if current.sum() >= k else x, k, variant)
    coef, var = _autoregression(factors, order)
    loadings, level, errors = _regressions(x, seen, factors, weights, reach)
    known = np.where(mask, 0.0, base) / scale[:, None]
    if anchors is None:  # each factor takes the units of its fixed loadings, or else innovations of variance 1
        sizes = (known * loadings).sum(axis=0) / np.maximum(np.square(loadings * (known != 0)).sum(axis=0), 1e-300)
        basis = np.diag(np.where(sizes != 0, sizes, np.sqrt(var.diagonal()) * upright(loadings)))
    else:
        basis = np.linalg.cholesky(var)
        basis = basis @ rotation_to(loadings @ basis, anchors)
        basis = basis * upright(loadings @ basis)
    inverse, squares = np.linalg.inv(basis), np.square(errors).sum(axis=0)
    return FactorGuess(
        np.where(mask, loadings @ basis * scale[:, None], base),
        in_new_basis(coef, basis),
        inverse @ var @ inverse.T,
        centre + scale * level,
        np.maximum(squares / np.maximum(seen.sum(axis=0), 1), _LEAST_NOISE) * scale**2,
        np.clip((errors[1:] * errors[:-1]).sum(axis=0) / np.maximum(squares, 1e-300), -0.9, 0.9),
    )


def _components(x: Array, k: int, variant: Variant) -> Array:
    """k principal components (n, k), of variance 1. Those that the data lack are 0."""
    (n, count), sums = x.shape, x.copy()
    for lag in range(1, variant.span):
        sums[lag:] += x[:-lag]
    axes = np.linalg.eigh(sums @ sums.T if n < count else sums.T @ sums)[1][:, ::-1]
    axes = axes[:, np.unique(np.minimum([*range(k - 1), k - 1 + variant.later], min(n, count) - 1))]
    found = x @ (sums.T @ axes if n < count else axes)
    sizes = np.linalg.norm(found, axis=0)
    found = found * np.sqrt(n) / np.where(sizes > 1e-6 * sizes[0], sizes, np.inf)
    return np.pad(found, ((0, 0), (0, k - found.shape[1])))


def _block_components(x: Array, reach: Array, current: Array, variant: Variant) -> Array:
    """Each factor in turn is the first component of what the earlier ones leave of the series that load on it."""
    left, factors = x.copy(), np.zeros((len(x), reach.shape[1]))
    for j, block in enumerate(reach.T):
        if block.any():
            own = left[:, block & current if current[block].any() else block]
            is_last = j == reach.shape[1] - 1
            factors[:, j] = factor = _components(own, 1, variant._replace(later=variant.later * is_last))[:, 0]
            left[:, block] -= np.outer(factor, factor @ left[:, block] / len(x))
    return factors


def _lagged(factors: Array, count: int) -> Array:
    """The factors' last values at each row, newest first, as (n, count, k). Before the first row they are 0."""
    padded = np.pad(factors, ((count, 0), (0, 0)))
    return np.stack([padded[count - lag : len(padded) - lag] for lag in range(count)], axis=1)


def _autoregression(factors: Array, order: int) -> tuple[Array, Array]:
    k, past = factors.shape[1], _lagged(factors, order + 1)[1:, 1:].reshape(-1, order * factors.shape[1])
    coef = np.linalg.solve(past.T @ past + _RIDGE * np.eye(k * order), past.T @ factors[1:]).T
    errors = factors[1:] - past @ coef.T
    shrink = _LARGEST_ROOT / np.maximum(spectral_radius(coef[..., None]), _LARGEST_ROOT)
    var = (errors.T @ errors + _RIDGE * np.eye(k)) / max(len(errors), 1)
    return with_roots_scaled(coef[..., None], shrink)[..., 0], var


def _regressions(x: Array, seen: Array, factors: Array, weights: Array, reach: Array) -> tuple[Array, Array, Array]:
    """Of each series on the sum of the factors that it sees: the loadings, the intercepts and the errors."""
    size, past = factors.shape[1] + 1, _lagged(factors, weights.shape[1])
    found, errors = np.empty((x.shape[1], size)), np.empty(x.shape)
    kinds, kind_of = np.unique(weights, axis=0, return_inverse=True)
    for kind, row in enumerate(kinds):
        own, regressors = kind_of.ravel() == kind, np.column_stack([row @ past, np.ones(len(x))])
        used = np.column_stack([reach[own], np.ones(own.sum())])
        products = (regressors[:, :, None] * regressors[:, None]).reshape(len(x), -1)
        squares = (seen[:, own].T @ products).reshape(-1, size, size) * used[:, None] * used[..., None]
        sums = x[:, own].T @ regressors * used
        found[own] = np.linalg.solve(squares + _RIDGE * np.eye(size), sums[..., None])[..., 0]
        errors[:, own] = (x[:, own] - regressors @ found[own].T) * seen[:, own]
    return found[:, :-1], found[:, -1], errors
