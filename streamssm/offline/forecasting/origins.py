"""One stream's forecasts from each of several origins in its past, beside those of the seasonal naive."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.timeline import Timeline
from streamssm.core.times import Times
from streamssm.core.types import Array
from streamssm.filters.banks.clocks import shown
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import normal_quantile
from streamssm.models.components.seasonal import Seasonal
from streamssm.models.systems.base import bind
from streamssm.offline.automatic.periods import calendar_periods, find_periods
from streamssm.offline.forecasting.jobs import Ahead, Job, forecast_job, levels_of
from streamssm.offline.forecasting.recipe import Fitted, Recipe
from streamssm.offline.forecasting.streams import Stream

_LEAST_VALUES = 2  # before an origin


class Plan(NamedTuple):
    """The arguments of `rolling_backtest` that have the same names."""

    horizon: int
    origins: int
    step: int
    refit_every: int
    period: float | None
    level: float
    quantiles: Sequence[float]


class Trial(NamedTuple):
    """One stream's scored `rows` by column, its observed `time` and `y`, and the naive's `period`.

    `fits` has one entry for each fit that was made, and `errors` one for each origin at which the model failed.
    """

    rows: dict[str, Array]
    time: Array
    y: Array
    period: int
    fits: list[Fitted]
    errors: list[str]


def try_chunk(recipe: Recipe, plan: Plan, jobs: list[Job]) -> list[Trial | str]:
    """Each job's trial, or why it has none."""
    trials: list[Trial | str] = []
    for job in jobs:
        try:
            trials.append(_trial(recipe if job.model is None else recipe._replace(model=job.model), plan, job.stream))
        except Exception as error:
            trials.append(str(error))
    return trials


def _trial(recipe: Recipe, plan: Plan, stream: Stream) -> Trial | str:
    timeline, positions = stream.clock(recipe.freq, recipe.snap)
    seen, levels = np.flatnonzero(np.isfinite(stream.y)), levels_of(plan.level, plan.quantiles)
    times = timeline.labels(positions) if stream.time is None or not stream.time.dated else shown(stream.time)
    last = positions[seen[-1]] - plan.horizon if len(seen) else -1.0
    count = min(plan.origins, max(int(last // plan.step) + 1, 0))
    parts, fits, errors = list[dict[str, Array]](), list[Fitted](), list[str]()
    f: Filter | None = None
    taken = period = 0
    for origin in last - plan.step * np.arange(count)[::-1]:
        past = seen[positions[seen] <= origin]
        test = seen[(positions[seen] > origin) & (positions[seen] <= origin + plan.horizon)]
        if len(past) < _LEAST_VALUES or not len(test):
            continue
        period = period or _period(recipe, plan, timeline, positions[past], stream.y[past])
        end = int(np.searchsorted(positions, origin, "right"))
        if len(parts) % (plan.refit_every or count) == 0 and (recipe.is_fitted or recipe.model is None):
            f = None
        elif f is not None and end > taken:
            f = _advanced(f, stream.take(np.arange(taken, end)))
        coming = stream.take(test)
        ahead = Ahead(len(test), coming.inputs, coming.time or Times(positions[test]))
        outcome = forecast_job(recipe, Job(stream.take(np.arange(end)), ahead, None, f, 0), levels)
        f, taken = outcome.filter, end
        if outcome.fitted is not None:
            fits.append(outcome.fitted)
        if outcome.mark:
            errors.append(getattr(outcome.error, "reason", str(outcome.error or "too few values")))
        mean, var, scale = seasonal_naive(positions[past], stream.y[past], positions[test], period)
        naive = {"forecast": mean} | {name: normal_quantile(mean, var, q) for name, q in levels.items()}
        own = {name: values[:, 0] for name, values in outcome.figures.items()}
        parts.append(
            {
                "origin": timeline.labels(np.full(len(test), origin)),
                "time": times[test],
                "step": np.ceil(positions[test] - origin - 1e-9).astype(int).clip(1),
                "y": stream.y[test],
                **_judged(own, stream.y[test], plan, ""),
                **_judged(naive, stream.y[test], plan, "naive_"),
                "scale": np.full(len(test), scale),
                "fallback": np.full(len(test), outcome.mark),
            }
        )
    if not len(seen):
        return "it has no value"
    if not parts:
        return f"it is too short, as an origin needs {_LEAST_VALUES} values before it and the horizon after it"
    rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return Trial(rows, times[seen], stream.y[seen], period, fits, errors)


def _advanced(f: Filter, new: Stream) -> Filter | None:
    """The filter once it has taken the new rows. None if it refuses one, so that the origin starts anew."""
    try:
        f.run(new.y, new.inputs or None, new.time)
    except DataError:
        return None
    return f


def _judged(figures: dict[str, Array], y: Array, plan: Plan, prefix: str) -> dict[str, Array]:
    """The forecast, its interval, and the mean over the quantiles q of max(q e, (q - 1) e), for e = y - quantile."""
    errors = [(q, y - figures[f"q{q:.10g}"]) for q in plan.quantiles]
    own = {name: figures[name] for name in ("forecast", "lower", "upper")}
    own["pinball"] = np.mean([np.maximum(q * error, (q - 1) * error) for q, error in errors], axis=0)
    return {prefix + name: values for name, values in own.items()}


def seasonal_naive(past: Array, y: Array, ahead: Array, period: int) -> tuple[Array, Array, float]:
    """The mean and variance of a seasonal random walk at the positions `ahead`, and the scale of the MASE.

    Each forecast is the latest value a whole number k of periods before it, with k times the mean square of the past's
    changes over one period. The scale is their mean size (Hyndman and Koehler 2006). Where the past has no such values,
    the last value stands in, with the changes from each value to the next.
    """
    steps, wanted = np.floor(past + 0.5), np.floor(ahead + 0.5)
    earlier = np.searchsorted(steps, steps - period, "right") - 1
    changes = (y - y[earlier])[(earlier >= 0) & (steps[earlier] == steps - period)]
    if not len(changes):
        changes, period = np.diff(y), 1
    latest = dict(zip((steps % period).tolist(), range(len(y)), strict=True))
    source = np.array([latest.get(phase, len(y) - 1) for phase in (wanted % period).tolist()])
    cycles = np.maximum(np.ceil((wanted - steps[source]) / period), 1)
    return y[source], np.mean(changes**2) * cycles, float(abs(changes).mean())


def _period(recipe: Recipe, plan: Plan, timeline: Timeline, positions: Array, y: Array) -> int:
    """The shortest that was given, or that the model or the calendar has, or else that the first past shows."""
    if plan.period is not None:
        return round(plan.period)
    parts = getattr(bind(recipe.model), "components", ()) if recipe.model else ()
    if periods := [part.period for part in parts if isinstance(part, Seasonal)]:
        return round(min(periods))
    if (calendar := calendar_periods(timeline)) is not None:
        is_hour = timeline.freq is not None and timeline.freq.unit == "us" and len(calendar) > 3
        return round(min(calendar[is_hour:], default=1))
    with np.errstate(all="ignore"):
        return round(min(find_periods(y, positions, None), default=1))
