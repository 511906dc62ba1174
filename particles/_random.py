"""Counter-based random numbers: draw i of a stream is a pure function of the stream's key and of i.

The bits are SplitMix64's (Steele, Lea and Flood 2014), with a second key word added between its two rounds.
Without that word all streams would be windows on one cycle, and a long run would meet the same numbers again.
"""

import hashlib
import math
import operator
import secrets

import numpy as np

from streamssm._jit.broadcast import PerParticle, at
from streamssm._jit.decorators import borrowing, inline, interleaved, long_kernel
from streamssm._jit.scratch import scratch

from ._maths import exp, expm1, from_bits, log, log_in_range, polynomial, to_bits
from ._types import Floats, Stream

# A stream's key is root_key(seed) + step * PURPOSES + purpose.
PURPOSES = 256
MAX_STEP = 2**54

_PAIRS = 512  # of normals that are drawn at once
_TURN = 32  # the most pairs that one turn of an interleaved loop takes
_WEYL = np.uint64(0x9E3779B97F4A7C15)
_TWICE_WEYL = np.uint64(2 * int(_WEYL) % 2**64)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_ONE_BITS = np.uint64(0x3FF0000000000000)
_SINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(13, 0, -2))
_COSINE = tuple((-1) ** (k // 2) / math.factorial(k) for k in range(14, -1, -2))


def whole_seed(seed: object) -> int:
    """A seed as an integer that can be stored: fresh entropy for None, and one draw from a NumPy generator."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a non-negative integer, a numpy.random.Generator or None, not {seed!r}")
    return int(seed)


def root_key(seed: object) -> int:
    """62 bits that place a seed's streams far from those of every other seed."""
    digest = hashlib.blake2b(hex(whole_seed(seed)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 2


def stream_key(seed: object, step: int = 0, purpose: int = 0) -> int:
    if not (0 <= operator.index(step) < MAX_STEP and 0 <= operator.index(purpose) < PURPOSES):
        raise ValueError(f"step must be in [0, 2**54) and purpose in [0, {PURPOSES}), not {step} and {purpose}")
    return root_key(seed) + int(step) * PURPOSES + int(purpose)


@inline
def _scramble(z: np.uint64, tweak: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * _FIRST + tweak
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@inline
def open_stream(key: int, lane: int) -> Stream:
    """The two words of a stream. The lanes of a key are independent, for draws that need several numbers each."""
    origin = _scramble(_scramble(np.uint64(key) * _WEYL, _WEYL) + np.uint64(lane) * _WEYL, _FIRST)
    return origin, _scramble(origin, _SECOND)


@inline
def bits_at(stream: Stream, i: int) -> np.uint64:
    return _scramble(stream[0] + np.uint64(i) * _WEYL, stream[1])


@inline
def _unit(bits: np.uint64) -> float:
    """The middle of one of 2 ** 52 equal cells of (0, 1), so never 0 or 1."""
    return from_bits((bits >> np.uint64(12)) | _ONE_BITS) - (1.0 - 2.0**-53)


@inline
def uniform_at(stream: Stream, i: int) -> float:
    return _unit(bits_at(stream, i))


@inline
def _direction(bits: np.uint64) -> tuple[float, float]:
    """A uniform point on the circle of radius sqrt(2): an angle within one quadrant, and two spare bits as signs."""
    angle = (_unit(bits) - 0.5) * (0.5 * math.pi)
    square = angle * angle
    sine, cosine = angle * polynomial(_SINE, square), polynomial(_COSINE, square)
    signs = np.int64(bits)
    return from_bits(to_bits(cosine - sine) ^ (signs << 63)), from_bits(to_bits(cosine + sine) ^ (signs >> 1 << 63))


@inline
def _normal_pair(exponential: float, bits: np.uint64) -> tuple[float, float]:
    radius, (across, up) = np.sqrt(exponential), _direction(bits)
    return radius * across, radius * up


@inline
def normal_pair_at(stream: Stream, i: int) -> tuple[float, float]:
    """Normals i and i + 1 of a stream, for an even i (Box and Muller 1958)."""
    return _normal_pair(-log_in_range(uniform_at(stream, i)), bits_at(stream, i + 1))


@long_kernel
def fill_uniform(out: Floats, key: int, start: int) -> None:
    origin, tweak = open_stream(key, 0)
    counter = origin + np.uint64(start) * _WEYL
    for i in range(out.size):  # `uniform_at` by additions, since AVX2 has no product of 64-bit integers
        out[i] = _unit(_scramble(counter, tweak))
        counter += _WEYL


@borrowing
def fill_spread_uniform(out: Floats, key: int, start: int) -> None:
    """Steps of the golden ratio round the unit circle, from a random point. Each is uniform, and any run is even."""
    counter = open_stream(key, 1)[0] + np.uint64(start) * _WEYL
    for i in range(out.size):
        out[i] = _unit(counter)
        counter += _WEYL


@interleaved
def fill_normal(out: Floats, key: int, start: int) -> None:
    """Standard normals from position `start`, which is even. They are those of `normal_pair_at`.

    As one loop, its chain of dependent operations is too long for a processor to overlap with the next pair's.
    """
    (origin, tweak), squares, angles = open_stream(key, 0), scratch(_PAIRS), scratch(_PAIRS)
    for first in range(0, out.size, 2 * _PAIRS):
        part = out[first : first + 2 * _PAIRS]
        pairs, counter = (part.size + 1) >> 1, origin + np.uint64(start + first) * _WEYL
        padded = (pairs + _TURN - 1) & -_TURN  # so that no loop need be compiled for a remainder
        for i in range(padded):
            squares[i] = _unit(_scramble(counter, tweak))
            angles[i] = from_bits(_scramble(counter + _WEYL, tweak))
            counter += _TWICE_WEYL
        for i in range(padded):
            squares[i] = -log_in_range(squares[i])
        for i in range(part.size >> 1):
            part[2 * i], part[2 * i + 1] = _normal_pair(squares[i], np.uint64(to_bits(angles[i])))
        if part.size & 1:
            part[part.size - 1] = _normal_pair(squares[pairs - 1], np.uint64(to_bits(angles[pairs - 1])))[0]


@borrowing
def add_normal(out: Floats, scale: float, key: int, start: int) -> None:
    """Adds `scale` times the normals of `fill_normal`."""
    for first in range(0, out.size, 2 * _PAIRS):
        part = out[first : first + 2 * _PAIRS]
        normals = scratch(part.size)
        fill_normal(normals, key, start + first)
        for i in range(part.size):
            part[i] += scale * normals[i]


@long_kernel
def fill_student_t(out: Floats, key: int, start: int, df: PerParticle) -> None:
    """Bailey's (1994) polar method, which needs no rejection. `df` is a float or an array like `out`."""
    radii, angles = open_stream(key, 0), open_stream(key, 1)
    for i in range(out.size):
        square = at(df, i) * expm1(-2.0 / at(df, i) * log_in_range(uniform_at(radii, start + i)))
        out[i] = np.sqrt(0.5 * square) * _direction(bits_at(angles, start + i))[0]


@inline
def try_gamma(shape: float, normal: float, uniform: float) -> float:
    """One round of Marsaglia and Tsang (2000), with a shape below 1 raised by 1; negative if rejected."""
    d = (shape + 1.0 if shape < 1.0 else shape) - 1.0 / 3.0
    root = 1.0 + normal / np.sqrt(9.0 * d)
    cube = root * root * root
    accepted = log_in_range(uniform) < 0.5 * normal * normal + d * (1.0 - cube + log(cube))
    return d * cube if accepted else -1.0


@long_kernel
def fill_gamma(out: Floats, key: int, start: int, shape: PerParticle) -> None:
    """Gammas of scale 1 from the even position `start`. `shape` is a positive float or an array like `out`."""
    fill_normal(out, key, start)
    tests, boosts = open_stream(key, 1), open_stream(key, 2)
    small = False
    for i in range(out.size):
        out[i] = try_gamma(at(shape, i), out[i], uniform_at(tests, start + i))
        small |= at(shape, i) < 1.0
    # The few that were rejected try again one by one. A shape that is not valid would never be accepted.
    for i in range(out.size):
        lane = 3
        while out[i] < 0.0:
            retry = open_stream(key, lane)
            normal = normal_pair_at(retry, 4 * (start + i))[0]
            draw = try_gamma(at(shape, i), normal, uniform_at(retry, 4 * (start + i) + 2))
            out[i] = draw if 0.0 < at(shape, i) < np.inf else np.nan
            lane += 1
    if small:
        for i in range(out.size):
            boost = exp(log_in_range(uniform_at(boosts, start + i)) / at(shape, i))
            out[i] *= boost if at(shape, i) < 1.0 else 1.0
