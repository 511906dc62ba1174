"""Proposals that see y, for a linear Gaussian state (Doucet, Godsill and Andrieu 2000).

Given its parent, a particle's signal is Gaussian. A guide draws a better signal, and shifts the moved state by
its regression on the signal. So singular state noise needs no special case.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.types import Array, Batch
from streamssm.filters.smc.algebra import Affine, Noise, apply, plain, product, total, transposed, whitening
from streamssm.filters.smc.scalar_guide import (
    DEFENSIVE,
    HALVINGS,
    LARGE_EXPONENT,
    NEAR,
    NEWTON_STEPS,
    draw_guided,
    unchecked_guided_move,
    unchecked_look_ahead,
)
from streamssm.models.families import Family, Gaussian, GaussianMixture
from streamssm.models.families.compiled import compiled_density, pack
from streamssm.models.matrices import noise_factor, sandwich
from streamssm.models.part import acting_class, as_matrix
from streamssm.particles import Generator, exp, log
from streamssm.particles._maths import LOG_2PI


class Guide(ABC):
    """For one move and one set of `seen` entries. `y` is (obs_dim, 1), and `rng()` opens the guide's own stream."""

    def __init__(self, family: Family, p: Batch, seen: Array, move: Affine, measure: Affine) -> None:
        self.family, self.p, self.seen = family, p, seen
        self.move, self.measure = move, measure
        self.expected = Affine(product(measure.matrix, move.matrix), apply(measure.matrix, move.shift) + measure.shift)
        loading = product(measure.matrix, move.factor)
        self.signal_cov = product(loading, transposed(loading))
        self.cross_cov = product(move.factor, transposed(loading))

    @abstractmethod
    def lookahead(self, y: Array, state: Array) -> Array:
        """log p(y | parent)"""

    @abstractmethod
    def propose(self, y: Array, state: Array, noise: Noise, rng: Callable[[], Generator]) -> tuple[Array, Array]:
        """The new states and their log weights."""


class GaussianGuide(Guide):
    """The optimal proposal, p(state | parent, y). It is itself a linear move, in which only the shift depends on y."""

    def __init__(self, family: Family, p: Batch, seen: Array, move: Affine, measure: Affine) -> None:
        super().__init__(family, p, seen, move, measure)
        block = np.ix_(seen, seen)
        self.noise = as_matrix(p["var"], len(seen))[block]
        self.inverse, log_root = whitening(self.signal_cov[block] + self.noise)
        if not np.isfinite(log_root).any():
            raise ModelError(
                "y has no noise of its own and none from the last move, so no particle meets it; use KalmanFilter"
            )
        self.log_peak = -log_root - 0.5 * LOG_2PI * len(self.noise)
        self.innovation = Affine(-product(self.inverse, self.expected.matrix[seen]), self.expected.shift[seen])
        self.gain = product(self.cross_cov[:, seen], product(transposed(self.inverse), self.inverse))

    @cached_property
    def _guided_move(self) -> Affine:
        move, gain, seen = self.move, self.gain, self.seen
        left = move.factor - product(gain, product(self.measure.matrix[seen], move.factor))
        cov = product(left, transposed(left)) + sandwich(gain, self.noise)
        return Affine(move.matrix - product(gain, self.expected.matrix[seen]), move.shift, cov)

    def lookahead(self, y: Array, state: Array) -> Array:
        errors = self.innovation.shifted(apply(self.inverse, (y - self.expected.shift)[self.seen]))(state)
        errors *= errors
        return self.log_peak - 0.5 * total(errors)

    def propose(self, y: Array, state: Array, noise: Noise, rng: Callable[[], Generator]) -> tuple[Array, Array]:
        shift = self.move.shift + apply(self.gain, (y - self.expected.shift)[self.seen])
        return self._guided_move.shifted(shift)(state, noise), self.lookahead(y, state)


class MixtureGuide(Guide):
    """The optimal proposal for one entry of mixture noise: it draws the part, then as for Gaussian noise."""

    def lookahead(self, y: Array, state: Array) -> Array:
        widened = self.p | {"vars": self.p["vars"] + self.signal_cov[0]}
        return self.family.log_density(y, self.expected(state), widened)

    def propose(self, y: Array, state: Array, noise: Noise, rng: Callable[[], Generator]) -> tuple[Array, Array]:
        p, log_weights, n, draws = self.p, self.lookahead(y, state), state.shape[1], rng()
        variances, errors = p["vars"] + self.signal_cov[0], y - self.expected(state) - p["means"]
        shares = p["weights"] / np.sqrt(2 * np.pi * variances) * exp(-0.5 * errors**2 / variances - log_weights)
        part = (draws.random(n) >= np.cumsum(shares[:-1], axis=0)).sum(axis=0), np.arange(n)
        mean, var = (np.broadcast_to(p[name], shares.shape)[part] for name in ("means", "vars"))
        new = self.move(state, noise)
        misses = (y - self.measure(new) - draws.normal(mean, np.sqrt(var))) / (var + self.signal_cov[0])
        return Affine(self.cross_cov, new)(misses), log_weights


class LaplaceGuide(Guide):
    """For each parent, the Gaussian at the mode of p(signal | parent, y), on the scale u of the signal's own noise."""

    def __init__(self, family: Family, p: Batch, seen: Array, move: Affine, measure: Affine) -> None:
        super().__init__(family, p, seen, move, measure)
        self.scale = noise_factor(self.signal_cov)
        self.unscale = whitening(self.signal_cov)[0]
        self.gain = product(self.cross_cov, transposed(self.unscale))

    def _log_posterior(self, y: Array, u: Array, expected: Array) -> Array:
        return self.family.log_density(y, expected + apply(self.scale, u), self.p) - 0.5 * total(u * u)

    def _mode(self, y: Array, expected: Array) -> tuple[Array, Array, Array, Array]:
        """Damped Newton steps to the mode of u: where the last began, that step, and the precision's `whitening`."""
        u, identity, back = np.zeros(expected.shape), np.eye(len(expected))[..., None], transposed(self.scale)
        for _ in range(NEWTON_STEPS):
            slope, _, curvature = self.family.derivatives(y, expected + apply(self.scale, u), self.p)
            inverse, log_root = whitening(identity + product(back, product(curvature, self.scale)))
            whitened = apply(inverse, apply(back, slope) - u)
            step, far = apply(transposed(inverse), whitened), total(whitened * whitened) > NEAR
            if not far.any():
                return u, step, inverse, log_root
            here = self._log_posterior(y, u, expected)
            for _ in range(HALVINGS):
                far &= ~(self._log_posterior(y, u + step, expected) >= here)
                if not far.any():
                    break
                step *= np.where(far, 0.25, 1)
            u = np.where(far, u, u + step)
        return u, np.zeros(u.shape), inverse, log_root

    def lookahead(self, y: Array, state: Array) -> Array:
        expected = self.expected(state)
        u, step, inverse, log_root = self._mode(y, expected)
        rise = 0.5 * total(_solved(transposed(inverse), step) ** 2)  # of the Gaussian curve, from u to its top
        log_integral = self._log_posterior(y, u, expected) + rise - log_root
        return np.where(np.isfinite(log_integral), log_integral, -np.inf)

    def propose(self, y: Array, state: Array, noise: Noise, rng: Callable[[], Generator]) -> tuple[Array, Array]:
        expected, new, draws = self.expected(state), self.move(state, noise), rng()
        u, log_weights = self._draw(
            y, expected, draws.standard_normal(expected.shape), draws.random(expected.shape[1:])
        )
        return Affine(self.gain, new)(u - apply(self.unscale, self.measure(new) - expected)), log_weights

    def _draw(self, y: Array, expected: Array, normals: Array, uniforms: Array) -> tuple[Array, Array]:
        """Draws of u, and their log weights."""
        start, step, inverse, log_root = self._mode(y, expected)
        mode = start + step
        usable = np.isfinite(total(mode) + log_root)
        u = np.where(usable & (uniforms > DEFENSIVE), mode + apply(transposed(inverse), normals), normals)
        distance = _solved(transposed(inverse), u - mode)
        log_ratio = np.where(usable, log_root + 0.5 * total(u * u - distance * distance), 0)
        excess = np.maximum(log_ratio - LARGE_EXPONENT, 0)
        log_weights = self.family.log_density(y, expected + apply(self.scale, u), self.p)
        return u, log_weights - log(DEFENSIVE + (1 - DEFENSIVE) * exp(log_ratio - excess)) - excess


class ScalarLaplaceGuide(LaplaceGuide):
    """The same in compiled code, for one signal of a built-in family at values that all particles share."""

    def __init__(self, family: Family, p: Batch, seen: Array, move: Affine, measure: Affine) -> None:
        super().__init__(family, p, seen, move, measure)
        self._density, self._arguments, self._scale = compiled_density(family), pack(family, p)[0], self.scale.item()

    def _seen(self, y: Array) -> tuple:
        return self._density, self._arguments, float(y.item()), self._scale

    def lookahead(self, y: Array, state: Array, out: Array | None = None) -> Array:
        result = np.empty(state.shape[1]) if out is None else out
        unchecked_look_ahead(self._density)(self._seen(y), self.expected.arrays, plain(state), result)
        return result

    @cached_property
    def _maps(self) -> tuple[tuple[Array, ...], tuple[Array, ...], Array]:
        """The `measure`, `rest` and `gain` of `guided_move`. Noise that is left only by rounding is not drawn."""
        factor = self.move.factor
        with np.errstate(all="ignore"):
            left = factor - product(self.gain, product(self.unscale, product(self.measure.matrix, factor)))
            rest = self.move.matrix, self.move.shift, plain(np.where(abs(left) > 1e-14 * abs(factor), left, 0.0))
        return self.measure.arrays, rest, plain(self.gain[:, 0, 0])

    def compiled_move(self, y: Array) -> Callable[..., None]:
        return partial(unchecked_guided_move(self._density), self._seen(y), *self._maps)

    def _draw(self, y: Array, expected: Array, normals: Array, uniforms: Array) -> tuple[Array, Array]:
        draw_guided(self._seen(y), expected[0].copy(), uniforms, normals[0], log_weights := np.empty(uniforms.size))
        return normals, log_weights


def _solved(upper: Array, right: Array) -> Array:
    if len(right) == 1:
        return right / upper[0]
    solution = np.zeros(right.shape)
    for j in reversed(range(len(right))):
        solution[j] = (right[j] - (upper[j, j + 1 :] * solution[j + 1 :]).sum(axis=0)) / upper[j, j]
    return solution


def guide(family: Family, p: Batch, seen: Array, move: Affine, measure: Affine) -> Guide:
    if acting_class(family) is Gaussian:
        return GaussianGuide(family, p, seen, move, measure)
    if acting_class(family) is GaussianMixture and len(seen) == 1:
        return MixtureGuide(family, p, seen, move, measure)
    shared = all(values.shape[-1] == 1 for values in (*p.values(), move.factor, measure.matrix))
    compiled = shared and len(seen) == 1 and compiled_density(family) is not None
    return (ScalarLaplaceGuide if compiled else LaplaceGuide)(family, p, seen, move, measure)
