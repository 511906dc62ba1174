"""What `streamssm forecast` does: takes each stream to its end, and looks ahead."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

import streamssm
from streamssm.cli import estimating, methods, products
from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.cli.future import Future
from streamssm.cli.recorded import Recorded, of_key
from streamssm.cli.wording import in_flags
from streamssm.core.errors import DataError
from streamssm.core.progress import tracking
from streamssm.core.types import Array
from streamssm.io import writers
from streamssm.io.keyed import Keyed
from streamssm.io.table import Chunk

_PARTICLES = 10_000  # the tails of a fan need more than a running estimate does
_ROWS_AT_ONCE = 500  # of a slow filter, between signs of progress


def forecast(args: argparse.Namespace, data: Recorded, models: Keyed, picture: products.Picture | None) -> None:
    future = Future(args, data)
    if estimating.needs_fit(models.model, args.method):
        models = estimating.fit_first(data)
        if data.rows.keys is not None:
            fitted = set(models.keys)
            data.rows = data.rows[np.array([key in fitted for key in data.rows.keys])]
    method, reason = methods.choose_method(models.model, args, data.rows.keys is not None)
    if method == "particle" and args.particles is None and data.rows.keys is None:
        args.particles = _PARTICLES
    blank = methods.build_filter(models.model, method, args, data.spacing)
    note(methods.describe_method(method, reason, blank))
    streams = data.streams()
    drawn = list(streams)[: products.MOST_KEYS_DRAWN] if picture else []
    with tracking(None, "Filtering", len(data.rows)) as report:
        if data.rows.keys is not None and future.is_shared and methods.is_banked(models.model, method, args):
            bank = models.bank(data.spacing)
            with data.naming_lines():
                bank.update(data.rows.y, data.rows.keys, **data.given())
            report(len(data.rows))
            horizon, inputs, *_ = future.of(None, None)
            laws = [bank.forecast(horizon, inputs, keys=list(streams))]
            keys, shown = (
                np.array(list(streams), object).repeat(horizon),
                [bank[key].forecast(horizon, inputs) for key in drawn],
            )
        else:
            own, laws, done = models.models(), [], 0
            for key, places in streams.items():
                f = methods.build_filter(own.get(key, models.model), method, args, data.spacing)
                _take(f, data, data.rows[places], lambda rows, done=done: report(done + rows))  # type: ignore[misc]
                laws.append(_look_ahead(f, future, key, data.rows[places]))
                done += len(places)
            keys, shown = np.array(list(streams), object).repeat([len(law.time) for law in laws]), laws
        columns = _columns(args, laws, data.table.value_names)
    labels = {"time": data.time_texts(np.concatenate([law.time.ravel() for law in laws]))}
    products.write_table(
        args.output, labels if data.rows.keys is None else {"key": writers.csv_texts(keys)} | labels, columns
    )
    if picture:
        fans = {key: (law, data.series(data.rows[streams[key]])) for key, law in zip(drawn, shown, strict=False)}
        levels = [level for level in (0.5, 0.8) if level < args.interval] + [args.interval]
        picture.draw_keys(streamssm.plots.forecast, fans, data.table, len(streams), levels=levels)


def _take(f: Any, data: Recorded, rows: Chunk, report: Callable[[int], None]) -> None:
    size = _ROWS_AT_ONCE * (100 if type(f) is streamssm.KalmanFilter else 1)
    for start in range(0, len(rows), size):
        part = rows[start : start + size]
        with data.naming_lines(part):
            f.run(part.y, **data.given(part))
        report(start + len(part))


def _look_ahead(f: Any, future: Future, key: Any, past: Chunk) -> Any:
    horizon, inputs, time, lines = future.of(key, past)
    try:
        return f.forecast(horizon, inputs, time=time)
    except DataError as error:
        where = f"no forecast{of_key(key)}"
        if lines is not None and error.index is not None:
            where = f"--future {future.path}: " * bool(future.path) + f"line {lines[error.index]}"
        raise CommandError(f"{where}: {in_flags(error.reason)}") from None


def _columns(args: argparse.Namespace, laws: list[Any], entries: list[str]) -> list[tuple[str, Array]]:
    def each(read: Callable[[Any], Array]) -> Array:
        return np.concatenate([read(law).reshape(-1, len(entries)) for law in laws])

    def quantile(q: float) -> Array:
        return each(lambda law: law.quantile(q))

    figures = {
        "forecast": each(lambda law: law.mean),
        "lower": quantile((1 - args.interval) / 2),
        "upper": quantile((1 + args.interval) / 2),
        "sd": np.sqrt(each(lambda law: law.var)),
    } | {f"q{q:.10g}": quantile(q) for q in args.quantile}
    if np.isinf(figures["upper"]).any():
        note("warning: some intervals are infinite, as too few observations have come to pin the model's states down")
    return [column for name, values in figures.items() for column in writers.spread(name, values, entries)]
