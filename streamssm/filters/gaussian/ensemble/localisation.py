"""Which entries of y lie near each state, and how much each of them counts."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.types import Array
from streamssm.models.systems.markov import Function

_PAIRS = 2**19  # of a state and an entry of y, whose distances are asked for at once
_MAX_NEIGHBOURS = 25_000_000


class Neighbours(NamedTuple):
    """For each state, `entries` of y and their `weights`, both (state_dim, k). Weights of 0 fill the shorter rows."""

    entries: Array
    weights: Array


def gaspari_cohn(r: Array) -> Array:
    """The taper of Gaspari and Cohn (1999, equation 4.10): 1 at r = 0, 5/24 at 1, and 0 from 2 on."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    return np.where(r <= 1, near, np.where(r < 2, np.maximum(far, 0), 0.0))


@lru_cache(maxsize=2)  # copies of a filter, as late rows make them, need the same table
def neighbours(distance: Function, radius: float, state_dim: int, obs_dim: int) -> Neighbours:
    """The entries of y within twice the radius of each state."""
    found, size, widest = [], max(_PAIRS // obs_dim, 1), 1
    for start in range(0, state_dim, size):
        distances = _distances(distance, np.arange(start, min(start + size, state_dim)), np.arange(obs_dim))
        states, entries = np.nonzero(distances < 2 * radius)
        places = np.arange(len(states)) - np.searchsorted(states, states)
        found.append((start + states, places, entries, gaspari_cohn(distances[states, entries] / radius)))
        if (widest := max(widest, places.max(initial=0) + 1)) * state_dim > _MAX_NEIGHBOURS:
            raise ModelError(f"with localisation={radius:g}, a state has over {widest - 1:,} neighbours; use less")
    table = Neighbours(np.zeros((state_dim, widest), np.int32), np.zeros((state_dim, widest)))
    for states, places, entries, weights in found:
        table.entries[states, places], table.weights[states, places] = entries, weights
    return table


def _distances(distance: Function, states: Array, entries: Array) -> Array:
    """The function is given whole arrays of indices or, if it cannot take those, one pair at a time."""
    i, j = states[:, None], entries[None, :]
    try:
        found = np.asarray(distance(i, j), float)
        corners = [float(distance(int(states[k]), int(entries[k]))) for k in (0, -1)]  # type: ignore[arg-type]
        suits = found.shape == (i.size, j.size) and np.allclose([found[0, 0], found[-1, -1]], corners)
    except (TypeError, ValueError, IndexError):
        suits = False
    if not suits:
        try:
            found = np.vectorize(distance, otypes=[float])(i, j)
        except (TypeError, ValueError, IndexError) as error:
            raise ModelError(f"distance must take a state's and an observation's index, but: {error}") from error
    if not (found >= 0).all():
        raise ModelError("distance must return numbers of at least 0")
    return found
