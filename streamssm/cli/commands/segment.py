"""Split a series at its lasting changes, and print one CSV row for each segment. It needs no model and no tuning.

The columns are the first and last time, the first row (from 0) and the number of rows, then the AR order, level,
slope, curve and noise variance.

example:
  streamssm segment nile.csv --plot segments.png
"""

import argparse

from streamssm.cli import flags, options


def configure(parser: argparse.ArgumentParser) -> None:
    count, whole = options.number(1, whole=True), options.number(0, whole=True)
    text = 'gaussian (the default), poisson or volatility, as in a formula: "poisson(exposure=input(people))"'
    parser.add_argument("--obs", "--family", default="gaussian", metavar="FAMILY", help=text)
    options.add_products(parser, "write the rows here, and not to standard output", "the series and its segments")
    parser.add_argument(
        "--json", action="store_true", help="print a JSON object a series, with breaks and outliers too"
    )
    options.add_jobs(parser.add_argument)
    add = parser.add_argument_group("what a segment may be").add_argument
    add("--max-order", type=whole, metavar="N", help="the highest AR order")
    add("--trend", action=flags.Switch, help="let a segment pay for a slope (default: yes)")
    add("--outliers", action=flags.Switch, help="let a point pay to be left out (default: yes)")
    add("--period", type=options.number(0), metavar="STEPS", help="of a season, or 0 for none (default: look for one)")
    add("--min-length", type=count, metavar="ROWS", help="of a segment")
    add("--max-segments", type=count, metavar="N")
    add("--method", choices=("auto", "exact", "grid", "genetic"), help="the search (default: exact if that is quick)")
    add("--seed", type=whole, metavar="N", help="of the genetic search (default: 0)")
    options.add_input(parser)


def run(args: argparse.Namespace) -> None:
    from streamssm.cli import segmenting

    args.one_stream = args.key is None  # also for a format that labels its rows
    segmenting.run(args)
