"""The options that the commands share. Cheap to import, so that `--help` is quick."""

import argparse
import dataclasses
import math
import re
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from streamssm.cli import flags
from streamssm.cli.errors import CommandError
from streamssm.io.messages import listed
from streamssm.models.methods import offered

if TYPE_CHECKING:
    from streamssm.core.frequency import Frequency
    from streamssm.io.table import Settings, Table
    from streamssm.models.base import BaseModel

FILTERS = offered("filter") | offered("learn")
_ALIASES = {"ekf": "extended", "ukf": "unscented", "bootstrap": "particle", "apf": "auxiliary"}
_DECIMALS = {"point": ".", "dot": ".", ".": ".", "comma": ",", ",": ","}


def number(low: float, high: float = math.inf, *, whole: bool = False, strict: bool = False) -> Callable[[str], float]:
    """An argparse type for a number from `low` to `high`; with `strict`, between them."""

    def convert(text: str) -> float:
        try:
            value = int(text) if whole and text.isdecimal() else float(text)
            inside = math.isfinite(value) and (low < value < high if strict else low <= value <= high)
        except (ValueError, OverflowError):
            inside = False
        if not inside or (whole and value != int(value)):
            span = (
                f"between {low:g} and {high:g}"
                if high < math.inf
                else f"{'above' if strict else 'of at least'} {low:g}"
            )
            raise argparse.ArgumentTypeError(f"must be a {'whole ' * whole}number {span}, not {text!r}")
        return int(value) if whole else value

    return convert


def length(text: str) -> float | str:
    """An argparse type for a number of steps, or else the text of a duration."""
    try:
        return float(text)
    except ValueError:
        return text


def word(text: str) -> str:
    """An argparse type for the name of a method, as the library spells it."""
    return text.lower().replace("-", "_")


def _decimal(text: str) -> str:
    if text not in _DECIMALS:
        raise argparse.ArgumentTypeError(f"must be point or comma, not {text!r}")
    return _DECIMALS[text]


def add_input(parser: argparse.ArgumentParser, *, key: bool = False) -> None:
    """The input file, its columns and its format. With `key`, also `--key`."""
    parser.add_argument("input", nargs="?", metavar="FILE", help="CSV, JSON, a workbook, Parquet...; - is a pipe")
    add = parser.add_argument_group(
        "columns, by name or by number from 1 (found unaided where that is plain)"
    ).add_argument
    add(
        "-c",
        "--column",
        action="append",
        default=[],
        metavar="NAME",
        help="the observation; repeat it, or use *, for more",
    )
    add("-t", "--time", action="append", metavar="NAME", help="dates, epoch times or steps; or parts, as year,month")
    add("--no-time", action="store_true", help="take one step a row, whatever times the table holds")
    parser.set_defaults(one_stream=not key)
    if key:
        add("-k", "--key", action="append", metavar="NAME", help="a stream for each value of this column; repeatable")
    add = parser.add_argument_group("time").add_argument
    add(
        "--freq",
        metavar="STEP",
        help="one model step, such as 5min, 1h, day, month or a number (default: the usual gap)",
    )
    add("--snap", action=flags.Switch, help="round times to the nearest step (default: if jittered)")
    add("--timezone", metavar="ZONE", help="the zone of local times, such as Europe/Berlin")
    add("--time-format", metavar="FORM", help="dmy, mdy, ymd, epoch-s (ms, us, ns), excel, steps, or like %%d.%%m.%%Y")
    add = parser.add_argument_group("format (found unaided where that is plain)").add_argument
    add("--delimiter", metavar="CHAR", help="one character, or tab, space or none")
    add("--decimal", type=_decimal, metavar="MARK", help="point or comma")
    add("--na", action="append", metavar="VALUE", help="a code for a missing value, such as -999; repeatable")
    add("--encoding", metavar="NAME", help="such as utf-8, cp1251 or shift-jis")
    add("--header", type=number(0, whole=True), metavar="LINE", help="the line that names the columns; 0 if none does")
    add("--no-header", dest="header", nargs=0, const=0, help="the same as --header 0")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--errors", choices=("stop", "skip"), default="stop", help="what a bad or late row does (default: stop)")


def add_model(parser: argparse.ArgumentParser, note: str = "", *, required: bool = False) -> None:
    """`--model`; read it with `keyed.read_models`."""
    text = 'a formula such as "level(var=1469.1) + gaussian(var=15099)", or a JSON file from `fit --output`'
    parser.add_argument("-m", "--model", metavar="MODEL", required=required, help=text + note)


def _method(text: str) -> str:
    plain = re.sub(r"[-_ ]|filter$", "", text.lower())
    for name, method in FILTERS.items():
        if plain in (name.replace("-", ""), method.title.lower().removesuffix("filter")) or _ALIASES.get(plain) == name:
            return name
    raise argparse.ArgumentTypeError(f"must be one of {', '.join(FILTERS)}, not {text!r}")


def add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method (picked from the model unless given)").add_argument
    add("--method", "--filter", type=_method, metavar="NAME", help=", ".join(FILTERS))
    add("--particles", "--n-particles", type=number(1, whole=True), metavar="N", help="the size of the cloud")
    add("--seed", type=number(0, whole=True), metavar="N", help="of the random numbers (default: 0)")
    add("--resampling", choices=("systematic", "stratified", "residual", "multinomial"))
    add("--ess-threshold", type=number(0, 1), metavar="SHARE", help="resample when the ESS falls below this share")
    add("--proposal", choices=("bootstrap", "guided"))
    add("--option", action="append", metavar="NAME=VALUE", help="any other keyword of the filter, such as hazard=0.01")


def _list_of(convert: Callable[[str], object]) -> Callable[[str], list[object]]:
    return lambda text: [convert(part.strip()) for part in text.split(",")]


def add_auto(parser: argparse.ArgumentParser, when: str = "") -> None:
    """The flags of `offline.auto`; `automatic.py` reads them."""
    add = parser.add_argument_group(f"{when}without --model, models are chosen for each series").add_argument
    text = "the lengths of seasons that it may have, as 12 or 7,365.25; 1 for none (default: look for them)"
    add("--period", type=_list_of(number(1)), action="extend", metavar="STEPS", help=text)
    add("--holidays", metavar="WHICH", help="a country's code, such as US or AU-VIC, or a table of date and name")
    add("--inputs", type=_list_of(str), action="extend", metavar="NAMES", help="columns to regress on, as price,promo")


def add_jobs(add: Callable[..., object]) -> None:
    text = "the number of processes (default: all cores, where that pays)"
    add("-j", "--jobs", type=number(1, whole=True), metavar="N", help=text)


def add_duplicates(add: Callable[..., object]) -> None:
    text = "what becomes of rows with the same key and time (default: keep them, with a warning)"
    add("--duplicates", choices=("keep", "sum", "mean", "first", "last"), help=text)


def add_interval(parser: argparse.ArgumentParser) -> None:
    share = number(0, 1, strict=True)
    parser.add_argument("--interval", type=share, default=0.95, metavar="P", help="its coverage (default: 0.95)")


def add_products(parser: argparse.ArgumentParser, output: str, plot: str) -> None:
    """`--output`, with this help, and `--plot`, which draws that; check them with `products.prepare`."""
    parser.add_argument("-o", "--output", metavar="FILE", help=output)
    parser.add_argument("--plot", metavar="FILE", help=f"draw {plot} (png, svg, pdf)")


def add_state(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running for long").add_argument
    add("-f", "--follow", action="store_true", help="wait for more rows at the end of the file, also through rotation")
    add("--state", metavar="FILE", help="resume from this checkpoint if it exists, and keep it up to date")
    add("--checkpoint-every", type=number(0), default=1.0, metavar="SECONDS", help="between checkpoints (default: 1)")
    add("--all-new", action="store_true", help="take every row of this input, even if the state seems to have had it")
    add("--expire-after", type=length, metavar="LENGTH", help="forget a key that is silent for so long, such as 2h")


def input_of(args: argparse.Namespace) -> tuple[str, "Settings"]:
    """The path and the settings that the options of `add_input` give."""
    from streamssm.io.table import Settings

    if args.input is None and sys.stdin.isatty():
        raise CommandError("no input; name a file, or pipe one in")
    given = {field.name: getattr(args, field.name) for field in dataclasses.fields(Settings) if field.name in args}
    return args.input or "-", Settings(**given)


def columns_of(model: "BaseModel | None") -> tuple[list[str], list[str], int | None]:
    """The inputs that the model needs, those that it takes if they are there, and the size of its observation."""
    from streamssm.models.systems.base import bind

    if model is None:
        return [], [], None
    specs = (system := bind(model)).inputs
    for name, spec in specs.items():
        if math.prod(spec.shape) > 1:
            raise CommandError(f"the input {name!r} is an array of shape {spec.shape}, which no column can hold")
    optional = [name for name, spec in specs.items() if spec.default is not None]
    return [name for name in specs if name not in optional], optional, system.obs_dim


def series_of(model: "BaseModel | None") -> tuple[str, ...]:
    """The names by which the model's several series are matched to columns, if it has any."""
    from streamssm.core.labels import series_names

    return (None if model is None else series_names(model.series)) or ()


def check_columns(table: "Table", dim: int | None, series: tuple[str, ...]) -> None:
    """The table's values must be as many as the model observes and, under a header, have the names of its series."""
    if dim not in (None, len(table.value_names)):
        table.close()
        raise CommandError(f"the model observes {dim} at a time, but --column names {len(table.value_names)}")
    if series and table.has_header and tuple(table.value_names) != series:
        table.close()
        raise CommandError(
            f"the model is for the series {listed(list(series))}, but the columns are {listed(table.value_names)}; "
            'rename the columns, or edit "series" in the model'
        )


def open_table(args: argparse.Namespace, model: "BaseModel | None" = None, width: int = 1) -> "Table":
    """The input that the options of `add_input` describe, with the columns that `model` needs or else `width`."""
    from streamssm.io.table import Table

    required, optional, dim = columns_of(model)
    table = Table(
        *input_of(args),
        required,
        optional,
        dim or (1 if model else width),
        one_stream=args.one_stream,
        series=series_of(model),
    )
    check_columns(table, dim, series_of(model))
    return table


def given_frequency(args: argparse.Namespace, table: "Table") -> "Frequency | None":
    """`--freq`, checked against the table's times."""
    from streamssm.core.frequency import read_frequency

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
