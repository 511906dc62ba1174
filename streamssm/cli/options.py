"""The options that the commands share. Cheap to import, so that `--help` is quick."""

import argparse
import math
import re
from collections.abc import Callable

from streamssm.cli import flags
from streamssm.models.methods import offered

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
    """An argparse type for a number of steps, which may be a fraction such as 1/12, or else the text of a duration."""
    above, bar, below = text.partition("/")
    try:
        return float(above) / float(below) if bar else float(text)
    except (ValueError, ZeroDivisionError):
        return text


def word(text: str) -> str:
    """An argparse type for the name of a method, as the library spells it."""
    return text.lower().replace("-", "_")


def _decimal(text: str) -> str:
    if text not in _DECIMALS:
        raise argparse.ArgumentTypeError(f"must be point or comma, not {text!r}")
    return _DECIMALS[text]


def add_input(parser: argparse.ArgumentParser) -> None:
    """The input file, its columns and its format. `inputs.py` reads them."""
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
    parser.set_defaults(one_stream=False)  # a command sets it where it can take no keys; see `Table`
    add("-k", "--key", action="append", metavar="NAME", help="a stream for each value of this column; repeatable")
    add = parser.add_argument_group("time").add_argument
    add(
        "--freq",
        metavar="STEP",
        help="one model step, such as 5min, 1h, day, month or a number (default: the usual gap of dates, or 1)",
    )
    add("--snap", action=flags.Switch, help="round times to the nearest step (default: if dates have jitter)")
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


def add_use_names(parser: argparse.ArgumentParser) -> None:
    text = "in the CSV header, call a series' states and estimates level[north] and not level[0]"
    parser.add_argument("--use-names", action="store_true", help=text)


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
