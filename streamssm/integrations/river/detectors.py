"""The monitor as River's drift detector and anomaly detectors."""

from collections.abc import Hashable
from typing import Unpack

from river import base

from streamssm.core.types import Observation
from streamssm.filters.base import Filter
from streamssm.integrations.river.forecasting import Features, InputReader
from streamssm.monitoring.monitor import Monitor
from streamssm.monitoring.options import Length, Options
from streamssm.monitoring.report import When


class _Monitoring:
    """Keeps the arguments as they were given, so that River's `clone` starts afresh."""

    def __init__(
        self, filter: Filter | None = None, false_alarm_every: Length = 5_000, **options: Unpack[Options]
    ) -> None:
        self.filter, self.false_alarm_every, self.options = filter, false_alarm_every, options
        self._scored: object = None  # the last row that was scored and not learnt
        self._times_scored = 0

    def _new_monitor(self) -> Monitor:
        own = self.filter.copy() if isinstance(self.filter, Filter) else self.filter
        return Monitor(own, self.false_alarm_every, **self.options)

    def _withheld_before(self, row: object, learning: bool) -> int:
        """How many rows have passed without `learn_one`, each of which took up a step of the stream's cycle.

        River's anomaly filters score a row a second time before they withhold it. A row that was scored only once was a
        question, and took no time.
        """
        is_same = self._times_scored > 0 and repr(row) == self._scored
        withheld = 0 if is_same else self._times_scored // 2
        self._scored, self._times_scored = repr(row), 0 if learning else 1 + is_same * self._times_scored
        return withheld


class DriftDetector(_Monitoring, base.DriftAndWarningDetector):
    """Detects lasting changes of level, slope, variance or regime, and passes over spikes, trends and cycles.

    `drift_detected` is true at the update that confirms a change, which began at `changepoint`. `warning_detected` is
    true while an incident is open that has not been confirmed as one.

    Parameters
    ----------
    filter, false_alarm_every, **options
        As for `Monitor`, with lengths in steps. The detector works on a copy of the filter.

    Examples
    --------
    >>> import numpy as np
    >>> detector = DriftDetector()
    >>> for x in np.random.default_rng(0).normal(size=600) + 4 * (np.arange(600) >= 300):
    ...     detector.update(x)
    ...     if detector.drift_detected:
    ...         print(detector.changepoint)
    300
    """

    def __init__(
        self, filter: Filter | None = None, false_alarm_every: Length = 5_000, **options: Unpack[Options]
    ) -> None:
        base.DriftAndWarningDetector.__init__(self)
        super().__init__(filter, false_alarm_every, **options)
        self.monitor = self._new_monitor()
        self.changepoint: When | None = None

    def update(self, x: int | float) -> None:
        """As `DriftDetector.update` of River: takes the value x."""
        report = self.monitor.update(x)
        self._drift_detected = report.changepoint is not None
        if self._drift_detected:
            self.changepoint = report.changepoint
        if self._drift_detected or report.events:
            self._warning_detected = not self._drift_detected and (
                report.alarm or (self._warning_detected and report.events[-1].status != "closed")
            )


class AnomalyDetector(_Monitoring, base.AnomalyDetector):
    """Watches each feature as a stream of its own, and scores the strangest.

    A score above log10(`false_alarm_every`) is one at which that feature's `Monitor` finds it strange. A feature that
    is absent is missing at that step, and so is a row that one of River's anomaly filters withholds.

    Parameters
    ----------
    filter, false_alarm_every, **options
        As for `Monitor`, with lengths in steps. Each feature gets a copy of the filter.

    Examples
    --------
    >>> detector = AnomalyDetector()
    >>> for t in range(200):
    ...     detector.learn_one({"load": t % 2, "errors": 0})
    >>> detector.score_one({"load": 0, "errors": 0}) < 3.7 < detector.score_one({"load": 0, "errors": 9})
    True
    """

    def __init__(
        self, filter: Filter | None = None, false_alarm_every: Length = 5_000, **options: Unpack[Options]
    ) -> None:
        super().__init__(filter, false_alarm_every, **options)
        self.monitors: dict[Hashable, Monitor] = {}
        self._unused = self._new_monitor()

    def _catch_up(self, x: Features, learning: bool) -> None:
        for _ in range(self._withheld_before(x, learning)):
            for monitor in self.monitors.values():
                monitor.update(None)

    def learn_one(self, x: Features) -> None:
        """As `Monitor.update`, for each of the features x."""
        self._catch_up(x, learning=True)
        if len(x.keys() | self.monitors.keys()) > 1:
            self._score(x)  # refuses a bad feature before any other is learnt
        for name in [*self.monitors, *(name for name in x if name not in self.monitors)]:
            monitor = self.monitors.get(name) or self._unused.copy()
            monitor.update(x.get(name))
            self.monitors[name] = monitor

    def score_one(self, x: Features) -> float:
        """As `Monitor.score`, for the strangest of the features x."""
        self._catch_up(x, learning=False)
        return self._score(x)

    def _score(self, x: Features) -> float:
        return max((self.monitors.get(name, self._unused).score(value) for name, value in x.items()), default=0.0)


class SupervisedAnomalyDetector(_Monitoring, base.SupervisedAnomalyDetector):
    """Scores the target y, with the features as the inputs of the filter's model; without a filter they are unused.

    Parameters
    ----------
    filter, false_alarm_every, **options
        As for `Monitor`, with lengths in steps. The detector works on a copy of the filter.

    Examples
    --------
    >>> import streamssm as ssm
    >>> model = ssm.Model(ssm.Regression(["price"]), ssm.Gaussian(var=1.0))
    >>> detector = SupervisedAnomalyDetector(ssm.KalmanFilter(model))
    >>> for t in range(200):
    ...     detector.learn_one({"price": t % 7}, 10 * (t % 7) + (-1) ** t)
    >>> detector.score_one({"price": 6}, 61) < 3.7 < detector.score_one({"price": 1}, 61)
    True
    """

    def __init__(
        self, filter: Filter | None = None, false_alarm_every: Length = 5_000, **options: Unpack[Options]
    ) -> None:
        super().__init__(filter, false_alarm_every, **options)
        self.monitor = self._new_monitor()
        self._read_inputs = filter and InputReader(filter)
        self._last_inputs: dict[str, object] | None = None

    def _catch_up(self, x: Features | None, y: Observation, learning: bool) -> dict[str, object] | None:
        """Returns the row's inputs."""
        inputs = self._read_inputs(x) if self._read_inputs else None
        for _ in range(self._withheld_before((x, y), learning)):
            self.monitor.update(None, self._last_inputs)
        self._last_inputs = inputs
        return inputs

    def learn_one(self, x: Features | None, y: Observation) -> None:
        """As `Monitor.update`, for the target y with the features x."""
        self.monitor.update(y, self._catch_up(x, y, learning=True))

    def score_one(self, x: Features | None, y: Observation) -> float:
        """As `Monitor.score`, for the target y with the features x."""
        return self.monitor.score(y, self._catch_up(x, y, learning=False))
