"""Randomised quasi-random points, and the order of a cloud along a Hilbert curve."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from streamssm._jit.decorators import inline, long_kernel

from ._random import bits_at, open_stream
from ._types import Floats

Words = NDArray[np.uint64]
# Later coordinates repeat these under scramblings of their own. So far out, a net is no more even than that.
_SOBOL_DIMENSIONS = 64
_MOST_SORTED = 31  # states, so that a place on the curve fits one word with two bits for each
_SPARE_BITS = 8  # the curve has about 2 ** 8 cells for each particle


@cache
def _direction_numbers(bits: int) -> Words:
    """Sobol's points 1, 2, 4, ... as (dimensions, bits), each with its leading binary digit in its lowest bit."""
    from scipy.stats import qmc

    sequence, points = qmc.Sobol(_SOBOL_DIMENSIONS, scramble=False, bits=32), [np.zeros(_SOBOL_DIMENSIONS)]
    sequence.random(1)
    for b in range(bits):  # SciPy counts in Gray code, in which point 2 ** b comes at place 2 ** (b + 1) - 1
        sequence.fast_forward(2 ** (b + 1) - 1 - sequence.num_generated)
        points.append(sequence.random(1)[0])
    digits = np.floor(np.array(points).T[:, 1:, None] * 2.0 ** np.arange(1, 33)) % 2
    return np.array(digits @ 2.0 ** np.arange(32), np.uint64, order="C")


@inline
def _swapped(x: np.uint64, width: int, mask: int) -> np.uint64:
    return ((x >> np.uint64(width)) & np.uint64(mask)) | ((x & np.uint64(mask)) << np.uint64(width))


@inline
def _reversed(x: np.uint64) -> np.uint64:
    x = _swapped(_swapped(_swapped(x, 1, 0x5555555555555555), 2, 0x3333333333333333), 4, 0x0F0F0F0F0F0F0F0F)
    return _swapped(_swapped(_swapped(x, 8, 0x00FF00FF00FF00FF), 16, 0x0000FFFF0000FFFF), 32, 0x00000000FFFFFFFF)


@long_kernel
def _scrambled(directions: Words, key: int, lane: int, words: Words, out: Floats) -> None:
    """out[i] = scramble(the exclusive or of directions[b] over the bits b of i).

    In a sum or a product each bit depends only on lower ones, which here are the leading digits. So the hash is a
    nested scrambling (Owen 1995; Laine and Karras 2011), and its first sum makes every point exactly uniform.
    """
    words[0] = 0
    for b in range(directions.size):
        for i in range(min(1 << b, out.size - (1 << b))):
            words[(1 << b) + i] = words[i] ^ directions[b]
    stream, one = open_stream(key, lane), np.uint64(1)
    for turn in range(3):
        shift, odd, even = bits_at(stream, 3 * turn), bits_at(stream, 3 * turn + 1), bits_at(stream, 3 * turn + 2)
        for i in range(out.size):
            x = (words[i] + shift) * (odd | one)
            words[i] = x ^ (x * (even << one))
    for i in range(out.size):
        out[i] = (np.int64(_reversed(words[i]) >> np.uint64(12)) + 0.5) * 2.0**-52


def fill_quasi_uniform(out: Floats, key: int, first: int) -> None:
    """Fills (k, n) with the coordinates from `first` on of n scrambled Sobol points.

    With i / n as one more coordinate of point i, they are spread evenly too; most evenly if n is a power of 2.
    """
    directions, words = _direction_numbers((out.shape[1] - 1).bit_length()), np.empty(out.shape[1], np.uint64)
    for k, row in enumerate(out, first):
        _scrambled(directions[k % _SOBOL_DIMENSIONS], key, k, words, row)


@long_kernel
def _hilbert_places(cells: NDArray[np.int64], bits: int, places: NDArray[np.int64]) -> None:
    """How far along the curve each of the cells (dim, n), below 2 ** bits, lies (Skilling 2004). It spoils them."""
    lead, n = cells[0], places.size
    for b in range(bits - 1, 0, -1):  # undo the reflections and exchanges of axes, from the coarsest level on
        low = (1 << b) - 1
        for i in range(n):
            lead[i] ^= low & -((lead[i] >> b) & 1)
        for k in range(1, len(cells)):
            row = cells[k]
            for i in range(n):
                reflects = -((row[i] >> b) & 1)
                exchanged = (lead[i] ^ row[i]) & low & ~reflects
                lead[i] ^= exchanged | (low & reflects)
                row[i] ^= exchanged
    for i in range(n):
        places[i] = 0
    for b in range(bits - 1, -1, -1):  # the bits, interleaved, are the place's Gray code
        for k in range(len(cells)):
            row = cells[k]
            for i in range(n):
                places[i] = (places[i] << 1) | (((row[i] >> b) ^ places[i]) & 1)


def hilbert_order(state: Floats, weights: Floats) -> NDArray[np.intp]:
    """The particles (dim, n) in an order that keeps near ones together, whatever the units of their states."""
    if len(state) == 1:
        return state[0].argsort()
    with np.errstate(all="ignore"):
        state = state if weights.all() else np.where(weights > 0, state, 0)  # a dead particle need not be finite
        errors = state - (state * weights).sum(axis=1, keepdims=True)
        sd = np.sqrt((errors * errors * weights).sum(axis=1))
        varying = np.flatnonzero((sd > 1e-12 * abs(state[:, weights.argmax()])) & (sd < np.inf))[:_MOST_SORTED]
    if len(varying) < 2:
        return state[varying[0]].argsort() if len(varying) else np.arange(weights.size)
    bits = max((weights.size.bit_length() + _SPARE_BITS) // len(varying), 2)
    squashed = np.tanh(errors[varying] * (0.8 / sd[varying, None]))  # nearly uniform, for a normal cloud
    places = np.empty(weights.size, np.int64)
    _hilbert_places(((squashed + 1) * (2 ** (bits - 1) - 1e-3)).astype(np.int64), bits, places)
    return places.argsort()
