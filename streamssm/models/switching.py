"""A Markov chain over linear regimes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamssm.core.described import remade
from streamssm.core.errors import ModelError
from streamssm.core.floats import user_shape
from streamssm.core.types import Array, Inputs, Seed
from streamssm.core.values import Value
from streamssm.models.base import BaseModel
from streamssm.models.model import Model
from streamssm.models.regimes import draw_regime_paths, regime_starts, regime_tables
from streamssm.models.simulation import Simulation, regular_rows
from streamssm.models.systems.base import bind
from streamssm.models.systems.switching import SwitchingSystem

MAX_REGIMES = 256


@dataclass(frozen=True, eq=False)
class SwitchingSimulation(Simulation):
    """A simulated series with the regime (n,) that held at each step."""

    regimes: Array | None = None


class Switching(BaseModel):
    """A Markov chain of regimes. One model holds at each step: it moves the state into that step, and measures it.

    The regimes' parameters are called `regime0.level.var` and so on. To tie them together, use `Parametric`.

    Parameters
    ----------
    models : list of Model
        The k regimes. They have the same number of states, which may be 0, and each starts from its own `initial`.
        Their families may differ, but are all discrete or all continuous.
    transition : array of shape (k, k), optional
        Row i holds the probabilities of the moves out of regime i. None is unknown.
    initial_probs : array of shape (k,), optional
        The probabilities at the first observation. By default they are the stationary ones.
    order_by : str, optional
        A parameter of every regime, such as "obs.var" or "ar.coef[1]". Learners and `mcmc` cut the prior to the
        values at which it rises from each regime to the next, so that the regimes' labels cannot be exchanged. By
        default, regimes that are declared alike are ordered by their only unknown number.

    Examples
    --------
    >>> import streamssm as ssm
    >>> calm, noisy = (ssm.Model(ssm.Level(0.1), ssm.Gaussian(var)) for var in (1, None))
    >>> Switching([calm, noisy], transition=None).free
    ['regime1.obs.var', 'switching.transition']
    """

    __system__: SwitchingSystem

    def __init__(
        self,
        models: Sequence[Model],
        transition: Value = None,
        initial_probs: Value = None,
        *,
        order_by: str | None = None,
    ) -> None:
        self.models = _checked(models)
        regimes = tuple(model.__system__ for model in self.models)
        self.__system__ = SwitchingSystem(self, regimes, transition, initial_probs, order_by)

    def simulate(self, n: int, inputs: Inputs = None, seed: Seed = None) -> SwitchingSimulation:
        """As `Model.simulate`. The result also has `.regimes`, of shape (n,)."""
        system = self.__system__
        rows, values, rng = regular_rows(system, n, inputs), system.values(), np.random.default_rng(seed)
        tables, start = regime_tables(system, values, rows), regime_starts(system, values, rows)
        regimes, states, signal, y = (array[0] for array in draw_regime_paths(tables, start, len(rows), 1, rng))
        return SwitchingSimulation(user_shape(y), states, user_shape(signal), regimes)

    def _with_params(self, values: Mapping[str, object]) -> Self:
        changes = {
            name.removeprefix("switching."): given
            for name, given in self._given_with(values).items()
            if name.startswith("switching.")
        }
        models = [regime.model.with_params(own) for regime, own in self.__system__.split(values)]
        return remade(self, changes | {"models": models})


def _checked(models: object) -> tuple[Model, ...]:
    if not isinstance(models, list | tuple) or not 1 <= len(models) <= MAX_REGIMES:
        raise ModelError(f"Switching takes a list of 1 to {MAX_REGIMES} models, not {models!r:.200}")
    for j, model in enumerate(models):
        if not isinstance(model, Model) or model.__system__.size > model.state_dim:
            raise ModelError(
                f"regime {j} must be a Model with no cross_cov, not {model!r:.200}; put Parametric around the whole "
                "Switching, and use Custom with ParticleFilter for nonlinear regimes"
            )
        if model.obs.discrete != models[0].obs.discrete:
            raise ModelError(
                f"regime 0 is {type(models[0].obs).__name__} and regime {j} is {type(model.obs).__name__}, and a "
                "probability cannot be compared with a density; make all the families discrete, or all continuous"
            )
        for what, name in [
            ("state_dim", "state_dim"),
            ("observation size", "obs_dim"),
            ("signal size", "signal_dim"),
            ("initial_lag", "initial_lag"),
        ]:
            own, first = getattr(bind(model), name), getattr(bind(models[0]), name)
            if own != first:
                raise ModelError(f"all regimes need the same {what}, but regime 0 has {first} and regime {j} has {own}")
    return tuple(models)
