"""What `streamssm smooth` does: estimates from the whole series, as CSV."""

import argparse
from collections.abc import Callable

import numpy as np

from streamssm import plots
from streamssm.cli import estimating, products
from streamssm.cli.console import note
from streamssm.cli.recorded import Recorded
from streamssm.core.types import Array
from streamssm.filters.forecasts.base import normal_quantile, tails
from streamssm.io.keyed import read_models
from streamssm.io.writers import spread
from streamssm.models.systems.base import bind
from streamssm.offline.smoothing.result import SmoothResult


def run(args: argparse.Namespace) -> None:
    picture = products.prepare(args)
    data = Recorded(args, read_models(args.model, None).model)
    given = estimating.given_options(args, method="method", n_draws="draws", seed="seed")
    model = estimating.fit_first(data).required if bind(data.model).lacking else data.model
    result = estimating.smooth(data, model, data.series(), given)
    note(f"{result.method} smoother")
    products.write_table(args.output, {"time": data.time_texts()}, _columns(args, result, data.table.value_names))
    if picture:
        of_states = plots.components if len(result.components) > 1 else plots.signal
        draw: Callable[..., object] = plots.regimes if hasattr(result, "regime_probs") else of_states
        draw(result, level=args.interval, names=products.labels_of(data.table), ax=picture.figure)
        picture.save()


def _columns(args: argparse.Namespace, result: SmoothResult, entries: list[str]) -> list[tuple[str, Array]]:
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
