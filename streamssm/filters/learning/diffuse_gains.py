"""The part of the exact diffuse start (Koopman and Durbin 2000) that batched Kalman filters share."""

from typing import NamedTuple

import numpy as np

from streamssm.core.types import Array
from streamssm.filters.smc import diffuse
from streamssm.kernels.kalman.tables import STILL


class DiffuseGains(NamedTuple):
    """For the first d rows, as `Systems` holds them; and the directions that are `left` after all the rows."""

    gain: Array  # (d, p, m)
    var: Array  # (d, p)
    left: Array | None
    growth: float  # the covariance form loses about this factor of its precision


_last: list[tuple] = [(None, None)]


def diffuse_gains(directions: Array | None, transition: Array, moves: Array, design: Array, y: Array) -> DiffuseGains:
    """The gains from these diffuse directions on. MCMC asks for the same again and again, so the last are kept."""
    if directions is None:
        return _gains(directions, transition, moves, design, y)
    reached = directions.any(axis=1)
    parts = [directions, transition[:, :, reached], moves, design[:, :, reached], np.isnan(y)]
    key, (known, found) = [(part.shape, part.tobytes()) for part in parts], _last[0]
    if key != known or parts[1][:, ~reached].any():
        found = _gains(directions, transition, moves, design, y)
        if found.left is not None and found.var.any() and reached.sum() == directions.shape[1]:
            # Once the covariance has grown, it is too late to leave its form; so the first rows try out the next.
            ahead = np.append(moves, np.full(found.left.shape[1], len(transition) - 1))
            seen = np.pad(y, ((0, found.left.shape[1]), (0, 0)))
            found = found._replace(growth=_gains(directions, transition, ahead, design, seen).growth)
        _last[0] = key, found
    return found


def _gains(directions: Array | None, transition: Array, moves: Array, design: Array, y: Array) -> DiffuseGains:
    """K = A A'z / F∞ and F∞ = z'A A'z for each entry, for as long as diffuse directions A last.

    `root` is a factor of the covariance that noises of variance 1 in those entries leave in the states.
    """
    gains, variances, (p, m) = [], [], design.shape[1:3]
    root, growth = np.empty((m, 0)), 0.0
    for t in range(len(y)):
        if directions is not None and moves[t] != STILL:
            move = transition[min(moves[t], len(transition) - 1)]
            directions, root = diffuse.remaining(diffuse.mapped(move, directions)), move[..., 0] @ root
        if directions is None:
            break
        gains.append(np.zeros((p, m)))
        variances.append(np.zeros(p))
        for j in np.flatnonzero(~np.isnan(y[t])):
            z = design[min(t, len(design) - 1), j : j + 1]
            loads = diffuse.mapped(z, directions)[0]
            if loads.any():
                variances[t][j] = loads @ loads
                gains[t][j], directions = directions @ loads / variances[t][j], diffuse.unseen(directions, loads)
                root = np.column_stack([root - np.outer(gains[t][j], z[0, :, 0] @ root), gains[t][j]])
                growth = max(growth, np.square(abs(z[0, :, 0]) @ abs(root)).sum())
        directions = diffuse.remaining(directions)
    d = len(gains)
    return DiffuseGains(np.reshape(gains, (d, p, m)), np.reshape(variances, (d, p)), directions, growth)
