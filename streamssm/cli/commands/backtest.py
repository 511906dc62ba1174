"""Replay a file, and report how its forecasts and alarms would have fared.

Each row is forecast from the rows before it alone. The report has the forecast errors, the CRPS, the coverage of the
interval and the alarms, which --windows scores against the true incidents.

example:
  streamssm backtest latency.csv --windows incidents.csv --plot replay.png
"""

import argparse

from streamssm.cli import options
from streamssm.cli.errors import CommandError


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    options.add_model(parser, "; without it, the monitor that tunes itself")
    text = "forecast this many rows ahead (default: 1)"
    add("-H", "--horizon", type=options.number(1, whole=True), default=1, metavar="N", help=text)
    options.add_interval(parser)
    text = "the first rows, which are not scored, and on which unknown values are fitted (default: 0, or half to fit)"
    add("--train", type=options.number(0, whole=True), metavar="ROWS", help=text)
    add("--windows", "--labels", metavar="FILE", help="the true incidents: a table of start and end, or JSON pairs")
    text = "the mean number of rows between false incidents (default: 5000)"
    add("--false-alarm-every", type=options.number(1), default=5_000, metavar="N", help=text)
    options.add_products(parser, "write each row's forecast and scores here, as CSV", "the replay")
    add("--json", action="store_true", help="print the report as JSON")
    options.add_input(parser)
    options.add_method(parser)


def run(args: argparse.Namespace) -> None:
    import numpy as np

    from streamssm import offline, plots
    from streamssm.cli import estimating, methods, output, products
    from streamssm.cli.console import note
    from streamssm.cli.recorded import Recorded
    from streamssm.core.progress import tracking
    from streamssm.io import writers
    from streamssm.io.keyed import read_models
    from streamssm.io.messages import counted
    from streamssm.io.windows import read_windows

    picture, model = products.prepare(args), read_models(args.model, None).model
    if model is None:
        methods.refuse_method_flags(args)
    data, f, train = Recorded(args, model), None, args.train or 0
    windows = None if args.windows is None else data.table.core_times(read_windows(args.windows, data.table))
    if model is None and len(data.table.value_names) > 1:
        raise CommandError("without --model the monitor watches one column; name only one with --column")
    if model is not None:
        if estimating.needs_fit(model, args.method):
            train = len(data.rows) // 2 if args.train is None else args.train
            if not 0 < train < len(data.rows):
                raise CommandError(
                    f"to fit unknown values, --train must be some but not all of the {len(data.rows)} rows"
                )
            model = estimating.fit_first(data, data.rows[:train]).required
        method, reason = methods.choose_method(model, args)
        f = methods.build_filter(model, method, args, data.spacing)
    note(methods.describe_method(method, reason, f) if f else "the monitor that tunes itself; --model tests a model")
    settings = {"horizon": args.horizon, "level": args.interval, "train": train, "windows": windows}
    settings |= {"false_alarm_every": args.false_alarm_every, "seed": args.seed or 0}
    with estimating.in_words(data), tracking(None, "Replaying", len(data.rows)) as tally:
        result = offline.backtest(
            f,
            data.rows.y,
            inputs=data.rows.inputs or None,
            time=data.times(),
            **settings,
            progress=lambda done, _: tally(done),
        )
    if windows and (unused := len(windows.values) // 2 - len(result.windows or ())):
        note(f"left out {counted(unused, 'window')} in which no row is scored")
    if np.isnan(result.crps).all():
        note("warning: no row is scored, as too few have a value and a proper forecast")
    names = products.labels_of(data.table)
    if args.output is not None:
        figures = {name: getattr(result, name) for name in ("y", "forecast", "lower", "upper", "crps", "alarm")}
        columns = [column for name, values in figures.items() for column in writers.spread(name, values, names)]
        products.write_table(args.output, {"time": data.time_texts()}, columns)
    if args.json and args.output != "-":
        output.write_json_lines([result.scores | {"horizon": args.horizon, "interval": args.interval, "train": train}])
    elif args.output != "-":
        output.write(result.summary(names) + "\n")
    if picture:
        plots.backtest(result, names=names, ax=picture.figure)
        picture.save()
