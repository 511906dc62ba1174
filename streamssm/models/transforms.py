"""Maps between a free parameter's values and an unconstrained vector.

Every array has a last axis that stacks particles or trial points: a value is `shape + (n,)`, its image `(size, n)`.
"""

from abc import ABC, abstractmethod

import numpy as np

from streamssm.core.types import Array

_LEAST_LOGIT = -600.0  # of a drawn probability, so that none is 0


class Transform(ABC):
    """`entries` marks the entries that are estimated, one for each unconstrained number; `base` holds the others."""

    def __init__(self, entries: Array, base: Array) -> None:
        self.entries = entries
        self.base = base
        self.size = int(entries.sum())

    def filled(self, n: int) -> Array:
        return np.repeat(self.base[..., None], n, axis=-1)

    @abstractmethod
    def constrain(self, z: Array) -> Array: ...

    @abstractmethod
    def unconstrain(self, values: Array) -> Array:
        """Infinite on the boundary, and NaN outside it."""

    @abstractmethod
    def log_jacobian(self, z: Array) -> Array:
        """log |d entries / d z|, of shape (n,)."""


class Box(Transform):
    """Each entry on its own: as it is, by a logarithm, or by a logit."""

    def __init__(self, entries: Array, base: Array, low: Array, high: Array) -> None:
        super().__init__(entries, base)
        self.low = np.broadcast_to(low, base.shape)[entries].reshape(-1)
        self.high = np.broadcast_to(high, base.shape)[entries].reshape(-1)
        self.limits = list(zip(self.low.tolist(), self.high.tolist(), strict=True))

    def constrain(self, z: Array) -> Array:
        free = np.empty_like(z)
        with np.errstate(over="ignore"):
            for i, (low, high) in enumerate(self.limits):
                if low == -np.inf:
                    free[i] = z[i] if high == np.inf else high - np.exp(z[i])
                else:
                    free[i] = low + (np.exp(z[i]) if high == np.inf else (high - low) / (1 + np.exp(-z[i])))
        if self.size == self.base.size:
            return free.reshape(*self.base.shape, -1)
        values = self.filled(z.shape[-1])
        values[self.entries] = free
        return values

    def unconstrain(self, values: Array) -> Array:
        z = values[self.entries].reshape(self.size, -1)
        with np.errstate(divide="ignore", invalid="ignore"):
            for i, (low, high) in enumerate(self.limits):
                if low > -np.inf:
                    z[i] = np.log(z[i] - low) - (np.log(high - z[i]) if high < np.inf else 0)
                elif high < np.inf:
                    z[i] = np.log(high - z[i])
        return z

    def log_jacobian(self, z: Array) -> Array:
        total = np.zeros(z.shape[-1])
        for row, (low, high) in zip(z, self.limits, strict=True):
            if low > -np.inf and high < np.inf:
                total += np.log(high - low) - abs(row) - 2 * np.log1p(np.exp(-abs(row)))
            elif low > -np.inf or high < np.inf:
                total += row
        return total


class Stationary(Transform):
    """Each row of AR coefficients through its partial autocorrelations (Monahan 1984); `sign` is -1 for MA ones."""

    def __init__(self, base: Array, sign: float) -> None:
        super().__init__(np.ones(base.shape, bool), base)
        self.sign = sign

    def constrain(self, z: Array) -> Array:
        return self.sign * self.from_partials(np.tanh(z))

    def unconstrain(self, values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.arctanh(self.partials(self.sign * values))

    def from_partials(self, partial: Array) -> Array:
        """AR coefficients, from partial autocorrelations (size, n)."""
        return coefficients(partial.reshape(*self.base.shape, -1).swapaxes(0, -2)).swapaxes(0, -2)

    def partials(self, coef: Array) -> Array:
        return partial_autocorrelations(coef.swapaxes(0, -2)).swapaxes(0, -2).reshape(self.size, -1)

    def log_jacobian(self, z: Array) -> Array:
        log_above, log_below = np.log(2) - np.logaddexp(0, -2 * z), np.log(2) - np.logaddexp(0, 2 * z)  # log(1 ± r)
        lag = np.arange(self.size)[:, None] % self.base.shape[-1] + 1
        return ((lag + 1) // 2 * log_above + (lag // 2 + 1) * log_below).sum(axis=0)


def coefficients(partial: Array) -> Array:
    """The AR coefficients with these partial autocorrelations (order, n)."""
    coef = np.array(partial, float)
    for k in range(1, len(coef)):
        coef[:k] -= coef[k] * coef[k - 1 :: -1]
    return coef


def partial_autocorrelations(coef: Array) -> Array:
    """Of AR coefficients (order, n). The process is stationary where all lie strictly between -1 and 1."""
    partial = np.array(coef, float)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for k in range(len(partial) - 1, 0, -1):
            partial[:k] = (partial[:k] + partial[k] * partial[k - 1 :: -1]) / (1 - partial[k] ** 2)
    return partial


class Covariance(Transform):
    """Each block of a covariance as U D U': log D and the entries of the unit triangle U, which has no common unit."""

    def __init__(self, entries: Array, base: Array) -> None:
        super().__init__(np.tril(entries), base)
        self._blocks = entries
        self._rows, self._columns = np.nonzero(self.entries)
        self._diagonal = self._rows == self._columns

    def constrain(self, z: Array) -> Array:
        factor = np.zeros((*self.base.shape, z.shape[-1]))
        factor[self._rows, self._columns] = np.where(self._diagonal[:, None], 1, z)
        pivots = np.zeros(factor.shape[1:])
        with np.errstate(over="ignore", invalid="ignore"):
            pivots[self._rows[self._diagonal]] = np.exp(z[self._diagonal])
            product = np.einsum("ikn,kn,jkn->ijn", factor, pivots, factor)
        return np.where(self._blocks[..., None], (product + product.swapaxes(0, 1)) / 2, self.base[..., None])

    def unconstrain(self, values: Array) -> Array:
        work = np.where(self._blocks[..., None], values, np.eye(len(values))[..., None])
        with np.errstate(divide="ignore", invalid="ignore"):
            for j in range(len(work)):
                column = np.where(work[j, j] > 0, work[j + 1 :, j] / work[j, j], 0)
                work[j + 1 :, j + 1 :] -= column[:, None] * work[j + 1 :, j][None]
                work[j + 1 :, j] = column
                work[j, j] = np.log(np.maximum(work[j, j], 0))
        return work[self._rows, self._columns]

    def log_jacobian(self, z: Array) -> Array:
        return self.entries.sum(axis=0)[self._rows[self._diagonal]] @ z[self._diagonal]


class Simplex(Transform):
    """The free probabilities of each row, as log ratios to the last of them; they share what the fixed ones leave."""

    def __init__(self, free: Array, base: Array) -> None:
        self.free = free & (free.sum(axis=-1, keepdims=True) > 1)
        self._last = self.free & (np.cumsum(self.free, axis=-1) == self.free.sum(axis=-1, keepdims=True))
        self._share = 1 - np.where(self.free, 0, base).sum(axis=-1, keepdims=True)
        super().__init__(self.free & ~self._last, base)

    def constrain(self, z: Array) -> Array:
        logits = np.repeat(np.where(self.free, 0, -1e300)[..., None], z.shape[-1], axis=-1)
        logits[self.entries] = z
        return self._shared(logits)

    def _shared(self, logits: Array) -> Array:
        weights = np.exp(logits - logits.max(axis=-2, keepdims=True))
        shares = self._share[..., None] * weights / weights.sum(axis=-2, keepdims=True)
        return np.where(self.free[..., None], shares, self.base[..., None])

    def unconstrain(self, values: Array) -> Array:
        last = (values * self._last[..., None]).sum(axis=-2, keepdims=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(values / last)[self.entries]

    def log_jacobian(self, z: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.constrain(z)[self.free]).sum(axis=0) - np.log(self._share[self._last.any(-1)]).sum()

    def draw_dirichlet(self, alpha: Array, rng: np.random.Generator) -> Array:
        """A draw for each of the n concentrations `alpha`, of which only those of free entries are read."""
        alpha = np.where(self.free[..., None], alpha, 1)
        small = alpha < 1  # their gamma variates underflow, so they are drawn as logarithms
        logits = np.log(rng.standard_gamma(alpha + small))
        logits[small] -= rng.standard_exponential(np.count_nonzero(small)) / alpha[small]
        peak = np.where(self.free[..., None], logits, -np.inf).max(axis=-2, keepdims=True)
        return self._shared(np.where(self.free[..., None], np.maximum(logits - peak, _LEAST_LOGIT), -1e300))

    def log_dirichlet(self, alpha: Array, values: Array) -> Array:
        """The log density of the estimated entries, if the free ones divide their row's share by a Dirichlet law."""
        from scipy.special import gammaln, xlogy

        rows, own = self.free.any(axis=-1), alpha[self.free]
        totals, shares = np.where(self.free, alpha, 0).sum(axis=-1)[rows], self._share[..., 0][rows]
        constant = (gammaln(totals) - (totals - 1) * np.log(shares)).sum() - gammaln(own).sum()
        return constant + xlogy(own[:, None] - 1, values[self.free]).sum(axis=0)
