"""The coordinates in which a factor model's maximum is sought, and an approximate information in them.

The information is taken block by block, as EM takes it: each series' loadings alone, its mean, its variances, and the
factors' autoregression. A step by its inverse is close to a step of EM. EM is slow to scale, turn or shift the factors
and the loadings together. So the innovations' variance may move even where the model fixes it, and the means move with
a shift of the factors, as in parameter expansion (Liu, Rubin and Wu 1998).
"""

from collections.abc import Callable

import numpy as np

from streamssm.core.types import Array
from streamssm.models.matrices import noise_factor
from streamssm.offline.fitting.factors.ascent import Point
from streamssm.offline.fitting.factors.likelihood import Evaluation, FactorLikelihood, Parts

_TINY = 1e-10


class Coordinates:
    """The entries that `free` marks, as one vector. The others stay as in `start`.

    A variance enters by its square root, so that it may reach 0, and an AR(1) coefficient by its inverse tanh.
    """

    def __init__(self, likelihood: FactorLikelihood, start: Parts, free: Parts) -> None:
        self.likelihood, self.free = likelihood, free
        self._base = start._replace(
            var=noise_factor(start.var[..., None])[..., 0],
            noise=np.sqrt(start.noise),
            own_coef=np.arctanh(start.own_coef),
            own_var=np.sqrt(start.own_var),
        )
        self._ends = np.cumsum([mask.sum() for mask in free])[:-1]
        self.start = self._packed(self._base)

    def _packed(self, parts: Parts) -> Array:
        return np.concatenate([part[mask] for part, mask in zip(parts, self.free, strict=True)])

    def _unpacked(self, x: Array, others: Parts | None) -> Parts:
        parts = Parts(*(np.zeros(mask.shape) for mask in self.free) if others is None else map(np.array, others))
        for part, mask, entries in zip(parts, self.free, np.split(x, self._ends), strict=True):
            part[mask] = entries
        return parts

    def values(self, x: Array) -> Parts:
        return _natural(self._unpacked(x, self._base))

    def point_at(self, x: Array) -> Point | None:
        own = self._unpacked(x, self._base)
        if (found := self.likelihood.evaluate(at := _natural(own))) is None:
            return None
        score = found.score
        gradient = self._packed(
            score._replace(
                var=2 * score.var @ own.var,
                noise=2 * score.noise * own.noise,
                own_coef=score.own_coef * (1 - at.own_coef**2),
                own_var=2 * score.own_var * own.own_var,
            )
        )
        if not np.isfinite(found.loglik + gradient.sum()):
            return None
        return Point(x, found.loglik, gradient, lambda g: self._packed(self._step(at, found)(self._unpacked(g, None))))

    def scales(self, x: Array) -> Array:
        """About each coordinate's standard error, were the others known."""
        found = self.likelihood.evaluate(at := self.values(x))
        assert found is not None
        info, n = information(self.likelihood, at, found), len(self.likelihood.columns.y)
        own = n / (at.var.diagonal()[:, None] + _TINY)
        coef = own * (found.squares.diagonal()[: at.coef.shape[1]] + _TINY)
        diagonal = info._replace(loadings=info.loadings.diagonal(0, 1, 2), coef=coef, var=own + 0 * at.var)
        return self._packed(diagonal) ** -0.5

    def _step(self, at: Parts, found: Evaluation) -> Callable[[Parts], Parts]:
        columns, (k, width), n = self.likelihood.columns, at.coef.shape, len(self.likelihood.columns.y)
        info = information(self.likelihood, at, found)
        free = self.free.loadings
        blocks = _inverse(np.where(free[:, None] & free[..., None], info.loadings, np.eye(k)))
        # A shift of the factors moves each mean by `shifts`, and costs what the autoregression makes of it.
        rest, var = np.eye(k) - at.coef.reshape(k, -1, k).sum(axis=1), at.var + found.doubt
        shift_cov = _inverse(n * rest.T @ _inverse(var) @ rest + _inverse(found.squares[:k, :k]))
        totals = columns.by_series(columns.now @ columns.basis.sum(axis=1) * (columns.gap == 0))
        shifts = at.loadings * totals[:, None]
        start = found.start[:width, :k]  # near a unit root, the start tells most about the coefficients
        past = _inverse(found.squares[:width, :width] + 2 / n * start @ _inverse(var) @ start.T)
        return lambda g: Parts(
            loadings=(blocks @ g.loadings[..., None])[..., 0],
            mean=g.mean / info.mean + shifts @ (shift_cov @ (g.mean @ shifts)),
            coef=var @ g.coef @ past / n,
            var=var @ g.var / (2 * n),
            noise=g.noise / info.noise,
            own_coef=g.own_coef / info.own_coef,
            own_var=g.own_var / info.own_var,
        )


def _inverse(matrix: Array) -> Array:
    """Of semi-definite matrices (..., k, k), with a ridge that is tiny beside each entry of their diagonals."""
    return np.linalg.inv(matrix + _TINY * np.eye(matrix.shape[-1]) * (abs(matrix) + _TINY**10))


def _natural(own: Parts) -> Parts:
    return own._replace(
        var=own.var @ own.var.T, noise=own.noise**2, own_coef=np.tanh(own.own_coef), own_var=own.own_var**2
    )


def information(likelihood: FactorLikelihood, at: Parts, found: Evaluation) -> Parts:
    """In the coordinates of each series, with a matrix (k, k) for its loadings. `coef` and `var` are left empty."""
    columns, k = likelihood.columns, likelihood.k
    precision, counts, series = np.maximum(found.precision, _TINY), columns.counts, columns.series
    reads = np.kron(columns.basis, np.eye(k))
    q, size = len(columns.basis), reads.shape[1]
    seen_cov = (reads @ found.squares[:size, :size] @ reads.T).reshape(q, k, q, k).swapaxes(1, 2)
    lags = columns.now - found.carry[:, None] * columns.then
    pairs = precision[:, None, None] * lags[:, None] * lags[..., None]
    loadings = columns.by_series(pairs.reshape(-1, q * q) @ seen_cov.reshape(q * q, -1)).reshape(-1, k, k)
    rho = at.own_coef[series]
    level = (1 - found.carry) ** 2  # the square of the share of its mean that a column keeps
    gain = (1 - found.carry**2) / (1 - rho**2)  # a column's variance for each unit of `own_var`
    if len(columns.carried):
        own = slice(columns.n_collapsed, None)
        level[own], gain[own] = (1 - rho[own]) ** 2 / (1 + rho[own] ** 2), [w @ w for w in columns.own_weights]
    # A variance h has the information n / (2 F²), where F is its series' variance given all other values.
    of_noise, of_own = (columns.by_series((precision * factor) ** 2 / (2 * counts)) for factor in (1.0, gain))
    share = np.minimum(2 * at.own_var**2 * of_own, columns.by_series(counts))
    return Parts(
        loadings=loadings + _TINY**10 * np.eye(k),
        mean=columns.by_series(precision * level) + _TINY,
        coef=np.empty(0),
        var=np.empty(0),
        noise=4 * at.noise * of_noise + 2 * abs(found.score.noise) + _TINY,
        own_coef=share * (1 - at.own_coef**2) + 1,
        own_var=4 * at.own_var * of_own + 2 * abs(found.score.own_var) + _TINY,
    )
