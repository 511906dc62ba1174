"""What every kind of model offers to users."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

from streamssm.core.described import Described
from streamssm.core.errors import ModelError
from streamssm.core.types import Array, Inputs, Path, Seed
from streamssm.models.files import save_model
from streamssm.models.systems.base import System

if TYPE_CHECKING:
    from streamssm.models.simulation import Simulation


class BaseModel(Described):
    """An immutable description of a process, with named parameters and no data.

    The constructor of a subclass checks its arguments and makes the model's system, which `bind` reads.
    """

    __system__: System

    @property
    def state_names(self) -> tuple[str, ...]:
        """The name of each state."""
        return self.__system__.shown_states(None)

    @property
    def series(self) -> tuple[str, ...] | None:
        """The names of the series that it observes, if it has been given them or was fitted to named columns."""
        return self.__system__.series

    @property
    def state_dim(self) -> int:
        """The number of states."""
        return self.__system__.state_dim

    @property
    def initial_lag(self) -> int:
        """The number of steps, 0 or 1, from the start to the first observation."""
        return self.__system__.initial_lag

    @property
    def params(self) -> dict[str, float | Array | None]:
        """The current value of each parameter by name: a float, an array, or None for an unknown that has none yet."""
        return self.__system__.params

    @property
    def free(self) -> list[str]:
        """The names of the unknown parameters."""
        return self.__system__.free

    @property
    def input_names(self) -> list[str]:
        """The inputs that the model reads with each observation."""
        return list(self.__system__.inputs)

    def with_params(self, values: Mapping[str, object]) -> Self:
        """A copy of the model with new values.

        Parameters
        ----------
        values : mapping
            From names in `params` to numbers, arrays, priors, `Free` or `Input`. An unknown parameter that is given a
            number stays unknown, with the number as its current value.

        Examples
        --------
        >>> import streamssm as ssm
        >>> ssm.Model(ssm.Level()).with_params({"level.var": 2.0}).params
        {'level.var': 2.0, 'obs.var': None}
        """
        parameters = self.__system__.parameters
        for name in values:
            if name not in parameters:
                raise ModelError(f"the model has no parameter {name!r}; it has {', '.join(parameters) or 'none'}")
        return self._with_params(values)

    def simulate(self, n: int, inputs: Inputs = None, seed: Seed = None) -> "Simulation":
        """As `Model.simulate`."""
        raise ModelError(f"{self.__system__.description} cannot be simulated")

    def save(self, path: Path) -> None:
        """Writes the model as JSON, for `load_model` and the command line's `--model`.

        Parameters
        ----------
        path : str or path
            The file to write. A model with your own functions or classes is refused.
        """
        save_model(self, path)

    def _with_params(self, values: Mapping[str, object]) -> Self:
        raise NotImplementedError

    def _given_with(self, values: Mapping[str, object]) -> dict[str, object]:
        """What to declare in place of each parameter's present argument."""
        return {name: self.__system__.parameters[name].given_with(value) for name, value in values.items()}
