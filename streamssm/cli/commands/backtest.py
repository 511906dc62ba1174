"""Replay a file, and report how its forecasts and alarms would have fared.

Each row is forecast from the rows before it alone. The report has the forecast errors, the CRPS, the coverage of the
interval and the alarms, which --windows scores against the true incidents.

example:
  streamssm backtest latency.csv --windows incidents.csv --plot replay.png
  streamssm backtest last-month.csv --key host --windows incidents.csv --sweep
"""

import argparse

from streamssm.cli import monitor_options, options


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
    monitor_options.add_rules(parser)
    options.add_input(parser, key=True)
    options.add_method(parser)


def run(args: argparse.Namespace) -> None:
    from streamssm.cli import backtesting

    backtesting.run(args)
