"""The exact gradient and Hessian of a GLARMA log-likelihood, carried through the recursion.

The k parameters are β, φ, θ, the size and the power, whether or not the model has the last two. A jet is a quantity,
its k derivatives and, if wanted, its k × k second ones, in one flat array.
"""

import math

import numpy as np

from streamssm._jit.as_written import long_kernel, routine
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.models.components.base import stacked_inputs
from streamssm.models.families.binomial import BINOMIAL
from streamssm.models.families.compiled import compiled_density
from streamssm.models.families.negative_binomial import NEGATIVE_BINOMIAL
from streamssm.models.glarma.recursion import mean_and_scale
from streamssm.models.systems.glarma import GlarmaSystem

GRADIENT, SCORING, OBSERVED = range(3)
_WORKING_JETS = 4


def spans(system: GlarmaSystem) -> dict[str, slice]:
    """Where each parameter lies among the k."""
    names = ("glarma.coef", "glarma.ar", "glarma.ma", system.argument.name, "glarma.power")
    ends = np.cumsum([0, len(system.names), len(system.ar_lags), len(system.ma_lags), 1, 1]).tolist()
    return dict(zip(names, map(slice, ends, ends[1:]), strict=False))


def derivatives(system: GlarmaSystem, values: Batch, series: Series, wanted: int) -> tuple[Array, Array]:
    """The gradient (k,) and, unless it alone is `wanted`, the Hessian, at values where the likelihood is finite.

    SCORING leaves out the signal's own second derivatives, whose terms have mean 0.
    """
    rows, y = series.rows, np.array(series.y)
    lags = np.array([*system.ar_lags, *system.ma_lags], np.int64)
    x, arguments = np.ascontiguousarray(stacked_inputs(system.names, rows).T), system.packed(values, rows)
    k = x.shape[1] + len(lags) + 2
    jets = np.zeros((system.longest + 1 + _WORKING_JETS, 1 + k + k * k * (wanted != GRADIENT)))
    data = (y, system.steps(rows), x, system.fixed(values, rows), arguments)
    _fill(system.recursion(values), lags, len(system.ar_lags), data, wanted, jets, np.zeros((2, 5, 3)))
    gradient, hessian = jets[-1, 1 : 1 + k], jets[-1, 1 + k :].reshape(-1, k)
    if compiled_density(system.obs) == NEGATIVE_BINOMIAL:
        from scipy.special import digamma, polygamma

        size = arguments[:, 0]
        gradient[-2] += np.nansum(digamma(y + size) - digamma(size))
        if wanted != GRADIENT:
            hessian[-2, -2] += np.nansum(polygamma(1, y + size) - polygamma(1, size))
    return gradient, hessian


@routine
def _fill_partials(recursion: tuple, y: float, signal: float, argument: float, residual: Array, density: Array) -> None:
    """The residual's and the log density's partial derivatives in (signal, size, power).

    Each array is 5 by 3: the first derivatives, three rows of second ones, then the value (of the residual only).
    The gamma functions of the size are left out.
    """
    family, by_mean, power, _ = recursion
    mean, scale = mean_and_scale(family, by_mean, signal, argument)
    miss, mean_w, mean_ww = y - mean, mean, mean
    log_w, log_s, log_ww, log_ws, log_ss = 1.0, 0.0, 0.0, 0.0, 0.0  # of log(scale)
    density[0, 0], density[1, 0] = miss, -mean
    if family == BINOMIAL:
        log_w, log_ww = 1.0 - 2.0 * mean / argument, -2.0 * scale / argument
        mean_w, mean_ww = scale, scale * log_w
        density[1, 0] = -scale
    elif family == NEGATIVE_BINOMIAL:
        total = mean + argument
        share, rest = mean / total, argument / total
        density[0, 0], density[0, 1] = miss * rest, -math.log1p(mean / argument) - miss / total
        density[1, 0], density[2, 1] = -(y + argument) * share * rest, share / argument + miss / total**2
        density[1, 1] = density[2, 0] = share * miss / total
        if not by_mean:
            log_w, log_s, log_ww = 1.0 + share, -share / argument, share * rest
            log_ws, log_ss = -share * rest / argument, share * (1.0 + rest) / argument**2
    # The residual is miss × exp(g), with g = −power log(scale).
    factor = scale**-power
    g = (-power * log_w, -power * log_s, -math.log(scale))
    hessian = (
        (-power * log_ww, -power * log_ws, -log_w),
        (-power * log_ws, -power * log_ss, -log_s),
        (-log_w, -log_s, 0.0),
    )
    for a in range(3):
        residual[0, a] = factor * (miss * g[a] - mean_w * (a == 0))
        for b in range(3):
            through_mean = mean_w * (g[a] * (b == 0) + g[b] * (a == 0)) + mean_ww * (a == b == 0)
            residual[1 + a, b] = factor * (miss * (hessian[a][b] + g[a] * g[b]) - through_mean)
    residual[4, 0] = factor * miss


@routine
def _chain(partials: Array, signal: Array, k: int, out: Array) -> None:
    """The jet of a function of (signal, size, power), from its partial derivatives and the signal's jet."""
    out[0] = partials[4, 0]
    for i in range(k):
        out[1 + i] = partials[0, 0] * signal[1 + i]
    out[k - 1] += partials[0, 1]
    out[k] += partials[0, 2]
    if out.size == 1 + k:
        return
    for i in range(k):
        for j in range(k):
            at = 1 + k + i * k + j
            out[at] = partials[0, 0] * signal[at] + partials[1, 0] * signal[1 + i] * signal[1 + j]
    for a in range(1, 3):
        own = k - 3 + a
        for i in range(k):
            out[1 + k + own * k + i] += partials[1, a] * signal[1 + i]
            out[1 + k + i * k + own] += partials[1, a] * signal[1 + i]
        for b in range(1, 3):
            out[1 + k + own * k + k - 3 + b] += partials[1 + a, b]


@routine
def _add_product(target: Array, coef: float, own: int, source: Array, k: int) -> None:
    """Adds the jet of source times the parameter number `own`, whose value is `coef`."""
    for i in range(target.size):
        target[i] += coef * source[i]
    target[1 + own] += source[0]
    for i in range(k if target.size > 1 + k else 0):
        target[1 + k + own * k + i] += source[1 + i]
        target[1 + k + i * k + own] += source[1 + i]


@long_kernel
def _fill(recursion: tuple, lags: Array, n_ar: int, data: tuple, wanted: int, ring: Array, partials: Array) -> None:
    """Differentiates Z[t] = Σ φ[j] (Z[t-j] + e[t-j]) + Σ θ[j] e[t-j], and Σ log p(y[t] | x[t]'β + Z[t]).

    `ring` holds the jets of Z now and later, then working ones, of which the last gets the log-likelihood's.
    """
    (y, dt, x, fixed, arguments), weights = data, recursion[3]
    k, slots = x.shape[1] + lags.size + 2, len(ring) - _WORKING_JETS
    residual, signal, latest, total = ring[slots], ring[slots + 1], ring[slots + 2], ring[slots + 3]
    now = count = 0
    for t in range(y.size):
        for _ in range(int(dt[t])):
            for j in range(lags.size):
                target, coef = ring[(now + lags[j]) % slots], weights[int(j >= n_ar), lags[j] - 1]
                _add_product(target, coef, x.shape[1] + j, residual, k)
                if j < n_ar:
                    _add_product(target, coef, x.shape[1] + j, ring[now], k)
            for i in range(residual.size):
                ring[now, i] = residual[i] = 0.0
            now, count = (now + 1) % slots, 0
        argument = arguments[min(t, len(arguments) - 1), 0]
        if np.isnan(y[t]) or argument == 0.0:
            continue
        for i in range(signal.size if wanted == OBSERVED else 1 + k):
            signal[i] = ring[now, i]
        for i in range(x.shape[1]):
            signal[1 + i] += x[t, i]
        _fill_partials(recursion, y[t], fixed[t] + signal[0], argument, partials[0], partials[1])
        _chain(partials[0], signal, k, latest)
        count += 1
        for i in range(residual.size):
            residual[i] += (latest[i] - residual[i]) / count
        _chain(partials[1], signal, k, latest)
        for i in range(total.size):
            total[i] += latest[i]
