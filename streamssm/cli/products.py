"""The files behind `--output` and `--plot`, which are checked before any work is done and then written whole."""

import argparse
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import TypeVar

import numpy as np

from streamssm.cli import output
from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.core.atomic import replacing
from streamssm.core.types import Array
from streamssm.io import writers
from streamssm.io.messages import printable
from streamssm.io.table import Table

Key = TypeVar("Key", str, str | None)

MOST_KEYS_DRAWN = 8
_ROWS_AT_ONCE = 20_000
_READ = ("input", "future", "windows")


def check_targets(args: argparse.Namespace, *flags: str) -> None:
    """Refuses files that cannot be written, and any that would replace one that the command reads or writes."""
    taken = {os.path.realpath(path): "an input" for name in _READ if (path := getattr(args, name, None))}
    for flag in flags:
        if (path := getattr(args, flag.replace("-", "_"))) in (None, "-"):
            continue
        _check_target(f"--{flag}", path)
        if (real := os.path.realpath(path)) in taken:
            raise CommandError(f"--{flag} {path} is also {taken[real]}, which it would replace")
        taken[real] = f"--{flag}"


def _check_target(flag: str, path: str) -> None:
    if os.path.isdir(path) or not os.path.basename(path):
        raise CommandError(f"{flag} {path} is a folder; name a file")
    folder = os.path.dirname(path) or "."
    is_device = os.path.exists(path) and not os.path.isfile(path)
    if not (is_device or (os.path.isdir(folder) and os.access(folder, os.W_OK))):
        raise CommandError(f"{flag} {path} is not in a folder that can be written")


class Picture:
    """A `figure` to draw on, that needs no screen."""

    def __init__(self, path: str) -> None:
        from streamssm.integrations.plots.canvas import figure_class

        self.path, self.figure = path, figure_class()()
        self._kind = os.path.splitext(path)[1][1:].lower()
        if self._kind not in self.figure.canvas.get_supported_filetypes():
            raise CommandError(f"--plot {path} must end in the kind of picture, such as .png, .svg or .pdf")
        _check_target("--plot", path)

    def draw_keys(
        self,
        plot: Callable[..., object],
        results: Mapping[Key, Sequence[object]],
        table: Table,
        total: int,
        **options: object,
    ) -> None:
        """Saves a panel for each key and entry of y. `results` has the arguments of `plot` for some of `total` keys."""
        from streamssm.integrations.plots.canvas import finish, panels

        names = labels_of(table)
        all_axes = panels(self.figure, len(results) * len(names), in_time=len(results) == 1)  # keys may end far apart
        self.figure.set_figwidth(10)
        for i, (key, arguments) in enumerate(results.items()):
            own = names if key is None else [printable(key) + f": {name}" * (len(names) > 1) for name in names]
            own_axes = all_axes[i * len(names) : (i + 1) * len(names)]
            plot(*arguments, names=own, ax=own_axes, **options)
            if legend := own_axes[0].get_legend():
                legend.remove()
        finish(all_axes)
        self.save()
        if total > len(results):
            note(f"{self.path} shows the first {len(results)} keys")

    def save(self) -> None:
        with replacing(self.path) as file:
            self.figure.savefig(file, format=self._kind, dpi=120)


def prepare(args: argparse.Namespace, *flags: str, output: str = "CSV") -> Picture | None:
    """Checks `--output`, `--plot` and the files of any other `flags`. Returns the picture, if one is wanted.

    `output` is the format that `--output` gets. The other files get CSV.
    """
    for flag in ("output", *flags):
        if path := getattr(args, flag.replace("-", "_")):
            writers.check_ending(path, output if flag == "output" else "CSV")
    check_targets(args, "output", "plot", *flags)
    return None if args.plot is None else Picture(args.plot)


def labels_of(table: Table) -> list[str]:
    """The observed columns' names, for a picture or a report."""
    return [printable(name) for name in table.value_names]


def write_table(path: str | None, labels: Mapping[str, Sequence[str]], columns: Sequence[tuple[str, Array]]) -> None:
    """CSV, to the file or else to standard output: the columns of text, then those of numbers."""
    with nullcontext() if path in (None, "-") else replacing(str(path)) as file:
        output.write_header(writers.distinct([*labels, *(name for name, _ in columns)]), file)
        for start in range(0, len(columns[0][1]), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            cells = [texts[part] for texts in labels.values()] + [_texts(values[part]) for _, values in columns]
            output.write("\n".join(map(",".join, zip(*cells, strict=True))) + "\n", file)


def _texts(values: Array) -> list[str]:
    if values.dtype.kind == "U":
        return writers.csv_texts(values.tolist())
    if values.dtype.kind in "biu":
        return list(map(str, values.astype(np.int64).tolist()))
    return writers.number_rows(values[:, None])
