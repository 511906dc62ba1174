"""The matrices of a run of rows."""

from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array

STILL = -1  # in place of a move: no time has passed
NEVER = -2


class Tables(NamedTuple):
    """Row t makes the move number `moves[t]`, and is then measured with entry t of the last three tables.

    An index past the end of any table means its last entry, so what never changes is given once. All are contiguous.
    `regular` is the move under which the gain may reach a steady state, or NEVER.
    """

    transition: Array  # (k, m, m)
    cov: Array  # (k, m, m)
    intercept: Array  # (k, m)
    moves: Array  # (n,) integers
    design: Array  # (n, p, m)
    offset: Array  # (n, p)
    noise: Array  # (n, p, p), or the variances (n, p, 1) of independent noise
    regular: int

    def part(self, start: int, stop: int) -> "Tables":
        """Those of the rows from `start` to `stop`."""
        if start == 0 and stop >= max(map(len, self[3:7])):
            return self
        moves, design, offset, noise = (table[min(start, len(table) - 1) : stop] for table in self[3:7])
        return self._replace(moves=moves, design=design, offset=offset, noise=noise)


def noise_variances(noise: Array) -> Array:
    """The diagonals (..., p) of a noise table, or of its score, in either form."""
    return noise[..., 0] if noise.shape[-1] == 1 else noise.diagonal(0, -2, -1)


def noise_matrices(noise: Array) -> Array:
    """The matrices (..., p, p) of a noise table, or of its score, in either form."""
    return noise if noise.shape[-1] == noise.shape[-2] else np.where(np.eye(noise.shape[-2], dtype=bool), noise, 0.0)
