"""What `streamssm backtest` does: replays each stream at each budget of false alarms, and reports on them all."""

import argparse
import math
from collections.abc import Sequence

import numpy as np

from streamssm import offline, plots
from streamssm.cli import estimating, methods, monitor_options, output, products
from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.cli.recorded import Key, Recorded, of_key
from streamssm.cli.wording import naming_flags
from streamssm.core.progress import tracking
from streamssm.core.tabulation import number, table
from streamssm.core.types import Tree
from streamssm.filters.base import Filter
from streamssm.io import writers
from streamssm.io.keyed import Keyed, read_models
from streamssm.io.messages import counted, printable
from streamssm.io.windows import read_windows
from streamssm.monitoring.monitor import Monitor
from streamssm.offline.selection.backtesting.result import Backtest

_SWEEP = (200, 500, 1_000, 2_000, 5_000, 10_000, 20_000, 50_000, 100_000)
_FORECASTS = {"scored": "rows", "bias": "bias", "mae": "MAE", "rmse": "RMSE", "crps": "CRPS", "coverage": "coverage"}
_ALARMS = {"alarms": "alarms", "false_alarms": "false", "windows": "windows", "detected": "detected"}
_ALARMS |= {"precision": "precision", "recall": "recall", "f1": "F1", "mean_delay": "delay"}

Budget = float | str


def run(args: argparse.Namespace) -> None:
    picture, models = products.prepare(args), read_models(args.model, args.key)
    if models.model is None and args.horizon > 1:
        raise CommandError("a --horizon above 1 needs a model, or --origins 5 to test the models that forecast chooses")
    if models.model is None:
        methods.refuse_method_flags(args)
    given: list[Budget] = args.false_alarm_every or [5_000]
    budgets = list(dict.fromkeys([*given, *_SWEEP * args.sweep]))
    rules = monitor_options.given_rules(args, {})
    with naming_flags():
        for budget in budgets:
            Monitor(false_alarm_every=budget, **rules)
    data = Recorded(args, models.model, dim=0)
    filters, train = _filters(args, data, models)
    results = _replay(args, data, filters, train, budgets, rules)
    first, names = results[budgets[0]], products.labels_of(data.table)
    if all(np.isnan(result.crps).all() for result in first.values()):
        note("warning: no row is scored, as too few have a value and a proper forecast")
    if args.output is not None:
        _write_rows(args.output, data, first, names)
    if args.output != "-":
        ordered = dict(sorted(results.items())) if not any(isinstance(budget, str) for budget in budgets) else results
        settings = {"horizon": args.horizon, "interval": args.interval, "train": train}
        if args.json:
            output.write_json_lines(record | settings for record in _records(ordered))
        else:
            output.write(_report(ordered, first, names) + "\n")
    if picture:
        key = next(iter(first))
        plots.backtest(first[key], names=names, ax=picture.figure)
        picture.save()
        if len(first) > 1:
            note(f"{picture.path} shows the replay{of_key(key)} alone")


def _filters(args: argparse.Namespace, data: Recorded, models: Keyed) -> tuple[dict[Key, Filter | None], int]:
    """Each stream's filter, and the number of its first rows that are not scored."""
    streams, train = data.streams(), args.train or 0
    if models.model is None:
        note("the monitor that tunes itself; --model tests a model")
        return dict.fromkeys(streams), train
    if estimating.needs_fit(models.model, args.method):
        lengths = sorted(map(len, streams.values()))
        train = lengths[len(lengths) // 2] // 2 if args.train is None else args.train
        if not 0 < train < lengths[-1]:
            raise CommandError(f"to fit unknown values, --train must be some but not all of the {lengths[-1]} rows")
        models = estimating.fit_first(
            data, data.rows[np.sort(np.concatenate([own[:train] for own in streams.values()]))]
        )
    method, reason = methods.choose_method(models.required, args, None not in streams)
    own = models.models()
    filters = {
        key: methods.build_filter(own.get(str(key), models.required), method, args, data.spacing) for key in streams
    }
    note(methods.describe_method(method, reason, next(iter(filters.values()))))
    return dict(filters), train


def _replay(
    args: argparse.Namespace,
    data: Recorded,
    filters: dict[Key, Filter | None],
    train: int,
    budgets: list[Budget],
    rules: Tree,
) -> dict[Budget, dict[Key, Backtest]]:
    streams = data.streams()
    if short := [key for key, own in streams.items() if len(own) <= train < max(map(len, streams.values()))]:
        note(f"warning: left out {counted(len(short), 'key')} with no more than the {train:,} rows of --train")
    windows = None if args.windows is None else read_windows(args.windows, data.table)
    settings = {"horizon": args.horizon, "level": args.interval, "train": train, "seed": args.seed or 0} | rules
    results: dict[Budget, dict[Key, Backtest]] = {budget: {} for budget in budgets}
    done, unused = 0, 0
    with tracking(None, "Replaying", len(data.rows) * len(budgets)) as tally:

        def report(count: int, _: int) -> None:
            tally(done + count)

        for key in [key for key in streams if key not in short]:
            rows = data.rows[streams[key]]
            spans = None if windows is None else data.table.core_times(windows.of(key))
            for budget in budgets:
                with estimating.in_words(data, rows):
                    results[budget][key] = result = offline.backtest(
                        filters[key],
                        rows.y,
                        inputs=rows.inputs or None,
                        time=data.times(rows),
                        windows=spans,
                        false_alarm_every=budget,
                        progress=report,
                        **settings,
                    )
                done += len(rows)
            unused += 0 if spans is None else len(spans.values) // 2 - len(result.windows or ())
    if unused:
        note(f"left out {counted(unused, 'window')} in which no row is scored")
    for key in set(() if windows is None else windows.keys or ()) - set(streams):
        note(f"warning: there is a window but no row{of_key(key)}")
    return results


def _pooled(results: Sequence[Backtest]) -> Tree:
    """The scores of the alarms of several streams together. Errors of forecasts are in each one's own units."""
    scores: list[Tree] = [result.scores for result in results]
    total = {name: sum(own[name] for own in scores) for name in list(_ALARMS)[:4] if name in scores[0]}
    if "windows" not in total:
        return total
    found, false, windows = total["detected"], total["false_alarms"], total["windows"]
    delay = sum(own["mean_delay"] * own["detected"] for own in scores if own["detected"])
    shares = {
        "precision": (found, found + false),
        "recall": (found, windows),
        "f1": (2 * found, found + false + windows),
    }
    shares["mean_delay"] = delay, found
    return total | {name: part / whole if whole else math.nan for name, (part, whole) in shares.items()}


def _records(results: dict[Budget, dict[Key, Backtest]]) -> list[Tree]:
    records: list[Tree] = []
    for budget, by_key in results.items():
        label = {"false_alarm_every": budget} if len(results) > 1 else {}
        records += [label | ({} if key is None else {"key": key}) | result.scores for key, result in by_key.items()]
        if None not in by_key:
            records.append(label | {"key": None} | _pooled(list(by_key.values())))
    return records


def _report(results: dict[Budget, dict[Key, Backtest]], first: dict[Key, Backtest], names: list[str]) -> str:
    if None in first:
        parts = [first[None].summary(names)]
    else:
        rows = {printable(str(key)): result.scores for key, result in first.items()}
        parts = [_table("Key", rows | {"All keys": _pooled(list(first.values()))}, _FORECASTS | _ALARMS)]
    if len(results) > 1:
        labels = [budget if isinstance(budget, str) else f"{budget:,.0f}" for budget in results]
        pooled = [_pooled(list(by_key.values())) for by_key in results.values()]
        parts.append(_table("One false alarm in", dict(zip(labels, pooled, strict=True)), _ALARMS))
    return "\n\n".join(parts)


def _table(title: str, rows: dict[str, Tree], headings: dict[str, str]) -> str:
    def shown(value: object) -> str:
        if isinstance(value, list):
            return " / ".join(map(shown, value))
        return number(value, 4) if isinstance(value, float) else str(value)

    names = [name for name in headings if name in next(iter(rows.values()))]
    body = [[label, *(shown(scores.get(name, "")) for name in names)] for label, scores in rows.items()]
    return table([[title, *(headings[name] for name in names)], *body])


def _write_rows(path: str, data: Recorded, results: dict[Key, Backtest], names: list[str]) -> None:
    streams = data.streams()
    places = [streams[key] for key in results]
    labels = {"time": data.stream_time_texts(places)}
    if data.rows.keys is not None:
        labels = {"key": writers.csv_texts(data.rows.keys[np.concatenate(places)])} | labels
    columns = []
    for name in ("y", "forecast", "lower", "upper", "crps", "alarm"):
        columns += writers.spread(name, np.concatenate([getattr(result, name) for result in results.values()]), names)
    products.write_table(path, labels, columns)
