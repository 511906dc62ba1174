"""A Markov process whose observations depend on the state before the last move as well."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.models.base import BaseModel
from streamssm.models.parameter import Parameter
from streamssm.models.systems.markov import Function, MarkovSystem, checked


class PairedSystem(MarkovSystem):
    """The system of `Custom(sees_previous=True)`. A particle is the pair (state, previous), which is Markov again.

    `given` are the user's functions, and `functions` those of pairs, which take the usual arguments.
    """

    initial_lag = 1

    def __init__(
        self,
        model: BaseModel,
        given: Mapping[str, Function],
        parameters: dict[str, Parameter],
        state_names: tuple[str, ...],
    ) -> None:
        super().__init__(model, {name: getattr(self, f"_{name}") for name in given}, parameters, state_names)
        self.given, self.size = given, 2 * self.state_dim

    def log_move(self, new: Array, old: Array, step: Step, p: Batch) -> Array:
        """log p(new | old), for the states of two clouds of pairs."""
        m = self.state_dim
        return checked(self.given["log_transition"](new[:m], old[:m], step, p), new.shape[1:], "log_transition")

    def _paired(self, new: ArrayLike, pairs: Array, function: str) -> Array:
        state = pairs[: self.state_dim]
        return np.concatenate([checked(new, state.shape, function), state])

    def _initial(self, n: int, rng: np.random.Generator, p: Batch) -> Array:
        state = checked(self.given["initial"](n, rng, p), (self.state_dim, n), "initial")
        return np.concatenate([state, state])

    def _transition(self, pairs: Array, step: Step, rng: np.random.Generator, p: Batch) -> Array:
        return self._paired(self.given["transition"](pairs[: self.state_dim], step, rng, p), pairs, "transition")

    def _loglik(self, y: float | Array, pairs: Array, step: Step, p: Batch) -> ArrayLike:
        return self.given["loglik"](y, pairs[: self.state_dim], pairs[self.state_dim :], step, p)

    def _sample_y(self, pairs: Array, step: Step, rng: np.random.Generator, p: Batch) -> ArrayLike:
        return self.given["sample_y"](pairs[: self.state_dim], pairs[self.state_dim :], step, rng, p)

    def _proposal(self, y: float | Array, pairs: Array, step: Step, rng: np.random.Generator, p: Batch) -> object:
        result = self.given["proposal"](y, pairs[: self.state_dim], step, rng, p)
        if not isinstance(result, tuple) or len(result) != 2:
            return result  # for the caller to refuse
        return self._paired(result[0], pairs, "proposal"), result[1]

    def _lookahead(self, y: float | Array, pairs: Array, step: Step, p: Batch) -> ArrayLike:
        return self.given["lookahead"](y, pairs[: self.state_dim], step, p)

    def _log_transition(self, new: Array, pairs: Array, step: Step, p: Batch) -> Array:
        """Half of a pair is a copy, so its move has no density."""
        raise ModelError(
            "this method cannot run a model whose likelihood sees the previous state; use mcmc(method='pmmh')"
        )
