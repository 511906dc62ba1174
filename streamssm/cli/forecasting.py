"""What `streamssm forecast` does: takes each stream to its end, and looks ahead."""

import argparse
from collections.abc import Callable, Sequence
from contextlib import nullcontext

import numpy as np

import streamssm
from streamssm.cli import automatic, estimating, methods, products
from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.cli.future import Future
from streamssm.cli.nightly import Memory
from streamssm.cli.recorded import Key, Recorded, of_key
from streamssm.cli.wording import in_flags
from streamssm.core.errors import DataError, ModelError
from streamssm.core.progress import tracking
from streamssm.core.series import Series
from streamssm.filters.base import Filter
from streamssm.filters.handle import Handle
from streamssm.filters.series import whole_series
from streamssm.io import writers
from streamssm.io.keyed import Keyed
from streamssm.models.systems.base import bind
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.forecasting.driver import complaints
from streamssm.offline.forecasting.jobs import (
    Job,
    Levels,
    Outcome,
    fallen_back,
    figures_of,
    forecast_jobs,
    is_proper,
    levels_of,
)
from streamssm.offline.forecasting.recipe import Recipe
from streamssm.offline.forecasting.streams import Stream
from streamssm.runtime import FileStore

_PARTICLES = 10_000  # the tails of a fan need more than a running estimate does
_ROWS_AT_ONCE = 500  # of a slow filter, between signs of progress
_MOST_SMOOTHED = 20_000_000  # entries of covariances


def run(args: argparse.Namespace) -> None:
    picture = products.prepare(args)
    products.check_targets(args, "output", "plot", "state")
    for flag in ("refit", "all_new"):
        if getattr(args, flag) and args.state is None:
            raise CommandError(f"--{flag.replace('_', '-')} needs --state")
    with nullcontext() if args.state is None else FileStore(args.state) as store:
        memory = Memory(args, store)
        data, levels = memory.read(), levels_of(args.interval, args.quantile)
        future = Future(args, data, may_be_all=memory.is_resumed)
        streams = memory.take(data)
        if not streams:
            raise CommandError("the input has no value to forecast from")
        _note_gaps(data, {key: stream for key, (stream, _) in streams.items()})
        drawn = list(streams)[: products.MOST_KEYS_DRAWN] if picture else []
        jobs = {
            key: Job(stream, future.of(key, stream), None, f, "all" if store else 0 if key in drawn else None)
            for key, (stream, f) in streams.items()
        }
        recipe = automatic.recipe_of(args, data, memory.models.model, memory.events)
        if None in jobs:
            outcomes = [_forecast_one(args, data, recipe, jobs[None], future, levels)]
        else:
            outcomes = _forecast_keys(args, data, recipe, memory.models, jobs, levels)
        _write(args, data, list(jobs), outcomes, levels)
        memory.save(data, dict(zip(jobs, outcomes, strict=True)))
    if picture:
        _draw(args, data, picture, jobs, outcomes[: len(drawn)])


def _note_gaps(data: Recorded, streams: dict[Key, Stream]) -> None:
    """An export may leave out the rows that are 0, which would pass for missing values."""
    times = {key: stream.time.values for key, stream in streams.items() if stream.time is not None}
    if None in streams or not times:
        return
    end = max(own[-1] for own in times.values())
    gaps = {key: steps[steps > 0] for key, own in times.items() if (steps := np.diff(own)).any()}
    usual = np.median(np.concatenate(list(gaps.values()))) if gaps else 0
    longest = usual * (3.5 if data.spacing.freq and data.spacing.freq.unit == "weekday" else 1.5)
    if broken := [key for key, own in gaps.items() if own.max() > longest]:
        note(f"{len(broken):,} of the keys have gaps, which are missing values and not zeros; first{of_key(broken[0])}")
    if early := [key for key, own in times.items() if end - own[-1] > usual / 2]:
        note(f"{len(early):,} of the keys end early, and are forecast from their own ends; first{of_key(early[0])}")


def _forecast_one(
    args: argparse.Namespace, data: Recorded, recipe: Recipe, job: Job, future: Future, levels: Levels
) -> Outcome:
    """A single stream has no fallback: whatever goes wrong is an error."""
    if job.ahead.fault:
        raise CommandError(job.ahead.fault)
    if job.filter is not None:
        f = job.filter
    elif recipe.model is None:
        f = _chosen(data, recipe, job.stream, job.history or 0)
    else:
        f = _filtered(args, data, recipe, job.stream, job.history or 0)
    try:
        law = job.ahead.of(f)
    except DataError as error:
        raise CommandError(f"{future.where(error.index, job.stream)}: {in_flags(error.reason)}") from None
    return Outcome(law.time, figures_of(law, levels), filter=f)


def _chosen(data: Recorded, recipe: Recipe, stream: Stream, history: int | str) -> Filter:
    with estimating.in_words(data), tracking(None, "Choosing models"):
        chosen = recipe.auto(stream)
    note("no --model is given, so models were chosen and averaged:")
    for line in filter(None, in_flags(chosen.summary()).splitlines()):
        note(f"  {line}")
    return chosen.filter(history)


def _filtered(args: argparse.Namespace, data: Recorded, recipe: Recipe, stream: Stream, history: int | str) -> Filter:
    model = data.model
    series = recipe.series(model, stream)
    if estimating.needs_fit(model, args.method):
        model = estimating.fit_first(data, series=series).required
    method, reason = methods.choose_method(model, args)
    if method == "particle" and args.particles is None:
        args = argparse.Namespace(**vars(args) | {"particles": _PARTICLES})
    f = methods.build_filter(model, method, args, data.spacing, history)
    note(methods.describe_method(method, reason, f))
    with tracking(None, "Filtering", len(series)) as report:
        _take(f, stream, data, report)
    if method == "laplace" and not args.method:
        _refine(f, series)
    return f


def _take(f: Filter, stream: Stream, data: Recorded, report: Callable[[int], None]) -> None:
    size, n = _ROWS_AT_ONCE * (100 if type(f) is streamssm.KalmanFilter else 1), len(stream.y)
    for start in range(0, n, size):
        part = stream.take(np.arange(start, min(start + size, n)))
        with data.naming_lines(data.rows[start:]) if n == len(data.rows) else nullcontext():
            f.run(part.y, part.inputs or None, part.time)
        report(start + len(part.y))


def _refine(f: Filter, series: Series) -> None:
    """Replaces a Laplace filter's last state by that of expectation propagation over the whole series.

    The filter approximates each observation once, around what it knew then, and states without noise never forget the
    error of the first few. Expectation propagation (Minka 2001) revisits them all.
    """
    system = bind(f.model)
    if not isinstance(system, LinearSystem) or system.size > system.state_dim or f.diffuse:
        return
    if len(series) * system.size**2 > _MOST_SMOOTHED:  # by then the first few weigh nothing
        return
    try:
        smoothed = streamssm.offline.smooth(f.model, series, method="ep")
    except (ModelError, DataError) as error:
        note(f"warning: the forecast rests on the filter alone, as the series cannot be smoothed: {error}")
        return
    Handle(f).state.start(smoothed.mean[-1], smoothed.cov[-1], np.empty((0, system.size)), False)


def _forecast_keys(
    args: argparse.Namespace, data: Recorded, recipe: Recipe, models: Keyed, jobs: dict[Key, Job], levels: Levels
) -> list[Outcome]:
    if all(job.ahead.fault for job in jobs.values()):
        key, job = next(iter(jobs.items()))
        raise CommandError(f"no key can be forecast; first{of_key(key)}: {job.ahead.fault}")
    outcomes = None
    if recipe.model is not None and any(job.filter is None for job in jobs.values()):
        is_fitted = estimating.needs_fit(recipe.model, args.method)
        recipe = automatic.with_model(recipe, args, data, estimating.first_options(data) if is_fitted else None)
        if not is_fitted and args.state is None:
            outcomes = _in_one_bank(args, data, recipe, models, jobs, levels)
    if outcomes is None:
        own = models.models()
        each = [job._replace(model=own.get(str(key))) for key, job in jobs.items()]
        outcomes = forecast_jobs(recipe, each, levels, n_jobs=args.jobs)
    automatic.note_choices([outcome.fitted for outcome in outcomes], "key")
    keys, places = list(jobs), data.streams()
    for i, outcome in enumerate(outcomes):
        if isinstance(error := outcome.error, DataError) and error.index is not None:
            is_of_input = outcome.fitted is None and args.state is None
            line = f"line {data.rows.lines[places[keys[i]][error.index]]}: " if is_of_input else ""
            outcomes[i] = outcome._replace(error=DataError(line + error.reason))
    for message, _ in complaints(outcomes, lambda place: of_key(keys[place])):
        note(f"warning: {in_flags(message)}")
    return outcomes


def _in_one_bank(
    args: argparse.Namespace, data: Recorded, recipe: Recipe, models: Keyed, jobs: dict[Key, Job], levels: Levels
) -> list[Outcome] | None:
    """All keys at once, which is far quicker. None if their futures differ, or a bank cannot take every row."""
    ahead, keys = next(iter(jobs.values())).ahead, list(map(str, jobs))
    method, _ = methods.choose_method(data.model, args, True)
    if not methods.is_banked(data.model, method, args) or any(job.ahead is not ahead for job in jobs.values()):
        return None
    bank = models.bank(*data.spacing)
    try:
        bank.update(data.rows.y, data.rows.keys, data.rows.inputs or None, data.times())
        law = bank.forecast(ahead.horizon, ahead.inputs, keys=keys)
    except DataError:
        return None
    times, figures, outcomes = law.time, figures_of(law, levels), []
    for i, (key, job) in enumerate(zip(keys, jobs.values(), strict=True)):
        own = {name: values[i] for name, values in figures.items()}
        outcome = Outcome(times[i], own) if is_proper(own) else fallen_back(recipe, job, levels)
        outcomes.append(outcome if job.history is None else outcome._replace(filter=bank[key]))
    return outcomes


def _write(
    args: argparse.Namespace, data: Recorded, keys: Sequence[Key], outcomes: Sequence[Outcome], levels: Levels
) -> None:
    counts, columns = [len(own.time) for own in outcomes], []
    labels = data.key_texts(keys, counts) | {"time": data.time_texts(np.concatenate([own.time for own in outcomes]))}
    for name in dict.fromkeys(["forecast", "lower", "upper", "sd", *levels]):
        values = np.concatenate([own.figures[name] for own in outcomes])
        columns += writers.spread(name, values, data.table.value_names)
        if name == "upper" and np.isinf(values).any():
            note("warning: some intervals are infinite, as too few observations have come to pin the states down")
    if any(own.mark for own in outcomes):
        columns.append(("fallback", np.repeat([own.mark for own in outcomes], counts)))
    products.write_table(args.output, labels, columns)


def _draw(
    args: argparse.Namespace,
    data: Recorded,
    picture: products.Picture,
    jobs: dict[Key, Job],
    outcomes: Sequence[Outcome],
) -> None:
    """The fans of the first keys, but for those that the model did not forecast."""
    fans = {
        key: (job.ahead.of(own.filter), whole_series(bind(own.filter.model), *job.stream, *data.spacing))
        for (key, job), own in zip(jobs.items(), outcomes, strict=False)
        if own.filter is not None and own.mark in ("", "borrowed")
    }
    if not fans:
        note(f"warning: {picture.path} is not drawn, as the first keys have only fallbacks")
        return
    levels = [level for level in (0.5, 0.8) if level < args.interval] + [args.interval]
    picture.draw_keys(streamssm.plots.forecast, fans, data.table, len(jobs), levels=levels)
