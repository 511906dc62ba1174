"""A user's filter as the forecaster: spikes are kept from it, and it is helped over lasting changes."""

import math
from typing import NamedTuple, Self

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Tree
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import GaussianForecast
from streamssm.filters.gaussian.kalman import KalmanFilter
from streamssm.filters.handle import Handle

WITHHELD = 4  # strange values in a row on one side; the next is taken as the new normal
UNPROVEN_GATE = 8.0  # standard deviations, while the monitor has yet to learn how far errors go
IMPLAUSIBLE = 25.0  # the fall in log density at which not even a switch of regime explains a value
SETTLED = 0.95  # the probability at which a learner's regime has a label
OPENING = 10  # observations; a label that settles within them is the stream's first, and no switch
ONE_SD = 0.1587  # the normal law's mass beyond one standard deviation


class Outlook(NamedTuple):
    """What is watched of one observation, with its forecast. Each has shape (width,), and NaN where unknown."""

    y: Array
    mean: Array
    sd: Array
    is_forecast: bool  # or else y is minus the log density, of a model that cannot forecast


class FilterForecaster:
    """Drives one filter, and remembers what it needs between steps."""

    def __init__(self, filter: Filter) -> None:
        self.filter, self.handle = filter, Handle(filter)
        self.has_regimes = hasattr(filter, "regime_probs")  # a learner has them only for a Switching model
        self.strange_run = 0  # signed by its side
        self.regime = -1
        self.evidence = 0.0  # the log odds against `regime`, summed since the position `challenged_at`
        self.challenged_at = 0.0
        self.sd: Array | None = None  # by which the monitor divided the last errors, while it follows an excursion

    def outlook(self, values: Array, step: Step) -> Outlook:
        try:
            forecast = self.handle.forecast(self.handle.state_at(step), step.rows())
        except ModelError:
            surprise = math.nan if np.isnan(values).all() else min(-self._log_density(values, step), 1e100)
            return Outlook(np.array([surprise]), np.zeros(1), np.ones(1), False)
        mean, sd = forecast.mean.reshape(-1), np.sqrt(forecast.var).reshape(-1)
        if not np.isfinite(sd).all() and not isinstance(forecast, GaussianForecast) and not self.filter.diffuse:
            # The tails are too heavy for a variance.
            low, mean, high = (forecast.quantile(q).reshape(-1) for q in (ONE_SD, 0.5, 1 - ONE_SD))
            sd = (high - low) / 2
        values = np.resize(values, len(mean))
        if not (sd > 0).all():  # a value that is known exactly, so that any miss is a wide one
            sd = np.where(
                sd > 0, sd, 1e-9 * np.where(mean != 0, abs(mean), np.where(abs(values) > 0, abs(values), 1.0))
            )
        return Outlook(values, mean, np.where(sd < math.inf, sd, math.nan), True)

    def take(self, values: Array, step: Step, seen: Outlook, gate: tuple[float, float], following: bool) -> Array:
        """Updates the filter, or raises and changes nothing. Errors outside the `gate`, in sd, are strange.

        Returns how far the values have moved the filter's idea of their own mean, if that is needed: when the monitor
        is `following` an excursion, or one may begin.
        """
        z = np.nan_to_num((seen.y - seen.mean) / seen.sd)
        strange, worst = (z < gate[0]) | (z > gate[1]), int(abs(z).argmax())
        side = int(np.sign(z[worst])) if strange.any() else 0
        if side and seen.is_forecast and (self.has_regimes or hasattr(type(self.filter), "change_prob")):
            side *= self._log_density(values, step) + math.log(seen.sd[worst]) < -IMPLAUSIBLE
        run = self.strange_run + side if side * self.strange_run > 0 else side
        if side and abs(run) <= WITHHELD:
            values = np.where(strange, np.nan, values)
        elif side and len(values) == 1 and self._log_density(values, step) > -math.inf:
            self.loosen("level", float(seen.y[0] - seen.mean[0]), float(seen.sd[0]))
        self.handle.accept(values, step)
        if not np.isnan(seen.y).all():
            self.strange_run = run
        if not (following or side) or not seen.is_forecast:
            return np.zeros(len(z))
        try:
            after = self.handle.forecast(self.handle.state, step.rows().with_dt(np.zeros(1))).mean.reshape(-1)
        except (DataError, ModelError):  # the model has no second measurement of one state
            return np.zeros(len(z))
        return np.nan_to_num(after - seen.mean, posinf=0.0, neginf=0.0)

    def switch(self, position: float, every: float, least_span: float) -> float:
        """Where a switch of regime began, if the odds for it have now outgrown the false-alarm budget; else NaN.

        It must have begun at least `least_span` before this position.
        """
        if not self.has_regimes:
            return math.nan
        probs = np.maximum(self.filter.regime_probs, 1e-300)  # type: ignore[attr-defined]
        likeliest = int(probs.argmax())
        if self.regime == -1 and hasattr(type(self.filter), "diversity"):
            return self._first_switch(probs, position, every, least_span)
        if self.regime in (likeliest, -1) or self.regime >= len(probs):
            self.regime, self.evidence = likeliest, 0.0
            return math.nan
        if not self.evidence:
            self.challenged_at = position
        self.evidence += math.log(probs[likeliest]) - math.log(probs[self.regime])
        if self.evidence < math.log(every) or position - self.challenged_at < least_span:
            return math.nan
        self.regime, self.evidence = likeliest, 0.0
        return self.challenged_at

    def _first_switch(self, probs: Array, position: float, every: float, least_span: float) -> float:
        """A learner that has seen one regime may not know which it is, and its odds then wander without any switch.

        The labels settle when a second regime appears, so a late settling is reported as a switch.
        """
        if probs.max() < SETTLED:
            self.evidence = 0.0
            return math.nan
        if not self.evidence:
            self.challenged_at = position
        self.evidence += math.log(probs.max()) - math.log(max(1 - probs.max(), 1e-300))
        is_proven = self.evidence >= math.log(every) and position - self.challenged_at >= least_span
        if self.filter.steps > OPENING and not is_proven:
            return math.nan
        self.regime, self.evidence = int(probs.argmax()), 0.0
        return self.challenged_at if self.filter.steps > OPENING else math.nan

    def loosen(self, kind: str, size: float, sd: float) -> None:
        """Widens a Kalman filter's law by a change of this size, so that it can follow (West and Harrison 1997).

        The state named for the kind of change takes it all; a model without one has its whole covariance widened.
        """
        if kind not in ("level", "slope") or not isinstance(self.filter, KalmanFilter) or not self.filter.steps:
            return
        state, size = self.handle.export(self.handle.state), min(abs(size), 1e6 * sd)
        named = [i for i, name in enumerate(self.filter.model.state_names) if name.rpartition(".")[2] == kind]
        if named:
            state["cov"][named[0], named[0]] += size**2
        else:
            state["cov"] *= 1 + min((size / sd) ** 2, 100.0)
        self.handle.state = self.handle.restore(state)

    def _log_density(self, values: Array, step: Step) -> float:
        try:
            return float(self.handle.advance(self.handle.state_at(step), values, step)[1])
        except DataError:
            return -math.inf

    def export(self) -> Tree:
        names = "filter", "strange_run", "regime", "evidence", "challenged_at", "sd"
        return {name: getattr(self, name) for name in names}

    @classmethod
    def restore(cls, saved: Tree) -> Self:
        if not isinstance(saved["filter"], Filter):
            raise ValueError("a monitor's forecaster is not a filter")
        self = cls(saved["filter"])
        self.strange_run, self.regime = int(saved["strange_run"]), int(saved["regime"])
        self.evidence, self.challenged_at = float(saved["evidence"]), float(saved["challenged_at"])
        self.sd = None if saved.get("sd") is None else np.array(saved["sd"], float)
        return self


def forecaster_of(filter: Filter | None) -> FilterForecaster | None:
    return None if filter is None else FilterForecaster(filter)
