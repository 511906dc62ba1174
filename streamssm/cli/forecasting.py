"""What `streamssm forecast` does: takes each stream to its end, and looks ahead."""

import argparse
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

import streamssm
from streamssm.cli import estimating, methods, products
from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.cli.fallbacks import Average
from streamssm.cli.future import Future
from streamssm.cli.recorded import Key, Recorded, of_key
from streamssm.cli.wording import in_flags
from streamssm.core.errors import DataError, ModelError
from streamssm.core.progress import tracking
from streamssm.core.types import Array
from streamssm.filters.banks.bank import Bank
from streamssm.filters.banks.forecast import BankForecast
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.handle import Handle
from streamssm.io import writers
from streamssm.io.keyed import Keyed, of_fits
from streamssm.io.messages import counted
from streamssm.io.table import Chunk
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import bind
from streamssm.models.systems.linear import LinearSystem

_PARTICLES = 10_000  # the tails of a fan need more than a running estimate does
_ROWS_AT_ONCE = 500  # of a slow filter, between signs of progress
_MOST_SMOOTHED = 20_000_000  # entries of covariances
_FALLBACKS = {
    "constant": "as its value never changes",
    "average": "from the average of its values, as they are too few for the model",
    "borrowed": "with the variances of the most central key, as its own fit failed",
}


class _Ahead(NamedTuple):
    """The rows of all streams' forecasts, stream by stream: their `times`, and each of the `figures` as (n, dim)."""

    counts: list[int]
    times: Array
    figures: dict[str, Array]


def forecast(args: argparse.Namespace, data: Recorded, models: Keyed, picture: products.Picture | None) -> None:
    future, has_keys = Future(args, data), data.rows.keys is not None
    streams = data.streams()
    averages = {key: Average.of(data.rows.y[own].reshape(len(own), -1)) for key, own in streams.items()}
    fits = None
    if estimating.needs_fit(models.required, args.method) and not has_keys:
        models = estimating.fit_first(data)
    elif estimating.needs_fit(models.required, args.method):
        is_linear = isinstance(bind(data.model), LinearSystem)
        fits = estimating.fit_each(data, estimating.first_options(data), may_all_fail=is_linear)
        models = _models_of(fits.bank(catch_up=False)) if is_linear else of_fits(fits)
    method, reason = methods.choose_method(models.required, args, has_keys)
    if method == "particle" and args.particles is None and not has_keys:
        args.particles = _PARTICLES
    note(methods.describe_method(method, reason, methods.build_filter(models.required, method, args, data.spacing)))
    drawn = list(streams)[: products.MOST_KEYS_DRAWN] if picture else []
    laws: Sequence[Forecast | BankForecast]
    with tracking(None, "Filtering", len(data.rows)) as report:
        bank = None
        if has_keys and methods.is_banked(models.required, method, args):
            bank = models.bank(*data.spacing) if fits is None else fits.bank()
            with data.naming_lines():
                if fits is None:
                    bank.update(data.rows.y, data.rows.keys, data.rows.inputs or None, data.times())
            report(len(data.rows))
        if bank is not None and future.is_shared:
            horizon, inputs, *_ = future.of(None, None)
            laws, counts = [bank.forecast(horizon, inputs, keys=list(streams))], [horizon] * len(streams)
            shown = [bank[key].forecast(horizon, inputs) for key in drawn]
        else:
            own, shown, done = models.models() if bank is None else {}, [], 0
            for key, places in streams.items():
                if bank is None:
                    f = methods.build_filter(own.get(str(key), models.required), method, args, data.spacing)
                    _take(f, data, data.rows[places], report, done)
                else:
                    f = bank[key]
                if method == "laplace" and not (args.method or has_keys):
                    _refine(f, data)
                shown.append(_look_ahead(f, future, key, data.rows[places]))
                done += len(places)
            laws, counts = shown, [len(law.time) for law in shown]
        ahead = _gathered(args, laws, counts, len(data.table.value_names))
    _write(args, data, ahead, averages, set() if fits is None else set(map(str, fits.failed)))
    if picture:
        fans = {key: (law, data.series(data.rows[streams[key]])) for key, law in zip(drawn, shown, strict=False)}
        levels = [level for level in (0.5, 0.8) if level < args.interval] + [args.interval]
        picture.draw_keys(streamssm.plots.forecast, fans, data.table, len(streams), levels=levels)


def _take(f: Filter, data: Recorded, rows: Chunk, report: Callable[[int], None], done: int) -> None:
    size = _ROWS_AT_ONCE * (100 if type(f) is streamssm.KalmanFilter else 1)
    for start in range(0, len(rows), size):
        part = rows[start : start + size]
        with data.naming_lines(part):
            f.run(part.y, part.inputs or None, data.times(part))
        report(done + start + len(part))


def _refine(f: Filter, data: Recorded) -> None:
    """Replaces a Laplace filter's last state by that of expectation propagation over the whole series.

    The filter approximates each observation once, around what it knew then, and states without noise never forget the
    error of the first few. Expectation propagation (Minka 2001) revisits them all.
    """
    system = bind(f.model)
    if not isinstance(system, LinearSystem) or system.size > system.state_dim or f.diffuse:
        return
    if len(data.rows) * system.size**2 > _MOST_SMOOTHED:  # by then the first few weigh nothing
        return
    try:
        smoothed = streamssm.offline.smooth(f.model, data.series(), method="ep")
    except (ModelError, DataError) as error:
        note(f"warning: the forecast rests on the filter alone, as the series cannot be smoothed: {error}")
        return
    Handle(f).state.start(smoothed.mean[-1], smoothed.cov[-1], np.empty((0, system.size)), False)


def _look_ahead(f: Filter, future: Future, key: Key, past: Chunk) -> Forecast:
    horizon, inputs, time, lines = future.of(key, past)
    try:
        return f.forecast(horizon, inputs, time=time)
    except DataError as error:
        where = f"no forecast{of_key(key)}"
        if lines is not None and error.index is not None:
            where = f"--future {future.path}: " * bool(future.path) + f"line {lines[error.index]}"
        raise CommandError(f"{where}: {in_flags(error.reason)}") from None


def _models_of(bank: Bank) -> Keyed:
    params = bank.params
    return Keyed(bank.model, tuple(map(str, bank)), {name: params[name] for name in bank.model.free})


def _levels(args: argparse.Namespace) -> dict[str, float]:
    return {"lower": (1 - args.interval) / 2, "upper": (1 + args.interval) / 2} | {
        f"q{q:.10g}": q for q in args.quantile
    }


def _gathered(args: argparse.Namespace, laws: Sequence[Forecast | BankForecast], counts: list[int], dim: int) -> _Ahead:
    def joined(parts: list[Array]) -> Array:
        return np.concatenate([part.reshape(-1, dim) for part in parts]).astype(float)

    figures = {name: joined([law.quantile(q) for law in laws]) for name, q in _levels(args).items()}
    ends = {name: figures.pop(name) for name in ("lower", "upper")}
    mean, sd = joined([law.mean for law in laws]), np.sqrt(joined([law.var for law in laws]))
    times = np.concatenate([law.time.ravel() for law in laws])
    return _Ahead(counts, times, {"forecast": mean, **ends, "sd": sd, **figures})


def _write(
    args: argparse.Namespace,
    data: Recorded,
    ahead: _Ahead,
    averages: dict[Key, Average],
    unfitted: set[Key],
) -> None:
    labels = {"time": data.time_texts(ahead.times)}
    if data.rows.keys is not None:
        marks = _fall_back(args, data.model, ahead, averages, unfitted)
        labels = {"key": writers.csv_texts(np.array(list(averages), object).repeat(ahead.counts))} | labels
        for mark, count in Counter(filter(None, marks)).items():
            note(f"warning: the column fallback says {mark!r} for {counted(count, 'key')}, forecast {_FALLBACKS[mark]}")
    if np.isinf(ahead.figures["upper"]).any():
        note("warning: some intervals are infinite, as too few observations have come to pin the model's states down")
    entries = data.table.value_names
    columns = [column for name, values in ahead.figures.items() for column in writers.spread(name, values, entries)]
    if data.rows.keys is not None and any(marks):
        columns.append(("fallback", np.repeat(marks, ahead.counts)))
    products.write_table(args.output, labels, columns)


def _fall_back(
    args: argparse.Namespace,
    model: BaseModel,
    ahead: _Ahead,
    averages: dict[Key, Average],
    unfitted: set[Key],
) -> list[str]:
    """Replaces the figures of the keys that the model cannot serve, and returns each key's mark."""
    marks, figures, ends = [], ahead.figures, np.cumsum(ahead.counts).tolist()
    system = bind(model)
    least = 0.0 if isinstance(system, LinearSystem) and not system.admits(-1.0) else -np.inf  # as for counts
    for (key, average), end, count in zip(averages.items(), ends, ahead.counts, strict=True):
        rows = slice(end - count, end)
        is_proper = np.isfinite(figures["upper"][rows]).all()
        if is_proper and not (key in unfitted and average.is_constant):
            marks.append("borrowed" * (key in unfitted))
            continue
        marks.append("constant" if average.is_constant else "average")
        figures["forecast"][rows], figures["sd"][rows] = average.mean, average.scale
        for name, q in _levels(args).items():
            figures[name][rows] = np.maximum(average.quantile(q), least)
    return marks
