"""Which of the rotations of a set of factors is reported, since all of them fit the data equally well.

Of k factors, k - 1 have an anchor: a series that loads on that factor and on those before it, and on no later one.
"""

import numpy as np

from streamssm.core.types import Array


def best_anchors(loadings: Array) -> list[int]:
    """From loadings in standard errors: in turn, the series with the most that the anchors so far do not span."""
    left, anchors = loadings.copy(), list[int]()
    for _ in range(loadings.shape[1] - 1):
        sizes = np.linalg.norm(left, axis=1)
        sizes[anchors] = -1.0
        anchors.append(best := int(sizes.argmax()))
        if sizes[best] > 0:
            left -= np.outer(left @ left[best], left[best]) / sizes[best] ** 2
    return anchors


def anchored_mask(shape: tuple[int, ...], anchors: list[int]) -> Array:
    """The loadings that these anchors leave unknown."""
    mask = np.ones(shape, bool)
    mask[anchors] = np.tri(len(anchors), shape[1], dtype=bool)
    return mask


def anchors_of(mask: Array, base: Array) -> list[int] | None:
    """The anchors, if they are all that fixes these loadings: none if all are unknown, and None for other patterns."""
    rows = np.flatnonzero(~mask.all(axis=1))
    anchors = rows[np.argsort(mask[rows].sum(axis=1))].tolist()
    if base[~mask].any() or len(anchors) not in (0, mask.shape[1] - 1):
        return None
    return anchors if np.array_equal(mask, anchored_mask(mask.shape, anchors)) else None


def rotation_to(loadings: Array, anchors: list[int]) -> Array:
    """The orthogonal R for which loadings @ R has the zeros of these anchors."""
    return np.linalg.qr(loadings[anchors].T, mode="complete")[0] if anchors else np.eye(loadings.shape[1])


def upright(loadings: Array) -> Array:
    """The sign for each factor with which the series that load most on it load positively, in standard units."""
    return np.where((loadings**3).sum(axis=0) < 0, -1.0, 1.0)
