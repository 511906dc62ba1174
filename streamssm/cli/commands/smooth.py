"""Estimate each row's signal and states from the whole series, and print them as CSV.

The columns are time, y, the signal with its lower and upper bounds, each state, each component that is not a state
already, and the probabilities of any regimes. A model with unknown values is fitted first.

example:
  streamssm smooth airline.csv --model "trend + seasonal(12)" --plot components.png
"""

import argparse
from typing import Any

from streamssm.cli import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_model(parser, required=True)
    options.add_interval(parser)
    parser.add_argument("--sd", action="store_true", help="also print the standard deviation of each estimate")
    options.add_products(parser, "write the rows here, and not to standard output", "the signal and its components")
    add = parser.add_argument_group("method (picked from the model unless given)").add_argument
    add("--method", type=options.word, metavar="NAME", help="such as exact, importance, laplace, particle or kim")
    add("--draws", "--n-draws", type=options.number(1, whole=True), metavar="N", help="of a method that simulates")
    add("--seed", type=options.number(0, whole=True), metavar="N", help="of the random numbers (default: 0)")
    add("--option", action="append", metavar="NAME=VALUE", help="any other keyword of offline.smooth")
    options.add_input(parser)


def run(args: argparse.Namespace) -> None:
    from streamssm.cli import estimating, products
    from streamssm.cli.console import note
    from streamssm.cli.recorded import Recorded
    from streamssm.io.keyed import read_models

    picture = products.prepare(args)
    data = Recorded(args, read_models(args.model, None).model)
    given = estimating.given_options(args, method="method", n_draws="draws", seed="seed")
    model = estimating.fit_first(data).model if data.model._lacking else data.model
    result = estimating.smooth(data, model, data.series(), given)
    note(f"{result.method} smoother")
    products.write_table(args.output, {"time": data.time_texts()}, _columns(args, result, data.table.value_names))
    if picture:
        _draw(result, level=args.interval, names=products.labels_of(data.table), ax=picture.figure)
        picture.save()


def _columns(args: argparse.Namespace, result: Any, entries: list[str]) -> list[tuple[str, Any]]:
    import numpy as np

    from streamssm.filters.forecasts.base import normal_quantile, tails
    from streamssm.io.writers import spread

    lower, upper = (normal_quantile(result.signal, result.signal_var, q) for q in tails(args.interval))
    own = entries[: result.signal[0].size]  # a multinomial's last category has no signal
    columns = spread("y", result.y, entries)
    columns += [*spread("signal", result.signal, own), *spread("lower", lower, own), *spread("upper", upper, own)]
    laws = [(name, result.mean[:, i], result.var[:, i]) for i, name in enumerate(result.state_names)]
    for name, share in result.components.items():
        if name not in result.state_names or not np.array_equal(share, result.mean[:, result.state_names.index(name)]):
            laws.append((f"{name}.signal" if name in result.state_names else name, share, result.components_var[name]))
    columns += [column for name, mean, _ in laws for column in spread(name, mean, own)]
    for name, _, var in [("signal", None, result.signal_var), *laws] if args.sd else ():
        columns += spread(f"{name}.sd", np.sqrt(np.maximum(var, 0)), own)
    return columns + (spread("regime_probs", result.regime_probs) if hasattr(result, "regime_probs") else [])


def _draw(result: Any, **options: Any) -> None:
    from streamssm import plots

    if hasattr(result, "regime_probs"):
        plots.regimes(result, **options)
    else:
        (plots.components if len(result.components) > 1 else plots.signal)(result, **options)
