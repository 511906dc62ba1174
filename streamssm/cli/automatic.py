"""The flags of `offline.auto`, and the recipe by which `forecast` and `backtest` start each stream's filter."""

import argparse
import os
from collections import Counter
from collections.abc import Sequence
from functools import partial

from streamssm import Holidays, Level, Model, Regression
from streamssm.cli import estimating, methods
from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.cli.recorded import Recorded
from streamssm.core.described import arguments_of
from streamssm.core.errors import DataError, ModelError
from streamssm.core.types import Tree
from streamssm.io.errors import InputError
from streamssm.io.keyed import Keyed, read_models
from streamssm.io.messages import counted
from streamssm.io.table.grid import read_small_table
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import bind
from streamssm.offline.forecasting.recipe import Fitted, Recipe

FLAGS = ("period", "holidays", "inputs")
_SHOWN = 4


def given_models(args: argparse.Namespace, key: Sequence[str] | None) -> Keyed:
    """`--model`, for which the word auto is the same as none."""
    return read_models(None if args.model == "auto" else args.model, key)


def check_flags(args: argparse.Namespace, model: BaseModel | None, shared: Sequence[str] = ()) -> None:
    """Without a model, refuses the flags of a method. With one, refuses the flags of auto that are not `shared`."""
    if model is None:
        if any(value is not None for name, value in methods.method_flags(args).items() if name != "seed"):
            raise CommandError("the flags of a method need --model; without one the models are chosen")
        return
    terms = "seasonal(12)", 'holidays("US")', "regression([price])"
    for flag, term in zip(FLAGS, terms, strict=True):
        if getattr(args, flag) is not None and flag not in shared:
            raise CommandError(f"--{flag} does not go with --model; add a term such as {term} to the formula")


def reader(args: argparse.Namespace, model: BaseModel | None) -> BaseModel:
    """The model, or else one that takes the same columns and rows as auto."""
    if model is not None:
        return model
    return Model(Level() + Regression(list(dict.fromkeys(args.inputs))) if args.inputs else Level())


def read_holidays(text: str | None) -> Tree | None:
    """The arguments of `Holidays`, from a country's code or from a file of dates and names."""
    if text is None:
        return None
    if not os.path.isfile(text):
        if os.path.splitext(text)[1]:
            raise CommandError(f"--holidays {text}: there is no such file")
        return arguments_of(Holidays(text))
    try:
        table = read_small_table(text)
    except InputError as error:
        raise CommandError(f"--holidays {text}: {error}") from None
    columns = {name.lower(): [row[i].strip() for row in table.cells] for i, name in enumerate(table.names)}
    if "date" not in columns and "ds" not in columns:
        raise CommandError(f"--holidays {text} needs a header with the column date, and may have the column name")
    try:
        return arguments_of(Holidays(columns))
    except (DataError, ModelError) as error:
        raise CommandError(f"--holidays {text}: {error}") from None


def recipe_of(args: argparse.Namespace, data: Recorded, model: BaseModel | None, events: Tree | None) -> Recipe:
    """The recipe of auto, whose holidays have the arguments `events`. With a model, `with_model` must complete it."""
    if model is not None:
        return Recipe(model, {}, False, *data.spacing)
    if events is not None and not data.table.has_dates:
        raise CommandError("--holidays needs dates; name their column with --time")
    options = {"period": args.period, "holidays": events and Holidays(**events)}
    return Recipe(None, options, False, *data.spacing).checked()


def with_model(recipe: Recipe, args: argparse.Namespace, data: Recorded, options: Tree | None) -> Recipe:
    """The recipe with the filter that the flags ask for, and with these `options` of a fit if there is to be one."""
    model = example = data.model
    if options is not None:
        recipe = recipe._replace(options=estimating.seeded(model, options), is_fitted=True).checked()
        system = bind(model)
        example = model.with_params({name: system.parameters[name].typical() for name in system.lacking})
    method, reason = methods.choose_method(example, args, True)
    build = partial(methods.build_filter, name=method, args=args, spacing=data.spacing)
    note(methods.describe_method(method, reason, build(example)))
    return recipe._replace(build=build)


def note_choices(fits: Sequence[Fitted | None], what: str) -> None:
    counts = Counter(own.chosen for own in fits if own and own.chosen).most_common()
    parts = [f"{words} for {counted(count, what)}" for words, count in counts[:_SHOWN]]
    if parts:
        note(f"chose {', '.join(parts)}" + ", and so on" * (len(counts) > _SHOWN))
