"""Running sums of importance weights, in constant memory."""

import math
import warnings

import numpy as np

from streamssm.core.errors import DegeneracyWarning, ModelError
from streamssm.core.types import Array
from streamssm.core.values import whole_number

DRAWS = 1_000
_MUCH_MISSED = 0.02
_FEW, _FEW_SHARE, _LEAST_SHARE = 30, 0.2, 0.01


def draw_count(n_draws: int | None) -> int:
    """Draws come in pairs, and a standard error needs two of those."""
    return DRAWS if n_draws is None else whole_number(n_draws, "n_draws", 4, ValueError)


class Weights:
    """Sums are held relative to the largest weight so far, exp(`top`)."""

    def __init__(self) -> None:
        self.top, self.pairs = -math.inf, 0
        self.missed = 0.0  # the error in `log_mean` from a tail that no draw has reached
        self.total = self._squares = self._pair_scatter = 0.0

    def add(self, log_weights: Array) -> tuple[Array, float]:
        """Takes antithetic pairs (2, k). Returns their weights, and the factor by which earlier ones have shrunk."""
        top, k = max(self.top, float(log_weights.max())), log_weights.shape[1]
        if not math.isfinite(top):
            raise ModelError("y is impossible under the importance draws; use the particle method")
        weights, shrink = np.exp(log_weights - top), math.exp(self.top - top)
        sums = weights.sum(axis=0)
        mean = float(sums.mean())
        apart = (mean - shrink * self.total / max(self.pairs, 1)) ** 2 * k * self.pairs / (self.pairs + k)
        self._pair_scatter = shrink**2 * self._pair_scatter + float(((sums - mean) ** 2).sum()) + apart
        self._squares = shrink**2 * self._squares + float(np.vdot(weights, weights))
        self.total, self.top, self.pairs = shrink * self.total + k * mean, top, self.pairs + k
        return weights, shrink

    @property
    def log_mean(self) -> float:
        return self.top + math.log(self.total / (2 * self.pairs))

    @property
    def se(self) -> float:
        """Of `log_mean`, with each pair as one draw."""
        return math.hypot(math.sqrt(self._pair_scatter * self.pairs / (self.pairs - 1)) / self.total, self.missed)

    @property
    def ess(self) -> float:
        return self.total**2 / self._squares

    @property
    def trusted(self) -> bool:
        n = 2 * self.pairs
        return self.ess >= max(min(_FEW, _FEW_SHARE * n), min(_LEAST_SHARE * n, 10 * _FEW))

    def warn_if_uneven(self, instead: str) -> None:
        if not self.trusted:
            warnings.warn(
                f"the importance weights cannot be trusted: {2 * self.pairs:,} draws count as {self.ess:.1f}, so the "
                f"result is biased and its standard error too small. Whole paths fail on long series; {instead}",
                DegeneracyWarning,
                stacklevel=4,
            )
        elif self.missed > _MUCH_MISSED:
            warnings.warn(
                "the importance draws miss a long tail of the posterior, as when counts of 0 meet a very wide start, "
                "so the likelihood and the variances are too low; narrow the start, or use the particle method",
                DegeneracyWarning,
                stacklevel=4,
            )
