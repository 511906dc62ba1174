"""A NumPy generator that makes its draws from quasi-random points, by the inverse of each distribution function."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NoReturn

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from streamssm.core.errors import ModelError
from streamssm.particles._generator import KeyedGenerator, Size
from streamssm.particles._quasi import fill_quasi_uniform
from streamssm.particles._types import Floats


class QuasiGenerator(KeyedGenerator):
    """For a cloud of `n` particles. Particle i's draws since `rekey` invert the successive coordinates of point i.

    A draw therefore needs an axis of length n. The methods take NumPy's arguments; those that are not here refuse.
    """

    n: int

    def _open(self, key: int) -> None:
        self._key, self._position = key, 0

    def _uniforms(self, size: Size, *parameters: ArrayLike) -> Floats:
        shapes = [np.shape(parameter) for parameter in parameters]
        shape = np.broadcast_shapes(*shapes) if size is None else np.broadcast_shapes(size)
        if np.broadcast_shapes(shape, *shapes) != shape:
            raise ValueError(f"parameters of shapes {shapes} do not fit size={size}")
        if self.n not in shape:
            raise ModelError(
                f"sampler='sqmc' needs each draw to have an axis for all {self.n} particles, but one has shape "
                f"{shape}; draw for all of them and choose with np.where, or use sampler='smc'"
            )
        axis = len(shape) - 1 - shape[::-1].index(self.n)
        others = shape[:axis] + shape[axis + 1 :]
        points = np.empty((math.prod(others), self.n))
        fill_quasi_uniform(points, self._key, self._position)
        self._position += len(points)
        return points.reshape(shape) if axis == len(others) else np.moveaxis(points.reshape(*others, -1), -1, axis)

    def _inverted(self, law: str, size: Size, *parameters: ArrayLike) -> Floats:
        """By SciPy's quantile function of that name, which gives NaN for values that it does not allow."""
        from scipy import stats

        draws = getattr(stats, law).ppf(self._uniforms(size, *parameters), *parameters)
        if np.isnan(draws).any() and not any(np.isnan(parameter).any() for parameter in parameters):
            raise ValueError(f"a draw from the {law} distribution has parameters outside their range")
        return draws

    def _counts(self, law: str, size: Size, *parameters: ArrayLike) -> Floats:
        if not np.isfinite(draws := self._inverted(law, size, *parameters)).all():
            raise ValueError(f"a draw from the {law} distribution has parameters that are NaN or too large")
        return draws.astype(np.int64)

    def _scaled(self, law: Callable[[Size], Floats] | str, loc: ArrayLike, scale: ArrayLike, size: Size) -> Floats:
        if (np.asarray(scale) < 0).any():
            raise ValueError("scale < 0")
        size = np.broadcast(loc, scale).shape if size is None else size
        return (self._inverted(law, size) if isinstance(law, str) else law(size)) * np.asarray(scale) + np.asarray(loc)

    if not TYPE_CHECKING:  # type checkers keep NumPy's signatures

        def random(self, size: Size = None, dtype: DTypeLike = np.float64, out: Floats | None = None) -> Floats:
            return _placed(self._uniforms(size if out is None else out.shape), dtype, out)

        def standard_normal(self, size: Size = None, dtype: DTypeLike = float, out: Floats | None = None) -> Floats:
            from scipy.special import ndtri

            return _placed(ndtri(self._uniforms(size if out is None else out.shape)), dtype, out)

        def standard_exponential(self, size: Size = None) -> Floats:
            return -np.log1p(-self._uniforms(size))

        def standard_gamma(self, shape: ArrayLike, size: Size = None) -> Floats:
            is_zero = np.equal(shape, 0)
            return self._inverted("gamma", size, np.where(is_zero, 1, shape)) * ~is_zero

        def standard_t(self, df: ArrayLike, size: Size = None) -> Floats:
            return self._inverted("t", size, df)

        def standard_cauchy(self, size: Size = None) -> Floats:
            return self._inverted("cauchy", size)

        def uniform(self, low: ArrayLike = 0.0, high: ArrayLike = 1.0, size: Size = None) -> Floats:
            return self._scaled(self.random, low, np.subtract(high, low), size)

        def normal(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None) -> Floats:
            return self._scaled(self.standard_normal, loc, scale, size)

        def lognormal(self, mean: ArrayLike = 0.0, sigma: ArrayLike = 1.0, size: Size = None) -> Floats:
            return np.exp(self.normal(mean, sigma, size))

        def laplace(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None) -> Floats:
            return self._scaled("laplace", loc, scale, size)

        def logistic(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None) -> Floats:
            return self._scaled("logistic", loc, scale, size)

        def gumbel(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None) -> Floats:
            return self._scaled("gumbel_r", loc, scale, size)

        def exponential(self, scale: ArrayLike = 1.0, size: Size = None) -> Floats:
            return self._scaled(self.standard_exponential, 0.0, scale, size)

        def gamma(self, shape: ArrayLike, scale: ArrayLike = 1.0, size: Size = None) -> Floats:
            size = np.broadcast(shape, scale).shape if size is None else size
            return self._scaled(lambda size: self.standard_gamma(shape, size), 0.0, scale, size)

        def chisquare(self, df: ArrayLike, size: Size = None) -> Floats:
            return self._inverted("chi2", size, df)

        def beta(self, a: ArrayLike, b: ArrayLike, size: Size = None) -> Floats:
            return self._inverted("beta", size, a, b)

        def weibull(self, a: ArrayLike, size: Size = None) -> Floats:
            return self._inverted("weibull_min", size, a)

        def poisson(self, lam: ArrayLike = 1.0, size: Size = None) -> Floats:
            return self._counts("poisson", size, lam)

        def binomial(self, n: ArrayLike, p: ArrayLike, size: Size = None) -> Floats:
            return self._counts("binom", size, n, p)

        def negative_binomial(self, n: ArrayLike, p: ArrayLike, size: Size = None) -> Floats:
            return self._counts("nbinom", size, n, p)

        def geometric(self, p: ArrayLike, size: Size = None) -> Floats:
            with np.errstate(divide="ignore"):
                return np.maximum(self._counts("geom", size, p), 1)

        def integers(
            self,
            low: ArrayLike,
            high: ArrayLike | None = None,
            size: Size = None,
            dtype: DTypeLike = np.int64,
            endpoint: bool = False,
        ) -> Floats:
            low, high = (0, low) if high is None else (low, high)
            return self._counts("randint", size, low, np.add(high, int(endpoint))).astype(dtype)

        def choice(self, a: ArrayLike, size: Size = None, replace: bool = True, p: ArrayLike | None = None) -> Floats:
            if not replace:
                _refuse("choice(replace=False)")
            items = np.arange(a) if np.ndim(a) == 0 else np.asarray(a)
            shares = np.full(len(items), 1 / len(items)) if p is None else np.asarray(p, float)
            if shares.shape != (len(items),) or not (shares.min() >= 0 and abs(shares.sum() - 1) < 1e-8):
                raise ValueError("p must hold a probability for each item, and sum to 1")
            ends = shares.cumsum()
            return items[np.searchsorted(ends / ends[-1], self._uniforms(size))]

        def multivariate_normal(self, mean: ArrayLike, cov: ArrayLike, size: Size = None, **_: object) -> Floats:
            variances, axes = np.linalg.eigh(cov)
            if variances[0] < -1e-8 * variances[-1]:
                raise ValueError("cov is not positive semidefinite")
            normals = np.stack([self.standard_normal(size) for _ in variances], axis=-1)
            return mean + normals @ (axes * np.sqrt(np.maximum(variances, 0))).T[::-1]  # the widest axis first


def _placed(draws: Floats, dtype: DTypeLike, out: Floats | None) -> Floats:
    if out is None:
        return draws.astype(dtype, copy=False)
    out[...] = draws
    return out


def _refuse(name: str, *_: object) -> NoReturn:
    raise ModelError(
        f"sampler='sqmc' makes every draw by inverting a distribution function, and has no rng.{name}; build it from "
        "draws such as rng.random, normal, gamma, poisson and binomial, or use sampler='smc'"
    )


for _name in {name for name in dir(np.random.Generator) if not name.startswith("_")} - set(vars(QuasiGenerator)):
    setattr(QuasiGenerator, _name, property(partial(_refuse, _name)))
