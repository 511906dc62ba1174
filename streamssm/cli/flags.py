"""A parser that drops no flag in silence: of one that takes a single value, a second use gets a warning."""

import argparse

from streamssm.cli.console import note


class Parser(argparse.ArgumentParser):
    """`given` has the words with which each option was last set."""

    def __init__(self, **options: object) -> None:
        super().__init__(**options)  # type: ignore[arg-type]
        self.given: dict[str, str] = {}
        self.register("action", None, _Store)


def _remember(parser: argparse.ArgumentParser, dest: str, changes: bool, words: str) -> None:
    given = parser.given if isinstance(parser, Parser) else {}
    if dest in given and changes:
        note(f"warning: {given[dest]} is dropped for the later {words}, since only one can hold")
    given[dest] = words


class _Store(argparse.Action):
    """Stores the flag's value or, with `nargs=0`, its `const`."""

    def __call__(
        self, parser: argparse.ArgumentParser, args: argparse.Namespace, values: object, flag: str | None = None
    ) -> None:
        value, words = (self.const, str(flag)) if self.nargs == 0 else (values, f"{flag} {values}")
        _remember(parser, self.dest, getattr(args, self.dest, value) != value, words)
        setattr(args, self.dest, value)


class Switch(argparse.BooleanOptionalAction):
    """A pair of flags such as `--snap` and `--no-snap`."""

    def __call__(
        self, parser: argparse.ArgumentParser, args: argparse.Namespace, values: object, flag: str | None = None
    ) -> None:
        before = getattr(args, self.dest, None)
        super().__call__(parser, args, None, flag)
        _remember(parser, self.dest, getattr(args, self.dest) != before, str(flag))
