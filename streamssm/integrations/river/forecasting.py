"""Any filter as a River forecaster or regressor."""

import numbers
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
from river import base
from river.time_series.base import Forecaster as RiverForecaster

import streamssm as ssm
from streamssm.core.errors import DataError, ModelError
from streamssm.core.types import Json, Observation, Time
from streamssm.filters.base import Filter
from streamssm.models.components.base import Component
from streamssm.models.systems.base import System, bind

Features = Mapping[Hashable, Json]  # River's features have no static type


def _components(system: System) -> list[Component]:
    inner = [part for member in getattr(system, "members", ()) for part in _components(member)]
    return [*getattr(system, "components", ()), *inner]


def time_in(x: Features | None, name: str | None) -> Time | None:
    """The feature that holds the time, if one is named."""
    if name is None:
        return None
    if not x or x.get(name) is None:
        raise DataError(f"the feature {name!r}, which holds the time, is missing")
    return x[name]


class InputReader:
    """Turns River's features into the inputs of a filter's model."""

    def __init__(self, filter: Filter) -> None:
        system = bind(filter.model)
        self.names, self.takes_any = list(system.inputs), system.takes_any_input
        # River leaves out a feature that is 0, as its one-hot encoder does. No other input has such a default.
        parts = _components(system)
        self.zeros = {name: 0.0 for part in parts for name in part.regressors + part.drivers if name != "intercept"}

    def __call__(self, x: Features | None) -> dict[str, object]:
        x = x or {}
        inputs: dict[str, object] = self.zeros | {name: x[name] for name in self.names if name in x}
        if self.takes_any:
            inputs |= {str(name): v for name, v in x.items() if isinstance(v, numbers.Real | np.ndarray)}
        return inputs


class _Streaming:
    """`filter` stays as it was given, so that River's `clone` starts afresh. `live` is the copy that learns."""

    def __init__(self, filter: Filter, time: str | None = None) -> None:
        if not isinstance(filter, Filter):
            raise ModelError(
                f"{type(self).__name__} takes a filter, such as DiscountFilter(model), not {filter!r:.200}"
            )
        self.filter, self.time, self.live = filter, time, filter.copy()
        self._inputs = InputReader(filter)

    def _learn(self, x: Features | None, y: Observation) -> None:
        self.live.update(y, self._inputs(x), time_in(x, self.time))

    def _means(self, xs: Sequence[Features | None]) -> list[float]:
        rows = [self._inputs(x) for x in xs]
        inputs = {name: [row[name] for row in rows] for name in rows[0] if all(name in row for row in rows)}
        times = None if self.time is None else [time_in(x, self.time) for x in xs]
        return self.live.forecast(len(xs), inputs, time=times).mean.tolist()

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Filter]]:
        yield {"filter": ssm.DiscountFilter(ssm.Model(ssm.Level()))}


class Forecaster(_Streaming, RiverForecaster):
    """A River forecaster that streams through a filter.

    Parameters
    ----------
    filter : Filter
        It stays as it is, and a copy of it, `live`, learns. The model's inputs are read from the features by name, and
        a regressor that is absent is 0.
    time : str, optional
        The feature that holds each observation's time, if they are not one step apart.

    Examples
    --------
    >>> import streamssm as ssm
    >>> model = Forecaster(ssm.DiscountFilter(ssm.Model(ssm.Trend())))
    >>> for y in (1, 2, 3):
    ...     model.learn_one(y)
    >>> [round(y, 6) for y in model.forecast(2)]
    [4.0, 5.0]
    """

    def learn_one(self, y: Observation, x: Features | None = None) -> None:
        """Takes one observation.

        Parameters
        ----------
        y : float or array of shape (obs_dim,)
            The observation.
        x : dict, optional
            The features.
        """
        self._learn(x, y)

    def forecast(self, horizon: int, xs: Sequence[Features | None] | None = None) -> list[float]:
        """The mean at each step ahead. For intervals, use `live.forecast`.

        Parameters
        ----------
        horizon : int
            The number of steps.
        xs : list of dict, optional
            The features of each step.
        """
        if xs is None:
            return self.live.forecast(horizon).mean.tolist()
        if len(xs) != horizon or not xs:
            raise DataError(f"a horizon of {horizon} needs as many sets of features, not {len(xs)}")
        return self._means(xs)


class Regressor(_Streaming, base.Regressor):
    """A River regressor whose prediction is the mean of a filter's one-step forecast.

    Parameters
    ----------
    filter : Filter
        It stays as it is, and a copy of it, `live`, learns. The model's inputs are read from the features by name, and
        a regressor that is absent is 0.
    time : str, optional
        The feature that holds each observation's time, if they are not one step apart.

    Examples
    --------
    >>> import streamssm as ssm
    >>> model = Regressor(ssm.DiscountFilter(ssm.Model(ssm.Regression(["intercept", "price"]))))
    >>> for price, sales in [(1, 8), (2, 6)]:
    ...     model.learn_one({"price": price}, sales)
    >>> round(model.predict_one({"price": 4}), 6)
    2.0
    """

    def __init__(self, filter: Filter, time: str | None = None) -> None:
        super().__init__(filter, time)
        if (bind(filter.model).obs_dim or 1) > 1:
            raise ModelError("a River regressor predicts one number, but the model has several; use Forecaster")

    def learn_one(self, x: Features, y: Observation) -> None:
        """Takes one observation.

        Parameters
        ----------
        x : dict
            The features.
        y : float
            The observation.
        """
        self._learn(x, y)

    def predict_one(self, x: Features) -> float:
        """The mean of the next observation.

        Parameters
        ----------
        x : dict
            The features.
        """
        return self._means([x])[0]
