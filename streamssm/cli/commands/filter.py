"""Filter a file or a live pipe, and print one CSV row for each observation as it arrives.

The columns are time, y, the forecast that y met with its lower and upper bounds, logp, the mean of each state, and
whatever else the method knows, such as the parameters that it is learning.

example:
  streamssm filter nile.csv --model "level(var=1469.1) + gaussian(var=15099)"
"""

import argparse

from streamssm.cli import methods, options
from streamssm.cli.errors import CommandError


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser)
    options.add_interval(parser)
    parser.add_argument("--sd", action="store_true", help="also print each state's standard deviation")
    options.add_input(parser, key=True)
    methods.add_method(parser)
    options.add_state(parser)


def run(args: argparse.Namespace) -> None:
    from streamssm.cli.filtering import Filtering
    from streamssm.cli.per_key import sample_of
    from streamssm.cli.state import StateFile
    from streamssm.io.keyed import read_models

    models = read_models(args.model, args.key)
    model = models.model
    with StateFile(args.state, args.checkpoint_every, "filter", model) as state:
        if state.item is None and model is None:
            raise CommandError('filter needs a model, such as --model "level(var=1) + gaussian(var=10)"')
        models.check(state)
        state.check(methods.method_flags(args))
        model = model or sample_of(state.item).model
        method = methods.resumed(state.notes) or methods.choose_method(model, args)
        with options.open_table(args, model) as table:
            Filtering(args, table, state, models._replace(model=model), method).follow()
