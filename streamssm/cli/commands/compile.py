"""Compile every built-in method now, so that no later run has to. It is meant for container images and CI.

The code goes to the folder that NUMBA_CACHE_DIR names, or else into the installed package. It serves this kind of
processor alone; docs/engine.md says how to compile for others.
"""

import argparse

from streamssm.cli import options
from streamssm.cli.errors import CommandError
from streamssm.cli.exercises import TOPICS


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "topics:\n" + "\n".join(f"  {name:<11}{topic.summary}" for name, topic in TOPICS.items())
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help="compile these alone (default: all)")
    count = options.number(1, whole=True)
    parser.add_argument("--jobs", type=count, metavar="N", help="processes (default: one for each usable core)")
    parser.add_argument("--check", action="store_true", help="compile nothing, and fail unless the cache is full")


def run(args: argparse.Namespace) -> None:
    if unknown := [name for name in args.topics if name not in TOPICS]:
        raise CommandError(f"there is no topic {unknown[0]!r}; the topics are {', '.join(TOPICS)}")
    from streamssm.cli import compiling, output

    topics = [name for name in TOPICS if name in args.topics or not args.topics]
    if lacking := compiling.lacking(topics):
        if args.check:
            raise CommandError(f"the cache lacks {', '.join(lacking)} for this processor and these versions")
        compiling.fill(lacking, args.jobs)
    output.write(compiling.summary(topics) + "\n")
