"""From the flags to the input table, and the checks that the table suits the model and the state."""

import argparse
import dataclasses
import math
import sys

from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.cli.options import length
from streamssm.core.errors import CheckpointError, Code
from streamssm.core.frequency import Frequency, read_frequency
from streamssm.core.labels import series_names
from streamssm.io.keyed import Keyed
from streamssm.io.messages import listed
from streamssm.io.table import Settings, Table
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import bind
from streamssm.runtime import Checkpoint
from streamssm.runtime.spacing import Spacing


def input_of(args: argparse.Namespace) -> tuple[str, Settings]:
    """The path and the settings that the options of `add_input` give."""
    if args.input is None and sys.stdin.isatty():
        raise CommandError("no input; name a file, or pipe one in")
    given = {field.name: getattr(args, field.name) for field in dataclasses.fields(Settings) if field.name in args}
    return args.input or "-", Settings(**given)


def columns_of(model: BaseModel | None) -> tuple[list[str], list[str], int | None]:
    """The inputs that the model needs, those that it takes if they are there, and the size of its observation."""
    if model is None:
        return [], [], None
    specs = (system := bind(model)).inputs
    for name, spec in specs.items():
        if math.prod(spec.shape) > 1:
            raise CommandError(f"the input {name!r} is an array of shape {spec.shape}, which no column can hold")
    optional = [name for name, spec in specs.items() if spec.default is not None]
    return [name for name in specs if name not in optional], optional, system.obs_dim


def series_of(model: BaseModel | None) -> tuple[str, ...]:
    """The names by which the model's several series are matched to columns, if it has any."""
    return (None if model is None else series_names(model.series)) or ()


def series_in(table: Table) -> tuple[str, ...] | None:
    """The names that the table's header gives to several series, if it has any."""
    return series_names(table.value_names) if table.has_header else None


def check_columns(table: Table, dim: int | None, series: tuple[str, ...], has_model: bool = True) -> None:
    """The table's values must be as many as the model observes and, under a header, have the names of its series."""
    if dim not in (None, len(table.value_names)):
        table.close()
        rule = f"the model observes {dim} at a time" if has_model else "without a model, one column is taken at a time"
        raise CommandError(f"{rule}, but --column names {len(table.value_names)}")
    if series and table.has_header and tuple(table.value_names) != series:
        table.close()
        raise CommandError(
            f"the model is for the series {listed(list(series))}, but the columns are {listed(table.value_names)}; "
            'rename the columns, or edit "series" in the model'
        )


def open_table(args: argparse.Namespace, model: BaseModel | None = None, width: int = 1) -> Table:
    """The input that the options of `add_input` describe, with the columns that `model` needs or else `width`."""
    required, optional, dim = columns_of(model)
    table = Table(
        *input_of(args),
        required,
        optional,
        dim or (1 if model else width),
        one_stream=args.one_stream,
        series=series_of(model),
    )
    check_columns(table, dim, series_of(model), getattr(args, "model", None) not in (None, "auto"))
    return table


def given_frequency(args: argparse.Namespace, table: Table) -> Frequency | None:
    """`--freq`, checked against the table's times."""
    if args.freq is None:
        return None
    try:
        freq = read_frequency(length(args.freq))
    except ValueError as error:
        raise CommandError(f"--{error}") from None
    if table.time_name is None:
        raise CommandError("--freq needs times, and no column of them was found; name it with --time")
    if freq and table.has_dates == (freq.unit == "number"):
        kind = "dates; give a unit too, as in 5min" if table.has_dates else "numbers of steps (see --time-format)"
        raise CommandError(f"--freq {args.freq} does not suit times that are {kind}")
    return freq


def check_keys(args: argparse.Namespace, models: Keyed, table: Table) -> None:
    if models.keys and not table.key_name:
        raise CommandError(f"{args.model} holds values for each key, so it needs --key")


def note_likely_keys(table: Table) -> None:
    if table.likely_keys:
        flag = f"--key {','.join([*table.key_names, *table.likely_keys])}"
        note(
            f"warning: rows of the same time differ in {listed(table.likely_keys)}, but are taken as one stream; "
            f"if they are separate series, give {flag}"
        )


def check_command(args: argparse.Namespace, saved: Checkpoint, command: str) -> None:
    """Refuses a state that another command made."""
    if (maker := saved.options.get("command")) != command:
        whose = "another program" if maker is None else f"`streamssm {maker}`"
        raise CheckpointError(f"{args.state} is a state of {whose}, not of {command}", code=Code.OTHER_STATE)


def check_spacing(args: argparse.Namespace, freq: Frequency | None, saved: Spacing) -> None:
    """Refuses a `--freq` or `--snap` that differs from the state's."""
    if freq not in (None, saved.freq) or args.snap not in (None, saved.snap):
        steps = f"steps of {saved.freq or 1} and --{'no-' * (not saved.snap)}snap"
        raise CommandError(f"{args.state} was made with {steps}, which cannot change")
