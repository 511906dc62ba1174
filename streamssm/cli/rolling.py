"""What `streamssm backtest --origins` does: forecasts from several origins, scored beside the seasonal naive."""

import argparse
from collections.abc import Mapping
from typing import cast

import numpy as np

from streamssm import plots
from streamssm.cli import automatic, estimating, monitor_options, output, products
from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.cli.recorded import Key, Recorded, of_key
from streamssm.cli.wording import in_flags
from streamssm.core.types import Array, Tree
from streamssm.models.methods import offered
from streamssm.offline.forecasting.jobs import Ahead, Job
from streamssm.offline.forecasting.origins import Trial
from streamssm.offline.forecasting.rolling import DECILES, complaints, plan_of, try_jobs
from streamssm.offline.forecasting.scores import RollingBacktest

_ORIGINS = 5
_OF_REPLAY = ("train", "windows", "false_alarm_every", "sweep")


def run(args: argparse.Namespace) -> None:
    given = [name for name in _OF_REPLAY if getattr(args, name) not in (None, False)]
    for name in [*given, *monitor_options.given_rules(args, {})]:
        raise CommandError(f"--{name.replace('_', '-')} is for a replay with a monitor, and not for rolling origins")
    picture, models = products.prepare(args), automatic.given_models(args, args.key)
    model, events = models.model, automatic.read_holidays(args.holidays)
    automatic.check_flags(args, model, shared=["period"])
    refit_every, quantiles = 1 if args.refit_every is None else args.refit_every, args.quantile or DECILES
    plan = plan_of(
        args.horizon, args.origins or _ORIGINS, args.step, refit_every, args.period, args.interval, quantiles
    )
    data = Recorded(args, automatic.reader(args, model), in_any_order=True, keeps_faults=True)
    if data.rows.y.ndim > 1:
        raise CommandError("rolling origins score one column at a time")
    recipe = automatic.recipe_of(args, data, model, events)
    if model is not None:
        is_fitted = bool(model.free) and args.method not in ("discount", *offered("learn"))
        recipe = automatic.with_model(recipe, args, data, estimating.usual_options(model) if is_fitted else None)
    places, own = data.streams(), models.models()
    keys = list(places)
    jobs = [Job(data.stream(places[key]), Ahead(args.horizon), own.get(str(key))) for key in keys]
    trials = try_jobs(recipe, plan, jobs, lambda place: of_key(keys[place]), n_jobs=args.jobs)
    automatic.note_choices([fit for trial in trials if isinstance(trial, Trial) for fit in trial.fits], "fit")
    for message, _ in complaints(trials, lambda place: of_key(keys[place])):
        note(f"warning: {in_flags(message)}")
    result = RollingBacktest(dict(zip(keys, trials, strict=True)), plan, lambda _, times, others: {**times, **others})
    if args.output is not None:
        _write_rows(args.output, data, result)
    if args.output != "-" and args.json:
        output.write_json_lines([_record(result)])
    elif args.output != "-":
        output.write(result.summary() + "\n")
    if picture:
        plots.rolling_backtest(result, name=products.labels_of(data.table)[0], ax=picture.figure)
        picture.save()


def _write_rows(path: str, data: Recorded, result: RollingBacktest) -> None:
    rows, counts = cast(dict[str, Array], result.forecasts), cast(dict[str, Array], result.by_key)["scored"]
    labels = data.key_texts(cast(list[Key], result.keys), counts.tolist())
    labels |= {name: data.time_texts(rows.pop(name)) for name in ("origin", "time")}
    products.write_table(path, labels, list(rows.items()))


def _record(result: RollingBacktest) -> Tree:
    def records(table: object) -> list[Tree]:
        columns = cast(Mapping[str, Array], table)
        return [
            dict(zip(columns, row, strict=True)) for row in zip(*map(np.ndarray.tolist, columns.values()), strict=True)
        ]

    by_key = [{"key": key} | own for key, own in zip(result.keys, records(result.by_key), strict=True)]
    record = {"horizon": result.horizon, "interval": result.level, **result.scores}
    return record | {"by_step": records(result.by_step), "by_key": by_key, "skipped": result.skipped}
