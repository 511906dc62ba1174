"""Watch a stream for spikes and for changes of level, slope, variance and regime. It needs no model and no tuning.

One JSON line is printed as each incident is opened, updated or closed.

example:
  tail -f latency.csv | streamssm watch --false-alarm-every 10000
"""

import argparse

from streamssm.cli import methods, options
from streamssm.cli.errors import CommandError


def configure(parser: argparse.ArgumentParser) -> None:
    text = "the mean number of rows between false incidents (default: 5000)"
    parser.add_argument("--false-alarm-every", type=options.number(1), metavar="N", help=text)
    parser.add_argument("--plot", metavar="FILE", help="at the end, draw the stream and its incidents (png, svg, pdf)")
    options.add_model(parser, "; without it the monitor tunes itself")
    options.add_input(parser, key=True)
    methods.add_method(parser)
    options.add_state(parser)


def run(args: argparse.Namespace) -> None:
    from streamssm.cli.per_key import sample_of
    from streamssm.cli.state import StateFile
    from streamssm.cli.trace import Traces
    from streamssm.cli.watching import Watching
    from streamssm.io.keyed import read_models

    traces = None if args.plot is None else Traces(args.plot)
    models = read_models(args.model, args.key)
    model = models.model
    with StateFile(args.state, args.checkpoint_every, "watch", model) as state:
        models.check(state)
        state.check(methods.method_flags(args) | {"false_alarm_every": args.false_alarm_every})
        model = model or getattr(getattr(sample_of(state.item), "filter", None), "model", None)
        if model is None and any(value is not None for value in methods.method_flags(args).values()):
            raise CommandError("the flags of a method need --model; without one the monitor uses no filter")
        method = model and (methods.resumed(state.notes) or methods.choose_method(model, args))
        with options.open_table(args, model) as table:
            if model is None and len(table.value_names) > 1:
                raise CommandError("without --model the monitor watches one column; name only one with --column")
            Watching(args, table, state, models._replace(model=model), method, traces).follow()
