"""Estimate a model's unknown values, and print them with their standard errors and the checks of the fit.

With --key there is a fit, and a CSV row, for each key. The model that --output writes feeds the other commands.

example:
  streamssm fit nile.csv --model "level + gaussian" --output nile.json --plot checks.png
"""

import argparse

from streamssm.cli import options
from streamssm.cli.errors import CommandError


def configure(parser: argparse.ArgumentParser) -> None:
    count = options.number(1, whole=True)
    options.add_model(parser, required=True)
    options.add_products(parser, "write the fitted model here, as JSON", "the checks of the fit, or the chains")
    parser.add_argument("--json", action="store_true", help="print the results as JSON")
    options.add_use_names(parser)
    add = parser.add_argument_group("method (picked from the model unless given)").add_argument
    text = "mle (the default), map or em; or mcmc, or one of its samplers: gibbs, pmmh, particle-gibbs"
    add("--method", type=options.word, metavar="NAME", help=text)
    text = "such as exact, diffuse, concentrated, laplace, importance, ais or particle"
    add("--likelihood", type=options.word, metavar="NAME", help=text)
    add("--max-iter", type=options.number(0, whole=True), metavar="N", help="the most iterations of the search")
    add("--tol", type=options.number(0), metavar="GAIN", help="end when the log-likelihood can gain less than this")
    add("--draws", "--n-draws", type=count, metavar="N", help="of a simulated likelihood, or of each chain")
    add("--particles", "--n-particles", type=count, metavar="N", help="of a sampler that runs a particle filter")
    add("--chains", "--n-chains", type=count, metavar="N", help="of MCMC (default: 2)")
    add("--save-draws", metavar="FILE", help="write the draws of MCMC here, as CSV")
    add("--bootstrap", type=options.number(2, whole=True), metavar="N", help="also refit N series made from the fit")
    add("--seed", type=options.number(0, whole=True), metavar="N", help="of the random numbers (default: 0)")
    add("--jobs", type=count, metavar="N", help="processes for keys, chains and the bootstrap (default: as pays)")
    add("--option", action="append", metavar="NAME=VALUE", help="any other keyword of offline.fit or offline.mcmc")
    options.add_input(parser)


def run(args: argparse.Namespace) -> None:
    from streamssm.cli import fitting, products
    from streamssm.cli.recorded import Recorded
    from streamssm.io.keyed import read_models

    fitting.check_flags(args)
    if args.output == "-":
        raise CommandError("--output names the model's file; for the estimates on standard output, give --json")
    picture = products.prepare(args, "save-draws", output="JSON")
    args.one_stream = args.method in fitting.SAMPLERS or args.bootstrap is not None
    data = Recorded(args, read_models(args.model, args.key).model)
    if args.method in fitting.SAMPLERS:
        fitting.sample(args, data, picture)
    else:
        (fitting.fit_one if data.table.key_name is None else fitting.fit_each)(args, data, picture)
