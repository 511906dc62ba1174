"""The monitor as River's drift detector and anomaly detectors."""

from typing import Any

from river import base

from streamssm.filters.base import Filter
from streamssm.integrations.river.forecasting import _Streaming
from streamssm.monitoring.monitor import Monitor


def _monitor(filter: Filter | None, false_alarm_every: float) -> Monitor:
    """Around a copy, so that River's `clone` starts from the filter as it was given."""
    return Monitor(filter.copy() if isinstance(filter, Filter) else filter, false_alarm_every)


class DriftDetector(base.DriftAndWarningDetector):
    """Detects lasting changes of level, slope, variance or regime, and passes over spikes, trends and cycles.

    `drift_detected` is true at the update that confirms a change, which began at `changepoint`. `warning_detected` is
    true while an incident is open that has not been confirmed as one. The arguments are those of `Monitor`.

    >>> import numpy as np
    >>> detector = DriftDetector()
    >>> for x in np.random.default_rng(0).normal(size=600) + 4 * (np.arange(600) >= 300):
    ...     detector.update(x)
    ...     if detector.drift_detected:
    ...         print(detector.changepoint)
    300
    """

    def __init__(self, filter: Filter | None = None, false_alarm_every: float = 5_000) -> None:
        super().__init__()
        self.filter = filter
        self.false_alarm_every = false_alarm_every
        self.monitor = _monitor(filter, false_alarm_every)
        self.changepoint: Any = None

    def update(self, x: int | float) -> None:
        report = self.monitor.update(x)
        self._drift_detected = report.changepoint is not None
        if self._drift_detected:
            self.changepoint = report.changepoint
        if self._drift_detected or report.events:
            self._warning_detected = not self._drift_detected and (
                report.alarm or (self._warning_detected and report.events[-1].status != "closed")
            )


class AnomalyDetector(base.AnomalyDetector):
    """Watches each feature as a stream of its own, and scores the strangest.

    A score above log10(`false_alarm_every`) is one at which that feature's `Monitor` would raise an alarm. A feature
    that is absent is missing at that step.

    >>> detector = AnomalyDetector()
    >>> for t in range(200):
    ...     detector.learn_one({"load": t % 2, "errors": 0})
    >>> detector.score_one({"load": 0, "errors": 0}) < 3.7 < detector.score_one({"load": 0, "errors": 9})
    True
    """

    def __init__(self, filter: Filter | None = None, false_alarm_every: float = 5_000) -> None:
        self.filter = filter
        self.false_alarm_every = false_alarm_every
        self.monitors: dict[Any, Monitor] = {}
        self._unused = _monitor(filter, false_alarm_every)

    def learn_one(self, x: dict[Any, Any]) -> None:
        if len(x.keys() | self.monitors.keys()) > 1:
            self.score_one(x)  # refuses a bad feature before any other is learnt
        for name in [*self.monitors, *(name for name in x if name not in self.monitors)]:
            monitor = self.monitors.get(name) or self._unused.copy()
            monitor.update(x.get(name))
            self.monitors[name] = monitor

    def score_one(self, x: dict[Any, Any]) -> float:
        return max((self.monitors.get(name, self._unused).score(value) for name, value in x.items()), default=0.0)


class SupervisedAnomalyDetector(base.SupervisedAnomalyDetector):
    """Scores the target y, with the features as the inputs of the filter's model; without a filter they are unused.

    >>> import streamssm as ssm
    >>> model = ssm.Model(ssm.Regression(["price"]), ssm.Gaussian(var=1.0))
    >>> detector = SupervisedAnomalyDetector(ssm.KalmanFilter(model))
    >>> for t in range(200):
    ...     detector.learn_one({"price": t % 7}, 10 * (t % 7) + (-1) ** t)
    >>> detector.score_one({"price": 6}, 61) < 3.7 < detector.score_one({"price": 1}, 61)
    True
    """

    def __init__(self, filter: Filter | None = None, false_alarm_every: float = 5_000) -> None:
        self.filter = filter
        self.false_alarm_every = false_alarm_every
        self.monitor = _monitor(filter, false_alarm_every)
        self._features = filter and _Streaming(filter)

    def learn_one(self, x: dict[Any, Any] | None, y: Any) -> None:
        self.monitor.update(y, self._features and self._features._inputs(x))

    def score_one(self, x: dict[Any, Any] | None, y: Any) -> float:
        return self.monitor.score(y, self._features and self._features._inputs(x))
