"""Forecast the steps after the end of a series, and print one CSV row for each.

The columns are time, the forecast with its lower and upper bounds, and its standard deviation. Without --model, models
are chosen for the series. A model with unknown values is fitted first.

example:
  streamssm forecast sales.csv --horizon 12 --plot fan.png
  streamssm forecast tonight.csv --key shop --key item --holidays US --state sales.state
  streamssm forecast sales.csv --model "trend + seasonal(12) + regression([price])" --future prices.csv
"""

import argparse

from streamssm.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser, "; without it, models are chosen")
    text = "how many steps ahead (default: 10, or as far as the future inputs go)"
    parser.add_argument("-H", "--horizon", "--steps", type=options.number(1, whole=True), metavar="N", help=text)
    options.add_interval(parser)
    share, text = options.number(0, 1, strict=True), "also print this quantile; may be repeated"
    parser.add_argument("--quantile", type=share, action="append", default=[], metavar="Q", help=text)
    options.add_products(parser, "write the rows here, and not to standard output", "the last rows and a fan")
    options.add_jobs(parser.add_argument)
    options.add_duplicates(parser.add_argument)
    options.add_auto(parser)
    add = parser.add_argument_group("from one night to the next").add_argument
    add("--state", metavar="FILE", help="keep the fitted filters here; if it exists, they take the new rows alone")
    add("--refit", action="store_true", help="fit every series of the state again, on all its rows so far")
    add("--all-new", action="store_true", help="an input without times holds only new rows")
    add = parser.add_argument_group("future inputs (or end the input with rows that lack only y)").add_argument
    add("--future", metavar="FILE", help="a table of the model's inputs, with a row for each step ahead")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="hold an input at this value")
    options.add_input(parser)
    options.add_method(parser)


def run(args: argparse.Namespace) -> None:
    from streamssm.cli import forecasting

    forecasting.run(args)
