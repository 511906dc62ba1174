"""Forecast the steps after the end of a series, and print one CSV row for each.

The columns are time, the forecast with its lower and upper bounds, and its standard deviation. A model with unknown
values is fitted first.

example:
  streamssm forecast sales.csv --model "trend + seasonal(12) + regression([price])" --future prices.csv --plot fan.png
"""

import argparse

from streamssm.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser, required=True)
    text = "how many steps ahead (default: 10, or as far as the future inputs go)"
    parser.add_argument("-H", "--horizon", "--steps", type=options.number(1, whole=True), metavar="N", help=text)
    options.add_interval(parser)
    share, text = options.number(0, 1, strict=True), "also print this quantile; may be repeated"
    parser.add_argument("--quantile", type=share, action="append", default=[], metavar="Q", help=text)
    options.add_products(parser, "write the rows here, and not to standard output", "the last rows and a fan")
    add = parser.add_argument_group("future inputs (or end the input with rows that lack only y)").add_argument
    add("--future", metavar="FILE", help="a table of the model's inputs, with a row for each step ahead")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="hold an input at this value")
    options.add_input(parser, key=True)
    options.add_method(parser)


def run(args: argparse.Namespace) -> None:
    from streamssm.cli import forecasting, products
    from streamssm.cli.recorded import Recorded
    from streamssm.io.keyed import read_models

    picture = products.prepare(args)
    models = read_models(args.model, args.key)
    forecasting.forecast(args, Recorded(args, models.model), models, picture)
