"""Noise from a mixture of Gaussians."""

import numpy as np

from streamssm._jit.broadcast import PerParticle, at
from streamssm._jit.decorators import borrowing, inline, pointwise, vectorised
from streamssm.core.errors import ModelError
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value
from streamssm.models.constraints import SIMPLEX
from streamssm.models.families.compiled import LogDensity
from streamssm.models.families.scalar import ScalarFamily, broadcast_copies
from streamssm.models.families.shapes import Curve, Terms
from streamssm.models.families.student_t import NOISE_VARIANCE
from streamssm.models.parameter import shape_of
from streamssm.particles._maths import LOG_2PI, exp, log, softplus
from streamssm.particles._weights import LOWEST_RANK, of_rank, rank


@inline
def _log_part(weight: float, error: float, var: float) -> float:
    """log(weight N(error; 0, var))"""
    return log(weight / np.sqrt(var)) - 0.5 * LOG_2PI - (0.5 / var) * error * error


@borrowing
def _mix_in(out: Array, signal: Array, y: PerParticle, part: tuple[PerParticle, ...], first: bool) -> None:
    """out = log(exp(out) + weight N(y - signal; mean, var)), where the `first` part starts the sum."""
    weight, mean, var = part
    if first:
        for i in range(out.size):
            out[i] = _log_part(at(weight, i), at(y, i) - signal[i] - at(mean, i), at(var, i))
        return
    for i in range(out.size):
        term = _log_part(at(weight, i), at(y, i) - signal[i] - at(mean, i), at(var, i))
        larger, gain = (term if term > out[i] else out[i]), softplus(-abs(term - out[i]))[0]
        out[i] = larger + gain if larger > -np.inf else larger


class MixtureDensity(LogDensity):
    """log Σ weights[j] N(y - signal; means[j], vars[j]). `arguments` holds each part's three values in turn."""

    names = ("weights", "means", "vars")
    log_concave = False

    @staticmethod
    @pointwise
    def prepare(y: float, arguments: Array) -> Curve:
        return 0.0, y, 0.0, 0.0

    @staticmethod
    @pointwise
    def rough(y: float, arguments: Array) -> float:
        for j in range(0, arguments.size, 3):
            y -= arguments[j] * arguments[j + 1]
        return y

    def columns(self, p: Batch) -> list[Array]:
        return [values for part in zip(*(p[name] for name in self.names), strict=True) for values in part]

    @borrowing
    def expand(self, curve: Curve, signal: float, arguments: Array) -> Terms:
        """The curvature is the expected precision of the part that y came from."""
        y, peak = curve[1], -np.inf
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

    @vectorised
    def add_log_density(self, curve: Curve, signal: Array, arguments: Array, out: Array, scratch: Array) -> float:
        self.fill_log_density(curve, signal, arguments, scratch[: out.size])
        best = LOWEST_RANK
        for i in range(out.size):
            out[i] += scratch[i]
            best = max(best, rank(out[i]))
        return of_rank(best)

    @borrowing
    def fill_log_density(self, curve: Curve, signal: Array, arguments: Array, out: Array) -> None:
        for j in range(0, arguments.size, 3):
            _mix_in(out, signal, curve[1], (arguments[j], arguments[j + 1], arguments[j + 2]), j == 0)

    def fill_each(self, y: PerParticle, signal: Array, columns: tuple[PerParticle, ...], out: Array) -> None:
        for j in range(0, len(columns), 3):
            _mix_in(out, signal, y, columns[j : j + 3], j == 0)


MIXTURE = MixtureDensity()


class GaussianMixture(ScalarFamily):
    """y = signal + noise, which is N(means[j], vars[j]) with probability weights[j]: for outliers or skewed errors.

    Parameters
    ----------
    weights, means, vars : array of shape (parts,), prior, Free or Input, optional
        Each part's probability, mean and variance. Those left out are unknown; one must tell the number of parts.
    name : str, default "obs"
        The prefix of its parameters' names.

    Examples
    --------
    >>> GaussianMixture([0.95, 0.05], [0, 0], [1, 100]).name
    'obs'
    """

    _density: LogDensity = MIXTURE

    def __init__(self, weights: Value = None, means: Value = None, vars: Value = None, *, name: str = "obs") -> None:
        super().__init__(name)
        given = {"weights": weights, "means": means, "vars": vars}
        shape = next(filter(None, (shape_of(value, f"{name}.{key}") for key, value in given.items())), None)
        if shape is None or len(shape) != 1 or not shape[0]:
            raise ModelError("GaussianMixture needs weights, means and vars as vectors with an entry for each part")
        self.declare("weights", weights, SIMPLEX, shape)
        self.declare("means", means, shape=shape)
        self.declare("vars", vars, NOISE_VARIANCE, shape)

    def sample(self, signal: Array, p: Batch, rng: np.random.Generator) -> Array:
        shape = np.broadcast_shapes(signal.shape, *(values.shape[1:] for values in p.values()))
        passed = rng.random(shape) >= np.cumsum(p["weights"], axis=0)[:-1, None]
        chosen = passed.sum(axis=0) == np.arange(len(p["weights"]))[:, None, None]
        mean, var = ((chosen * p[name][:, None]).sum(axis=0) for name in ("means", "vars"))
        return rng.normal(signal + mean, np.sqrt(var))

    def moments(self, signal: Array, p: Batch) -> tuple[Array, Array]:
        shift = (p["weights"] * p["means"]).sum(axis=0)
        mean, var = broadcast_copies(
            signal, signal + shift, (p["weights"] * (p["vars"] + (p["means"] - shift) ** 2)).sum(axis=0)
        )
        return mean, var

    def cdf(self, y: Array, signal: Array, p: Batch) -> Array:
        from scipy.special import ndtr

        z = (y - signal - p["means"][:, None]) / np.sqrt(p["vars"][:, None])
        return (p["weights"][:, None] * ndtr(z)).sum(axis=0)
