"""A River forecaster that needs no model."""

from collections.abc import Sequence

from river.time_series.base import Forecaster as RiverForecaster

import streamssm as ssm
from streamssm.core.types import FrequencyLike
from streamssm.core.values import whole_number
from streamssm.filters.base import Filter
from streamssm.integrations.river.forecasting import Features, Forecaster, time_in
from streamssm.models.components.events import Events

_GROWTH = 4  # a refit follows once the rows have grown by one part in so many


class AutoForecaster(RiverForecaster):
    """A River forecaster whose model `offline.auto` chooses, and chooses again as the stream grows.

    Between refits, which come whenever a quarter of the rows kept are new, a value takes microseconds. `live` is the
    filter, or None until a value has been seen. Until then the forecast is 0.

    Parameters
    ----------
    period, holidays, freq : optional
        As for `offline.auto`.
    inputs : list of str, optional
        The features that are regressors. One that is absent is 0.
    time : str, optional
        The feature that holds each observation's time, if they are not one step apart. Dates need `freq`.
    history : int, default 2000
        How many of the latest observations a refit uses.

    Examples
    --------
    >>> model = AutoForecaster(period=2)
    >>> for y in [1.0, 5.0] * 15:
    ...     model.learn_one(y)
    >>> [round(y, 3) for y in model.forecast(2)]
    [1.0, 5.0]
    """

    def __init__(
        self,
        period: float | Sequence[float] | None = None,
        *,
        inputs: Sequence[str] | None = None,
        time: str | None = None,
        holidays: Events | None = None,
        freq: FrequencyLike = None,
        history: int = 2_000,
    ) -> None:
        self.period, self.inputs, self.time, self.holidays, self.freq = period, inputs, time, holidays, freq
        self.history = whole_number(history, "history", 1, ValueError)
        self._stream: Forecaster | None = None
        self._due = 0

    @property
    def live(self) -> Filter | None:
        """The filter, whose forecasts have intervals."""
        return None if self._stream is None else self._stream.live

    def learn_one(self, y: float | None, x: Features | None = None) -> None:
        """Takes one observation.

        Parameters
        ----------
        y : float
            The observation.
        x : dict, optional
            The features.
        """
        if self._stream is None:
            if y is not None and y == y:
                self._follow(self._first_filter(y, x or {}))
            return
        self._stream.learn_one(y, x)
        if self._stream.live.steps >= self._due and any(value == value for value in self._stream.live.history.y):
            self._follow(ssm.offline.refit(self._stream.live))

    def _first_filter(self, y: float, x: Features) -> Filter:
        inputs = {name: [x.get(name, 0.0)] for name in self.inputs or ()}
        time = None if (moment := time_in(x, self.time)) is None else [moment]
        fit = ssm.offline.auto(
            [y], period=self.period, inputs=inputs, time=time, holidays=self.holidays, freq=self.freq
        )
        return fit.filter(self.history)

    def _follow(self, filter: Filter) -> None:
        self._stream = Forecaster(filter, self.time)
        self._due = filter.steps + max(1, min(filter.steps, self.history) // _GROWTH)

    def forecast(self, horizon: int, xs: Sequence[Features | None] | None = None) -> list[float]:
        """As `Forecaster.forecast`."""
        return [0.0] * horizon if self._stream is None else self._stream.forecast(horizon, xs)
