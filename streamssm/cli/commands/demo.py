"""Stream real series through the filters and the monitor, one observation at a time, and show what each finds."""

import argparse
from contextlib import closing


def configure(parser: argparse.ArgumentParser) -> None:
    """The demo has no options."""


def run(args: argparse.Namespace) -> None:
    from streamssm.cli.console import note

    note("the first run compiles once, which takes some seconds; later runs start at once")
    from streamssm.cli import output, scenes

    with closing(scenes.play()) as texts:
        for text in texts:
            output.write(text + "\n")
    output.write(scenes.NEXT)
