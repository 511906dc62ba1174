"""Estimate each row's signal and states from the whole series, and print them as CSV.

The columns are time, y, the signal with its lower and upper bounds, each state, each component that is not a state
already, and the probabilities of any regimes. A model with unknown values is fitted first.

example:
  streamssm smooth airline.csv --model "trend + seasonal(12)" --plot components.png
"""

import argparse

from streamssm.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser, required=True)
    options.add_interval(parser)
    parser.add_argument("--sd", action="store_true", help="also print the standard deviation of each estimate")
    options.add_products(parser, "write the rows here, and not to standard output", "the signal and its components")
    options.add_use_names(parser)
    options.add_jobs(parser.add_argument)
    add = parser.add_argument_group("method (picked from the model unless given)").add_argument
    add("--method", type=options.word, metavar="NAME", help="such as exact, importance, laplace, particle or kim")
    add("--draws", "--n-draws", type=options.number(1, whole=True), metavar="N", help="of a method that simulates")
    add("--seed", type=options.number(0, whole=True), metavar="N", help="of the random numbers (default: 0)")
    add("--option", action="append", metavar="NAME=VALUE", help="any other keyword of offline.smooth")
    options.add_input(parser)


def run(args: argparse.Namespace) -> None:
    from streamssm.cli import smoothing

    args.one_stream = args.key is None  # also for a format that labels its rows
    smoothing.run(args)
