"""Watch a stream for spikes and for changes of level, slope, variance and regime. It needs no model and no tuning.

One JSON line is printed as each incident is opened, updated or closed. Several columns are watched as one vector.

example:
  streamssm watch latency.csv --follow --state latency.state --false-alarm-every 10000
"""

import argparse

from streamssm.cli import monitor_options, options


def configure(parser: argparse.ArgumentParser) -> None:
    text = "the mean time between false incidents, in rows or as a duration such as 30d (default: 5000)"
    parser.add_argument("--false-alarm-every", type=options.length, metavar="LENGTH", help=text)
    parser.add_argument("--scores", action="store_true", help="print a line for each row: its score, band and events")
    parser.add_argument("--plot", metavar="FILE", help="at the end, draw the stream and its incidents (png, svg, pdf)")
    options.add_model(parser, "; without it the monitor tunes itself")
    monitor_options.add_rules(parser)
    options.add_input(parser)
    options.add_method(parser)
    options.add_state(parser)


def run(args: argparse.Namespace) -> None:
    from streamssm.cli import watching

    watching.run(args)
