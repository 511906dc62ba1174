"""Picks the command, runs it, and turns whatever ends it into one line and an exit status."""

import argparse
import gc
import importlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from streamssm import __version__
from streamssm.cli import flags, signals
from streamssm.cli.commands import COMMANDS
from streamssm.cli.console import clear_status, logging_as_notes, note
from streamssm.cli.wording import in_flags
from streamssm.core.errors import CheckpointError, DataError, ModelError
from streamssm.io.errors import InputError

_CLOSED_PIPE = 128 + 13  # as if ended by SIGPIPE, like any other tool in a pipeline


class _Parser(flags.Parser):
    def error(self, message: str) -> NoReturn:
        note(f"error: {message} (see {self.prog} --help)")
        raise SystemExit(2)


class _Version(argparse.Action):
    def __call__(self, *_: object, **__: object) -> NoReturn:
        print(f"streamssm {__version__}")
        raise SystemExit(0)


def build_parser(chosen: str | None) -> argparse.ArgumentParser:
    """The parser, with the options of the `chosen` command alone."""
    parser = _Parser(prog="streamssm", description="State-space models on live data.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        if name == chosen:
            module = importlib.import_module(f"streamssm.cli.commands.{name}")
            command.description = module.__doc__
            command.set_defaults(run=module.run)
            module.configure(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Runs `streamssm` with the arguments `argv`, or else the process's own, and returns its exit status."""
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000)  # rows are many small lists without cycles, and collecting them costs a third of the time
    try:
        with signals.handled(), logging_as_notes(), warnings.catch_warnings():
            warnings.showwarning = _Warnings()
            status = _dispatch(list(sys.argv[1:] if argv is None else argv))
            sys.stdout.flush()
            return status
    except signals.Stop as stop:
        if argv is None:
            _close_output()  # a stalled reader would hold up the exit
        return 128 + stop.number
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        _discard_output()
        return _CLOSED_PIPE
    except (InputError, CheckpointError, ImportError) as error:
        note(f"error: {error}")
    except (DataError, ModelError) as error:
        note(f"error: {in_flags(str(error))}")
    except MemoryError:
        note("error: out of memory")
    except OSError as error:
        note(f"error: {f'{error.filename}: ' * (error.filename is not None)}{error.strerror or error}")
        _discard_output()
    finally:
        gc.set_threshold(*thresholds)
        clear_status()
        if argv is None:  # the process ends here, and Python's last collections would take a tenth of a short run
            gc.freeze()
    return 1


def _dispatch(argv: list[str]) -> int:
    try:
        parser = build_parser(argv[0] if argv else None)
        args = parser.parse_args(argv)
    except SystemExit as leaving:
        return int(leaving.code or 0)
    if not hasattr(args, "run"):
        parser.print_help(sys.stderr)
        return 2
    return args.run(args) or 0


def _discard_output() -> None:
    """Output that cannot be written would otherwise fail once more, loudly, as Python exits."""
    try:
        sys.stdout.flush()
    except OSError:
        _close_output()


def _close_output() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class _Warnings:
    """Shows a warning as one line. One that comes back with new figures at every row is shown once."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def __call__(self, message: Warning | str, *_: object, **__: object) -> None:
        gist = "".join(filter(str.isalpha, str(message)))[:60]
        if gist not in self._seen:
            self._seen.add(gist)
            note(f"warning: {in_flags(str(message))}")
