"""Filter a file or a live pipe, and print one CSV row for each observation as it arrives.

The columns are time, y, the forecast that y met with its lower and upper bounds, logp, the mean of each state, and
whatever else the method knows, such as the parameters that it is learning.

example:
  streamssm filter nile.csv --model "level(var=1469.1) + gaussian(var=15099)"
"""

import argparse

from streamssm.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_interval(parser)
    parser.add_argument("--sd", action="store_true", help="also print each state's standard deviation")
    options.add_use_names(parser)
    options.add_input(parser)
    options.add_method(parser)
    options.add_state(parser)


def run(args: argparse.Namespace) -> None:
    from streamssm.cli import filtering

    filtering.run(args)
