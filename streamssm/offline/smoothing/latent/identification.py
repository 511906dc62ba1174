"""Diffuse directions that the data do not bound, and a prior without them.

The data may never see a direction, as with the effect of a promotion that has not happened yet. Or they may push it out
for ever, as counts that are 0 every Sunday push Sunday's log rate (separation; Albert and Anderson 1984). The posterior
of everything else is then the limit in which those rows are certain (Geyer 2009). Holding each such direction at one
value, far out if it is pushed, gives that limit to rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from streamssm._jit.decorators import long_kernel
from streamssm.core.types import Array
from streamssm.kernels.kalman.tables import STILL
from streamssm.models.matrices import Start
from streamssm.offline.smoothing.latent.density import Density
from streamssm.offline.smoothing.latent.passes import multiply
from streamssm.offline.smoothing.latent.prior import Prior, Unbounded, sites_of

_FAR = 30.0  # a count of 0 has a probability of about 1 - exp(-_FAR) where its signal is held
_ROUNDING = 1e-6  # relative to the terms of a sum, or to the largest singular value


@long_kernel
def _carry(moving: tuple, design: Array, directions: Array, out: Array) -> None:
    """out[t] = Z[t] T[t] ... T[0] A, for the `directions` A (m, k), which become T[n-1] ... T[0] A."""
    (transition, _, _, moves), (m, k) = moving, directions.shape
    moved = np.empty((m, k))
    for t in range(len(out)):
        if moves[t] != STILL:
            multiply(transition[min(moves[t], len(transition) - 1)], directions, moved, k)
            for i in range(m):
                for j in range(k):
                    directions[i, j] = moved[i, j]
        multiply(design[min(t, len(design) - 1)], directions, out[t], k)


def carried(prior: Prior, directions: Array, design: Array | None = None) -> Array:
    """How each row's states (n, m, k), or else its `design` times them, move with these directions of the start."""
    design = np.eye(len(directions))[None] if design is None else design
    out = np.empty((len(prior.series), design.shape[1], directions.shape[1]))
    _carry(prior.moving, design, np.array(directions, order="C"), out)
    return out


def unbounded_states(prior: Prior) -> Array:
    """The directions (n + 1, m, k), from the start on, along which the states have no law."""
    assert prior.unbounded is not None
    found = np.concatenate([prior.unbounded.directions[None], carried(prior, prior.unbounded.directions)])
    return np.where(abs(found) > 1e-9 * abs(found).max(axis=0), found, 0.0)


def loads_on(design: Array, directions: Array) -> Array:
    """Whether each entry (n, p) of design (n or 1, p, m) times the state moves with any of the directions (n, m, k)."""
    return np.asarray((abs(design @ directions) > _ROUNDING * (abs(design) @ abs(directions))).any(axis=2))


def unknown_ahead(past: Prior, ahead: Prior) -> Array:
    """Which later signals (horizon, p) the data say nothing about. One that is pushed as past ones were is known."""
    assert past.unbounded is not None
    directions, unseen, shift, sides = past.unbounded[:4]
    each = [carried(ahead, carried(past, start)[-1]) for start in (directions, unseen, shift[:, None])]
    pushed = (ahead.design @ each[2])[..., 0]
    is_pushed = (abs(pushed) > _FAR / 2) & np.isin(np.sign(pushed), sides)
    return loads_on(ahead.design, each[1]) | (loads_on(ahead.design, each[0]) & ~is_pushed)


class _Evidence(NamedTuple):
    """For each entry (n, p): a signal near its observation, and whether its density falls off below and above it."""

    centre: Array
    below: Array
    above: Array


def _evidence(density: Density) -> _Evidence:
    centre = np.nan_to_num(density.rough)
    falls = np.empty((2, *centre.shape), bool)
    for j in range(centre.shape[1]):
        signals = centre[..., None].repeat(4, axis=2)
        signals[:, j] += np.array([-2, -3, 2, 3]) * _FAR
        logs = density.each(signals)
        logs = logs[:, min(j, logs.shape[1] - 1)]
        falls[..., j] = ~(abs(logs[:, ::2] - logs[:, 1::2]) < 1e-9).T
    return _Evidence(centre, *falls)


def _null_space(rows: Array) -> Array:
    """An orthonormal basis (d, k) of the directions that none of the rows (n, d) sees."""
    d = rows.shape[1]
    _, sizes, axes = np.linalg.svd(np.linalg.qr(np.vstack([rows, np.zeros((d, d))]), "r"))
    basis = axes[sizes <= _ROUNDING * max(sizes[0], 1.0)].T
    return np.where(abs(basis) > 1e-9, basis, 0.0)


def _separation(loadings: Array) -> tuple[Array, Array]:
    """The most rows (n,) that one direction c can raise while it lowers none, and such a c, by a linear programme."""
    from scipy import optimize, sparse

    rows, which = np.unique(np.where(abs(loadings) > 1e-9, loadings, 0.0).round(12), return_inverse=True, axis=0)
    n, k = rows.shape
    if not rows.any():
        return np.zeros(len(loadings), bool), np.zeros(k)
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    costs, bounds = np.append(np.zeros(k), -np.ones(n)), [(None, None)] * k + [(0, 1)] * n
    best = optimize.linprog(costs, sparse.hstack([-rows, sparse.eye(n)]), np.zeros(n), bounds=bounds).x
    if best is None:
        return np.zeros(len(loadings), bool), np.zeros(k)
    return (best[k:] > 0.5)[which.ravel()], np.linalg.lstsq(rows, rows @ best[:k], rcond=_ROUNDING)[0]


def held(prior: Prior, unbounded: Unbounded) -> Prior:
    """The prior whose start is fixed along the unbounded directions, and diffuse along the rest."""
    mean, cov, diffuse = prior.start
    start = Start(mean + unbounded.shift[:, None], cov, diffuse & ~unbounded.fixed)
    return Prior(prior.system, prior.series, prior.moving, prior.design, prior.offset, start, unbounded)


def without_unbounded(prior: Prior, density: Density) -> tuple[Prior, Array] | None:
    """That prior, and a signal near its mode. None if no direction is unbounded, or the observations are too few."""
    from scipy.linalg import qr

    centre, below, above = _evidence(density)
    diffuse, two_sided, one_sided = prior.start.diffuse, below & above, below ^ above
    if two_sided.sum() < diffuse.sum():
        return None
    axes = np.eye(len(diffuse))[:, diffuse]
    loadings = carried(prior, axes, prior.design)
    scale = np.linalg.norm(loadings[below | above], axis=0)
    axes, loadings = (array / np.where(scale > 0, scale, 1.0) for array in (axes, loadings))
    sides, free = np.where(below, 1.0, -1.0), _null_space(loadings[two_sided])
    pushed = np.zeros(centre.shape, bool)
    pushed[one_sided], push = _separation(sides[one_sided, None] * loadings[one_sided] @ free)
    bounding = (below | above) & ~pushed
    null = _null_space(loadings[bounding])
    if not null.size:
        return None
    # Fixing one state for each direction leaves a diffuse start that reaches all that the data can tell.
    fixed, directions = np.zeros(len(diffuse), bool), axes @ null
    fixed[np.flatnonzero(diffuse)[qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]]] = True
    found = Unbounded(
        directions,
        axes @ _null_space(loadings[below | above]),
        np.zeros(len(diffuse)),
        tuple(np.unique(sides[pushed]).tolist()),
        fixed,
        math.log(abs(np.linalg.det(np.linalg.qr(directions)[0][fixed]))),
    )
    _, slope, _, curvature, _ = density.terms(centre)
    curvature = curvature if curvature.ndim == 2 else np.diagonal(curvature, axis1=1, axis2=2)
    first = held(prior, found).solve(sites_of(centre, slope * bounding, curvature * bounding))
    if first is None:
        return None
    moves = loadings @ (free @ push)
    far = np.max(((_FAR + np.maximum(sides * (centre - first.signal), 0)) / (sides * moves))[pushed], initial=0)
    return held(prior, found._replace(shift=far * axes @ free @ push)), first.signal + far * moves
