"""Gamma, Poisson and binomial draws for a block of particles, each with its own parameters, in vector instructions.

A particle's random numbers come from the bits of its seed, which is a random float such as a normal draw, and from a
lane that tells one draw from the next. A move that makes such draws is thus still a function of the noise it is given.
Each round of a rejection method runs on the particles that are left, packed side by side.
"""

from collections.abc import Callable

import numpy as np

from streamssm._jit.decorators import borrowing, inline
from streamssm._jit.scratch import scratch

from ._maths import LOG_2PI, exp, exp_in_range, log1p, log_in_range, to_bits
from ._random import normal_pair_at, open_stream, try_gamma, uniform_at
from ._types import Floats, Stream

# Counts with a smaller mean are found by inversion, and reach `_MOST_TERMS` with a probability below 1e-30.
_SMALL_MEAN, _MOST_TERMS = 24.0, 112
_PENDING = -1.0
_LARGEST = 2.0**63


@inline
def _stream(seed: float, lane: int) -> Stream:
    return np.uint64(to_bits(seed)), open_stream(lane, 0)[1]


@inline
def seeded_uniform(seed: float, lane: int) -> float:
    return uniform_at(_stream(seed, lane), 0)


@borrowing
def _pack(out: Floats, a: Floats, b: Floats, seeds: Floats, places: Floats, x: Floats, y: Floats, z: Floats) -> int:
    """Copies the places, parameters and seeds of the pending draws to the front of the last four, and counts them."""
    count = np.uint64(0)
    for i in range(out.size):
        places[count], x[count], y[count], z[count] = i, a[i], b[i], seeds[i]
        count += np.uint64(out[i] == _PENDING)
    return np.int64(count)  # type: ignore[return-value]


def _by_rejection(attempt: Callable[[float, float, Stream, int], float]) -> Callable[..., None]:
    """A kernel that fills the pending entries of `out`. `attempt` returns a draw, or `_PENDING` if it is rejected."""

    @borrowing
    def fill(out: Floats, a: Floats, b: Floats, seeds: Floats, lane: int) -> None:
        n, position = out.size, 4
        places, x, y, z, found = scratch(n), scratch(n), scratch(n), scratch(n), scratch(n)
        count = _pack(out, a, b, seeds, places, x, y, z)
        while count:
            for i in range(count):
                found[i] = attempt(x[i], y[i], _stream(z[i], lane), position)
            left = np.uint64(0)
            for i in range(count):
                out[np.uint64(np.int64(places[i]))] = found[i]
                places[left], x[left], y[left], z[left] = places[i], x[i], y[i], z[i]
                left += np.uint64(found[i] == _PENDING)
            count, position = np.int64(left), position + 4

    return fill


@borrowing
def _invert(out: Floats, term: Floats, rate: Floats, decay: Floats, seeds: Floats, lane: int) -> None:
    """Adds the count at which the law P(0) = term, P(k + 1) = P(k) (rate - k decay) / (k + 1) passes a uniform."""
    left = scratch(out.size)
    for i in range(out.size):
        left[i] = seeded_uniform(seeds[i], lane)
    for first in range(0, out.size, 64):  # a short run ends sooner than the whole block would
        for k in range(0, _MOST_TERMS, 4):
            going = 0
            shares = 1.0 / (k + 1), 1.0 / (k + 2), 1.0 / (k + 3), 1.0 / (k + 4)
            for i in range(np.uint64(first), np.uint64(min(first + 64, out.size))):
                u, mass, count, passes = left[i], term[i], out[i], False
                for j in range(4):
                    u -= mass
                    mass *= (rate[i] - (k + j) * decay[i]) * shares[j]
                    passes = (u > 0.0) & (mass > 0.0)
                    count += 1.0 if passes else 0.0
                left[i], term[i], out[i] = u, mass if passes else 0.0, count
                going += passes
            if not going:
                break


@inline
def _stirling_tail(k: float) -> float:
    """log k! - ((k + 1/2) log(k + 1) - (k + 1) + log(2 pi) / 2), where it matters: means are 24 or more."""
    r = 1.0 / (k + 1.0)
    return r * (1 / 12 - r * r * (1 / 360 - r * r * (1 / 1260)))


@inline
def _try_poisson(mean: float, unused: float, stream: Stream, position: int) -> float:
    """One round of PTRS, the transformed rejection of Hörmann (1993a)."""
    u, v = uniform_at(stream, position) - 0.5, uniform_at(stream, position + 1)
    b, edge = 0.931 + 2.53 * np.sqrt(mean), 0.5 - abs(u)
    a = -0.059 + 0.02483 * b
    k = np.floor((2.0 * a / edge + b) * u + mean + 0.43)
    hat = v * (1.1239 + 1.1328 / (b - 3.4)) * edge * edge / (a + b * edge * edge) * np.sqrt(k + 1.0)
    excess = k + 1.0 - mean
    bound = excess - k * log1p(excess / mean) - 0.5 * LOG_2PI - _stirling_tail(k)
    return k if (k >= 0.0) & (log_in_range(hat) <= bound) else _PENDING


@inline
def _try_binomial(n: float, p: float, stream: Stream, position: int) -> float:
    """One round of BTRS, the transformed rejection of Hörmann (1993b), for p <= 1/2."""
    u, v = uniform_at(stream, position) - 0.5, uniform_at(stream, position + 1)
    sd, edge, mode = np.sqrt(n * p * (1.0 - p)), 0.5 - abs(u), np.floor((n + 1.0) * p)
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    k = np.floor((2.0 * a / edge + b) * u + n * p + 0.5)
    hat = v * (2.83 * b + 5.1) * sd * edge * edge / (b * (a + b * edge * edge))
    # The log of P(k) / P(mode), arranged so that no two large terms cancel.
    bound = (k - mode) * log_in_range(p * (n - k + 1.0) / ((1.0 - p) * (k + 1.0)))
    bound += (n - mode + 0.5) * log1p((k - mode) / (n - k + 1.0)) + (mode + 0.5) * log1p((mode - k) / (k + 1.0))
    bound += _stirling_tail(mode) + _stirling_tail(n - mode) - _stirling_tail(k) - _stirling_tail(n - k)
    return k if (k >= 0.0) & (k <= n) & (log_in_range(hat) <= bound) else _PENDING


@inline
def _gamma_round(shape: float, unused: float, stream: Stream, position: int) -> float:
    return try_gamma(shape, normal_pair_at(stream, position)[0], uniform_at(stream, position + 2))


_large_poisson, _large_binomial, _raised_gamma = map(_by_rejection, (_try_poisson, _try_binomial, _gamma_round))


@borrowing
def draw_poisson(out: Floats, mean: Floats, seeds: Floats, lane: int) -> None:
    """out[i] ~ Poisson(mean[i]), for at most a block."""
    term, decay, large, valid = scratch(out.size), scratch(out.size), 0, 0
    for i in range(out.size):
        small = mean[i] < _SMALL_MEAN
        out[i], term[i], decay[i] = 0.0 if small else _PENDING, exp_in_range(-mean[i]) if small else 0.0, 0.0
        large, valid = large + (not small), valid + ((mean[i] >= 0.0) & (mean[i] < _LARGEST))
    if valid < out.size:
        raise ValueError("rng.poisson was given a mean that is negative, NaN or too large")
    if large < out.size:
        _invert(out, term, mean, decay, seeds, lane)
    if large:
        _large_poisson(out, mean, mean, seeds, lane)


@borrowing
def draw_binomial(out: Floats, trials: Floats, p: Floats, seeds: Floats, lane: int) -> None:
    """out[i] ~ binomial(trials[i], p[i]), for at most a block. The rarer outcome is the one that is counted."""
    size, large, valid = out.size, 0, 0
    rarer, term, rate, odds = scratch(size), scratch(size), scratch(size), scratch(size)
    for i in range(size):
        n, rarer[i] = trials[i], 1.0 - p[i] if p[i] > 0.5 else p[i]
        out[i] = 0.0 if n * rarer[i] < _SMALL_MEAN else _PENDING
        large += out[i] == _PENDING
        valid += (rarer[i] >= 0.0) & (n >= 0.0) & (n < _LARGEST) & (n == np.floor(n))
    if valid < size:
        raise ValueError("rng.binomial needs a whole n >= 0 and a p from 0 to 1, and was given something else")
    if large < size:
        for i in range(size):
            odds[i] = rarer[i] / (1.0 - rarer[i])
            rate[i], term[i] = trials[i] * odds[i], exp_in_range(trials[i] * log1p(-rarer[i])) if out[i] == 0.0 else 0.0
        _invert(out, term, rate, odds, seeds, lane)
    if large:
        _large_binomial(out, trials, rarer, seeds, lane)
    for i in range(size):
        count = trials[i] if out[i] > trials[i] else out[i]
        out[i] = trials[i] - count if p[i] > 0.5 else count


@borrowing
def draw_gamma(out: Floats, shape: Floats, seeds: Floats, lane: int) -> None:
    """out[i] ~ gamma(shape[i]) of scale 1, for at most a block."""
    small, valid = 0, 0
    for i in range(out.size):
        out[i] = _PENDING
        small, valid = small + (shape[i] < 1.0), valid + ((shape[i] >= 0.0) & (shape[i] < np.inf))
    if valid < out.size:
        raise ValueError("rng.gamma, or a draw built on it, was given a shape that is negative or not finite")
    _raised_gamma(out, shape, shape, seeds, lane)
    for i in range(out.size if small else 0):
        boost = exp(log_in_range(seeded_uniform(seeds[i], lane)) / abs(shape[i]))
        out[i] *= boost if shape[i] < 1.0 else 1.0
