"""Replay a file, and report how its forecasts and alarms would have fared.

Each row is forecast from the rows before it alone. The report has the forecast errors, the CRPS, the coverage of the
interval and the alarms, which --windows scores against the true incidents.

With --origins, it forecasts every step up to the horizon from each of so many origins, fits anew at each, and scores
that beside the seasonal naive. Without --model, it then tests the models that `forecast` chooses.

example:
  streamssm backtest sales.csv --key shop --horizon 12 --origins 5 --plot origins.png
  streamssm backtest latency.csv --windows incidents.csv --plot replay.png
  streamssm backtest last-month.csv --key host --windows incidents.csv --sweep
"""

import argparse

from streamssm.cli import monitor_options, options

_OF_ORIGINS = ("origins", "step", "refit_every", "quantile", "jobs", "duplicates", "period", "holidays", "inputs")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    options.add_model(parser, "; without it, the monitor that tunes itself")
    text = "forecast this many rows ahead (default: 1)"
    add("-H", "--horizon", type=options.number(1, whole=True), default=1, metavar="N", help=text)
    options.add_interval(parser)
    text = "the first rows, which are not scored, and on which unknown values are fitted (default: 0, or half to fit)"
    add("--train", type=options.number(0, whole=True), metavar="ROWS", help=text)
    add("--windows", "--labels", metavar="FILE", help="the true incidents: a table of start and end, or JSON pairs")
    text = "the mean time between false incidents; several, as 1d,7d,30d, are compared (default: 5000 rows)"
    add("--false-alarm-every", type=monitor_options.lengths, action="extend", metavar="LENGTHS", help=text)
    add("--sweep", action="store_true", help="also compare budgets from one false alarm in 200 rows to one in 100,000")
    options.add_products(parser, "write each row's forecast and scores here, as CSV", "the replay")
    add("--json", action="store_true", help="print the report as JSON")
    add, count = parser.add_argument_group("rolling origins").add_argument, options.number(1, whole=True)
    add("--origins", type=count, metavar="N", help="how many for each series (5 if only other flags ask for them)")
    add("--step", type=count, metavar="STEPS", help="between origins (default: the horizon)")
    text = "fit anew at every so many origins, or with 0 only at the first (default: 1)"
    add("--refit-every", type=options.number(0, whole=True), metavar="N", help=text)
    text = "a quantile of the pinball loss; may be repeated (default: 0.1, 0.2, ..., 0.9)"
    add("--quantile", type=options.number(0, 1, strict=True), action="append", metavar="Q", help=text)
    options.add_jobs(add)
    options.add_duplicates(add)
    options.add_auto(parser, "with rolling origins and ")
    monitor_options.add_rules(parser)
    options.add_input(parser)
    options.add_method(parser)


def run(args: argparse.Namespace) -> None:
    from streamssm.cli import backtesting, rolling

    is_rolling = args.model == "auto" or any(getattr(args, name) is not None for name in _OF_ORIGINS)
    (rolling if is_rolling else backtesting).run(args)
