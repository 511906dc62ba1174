"""Stream real series through the filters and the monitor, one observation at a time, and show what each finds."""

import argparse
from contextlib import closing


def configure(parser: argparse.ArgumentParser) -> None:
    """The demo has no options."""


def run(args: argparse.Namespace) -> None:
    from streamssm.cli import output, scenes

    with closing(scenes.play()) as texts:
        for text in texts:
            output.write(text + "\n")
    output.write(scenes.NEXT)
