"""Forecasting each of many streams, wherever the work runs, so that none is lost to the failure of another."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.progress import ProgressOption
from streamssm.core.tabulation import time_text
from streamssm.core.times import Times
from streamssm.core.types import Array
from streamssm.filters.banks.clocks import pick_times, shown
from streamssm.filters.banks.forecast import BankForecast
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import Forecast, tails
from streamssm.filters.handle import Handle
from streamssm.models.base import BaseModel
from streamssm.offline.fitting.many.workers import shared_out
from streamssm.offline.forecasting import fallbacks
from streamssm.offline.forecasting.recipe import Fitted, Recipe
from streamssm.offline.forecasting.streams import Stream

Levels = Mapping[str, float]  # the probability of each column that is a quantile


class Ahead(NamedTuple):
    """The steps to forecast and their inputs, or the `fault` for which the inputs cannot be had.

    With a `time`, the forecast is for those times. If it is `matched`, it is for the next steps instead, and each takes
    the inputs at its own time.
    """

    horizon: int
    inputs: Mapping[str, Array | float] = {}
    time: Times | None = None
    matched: bool = False
    fault: str = ""

    def of(self, f: Filter) -> Forecast:
        if self.fault:
            raise DataError(self.fault)
        if self.time is None or not self.matched:
            return f.forecast(self.horizon, self.inputs, time=self.time and shown(self.time))
        timeline = Handle(f).timeline
        given, wanted = timeline.positions(self.time), (Handle(f).index or 0) + np.arange(1.0, self.horizon + 1)
        first, end = np.searchsorted(given, wanted - 1e-9), np.searchsorted(given, wanted + 1e-9)
        for bad, what in ((end == first, "no row"), (end > first + 1, "several rows")):
            if bad.any():
                time = time_text(timeline.label(wanted[bad.argmax()]))
                raise DataError(f"the future inputs have {what} for {time}")
        return f.forecast(self.horizon, {name: np.asarray(values)[first] for name, values in self.inputs.items()})


class Job(NamedTuple):
    """One stream to forecast. It may bring a `model` with its own values, or a `filter` that has taken it already.

    With a `history` other than None, the outcome has the filter, which keeps so many rows.
    """

    stream: Stream
    ahead: Ahead
    model: BaseModel | None = None
    filter: Filter | None = None
    history: int | str | None = None


class Outcome(NamedTuple):
    """One stream's forecast: its times, and each of the `figures` as (horizon, dim).

    A fallback has a `mark`, and the `error` that led to it if there was one. `fitted` is None if no fit was found.
    """

    time: Array
    figures: dict[str, Array]
    mark: str = ""
    error: Exception | None = None
    fitted: Fitted | None = None
    filter: Filter | None = None


def levels_of(level: float, quantiles: Sequence[float] = ()) -> dict[str, float]:
    if np.ndim(quantiles) != 1 or not all(0 < q < 1 for q in quantiles):
        raise ValueError(f"quantiles must be a list of numbers between 0 and 1, such as [0.1, 0.9], not {quantiles!r}")
    return dict(zip(("lower", "upper"), tails(level), strict=True)) | {f"q{q:.10g}": float(q) for q in quantiles}


def figures_of(law: Forecast | BankForecast, levels: Levels) -> dict[str, Array]:
    """Each is shaped as the forecast's times, with a last axis for the entries of y."""
    figures = {"forecast": law.mean, "sd": np.sqrt(law.var)} | {name: law.quantile(q) for name, q in levels.items()}
    shape = law.time.shape
    return {name: values.reshape(*shape, -1).astype(float) for name, values in figures.items()}


def is_proper(figures: Mapping[str, Array]) -> bool:
    return bool(np.isfinite(figures["upper"]).all()) and not np.isnan(figures["forecast"]).any()


def forecast_jobs(
    recipe: Recipe,
    jobs: Sequence[Job],
    levels: Levels,
    *,
    executor: Executor | None = None,
    n_jobs: int | None = None,
    chunk_size: int | None = None,
    progress: ProgressOption = None,
) -> list[Outcome]:
    """An outcome for each job. The numbers do not depend on how the work is shared out."""
    work = partial(_forecast_chunk, recipe, levels)
    # A filter that is ready forecasts in less time than it takes to send it to a worker.
    new = [job for job in jobs if job.filter is None]
    coming = iter(shared_out(work, new, "Forecasting", executor, n_jobs, chunk_size, progress if new else False))
    outcomes = []
    for job in jobs:
        own = next(coming) if job.filter is None else forecast_job(recipe, job, levels)
        outcomes.append(fallen_back(recipe, job, levels, own) if isinstance(own, Exception) else own)
    unfitted = {i: job.stream for i, job in enumerate(jobs) if outcomes[i].fitted is None and job.filter is None}
    if recipe.model is None or not recipe.is_fitted or not unfitted:
        return outcomes
    fits = [own.fitted for own in outcomes if own.fitted is not None]
    history = "all" if any(jobs[i].history for i in unfitted) else 0
    for i, f in fallbacks.borrowing(recipe, recipe.model, fits, unfitted, history).items():
        job, own = jobs[i], outcomes[i]
        if fits and own.mark == "average" and not (lent := forecast_job(recipe, job._replace(filter=f), levels)).mark:
            own = lent._replace(mark="borrowed", error=own.error)
        outcomes[i] = own._replace(filter=None if job.history is None else f)
    return outcomes


def _forecast_chunk(recipe: Recipe, levels: Levels, jobs: list[Job]) -> list[Outcome]:
    return [forecast_job(recipe, job, levels) for job in jobs]


def forecast_job(recipe: Recipe, job: Job, levels: Levels) -> Outcome:
    """The model's forecast or, whatever goes wrong, that of the stream's average."""
    f, fitted = job.filter, None
    try:
        if f is None:
            own = recipe if job.model is None else recipe._replace(model=job.model)
            f, fitted = own.start(job.stream, job.history or 0)
        law = job.ahead.of(f)
        outcome = Outcome(law.time, figures_of(law, levels))
        if not is_proper(outcome.figures):
            outcome = fallen_back(recipe, job, levels)._replace(time=law.time)
    except Exception as error:
        outcome = fallen_back(recipe, job, levels, error)
    return outcome._replace(fitted=fitted, filter=None if job.history is None else f)


def fallen_back(recipe: Recipe, job: Job, levels: Levels, error: Exception | None = None) -> Outcome:
    time = _times_ahead(recipe, job)
    figures, mark = fallbacks.of_average(job.stream.y, len(time), levels, recipe.model)
    if error is not None and type(error) is not DataError:  # another kind may not survive the way back from a worker
        error = ModelError(str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}")
    return Outcome(time, figures, mark, error and error.with_traceback(None))


def _times_ahead(recipe: Recipe, job: Job) -> Array:
    stream, ahead = job.stream, job.ahead
    if ahead.time is not None and not ahead.matched:
        return shown(ahead.time)
    try:
        timeline, positions = stream.clock(recipe.freq, recipe.snap)
    except DataError:  # some date is not on the calendar, so the last one starts it anew
        assert stream.time is not None
        last = stream._replace(time=pick_times(stream.time, np.array([-1])))
        timeline, positions = last.clock(recipe.freq, True)
    return timeline.labels(positions[-1] + np.arange(1.0, ahead.horizon + 1))
