"""The base of every observation family."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from streamssm._types import Array, Batch
from streamssm.errors import ModelError
from streamssm.models.part import Part


class Family(Part, ABC):
    """How an observation depends on the signal.

    In every method `signal` is (signal_dim, n), `y` is (obs_dim, 1 or n), and `p[argument]` has a last axis of length
    1 or n. The n are particles, draws or rows.
    """

    discrete = False

    def __init__(self, name: str = "obs") -> None:
        super().__init__(name)

    def for_signal(self, signal_dim: int) -> Self:
        """The family as it applies to a signal of this size; a `ModelError` if it cannot."""
        if signal_dim != 1:
            raise ModelError(f"{type(self).__name__} takes a scalar signal, but the model's has {signal_dim} entries")
        return self

    def obs_dim(self, signal_dim: int) -> int:
        return signal_dim

    def invalid(self, y: Array, p: Batch) -> tuple[Array, str] | None:
        """Which of the n observations lie outside the support, and what one must be; None if all numbers are in it.

        NaN is a missing value, and is not invalid.
        """
        return None

    @abstractmethod
    def log_density(self, y: Array, signal: Array, p: Batch) -> Array:
        """log p(y | signal) with every constant, of shape (n,)."""

    @abstractmethod
    def sample(self, signal: Array, p: Batch, rng: np.random.Generator) -> Array:
        """One observation for each signal, of shape (obs_dim, n)."""
