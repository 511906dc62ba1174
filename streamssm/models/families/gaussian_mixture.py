"""Noise from a mixture of Gaussians."""

from typing import Any

import numpy as np

from streamssm._jit.decorators import inline, kernel, long_kernel
from streamssm.core.errors import ModelError
from streamssm.core.types import Array, Batch
from streamssm.models.constraints import SIMPLEX
from streamssm.models.families.scalar import MIXTURE, ScalarFamily, spread
from streamssm.models.families.shapes import Terms
from streamssm.models.families.student_t import NOISE_VARIANCE
from streamssm.models.parameter import shape_of
from streamssm.particles._maths import LOG_2PI, at, exp, log, softplus


@inline
def _log_part(weight: float, error: float, var: float) -> float:
    return log(weight / np.sqrt(var)) - 0.5 * LOG_2PI - (0.5 / var) * error * error


@kernel
def mixture_terms(y: float, signal: float, arguments: Array) -> Terms:
    """`arguments` holds each part's weight, mean and variance in turn. The curvature is the expected precision."""
    peak = -np.inf
    for j in range(0, arguments.size, 3):
        peak = max(peak, _log_part(arguments[j], y - signal - arguments[j + 1], arguments[j + 2]))
    total = slope = square = curvature = 0.0
    for j in range(0, arguments.size, 3):
        error, var = y - signal - arguments[j + 1], arguments[j + 2]
        share = exp(_log_part(arguments[j], error, var) - peak)
        total += share
        slope += share * error / var
        square += share * (error / var) ** 2
        curvature += share / var
    slope, curvature = slope / total, curvature / total
    return peak + log(total), slope, square / total - slope * slope - curvature, curvature


@long_kernel
def mix_in(out: Array, signal: Array, y: Any, weight: Any, mean: Any, var: Any, first: bool) -> None:
    if first:
        for i in range(out.size):
            out[i] = _log_part(at(weight, i), at(y, i) - signal[i] - at(mean, i), at(var, i))
        return
    for i in range(out.size):
        part = _log_part(at(weight, i), at(y, i) - signal[i] - at(mean, i), at(var, i))
        larger, gain = (part if part > out[i] else out[i]), softplus(-abs(part - out[i]))[0]
        out[i] = larger + gain if larger > -np.inf else larger


def _fill(out: Array, signal: Array, y: Any, *arguments: Any) -> None:
    for j in range(0, len(arguments), 3):
        mix_in(out, signal, y, *arguments[j : j + 3], j == 0)


class GaussianMixture(ScalarFamily):
    """y = signal + noise, which is N(means[j], vars[j]) with probability weights[j]: for outliers or skewed errors.

    >>> GaussianMixture([0.95, 0.05], [0, 0], [1, 100]).name
    'obs'
    """

    _code = MIXTURE
    _fill = staticmethod(_fill)

    def __init__(self, weights: Any = None, means: Any = None, vars: Any = None, *, name: str = "obs") -> None:
        super().__init__(name)
        given = {"weights": weights, "means": means, "vars": vars}
        shape = next(filter(None, (shape_of(value, f"{name}.{key}") for key, value in given.items())), None)
        if shape is None or len(shape) != 1 or not shape[0]:
            raise ModelError("GaussianMixture needs weights, means and vars as vectors with an entry for each part")
        self.declare("weights", weights, SIMPLEX, shape)
        self.declare("means", means, shape=shape)
        self.declare("vars", vars, NOISE_VARIANCE, shape)

    def _arguments_of(self, p: Batch) -> list[Array]:
        return [values for part in zip(p["weights"], p["means"], p["vars"], strict=True) for values in part]

    def sample(self, signal: Array, p: Batch, rng: np.random.Generator) -> Array:
        shape = np.broadcast_shapes(signal.shape, *(values.shape[1:] for values in p.values()))
        passed = rng.random(shape) >= np.cumsum(p["weights"], axis=0)[:-1, None]
        chosen = passed.sum(axis=0) == np.arange(len(p["weights"]))[:, None, None]
        mean, var = ((chosen * p[name][:, None]).sum(axis=0) for name in ("means", "vars"))
        return rng.normal(signal + mean, np.sqrt(var))

    def moments(self, signal: Array, p: Batch) -> tuple[Array, Array]:
        shift = (p["weights"] * p["means"]).sum(axis=0)
        mean, var = spread(signal, signal + shift, (p["weights"] * (p["vars"] + (p["means"] - shift) ** 2)).sum(axis=0))
        return mean, var

    def cdf(self, y: Array, signal: Array, p: Batch) -> Array:
        from scipy.special import ndtr

        z = (y - signal - p["means"][:, None]) / np.sqrt(p["vars"][:, None])
        return (p["weights"][:, None] * ndtr(z)).sum(axis=0)
