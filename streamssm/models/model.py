"""Components that add up to a signal, and a family through which it is observed."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import numpy as np

from streamssm.core.described import arguments_of, remade
from streamssm.core.errors import Code, DataError, ModelError
from streamssm.core.labels import read_series_names
from streamssm.core.rows import Rows, Step
from streamssm.core.timeline import MAX_POSITION
from streamssm.core.types import Array, Inputs, Seed, Tree
from streamssm.core.values import Value
from streamssm.models.base import BaseModel
from streamssm.models.components.base import Addable, Component, Sum
from streamssm.models.components.factors import with_independent_noise
from streamssm.models.components.seasonal import without_overlaps
from streamssm.models.families import Family, Gaussian
from streamssm.models.initial import read_initial_lag
from streamssm.models.inputs import read_inputs
from streamssm.models.labelled import by_position, in_order, reordered, with_weights_by_position
from streamssm.models.matrices import Matrices
from streamssm.models.simulation import Simulation, simulate
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.tables import checked_start


class Model(BaseModel):
    """A state-space model: components that add up to a signal, and a family through which it is observed.

    Parameters
    ----------
    state : component
        A component, such as `Level()`, or a sum of them.
    obs : Family, default Gaussian()
        How y depends on the signal.
    initial : (mean, cov), optional
        The law of the first state. Either may be one number for all states, and `cov` may be a diagonal. Without
        it, stationary parts start stationary and the rest exactly diffuse.
    initial_lag : 0 or 1, default 0
        With 1, `initial` is the law one step before the first observation.
    series : list of str, optional
        The name of each entry of y. Columns and mappings are then matched to them by name, components may choose series
        by name, and results are labelled with them. `offline.fit` takes them from a data frame's columns.

    Examples
    --------
    >>> import streamssm as ssm
    >>> model = ssm.Model(ssm.Level(var=1469.1) + ssm.Seasonal(4), ssm.Gaussian(var=15099))
    >>> model.params
    {'level.var': 1469.1, 'seasonal_4.var': None, 'obs.var': 15099.0}
    >>> model.free
    ['seasonal_4.var']
    """

    __system__: ComponentSystem

    def __init__(
        self,
        state: Addable,
        obs: Family | None = None,
        *,
        initial: Sequence[Value] | None = None,
        initial_lag: int = 0,
        series: Iterable[str] | None = None,
    ) -> None:
        if not isinstance(state, Addable):
            raise ModelError(f"the state must be a component, such as Level(), or a sum of them, not {state!r}")
        obs = Gaussian() if obs is None else obs
        if not isinstance(obs, Family):
            hint = "; add components with +" if isinstance(obs, Addable) else ""
            raise ModelError(f"obs must be a family, such as Gaussian() or Poisson(), not {obs!r}{hint}")
        if initial is not None and not (isinstance(initial, tuple | list) and len(initial) == 2):
            raise ModelError(f"initial must be (mean, cov), not {initial!r}")
        names = None if series is None else read_series_names(series)
        terms = tuple(in_order(term, names).placed(names, initial is not None) for term in state.terms)
        obs = in_order(obs, names)
        if any(term.independent_noise for term in terms):
            terms = tuple(with_independent_noise(term).placed(names, initial is not None) for term in terms)
            obs = obs.with_independent_noise(terms[0].signal_dim) if isinstance(obs, Gaussian) else obs
        self.__system__ = self._bind(tuple(without_overlaps(terms)), obs, initial, read_initial_lag(initial_lag))
        if names is not None:
            self.__system__.name_series(names)
            self._remember(Model, {"series": names, "state": _summed(terms), "obs": obs})

    def _bind(
        self, components: tuple[Component, ...], obs: Family, initial: Sequence[object] | None, initial_lag: int
    ) -> ComponentSystem:
        return ComponentSystem(self, components, obs, initial, initial_lag)

    @property
    def components(self) -> tuple[Component, ...]:
        """The terms of the state's sum."""
        return self.__system__.components

    @property
    def obs(self) -> Family:
        """The family."""
        return self.__system__.obs

    @property
    def signal_dim(self) -> int:
        """The size of the signal."""
        return self.__system__.signal_dim

    def with_series(self, series: Iterable[str] | None) -> Self:
        """A copy of the model for series of other names, such as a fitted model for another table's columns.

        Parameters
        ----------
        series : list of str or None
            The new name of each entry of y in turn. With None, the model takes any columns in their order.

        Examples
        --------
        >>> import streamssm as ssm
        >>> ssm.Model(ssm.Level(dim=2)).with_series(["north", "south"]).state_names
        ('level[north]', 'level[south]')
        """
        given: Tree = {key: value for key, value in arguments_of(self).items() if key != "series"}
        names = None if series is None else read_series_names(series)
        if self.series and "state" in given and "obs" in given:
            given |= {"state": _summed(tuple(map(by_position, self.components))), "obs": by_position(self.obs)}
        elif self.series:
            given |= {key: reordered(v, self.series).to_numpy() for key, v in given.items() if hasattr(v, "iloc")}
        elif "state" in given and any(name.removeprefix("-").isdigit() for name in names or ()):
            # An `Aggregate` would read its indices as these names.
            given["state"] = _summed(tuple(map(with_weights_by_position, self.components)))
        return type(self)(**given) if names is None else type(self)(**given, series=names)

    def simulate(self, n: int, inputs: Inputs = None, seed: Seed = None) -> Simulation:
        """Draws a series from the model at its current values. Diffuse states start at 0.

        Parameters
        ----------
        n : int
            The number of steps.
        inputs : mapping or data frame, optional
            For each of the model's `input_names`, one value a step or one for all.
        seed : int or numpy.random.Generator, optional
            Fixes the draws.

        Returns
        -------
        Simulation
            With `.y` (n,) or (n, obs_dim), `.states` (n, state_dim) and `.signal`.
        """
        return simulate(self.__system__, n, inputs, seed)

    def matrices(self, step: Step | None = None) -> Matrices:
        """The matrices at the current values.

        Parameters
        ----------
        step : Step, optional
            The step that a filter is given. By default it is one step with no inputs.

        Returns
        -------
        Matrices
            With `transition`, `intercept`, `state_cov`, `design`, `offset` and `obs_cov`, over the step's whole `dt`.
        """
        system = self.__system__
        if step is not None and not system.inputs.keys() <= step.inputs.keys():  # it is the user's, not a filter's
            inputs = read_inputs(system.inputs, step.inputs, unobserved=False, others=False)
            step = Step(step.index, step.dt, inputs, step.count, step.timeline)
        rows = self._public_rows(step)
        if step is not None and step.dt != 1:
            self._check_length(step.dt)
        values = system.values()
        noise = system.noise(values, rows)[..., 0].copy() if system.is_gaussian else None
        transition, cov, intercept = (array[..., 0] for array in system.move(values, rows))
        design, offset = (array[..., 0] for array in system.measure(values, rows))
        return Matrices(transition, intercept, cov, design, offset, noise)

    def start(self, step: Step | None = None) -> tuple[Array, Array]:
        """The state's law before the first move. A diffuse state has infinite variance.

        Parameters
        ----------
        step : Step, optional
            The first step, whose inputs the start may depend on.

        Returns
        -------
        mean : array of shape (state_dim,)
        cov : array of shape (state_dim, state_dim)
        """
        mean, cov, diffuse = checked_start(self.__system__, self.__system__.values(), self._public_rows(step))
        return mean[:, 0], cov[..., 0] + np.diag(np.where(diffuse, np.inf, 0))

    def _check_length(self, dt: float) -> None:
        if not 0 <= dt < MAX_POSITION:
            raise DataError(f"step.dt must be from 0 to 2**53, not {dt}")
        if dt % 1 and (part := self.__system__.whole_steps):
            raise DataError(f"step.dt is {dt}, but {part} moves only by whole steps", code=Code.OFF_GRID)

    def _public_rows(self, step: Step | None) -> Rows:
        if self.__system__.size > self.state_dim:
            raise ModelError("with cross_cov the two noises are not independent, so these matrices cannot describe it")
        return (step or Step(0, 1.0, read_inputs(self.__system__.inputs, None, False, False))).rows()

    def _with_params(self, values: Mapping[str, object]) -> Self:
        terms = tuple(part.with_params(values) for part in self.components)
        changes = {"state": _summed(terms), "obs": self.obs.with_params(values)}
        return remade(self, changes | self._initial_with(values))

    def _initial_with(self, values: Mapping[str, object]) -> dict[str, object]:
        if self.__system__.initial is None:
            return {}
        arguments = arguments_of(self.__system__.initial.with_params(values))
        return {"initial": (arguments["mean"], arguments["cov"])}


def _summed(terms: tuple[Component, ...]) -> Addable:
    return terms[0] if len(terms) == 1 else Sum(terms)
