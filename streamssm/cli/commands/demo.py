"""Stream real series through the filters and the monitor, one observation at a time, and show what each finds."""

import argparse


def configure(parser: argparse.ArgumentParser) -> None:
    """The demo has no options."""


def run(args: argparse.Namespace) -> None:
    from streamssm.cli.console import note

    note("the first run compiles once, which takes some seconds; later runs start at once")
    from streamssm.cli import output, scenes

    for scene in scenes.SCENES:
        output.write("\n".join(scene()) + "\n\n")
    output.write(scenes.NEXT)
