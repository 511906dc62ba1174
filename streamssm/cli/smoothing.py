"""What `streamssm smooth` does: estimates from the whole series, as CSV."""

import argparse
from collections.abc import Callable

import numpy as np

from streamssm import offline, plots
from streamssm.cli import estimating, output, products
from streamssm.cli.console import note
from streamssm.cli.recorded import Recorded
from streamssm.core.series import Series
from streamssm.core.types import Array, Tree
from streamssm.filters.forecasts.base import normal_quantile, tails
from streamssm.io.keyed import Keyed, read_models
from streamssm.io.writers import distinct, spread
from streamssm.models.systems.base import bind
from streamssm.offline.smoothing.result import SmoothResult


def run(args: argparse.Namespace) -> None:
    picture, models = products.prepare(args), read_models(args.model, args.key)
    data = Recorded(args, models.model, in_any_order=args.key is not None)
    given = estimating.given_options(args, method="method", n_draws="draws", seed="seed")
    if data.rows.keys is not None:
        _smooth_keys(args, data, models, given, picture)
        return
    model = estimating.fit_first(data).required if bind(data.model).lacking else data.model
    result = estimating.smooth(data, model, data.series(), given)
    note(f"{result.method} smoother")
    products.write_table(args.output, {"time": data.time_texts()}, _columns(args, data.table.value_names, result))
    if picture:
        of_states = plots.components if len(result.components) > 1 else plots.signal
        draw: Callable[..., object] = plots.regimes if hasattr(result, "regime_probs") else of_states
        draw(result, level=args.interval, names=products.labels_of(data.table), ax=picture.figure)
        picture.save()


def _smooth_keys(
    args: argparse.Namespace, data: Recorded, models: Keyed, given: Tree, picture: products.Picture | None
) -> None:
    model, own, entries = data.model, models.models(), data.table.value_names
    to_fit = estimating.seeded(model, estimating.first_options(data)) if bind(model).lacking else None

    def smoothed(key: str, series: Series) -> SmoothResult:
        valued = own.get(key, model) if to_fit is None else offline.fit(model, series, **to_fit).model
        return estimating.seeded_smooth(valued, series, given)

    found = estimating.each_key(args, data, "estimates", lambda *task: _columns(args, entries, smoothed(*task)))
    places = data.streams()
    kept = [places[key] for key in found]
    labels = data.key_texts(list(found), list(map(len, kept))) | {"time": data.stream_time_texts(kept)}
    # A component's share has a column only where it differs from the state of its name, which may vary by key.
    each = [dict(zip(distinct([n for n, _ in one]), (v for _, v in one), strict=True)) for one in found.values()]
    names = dict.fromkeys(name for one in each for name in one)
    columns = [(n, np.concatenate([one[n if n in one else n.replace(".signal", "")] for one in each])) for n in names]
    products.write_table(args.output, labels, columns)
    if picture:
        keys = list(found)[: products.MOST_KEYS_DRAWN]
        drawn = {key: [smoothed(str(key), data.series(data.rows[places[key]]))] for key in keys}
        picture.draw_keys(plots.signal, drawn, data.table, len(found), level=args.interval)


def _columns(args: argparse.Namespace, entries: list[str], result: SmoothResult) -> list[tuple[str, Array]]:
    lower, upper = (normal_quantile(result.signal, result.signal_var, q) for q in tails(args.interval))
    own = entries[: result.signal[0].size]  # a multinomial's last category has no signal
    columns = spread("y", result.y, entries)
    columns += [*spread("signal", result.signal, own), *spread("lower", lower, own), *spread("upper", upper, own)]
    states = output.headers(result.state_names, args.use_names)
    laws = [(name, result.mean[:, i], result.var[:, i]) for i, name in enumerate(states)]
    for name, share in result.components.items():
        if name not in result.state_names or not np.array_equal(share, result.mean[:, result.state_names.index(name)]):
            laws.append((f"{name}.signal" if name in result.state_names else name, share, result.components_var[name]))
    columns += [column for name, mean, _ in laws for column in spread(name, mean, own)]
    for name, _, var in [("signal", None, result.signal_var), *laws] if args.sd else ():
        columns += spread(f"{name}.sd", np.sqrt(np.maximum(var, 0)), own)
    return columns + (spread("regime_probs", result.regime_probs) if hasattr(result, "regime_probs") else [])
