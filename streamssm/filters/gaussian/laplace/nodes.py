"""Rules for averaging over a Gaussian signal, in NumPy."""

from functools import cache

import numpy as np

from streamssm.core.types import Array
from streamssm.filters.gaussian.laplace.correction import WIDTH

REACH = 8.0  # standard deviations
_JOINT_NODES = 4_096


@cache
def normal_rule(dim: int) -> tuple[Array, Array]:
    """Nodes (dim, n) and weights for the standard normal: Gauss-Hermite, or above 7 dimensions a fixed scatter whose
    first three moments are exact.
    """
    each = min(int(_JOINT_NODES ** (1 / max(dim, 1)) + 1e-9), 24)
    if each < 3:
        half: Array = np.random.default_rng(0).standard_normal((dim, max(_JOINT_NODES // 2, 4 * dim)))
        half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
        return np.hstack([half, -half]), np.full(2 * half.shape[1], 0.5 / half.shape[1])
    nodes, weights = np.polynomial.hermite_e.hermegauss(each)
    picks = np.indices((each,) * dim).reshape(dim, each**dim)
    return nodes[picks], (weights / weights.sum())[picks].prod(axis=0)


def even_rule(reach: float, spacing: float) -> tuple[Array, Array]:
    """Evenly spaced nodes and their weights for the standard normal."""
    nodes = np.arange(-reach, reach + spacing / 2, spacing)
    weights = np.exp(-0.5 * nodes**2)
    return nodes, weights / weights.sum()


def gathered_nodes(centre: Array, sd: Array, low: Array, high: Array, n: int) -> tuple[Array, Array]:
    """n nodes from `low` to `high` along a new last axis, dense within a few `sd` of `centre`; and their spacing."""
    centre, width, low, high = (np.asarray(value)[..., None] for value in (centre, WIDTH * sd, low, high))
    first, last = np.arcsinh((low - centre) / width), np.arcsinh((high - centre) / width)
    u = first + (last - first) * np.linspace(0, 1, n)
    return centre + width * np.sinh(u), width * np.cosh(u) * (last - first) / (n - 1)
