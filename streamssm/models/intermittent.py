"""A model of intermittent demand."""

import math
from collections.abc import Mapping
from typing import Self

from streamssm.core.described import remade
from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array
from streamssm.core.values import Value
from streamssm.models.base import BaseModel
from streamssm.models.constraints import PROBABILITY, VARIANCE
from streamssm.models.parameter import Parameter
from streamssm.models.systems.base import Kind, System


class IntermittentSystem(System):
    """The system of an `Intermittent` model."""

    kind = Kind.INTERMITTENT
    obs_dim = 1
    state_names = ("demand",)
    stated_start = False

    def __init__(self, model: BaseModel, discount: Value, dispersion: Value, damping: Value) -> None:
        super().__init__(model)
        own = [
            Parameter("intermittent.discount", discount, PROBABILITY, ()),
            Parameter("intermittent.dispersion", dispersion, VARIANCE, ()),
            Parameter("intermittent.damping", damping, PROBABILITY, ()),
        ]
        if any(p.input for p in own):
            raise ModelError("the parameters of an Intermittent model cannot be inputs")
        self.parameters = {p.name: p for p in own}

    @property
    def description(self) -> str:
        return "an Intermittent model"

    def check_observation(self, y: Array, step: Step) -> None:
        if not math.isnan(value := y.item()) and (value < 0 or value % 1):
            raise DataError(f"y is {value}, but Intermittent needs whole numbers of at least 0")

    def check_observations(self, y: Array, rows: Rows) -> None:
        if (bad := (y < 0) | (y % 1 > 0)).any():
            i = int(bad.argmax())
            raise DataError(f"y is {y[i, 0]}, but Intermittent needs whole numbers of at least 0", i)


class Intermittent(BaseModel):
    """Demand in whole units, which may be 0 at most steps.

    The state is the rate of demand. Its estimate is the mean of the past, in which a value k steps old has the weight
    discount^k (Harvey and Fernandes 1989). Demand is negative binomial about the rate (Snyder, Ord and Beaumont 2012),
    so forecast quantiles and paths are whole numbers. The first value only sets the rate, and has no likelihood.

    Parameters
    ----------
    discount : number from 0 to 1, optional
        With 1 the rate is constant. It is unknown by default.
    dispersion : number of at least 0, optional
        The variance of demand is 1 + dispersion times its rate. Poisson demand has 0, and demand that comes in lumps
        has more. It is unknown by default.
    damping : number from 0 to 1, default 1
        The factor by which the rate falls at each step, as that of an item that is becoming obsolete. None is unknown.

    Examples
    --------
    >>> import streamssm as ssm
    >>> f = ssm.IntermittentFilter(ssm.Intermittent(discount=1.0, dispersion=0.5))
    >>> _ = f.run([0, 0, 3, 0, 0, 1, 0, 0])
    >>> f.forecast().mean, f.forecast().quantile(0.95)
    (array([0.5]), array([2.]))
    """

    __system__: IntermittentSystem

    def __init__(self, discount: Value = None, dispersion: Value = None, damping: Value = 1.0) -> None:
        self.__system__ = IntermittentSystem(self, discount, dispersion, damping)

    def _with_params(self, values: Mapping[str, object]) -> Self:
        return remade(self, {name.partition(".")[2]: given for name, given in self._given_with(values).items()})
