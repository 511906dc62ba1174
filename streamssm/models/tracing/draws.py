"""The generator that a traced function is given. Each draw becomes a function of the noise that a kernel is handed."""

import math
from typing import NoReturn

import numpy as np

from streamssm.models.tracing.arrays import Traced, traced
from streamssm.models.tracing.expressions import FLOAT, INT, Scalar, Untraceable, Untyped, apply, node
from streamssm.models.tracing.functions import cholesky

Size = int | tuple[int, ...] | None


class TracedGenerator:
    """The methods of `numpy.random.Generator` that can be traced, for a cloud of n."""

    def __init__(self, n: int) -> None:
        self._n, self._count = n, 0

    def __getattr__(self, name: str) -> NoReturn:
        known = ", ".join(method for method in vars(TracedGenerator) if not method.startswith("_"))
        raise Untraceable(f"it uses rng.{name}; the draws that can be traced are {known}")

    def _draw(self, op: str, shape: tuple[int, ...], *parameters: object, kind: int = FLOAT) -> Untyped:
        if self._n not in shape:
            raise Untraceable(f"it makes a draw of shape {shape}, which all particles would share; give each its own")
        axis = max(k for k, length in enumerate(shape) if length == self._n)
        given = [np.moveaxis(np.broadcast_to(traced(p).entries, shape), axis, -1) for p in parameters]
        drawn = np.empty(shape, object)
        rows = np.moveaxis(drawn, axis, -1)
        for row in np.ndindex(rows.shape[:-1]):
            self._count += 1
            for j in range(self._n):
                if op == "normal":
                    rows[row][j] = Scalar(node(op, (), self._count), j)
                else:
                    own = [parameter[row][j] for parameter in given]
                    rows[row][j] = apply(op, *own, Scalar(node("seed"), j), detail=self._count).of_kind(kind)
        return Traced(drawn)

    def standard_normal(self, size: Size = None) -> Untyped:
        return self._draw("normal", _shape(size))

    def random(self, size: Size = None) -> Untyped:
        return self._draw("uniform", _shape(size))

    def standard_gamma(self, shape: Untyped, size: Size = None) -> Untyped:
        return self._draw("gamma", _shape(size, shape), shape)

    def poisson(self, lam: Untyped = 1.0, size: Size = None) -> Untyped:
        return self._draw("poisson", _shape(size, lam), lam, kind=INT)

    def binomial(self, n: Untyped, p: Untyped, size: Size = None) -> Untyped:
        return self._draw("binomial", _shape(size, n, p), n, p, kind=INT)

    def normal(self, loc: Untyped = 0.0, scale: Untyped = 1.0, size: Size = None) -> Untyped:
        return loc + scale * self.standard_normal(_shape(size, loc, scale))

    def lognormal(self, mean: Untyped = 0.0, sigma: Untyped = 1.0, size: Size = None) -> Untyped:
        return np.exp(self.normal(mean, sigma, size))

    def multivariate_normal(self, mean: Untyped, cov: Untyped, size: Size = None) -> Untyped:
        return mean + self.standard_normal((*_shape(size), len(mean))) @ np.transpose(cholesky(cov))

    def uniform(self, low: Untyped = 0.0, high: Untyped = 1.0, size: Size = None) -> Untyped:
        return low + (traced(high) - low) * self.random(_shape(size, low, high))

    def integers(self, low: Untyped, high: Untyped = None, size: Size = None, endpoint: bool = False) -> Untyped:
        low, high = (0, low) if high is None else (low, high)
        return low + self.uniform(0, traced(high) + endpoint - low, _shape(size, low, high)).astype(int)

    def choice(self, a: Untyped, size: Size = None, *, p: Untyped = None) -> Untyped:
        values = traced(np.arange(a) if np.ndim(a) == 0 else a)
        if p is None:
            return values[self.integers(len(values), size=size)]
        uniform = self.random(size)
        return values[sum((uniform > edge for edge in np.cumsum(traced(p))[:-1]), np.zeros(uniform.shape, int))]

    def standard_exponential(self, size: Size = None) -> Untyped:
        return -np.log(self.random(size))

    def exponential(self, scale: Untyped = 1.0, size: Size = None) -> Untyped:
        return scale * self.standard_exponential(_shape(size, scale))

    def laplace(self, loc: Untyped = 0.0, scale: Untyped = 1.0, size: Size = None) -> Untyped:
        u = self.uniform(-1.0, 1.0, _shape(size, loc, scale))
        return loc + scale * np.copysign(np.log(abs(u)), u)

    def logistic(self, loc: Untyped = 0.0, scale: Untyped = 1.0, size: Size = None) -> Untyped:
        u = self.random(_shape(size, loc, scale))
        return loc + scale * np.log(u / (1 - u))

    def standard_cauchy(self, size: Size = None) -> Untyped:
        return np.tan(math.pi * (self.random(size) - 0.5))

    def gamma(self, shape: Untyped, scale: Untyped = 1.0, size: Size = None) -> Untyped:
        return scale * self.standard_gamma(shape, _shape(size, shape, scale))

    def chisquare(self, df: Untyped, size: Size = None) -> Untyped:
        return self.gamma(traced(df) / 2, 2.0, size)

    def standard_t(self, df: Untyped, size: Size = None) -> Untyped:
        return self.standard_normal(_shape(size, df)) * np.sqrt(df / self.chisquare(df, size))

    def beta(self, a: Untyped, b: Untyped, size: Size = None) -> Untyped:
        # A small shape is raised by 1 and the draw scaled back on the log scale, where it cannot underflow.
        shape = _shape(size, a, b)
        logs = [np.log(self.standard_gamma(traced(k) + 1, shape)) + np.log(self.random(shape)) / k for k in (a, b)]
        return 1 / (1 + np.exp(logs[1] - logs[0]))

    def negative_binomial(self, n: Untyped, p: Untyped, size: Size = None) -> Untyped:
        return self.poisson(self.gamma(n, (1 - traced(p)) / p, size))


def _shape(size: Size, *parameters: object) -> tuple[int, ...]:
    if size is None:
        return np.broadcast_shapes(*(traced(parameter).shape for parameter in parameters))
    return np.broadcast_shapes(size)
