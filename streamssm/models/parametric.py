"""A model built by a function of its parameters."""

from collections.abc import Callable, Mapping
from typing import Self, cast

from streamssm.core.described import remade
from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Inputs, Seed
from streamssm.core.values import Value
from streamssm.models.base import BaseModel
from streamssm.models.components.base import Component
from streamssm.models.families import Family
from streamssm.models.matrices import Matrices
from streamssm.models.model import Model
from streamssm.models.parameter import Parameter
from streamssm.models.simulation import Simulation
from streamssm.models.systems.built import built_system


class Parametric(BaseModel):
    """The model that `build(**values)` returns, for parameters that are tied or derived.

    Parameters
    ----------
    build : callable
        Takes each parameter by keyword, as a float or an array, and returns a model with no unknowns. All values must
        give models with the same states.
    **params
        Each is a number, an array, a `Free` or a prior. Only its bounds or its prior's support constrain it.

    Examples
    --------
    >>> import streamssm as ssm
    >>> def build(var, ratio):
    ...     return ssm.Model(ssm.Level(var=ratio * var), ssm.Gaussian(var=var))
    >>> ssm.Parametric(build, var=ssm.Free(1.0, bounds=(0, None)), ratio=0.1).params
    {'var': 1.0, 'ratio': 0.1}
    """

    def __init__(self, build: Callable[..., BaseModel], **params: Value) -> None:
        if not callable(build):
            raise ModelError(f"build must be a function that returns a model, not {build!r}")
        parameters = {name: Parameter(name, given) for name, given in params.items()}
        for p in parameters.values():
            if p.input:
                raise ModelError(f"{p.name} cannot be an Input here; put the Input in the model that build returns")
        self.__system__ = built_system(self, build, parameters)

    # These are the built model's own, and raise an AttributeError where that has none.

    @property
    def obs(self) -> Family:
        """As `Model.obs`."""
        return self._structure.obs

    @property
    def components(self) -> tuple[Component, ...]:
        """As `Model.components`."""
        return self._structure.components

    @property
    def signal_dim(self) -> int:
        """As `Model.signal_dim`."""
        return self._structure.signal_dim

    def simulate(self, n: int, inputs: Inputs = None, seed: Seed = None) -> Simulation:
        """As `Model.simulate`, at the current values."""
        return self._current.simulate(n, inputs=inputs, seed=seed)

    def matrices(self, step: Step | None = None) -> Matrices:
        """As `Model.matrices`."""
        return self._current.matrices(step)

    def start(self, step: Step | None = None) -> tuple[Array, Array]:
        """As `Model.start`."""
        return self._current.start(step)

    @property
    def _structure(self) -> Model:
        return cast(Model, self.__system__.template.model)

    @property
    def _current(self) -> Model:
        return cast(Model, self.__system__.concrete().model)

    def _with_params(self, values: Mapping[str, object]) -> Self:
        return remade(self, self._given_with(values))
