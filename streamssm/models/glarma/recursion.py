"""The GLARMA recursion: W_t = x_t'β + Z_t, with Z_t = Σ φ_i (Z_{t−i} + e_{t−i}) + Σ θ_j e_{t−j}.

A state is (Z, e, the number of observations at this step, then what the past has so far added to each later Z).
A missing y has the residual 0, its expectation. Several observations of one step share the mean of their residuals.
"""

import math
from typing import NamedTuple

import numpy as np

from streamssm._jit.as_written import long_kernel, routine
from streamssm._jit.decorators import kernel
from streamssm.core.types import Array
from streamssm.models.families.binomial import BINOMIAL
from streamssm.models.families.compiled import LogDensity
from streamssm.models.families.poisson import POISSON

Z, RESIDUAL, COUNT, CARRIED = range(4)
LARGEST_SHIFT = 700.0  # beyond it, exp(W) is no longer a number
_LARGEST_RATE = 1e18


class Recursion(NamedTuple):
    """A residual is (y − mean) / scale ** power, where the scale is the variance, or the mean if `by_mean`."""

    family: LogDensity
    by_mean: bool
    power: float
    weights: Array  # (2, longest lag): φ and θ at every lag


@routine
def mean_and_scale(family: LogDensity, by_mean: bool, signal: float, argument: float) -> tuple[float, float]:
    """The mean m of y, and its variance or, `by_mean`, m itself. `argument` is the exposure, trials or size."""
    if family == BINOMIAL:
        mean = argument / (1.0 + math.exp(-signal))
        return mean, mean / (1.0 + math.exp(signal))
    mean = math.exp(signal) * (argument if family == POISSON else 1.0)
    return mean, mean if family == POISSON or by_mean else mean * (1.0 + mean / argument)


@routine
def _move(state: Array, weights: Array, dt: float) -> None:
    """Takes dt steps, each of which adds φ[j] (Z + e) + θ[j] e to the Z that lies j + 1 steps ahead."""
    longest = weights.shape[1]
    for _ in range(int(dt)):
        z, residual, live = state[Z], state[RESIDUAL], False
        for j in range(longest):
            value = state[CARRIED + j] + weights[0, j] * (z + residual) + weights[1, j] * residual
            state[CARRIED + j - 1 if j else Z] = value
            live |= value != 0.0
        state[RESIDUAL] = state[COUNT] = 0.0
        if not live:
            break


@routine
def _observe(state: Array, recursion: tuple, y: float, signal: float, argument: float) -> bool:
    """Takes the residual e = (y − mean) / scale ** power; False if that would make the recursion overflow."""
    family, by_mean, power, weights = recursion
    if argument == 0.0:  # no trials, or no exposure
        return True
    mean, scale = mean_and_scale(family, by_mean, signal, argument)
    residual = (y - mean) / scale**power if y != mean else 0.0
    state[COUNT] += 1.0
    state[RESIDUAL] += (residual - state[RESIDUAL]) / state[COUNT]
    largest = 0.0
    for j in range(weights.shape[1]):
        largest = max(largest, abs(weights[0, j] + weights[1, j]))
    return abs(residual) * largest <= LARGEST_SHIFT


@long_kernel
def advance(state: Array, recursion: tuple, y: Array, dt: Array, fixed: Array, arguments: Array, out: Array) -> int:
    """Takes the rows in place, and returns how many it could. `fixed` is x'β, and `arguments` is (1 or n, 1).

    A row of `out` gets log p(y | the past), Z and e.
    """
    for t in range(y.size):
        _move(state, recursion[3], dt[t])
        logp, row = 0.0, arguments[min(t, len(arguments) - 1)]
        if not np.isnan(y[t]):
            logp = recursion[0].terms(y[t], fixed[t] + state[Z], row)[0]
            if not _observe(state, recursion, y[t], fixed[t] + state[Z], row[0]):
                return t
        if not np.isfinite(logp + state[Z]):
            return t
        out[t, 0], out[t, 1], out[t, 2] = logp, state[Z], state[RESIDUAL]
    return y.size


@kernel
def draw(
    start: Array, recursion: tuple, dt: Array, fixed: Array, arguments: Array, rng: np.random.Generator, out: Array
) -> int:
    """Fills `out` (3, paths, rows) with y, Z and e. Returns the row at which a path overflowed, or else −1."""
    family = recursion[0]
    for path in range(out.shape[1]):
        state = start.copy()
        for t in range(dt.size):
            _move(state, recursion[3], dt[t])
            signal, argument = fixed[t] + state[Z], arguments[min(t, len(arguments) - 1), 0]
            mean, _ = mean_and_scale(family, True, signal, argument)
            if family == BINOMIAL:
                y = float(rng.binomial(int(argument), mean / argument)) if mean > 0.0 else 0.0
            else:
                rate = mean if family == POISSON else rng.standard_gamma(argument) * mean / argument
                y = float(rng.poisson(rate)) if rate < _LARGEST_RATE else np.nan
            if not _observe(state, recursion, y, signal, argument):
                return t
            out[0, path, t], out[1, path, t], out[2, path, t] = y, state[Z], state[RESIDUAL]
    return -1


@long_kernel
def advance_each(states: Array, recursions: tuple, rows: tuple, fading: Array, logliks: Array, state: Array) -> None:
    """Takes the rows in place at n sets of values: `states` is (dim, n), and loglik = fading loglik + log p(y | past).

    `recursions` is a `Recursion` with powers (n,) and weights (n, 2, longest), followed by the coefficients (n, k).
    `rows` has y (r, 1 or n), dt (r,), the inputs (r, k), and the family's argument (1 or r, 1 or n, 1). A recursion
    that overflows is put to rest, with the log-likelihood -inf. `state` (dim,) is scratch space.
    """
    (family, by_mean, powers, weights, coef), (y, dt, x, arguments) = recursions, rows
    for i in range(states.shape[1]):
        recursion, total = (family, by_mean, powers[i], weights[i]), 0.0
        for j in range(state.size):
            state[j] = states[j, i]
        for t in range(len(y)):
            _move(state, weights[i], dt[t])
            value, signal, total = y[t, min(i, y.shape[1] - 1)], state[Z], total * fading[t]
            if not np.isnan(value):
                for k in range(x.shape[1]):
                    signal += coef[i, k] * x[t, k]
                row = arguments[min(t, len(arguments) - 1), min(i, arguments.shape[1] - 1)]
                total += family.terms(value, signal, row)[0]
                total = total if _observe(state, recursion, value, signal, row[0]) else -np.inf
            if not np.isfinite(total + state[Z]):
                total = -np.inf
                break
        logliks[i] = total
        for j in range(state.size):
            states[j, i] = state[j] if total > -np.inf else 0.0
