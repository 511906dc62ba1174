"""A linear Gaussian model given as matrices, with noises that may be correlated."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self

from streamssm.core.described import remade
from streamssm.core.errors import ModelError
from streamssm.core.values import Value
from streamssm.models.components.base import Component
from streamssm.models.components.linear import Linear
from streamssm.models.families import Family, Gaussian
from streamssm.models.model import Model
from streamssm.models.parameter import shape_of
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.correlated import CorrelatedSystem


class LinearGaussian(Model):
    """A linear Gaussian model given as matrices. With m states, p series, r noises and the k `inputs` u of step t:

        state[t] = transition @ state[t-1] + intercept + input_coef @ u + selection @ η[t],  η ~ N(0, state_cov)
        y[t] = design @ state[t] + obs_intercept + obs_input_coef @ u + ε[t],  ε ~ N(0, obs_cov)

    Each matrix may be numbers, an unknown or an `Input`. The parameters are called `linear.<argument>`, except for
    `linear.cov` (`state_cov`) and `obs.var` (`obs_cov`).

    Parameters
    ----------
    transition : array of shape (m, m)
    design : array of shape (p, m)
    state_cov : number, diagonal or array of shape (r, r), optional
        None is unknown.
    obs_cov : number, diagonal or array of shape (p, p), optional
        None is unknown.
    initial : (mean, cov), optional
        The law of the first state. Either may be one number for all states, and `cov` may be a diagonal. Without
        it, stationary parts start stationary and the rest exactly diffuse.
    initial_lag : 0 or 1, default 0
        With 1, `initial` is the law one step before the first observation.
    cross_cov : array of shape (r, p), optional
        Cov(η[t+1], ε[t]), if the noises are correlated.
    intercept : array of shape (m,), optional
    obs_intercept : array of shape (p,), optional
    inputs : list of str, optional
        The names of the entries of u.
    input_coef : array of shape (m, k), optional
    obs_input_coef : array of shape (p, k), optional
    selection : array of shape (m, r), optional
        By default the identity.
    state_dim, obs_dim : int, optional
        m and p, where no matrix tells them.
    series : list of str, optional
        The name of each entry of y, as for `Model`.

    Examples
    --------
    >>> LinearGaussian(transition=0.9, design=1, state_cov=0.5, obs_cov=None).free
    ['obs.var']
    """

    def __init__(
        self,
        transition: Value,
        design: Value,
        state_cov: Value = None,
        obs_cov: Value = None,
        *,
        initial: Sequence[Value] | None = None,
        initial_lag: int = 0,
        cross_cov: Value = None,
        intercept: Value = None,
        obs_intercept: Value = None,
        inputs: Sequence[str] | None = None,
        input_coef: Value = None,
        obs_input_coef: Value = None,
        selection: Value = None,
        state_dim: int | None = None,
        obs_dim: int | None = None,
        series: Iterable[str] | None = None,
    ) -> None:
        # Where the transition or the design is an Input or unknown, the start and the noise may tell the sizes.
        if state_dim is None and isinstance(initial, tuple | list) and shape_of(transition, "transition") is None:
            state_dim = _length(*initial)
        if obs_dim is None and shape_of(design, "design") is None:
            obs_dim = _length(obs_cov, obs_intercept)
        self._cross_cov = cross_cov
        try:
            self._linear = Linear(
                transition,
                design,
                state_cov,
                intercept=intercept,
                obs_intercept=obs_intercept,
                inputs=inputs,
                input_coef=input_coef,
                obs_input_coef=obs_input_coef,
                selection=selection,
                state_dim=state_dim,
                signal_dim=obs_dim,
            )
            super().__init__(self._linear, Gaussian(obs_cov), initial=initial, initial_lag=initial_lag, series=series)
        except ModelError as error:
            message = str(error).replace("linear.cov", "state_cov (linear.cov)").replace("obs.var", "obs_cov (obs.var)")
            raise ModelError(message) from None
        if series is not None:
            self._remember(LinearGaussian, {"series": self.series})

    def _bind(
        self, components: tuple[Component, ...], obs: Family, initial: Sequence[object] | None, initial_lag: int
    ) -> ComponentSystem:
        if self._cross_cov is None:
            return super()._bind(components, obs, initial, initial_lag)
        return CorrelatedSystem(self, self._linear, obs, initial, initial_lag, self._cross_cov)

    def _with_params(self, values: Mapping[str, object]) -> Self:
        renamed = {"linear.cov": "state_cov", "obs.var": "obs_cov"}
        changes = {
            renamed.get(name, name.removeprefix("linear.")): given
            for name, given in self._given_with(values).items()
            if not name.startswith("initial.")
        }
        return remade(self, changes | self._initial_with(values))


def _length(*values: object) -> int | None:
    """Of the first of them that is an array."""
    return next((shape[0] for value in values if (shape := shape_of(value, "a value of LinearGaussian"))), None)
