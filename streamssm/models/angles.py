"""Differences and averages of vectors, some of whose entries wrap around."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.errors import ModelError
from streamssm.core.types import Array

_TURN = 2 * np.pi
_ROUNDS = 3  # of moving a centre to the mean of the differences from it


def wrap(angles: Array) -> Array:
    """The same angles, from -π to π. Those that lie there already keep every bit."""
    return angles - _TURN * np.rint(angles / _TURN)


def read_angles(given: ArrayLike | None, what: str, size: int | None, names: Sequence[str] = ()) -> tuple[int, ...]:
    """The positions that a user lists, by number or by name, among `size` entries."""
    found = set()
    for entry in np.atleast_1d(np.array([] if given is None else given, object)).tolist():
        place = names.index(entry) if isinstance(entry, str) and entry in names else entry
        is_whole = isinstance(place, int | np.integer) and not isinstance(place, bool)
        if not (is_whole and (-size <= place < size if size else place >= 0)):
            among = f" among {size} entries" * bool(size) + ", or state names" * bool(names)
            raise ModelError(f"{what} must list positions{among}, such as [0], but has {entry!r}")
        found.add(int(place % size if size else place))
    return tuple(sorted(found))


class Wrapping:
    """How vectors differ: the entries at `angles` wrap at ±π, after any `residual(a, b)` has replaced a - b.

    Arrays have the entries along their first axis. A wrapping that changes nothing is false.
    """

    def __init__(self, angles: Sequence[int] = (), residual: Callable[[Array, Array], Array] | None = None) -> None:
        self.angles, self.residual = list(angles), residual

    def __bool__(self) -> bool:
        return bool(self.angles) or self.residual is not None

    def difference(self, first: Array, second: Array) -> Array:
        """first - second, of shape (size, n)."""
        found = first - second if self.residual is None else self.residual(first, second)
        return self.in_range(found) if self.angles else found

    def wrapped(self, values: Array) -> Array:
        """The values (size, n) as differences from 0."""
        return self.difference(values, np.zeros((1, 1))) if self else values

    def in_range(self, values: Array) -> Array:
        """The values with their `angles` from -π to π. A residual does not say where its values lie, so has no part."""
        if not self.angles:
            return values
        if self.angles[-1] >= len(values):
            raise ModelError(f"the angles are at {self.angles}, but there are only {len(values)} entries")
        values = np.array(values, float)
        values[self.angles] = wrap(values[self.angles])
        return values

    def around(self, centre: Array, points: Array) -> Array:
        """Each of the points (size, n), on the turn that is nearest to the centre (size, 1)."""
        if self.residual is not None:
            return centre + self.difference(points, centre)
        points, own = np.array(points), centre[self.angles]
        points[self.angles] = own + wrap(points[self.angles] - own)
        return points

    def gathered(self, points: Array, weights: Array | None = None, wraps_mean: bool = True) -> Array:
        """The points on the turn nearest to their mean, so that plain moments and quantiles of them are right."""
        if not self:
            return points
        weights = np.full(points.shape[1], 1 / points.shape[1]) if weights is None else weights
        points = np.where(weights > 0, points, points[:, [weights.argmax()]])  # a dead particle need not be finite
        centre, angles = points[:, [weights.argmax()]], self.in_range(points)[self.angles]
        centre[self.angles, 0] = np.arctan2(np.sin(angles) @ weights, np.cos(angles) @ weights)
        for _ in range(1 if self.residual is None else _ROUNDS):
            centre = centre + (self.difference(points, centre) @ weights)[:, None]
        return self.around(self.wrapped(centre) if wraps_mean else self.in_range(centre), points)


FLAT = Wrapping()
