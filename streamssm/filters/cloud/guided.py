"""Proposals that see y, for a linear Gaussian state (Doucet, Godsill and Andrieu 2000).

Given its parent, a particle's signal is Gaussian. A guide moves the particle blindly, draws a better signal, and shifts
the state by its regression on the signal. So singular state noise needs no special case.
"""

from abc import ABC, abstractmethod

import numpy as np

from streamssm._types import Array, Batch
from streamssm.errors import ModelError
from streamssm.filters.cloud.algebra import Affine, root, transposed, whitening
from streamssm.models.families import Family, Gaussian, GaussianMixture
from streamssm.models.matrices import apply, noise_factor, product, sandwich
from streamssm.models.part import as_matrix
from streamssm.particles import exp, log
from streamssm.particles._maths import LOG_2PI

# The share of draws that stay blind. It bounds the weights, where a Gaussian proposal's tails are too thin.
_BLIND = 0.1
_NEWTON_STEPS = _HALVINGS = 30
# A Newton step of half a standard deviation or less is taken on trust, and is the last.
_NEAR = 0.25


class Guide(ABC):
    def __init__(self, family: Family, p: Batch, y: Array, move: Affine, measure: Affine) -> None:
        self.family, self.p, self.y = family, p, y[:, None]
        self.move, self.measure = move, measure
        self.expected = Affine(product(measure.matrix, move.matrix), apply(measure.matrix, move.shift) + measure.shift)
        loading = product(measure.matrix, move.factor)
        self.signal_cov = product(loading, transposed(loading))
        self.cross_cov = product(move.factor, transposed(loading))

    @abstractmethod
    def lookahead(self, state: Array) -> Array:
        """log p(y | parent)"""

    @abstractmethod
    def propose(self, state: Array, key: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The new states and their log weights."""


class GaussianGuide(Guide):
    """The optimal proposal, p(state | parent, y)."""

    def _noise(self) -> tuple[Array, Array, Array, Array]:
        seen, noise = ~np.isnan(self.y[:, 0]), as_matrix(self.p["var"], len(self.y))
        block = np.ix_(seen, seen)
        inverse, log_root = whitening(self.signal_cov[block] + noise[block])
        if not np.isfinite(log_root).any():
            raise ModelError(
                "y has no noise of its own and none from the last move, so no particle meets it; use KalmanFilter"
            )
        return seen, noise[block], inverse, log_root

    def lookahead(self, state: Array) -> Array:
        seen, _, inverse, log_root = self._noise()
        errors = apply(inverse, (self.y - self.expected(state))[seen])
        return -0.5 * (errors * errors).sum(axis=0) - (log_root + 0.5 * LOG_2PI * len(errors))

    def propose(self, state: Array, key: int, rng: np.random.Generator) -> tuple[Array, Array]:
        seen, noise, inverse, _ = self._noise()
        new, factor = self.move(state, key), root(noise)
        errors = (self.y - self.measure(new))[seen] - apply(
            factor, rng.standard_normal((factor.shape[1], new.shape[1]))
        )
        gain = product(self.cross_cov[:, seen], product(transposed(inverse), inverse))
        return Affine(gain, new)(errors), self.lookahead(state)


class MixtureGuide(Guide):
    """The optimal proposal for one entry of mixture noise: it draws the part, then as for Gaussian noise."""

    def lookahead(self, state: Array) -> Array:
        widened = self.p | {"vars": self.p["vars"] + self.signal_cov[0]}
        return self.family.log_density(self.y, self.expected(state), widened)

    def propose(self, state: Array, key: int, rng: np.random.Generator) -> tuple[Array, Array]:
        p, total, n = self.p, self.lookahead(state), state.shape[1]
        variances, errors = p["vars"] + self.signal_cov[0], self.y - self.expected(state) - p["means"]
        shares = p["weights"] / np.sqrt(2 * np.pi * variances) * exp(-0.5 * errors**2 / variances - total)
        part = (rng.random(n) >= np.cumsum(shares[:-1], axis=0)).sum(axis=0), np.arange(n)
        mean, var = (np.broadcast_to(p[name], shares.shape)[part] for name in ("means", "vars"))
        new = self.move(state, key)
        misses = (self.y - self.measure(new) - rng.normal(mean, np.sqrt(var))) / (var + self.signal_cov[0])
        return Affine(self.cross_cov, new)(misses), total


class LaplaceGuide(Guide):
    """For each parent, the Gaussian at the mode of p(signal | parent, y), on the scale u of the signal's own noise."""

    def __init__(self, family: Family, p: Batch, y: Array, move: Affine, measure: Affine) -> None:
        super().__init__(family, p, y, move, measure)
        self.scale = noise_factor(self.signal_cov)

    def _log_posterior(self, u: Array, expected: Array) -> Array:
        return self.family.log_density(self.y, expected + apply(self.scale, u), self.p) - 0.5 * (u * u).sum(axis=0)

    def _mode(self, expected: Array) -> tuple[Array, Array, Array]:
        """The mode of u by damped Newton steps, and the `whitening` of the precision there."""
        u, identity, back = np.zeros(expected.shape), np.eye(len(expected))[..., None], transposed(self.scale)
        for _ in range(_NEWTON_STEPS):
            slope, _, curvature = self.family.derivatives(self.y, expected + apply(self.scale, u), self.p)
            inverse, log_root = whitening(identity + sandwich(back, curvature))
            whitened = apply(inverse, apply(back, slope) - u)
            step, far = apply(transposed(inverse), whitened), (whitened * whitened).sum(axis=0) > _NEAR
            if not far.any():
                return u + step, inverse, log_root
            here = self._log_posterior(u, expected)
            for _ in range(_HALVINGS):
                far &= ~(self._log_posterior(u + step, expected) >= here)
                if not far.any():
                    break
                step *= np.where(far, 0.25, 1)
            u = np.where(far, u, u + step)
        return u, inverse, log_root

    def lookahead(self, state: Array) -> Array:
        expected = self.expected(state)
        mode, _, log_root = self._mode(expected)
        return np.nan_to_num(self._log_posterior(mode, expected) - log_root, nan=-np.inf, neginf=-np.inf)

    def propose(self, state: Array, key: int, rng: np.random.Generator) -> tuple[Array, Array]:
        expected, new = self.expected(state), self.move(state, key)
        mode, inverse, log_root = self._mode(expected)
        usable = np.isfinite(mode.sum(axis=0) + log_root)
        normals = rng.standard_normal(mode.shape)
        aimed = usable & (rng.random(usable.size) > _BLIND)
        u = np.where(aimed, mode + apply(transposed(inverse), normals), normals)
        distance = _solved(transposed(inverse), u - mode)
        ratio = exp(log_root + 0.5 * (u * u - distance * distance).sum(axis=0))
        unscale = whitening(self.signal_cov)[0]
        change = u - apply(unscale, self.measure(new) - expected)
        log_weights = self.family.log_density(self.y, expected + apply(self.scale, u), self.p)
        log_weights = log_weights - log(np.where(usable, _BLIND + (1 - _BLIND) * ratio, 1))
        return Affine(product(self.cross_cov, transposed(unscale)), new)(change), log_weights


def _solved(upper: Array, right: Array) -> Array:
    solution = np.zeros(right.shape)
    for j in reversed(range(len(right))):
        solution[j] = (right[j] - (upper[j, j + 1 :] * solution[j + 1 :]).sum(axis=0)) / upper[j, j]
    return solution


def guide(family: Family, p: Batch, y: Array, move: Affine, measure: Affine) -> Guide:
    if type(family) is Gaussian:
        return GaussianGuide(family, p, y, move, measure)
    exact = type(family) is GaussianMixture and len(y) == 1
    return (MixtureGuide if exact else LaplaceGuide)(family, p, y, move, measure)
