"""The options of `Monitor` as flags, for `watch` and `backtest`. Cheap to import."""

import argparse
import dataclasses
from typing import TYPE_CHECKING

from streamssm.cli import flags, options
from streamssm.cli.errors import CommandError

if TYPE_CHECKING:
    from streamssm.core.types import Tree

_NAMES = ("seasons", "direction", "min_size", "min_ratio", "min_duration", "warm_up", "accept_after", "absent_after")


def _length_or_never(text: str) -> float | str | None:
    return None if text.lower() in ("never", "none") else options.length(text)


def lengths(text: str) -> list[float | str]:
    """An argparse type for a list with commas."""
    return [options.length(part.strip()) for part in text.split(",")]


def _seasons(text: str) -> list[float | str] | None:
    return None if text.lower() == "auto" else [] if text.lower() == "none" else lengths(text)


def add_rules(parser: argparse.ArgumentParser) -> None:
    """A flag that is not given is absent from the arguments, so that a state keeps its own value."""
    text = "the monitor's rules (a LENGTH is a number of steps or, with dates, a duration such as 5min)"
    add = parser.add_argument_group(text, argument_default=argparse.SUPPRESS).add_argument
    add("--seasons", type=_seasons, metavar="LENGTHS", help="such as 1d,7d; or none (default: auto, from the data)")
    add("--direction", choices=("up", "down", "both"), help="of the moves that open incidents (default: both)")
    add("--min-size", type=options.number(0), metavar="SIZE", help="an incident's least distance from the forecast")
    add("--min-ratio", type=options.number(0), metavar="SHARE", help="the same, as a share of the forecast")
    add("--min-duration", type=options.length, metavar="LENGTH", help="how long it must last before it opens")
    add("--warm-up", type=options.length, metavar="LENGTH", help="no incident opens before then")
    add("--accept-after", type=_length_or_never, metavar="LENGTH", help="a new level that lasts so long is normal")
    add("--absent-after", type=_length_or_never, metavar="LENGTH", help="no value for so long is an incident")
    add("--counter", action=flags.Switch, default=argparse.SUPPRESS, help="watch the rate of a cumulative counter")
    add("--setting", action="append", metavar="NAME=VALUE", help="a constant of MonitorSettings; repeatable")


def given_rules(args: argparse.Namespace, before: "Tree") -> "Tree":
    """The keywords of `Monitor` that the flags set. `--setting` changes the settings among those `before`."""
    from streamssm.io.formula import read_options
    from streamssm.monitoring.settings import MonitorSettings

    given = {name: getattr(args, name) for name in (*_NAMES, "counter") if name in args}
    if "setting" in args:
        changes, known = read_options(args.setting), [field.name for field in dataclasses.fields(MonitorSettings)]
        for name in changes.keys() - known:
            raise CommandError(f"--setting {name} is not one of {', '.join(known)}")
        try:
            given["settings"] = dataclasses.replace(before.get("settings") or MonitorSettings(), **changes)
        except (ValueError, TypeError) as error:
            raise CommandError(f"--setting: {error}") from None
    return given
