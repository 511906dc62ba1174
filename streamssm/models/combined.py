"""Models made of whole models: one on a transformed scale, or the average of several."""

import math
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.described import remade
from streamssm.core.errors import ModelError
from streamssm.core.values import numbers
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import bind
from streamssm.models.systems.combined import AverageSystem, BoxCox, TransformedSystem

_POWERS = {"log": 0.0, "sqrt": 0.5}


def _number(value: object, what: str, low: float, high: float, allowed: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not low <= value <= high:
        raise ModelError(f"{what} must be {allowed}, not {value!r}")
    return float(value)


class Transformed(BaseModel):
    """A model of the logarithm of y, or of a Box-Cox power of it.

    Data go in as they are, and densities, likelihoods and forecasts are on the data's scale. Those of another scale can
    be compared with them after the rows that a diffuse start takes up. States and parameters are the inner model's.

    Parameters
    ----------
    model : model
        A model of one series.
    transform : "log", "sqrt" or float, default "log"
        A power p of at least 0 gives ((y / scale)^p - 1) / p, and 0 is the logarithm, which needs y > 0. Any other
        power but 1 needs y >= 0. It scores a 0 by the density of its transformed value, and forecasts nothing below 0.
    scale : float, default 1
        A typical size of y, which keeps the digits of data that are very small or very large.

    Examples
    --------
    >>> import streamssm as ssm
    >>> f = ssm.TransformedFilter(ssm.Transformed(ssm.Model(ssm.Level(var=0.01), ssm.Gaussian(var=0.01))))
    >>> _ = f.update(100.0)
    >>> f.forecast().quantile([0.025, 0.5, 0.975]).round(1)
    array([[ 71.2, 100. , 140.4]])
    """

    __system__: TransformedSystem

    def __init__(self, model: BaseModel, transform: str | float = "log", *, scale: float = 1.0) -> None:
        given = _POWERS.get(transform, transform) if isinstance(transform, str) else transform
        power = _number(given, "the transform", 0, 10, "'log', 'sqrt' or a Box-Cox power from 0 to 10")
        scale = _number(scale, "scale", math.ulp(0), np.finfo(float).max, "a number above 0")
        self.__system__ = TransformedSystem(self, bind(model, "Transformed"), BoxCox(power, scale))

    @property
    def inner(self) -> BaseModel:
        """The model of the transformed values."""
        return self.__system__.members[0].model

    def _with_params(self, values: Mapping[str, object]) -> Self:
        return remade(self, {"model": self.inner.with_params(values)})


class Average(BaseModel):
    """Several models of one series, whose forecasts are mixed.

    Each model is fitted and filtered on its own. The parameters and states of the j-th are named "model<j>.<name>". A
    model that cannot take a value, as a logarithm cannot take 0, skips it, and has no weight until it takes another.

    Parameters
    ----------
    models : list of models
    weights : array of shape (len(models),), optional
        They are scaled to a sum of 1, and are equal by default.
    forgetting : float, optional
        With a number above 0 and at most 1, the weights are learnt on the stream (Raftery, Kárný and Ettler 2010).
        Each is the given weight times the model's likelihood, in which an observation k steps old counts
        forgetting^k times. With 1 this is Bayes' rule. By default the weights stay as given.
    lower : float, optional
        Forecast means, quantiles and paths are cut off at this value, until an observation falls below it.
    whole : bool, default False
        Whether forecast quantiles and paths are rounded to whole numbers, until an observation is not one.

    Examples
    --------
    >>> import streamssm as ssm
    >>> slow, quick = (ssm.Model(ssm.Level(var=var), ssm.Gaussian(var=1.0)) for var in (0.001, 10.0))
    >>> f = ssm.AverageFilter(ssm.Average([slow, quick], forgetting=0.95))
    >>> _ = f.run([0.0, 4.0, 9.0, 5.0])
    >>> f.weights.round(3)
    array([0., 1.])
    """

    __system__: AverageSystem

    def __init__(
        self,
        models: Sequence[BaseModel],
        weights: ArrayLike | None = None,
        *,
        forgetting: float | None = None,
        lower: float | None = None,
        whole: bool = False,
    ) -> None:
        if not isinstance(models, list | tuple) or not models:
            raise ModelError(f"Average takes a list of models, not {models!r:.200}")
        shares = np.ones(len(models)) if weights is None else numbers(weights, "the weights")
        if shares.shape != (len(models),) or (shares < 0).any() or not shares.any():
            raise ModelError(f"the weights must be {len(models)} numbers of at least 0, not all 0; not {weights!r}")
        memory = 0.0 if forgetting is None else _number(forgetting, "forgetting", 1e-300, 1, "above 0 and at most 1")
        floor = -math.inf if lower is None else _number(lower, "lower", -math.inf, np.finfo(float).max, "a number")
        members = [bind(model, "Average") for model in models]
        self.__system__ = AverageSystem(self, members, shares / shares.sum(), memory, floor, bool(whole))

    @property
    def models(self) -> tuple[BaseModel, ...]:
        """The models that are averaged."""
        return tuple(member.model for member in self.__system__.members)

    @property
    def weights(self) -> np.ndarray:
        """Their weights before any data, of shape (len(models),)."""
        return self.__system__.weights.copy()

    def _with_params(self, values: Mapping[str, object]) -> Self:
        shares = zip(self.models, self.__system__.split(values), strict=True)
        return remade(self, {"models": [model.with_params(own) if own else model for model, own in shares]})
