"""What a search needs to know about a series: the code length of any stretch of it as one segment."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamssm._jit.as_written import inline, kernel
from streamssm.core.types import Array

# The columns of a table of fits. The AR coefficients follow from COEF on.
COST, ORDER, DEGREE, VAR, LEVEL, SLOPE, CURVE, COEF = range(8)

# The first point of every segment, then the number of points.
Edges = tuple[int, ...]


@kernel
def highest_order(length: int, max_order: int) -> int:
    """Order p needs 8 + 2p points, as in Davis, Lee and Rodriguez-Yam (2006)."""
    return max(0, min(max_order, (length - 8) // 2))


@inline
def fill_polynomial(partials: Array, order: int, beta: Array) -> None:
    """beta = (1, −φ_1, ..., −φ_p) from the partial autocorrelations, by Durbin and Levinson."""
    beta[0] = 1.0
    for k in range(1, order + 1):
        kappa = partials[k - 1]
        for i in range(1, k // 2 + 1):
            near, far = beta[i], beta[k - i]
            beta[i], beta[k - i] = near - kappa * far, far - kappa * near
        beta[k] = -kappa


@dataclass(frozen=True)
class Rules:
    """Which segmentations are allowed. `n` counts the observed points, outliers included.

    The published criterion charges log n for a segment's place, and half the log of its length for each parameter.
    A latent signal is known too vaguely to deserve so many digits: `vague` codes a place only to within √n.
    """

    n: int
    max_order: int
    trend: bool
    min_length: int
    max_segments: int
    vague: bool = False

    @property
    def break_cost(self) -> float:
        """The code length of one more segment, before its parameters."""
        return math.log(self.n) / (2 if self.vague else 1)

    def penalty(self, n_segments: int) -> float:
        """The code length of the number of segments and of their places."""
        return math.log(n_segments) + n_segments * self.break_cost


class Costs(ABC):
    """The points that segments must explain, at the increasing `steps`."""

    def __init__(self, steps: Array, rules: Rules) -> None:
        self.steps = steps
        self.rules = rules
        self.size = len(steps)
        self._known: dict[tuple[int, int], Array] = {}

    @abstractmethod
    def fits(self, start: int, stops: Array) -> Array:
        """The best model of the points from `start` up to each of the increasing `stops`, one a row."""

    def hints(self, count: int) -> Array:
        """Likely places of breaks, for a search that cannot try them all."""
        return np.empty(0, np.int64)

    def fit(self, start: int, stop: int) -> Array:
        if (start, stop) not in self._known:
            self._known[start, stop] = self.fits(start, np.array([stop], np.int64))[0]
        return self._known[start, stop]

    def mdl(self, edges: Edges) -> float:
        """The description length of a segmentation; infinite if the rules forbid it."""
        spans = list(pairwise(edges))
        shortest = min(stop - start for start, stop in spans)
        if len(spans) > self.rules.max_segments or (len(spans) > 1 and shortest < self.rules.min_length):
            return math.inf
        return self.rules.penalty(len(spans)) + sum(float(self.fit(*span)[COST]) for span in spans)
