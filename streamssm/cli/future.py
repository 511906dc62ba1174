"""The rows to forecast: their inputs, and their times where those are given."""

import argparse
import dataclasses
import math
import os
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.cli.recorded import Key, Recorded, all_rows, of_key, rows_by_key
from streamssm.core.types import Array
from streamssm.filters.banks.clocks import shown
from streamssm.io.errors import InputError
from streamssm.io.formula import read_options
from streamssm.io.messages import counted, listed, quoted
from streamssm.io.table import Chunk, Settings, Table
from streamssm.io.table.layout import best_matches
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import bind

HORIZON = 10


class Ahead(NamedTuple):
    """The arguments of one stream's `forecast`, and the lines that they came from."""

    horizon: int
    inputs: Mapping[str, Array | float]
    time: Array | None = None
    lines: Array | None = None


class Future:
    """From `--future`, `--set`, or the last rows of the input if they have inputs but no y; `data` then loses those."""

    def __init__(self, args: argparse.Namespace, data: Recorded) -> None:
        self._data, self._horizon, self.path = data, args.horizon, args.future
        self.constants = _constants(args.set, data.model)
        self.needed = [name for name in data.rows.inputs if name not in self.constants and not _is_default(data, name)]
        self._rows: Chunk | None = None
        if args.future is not None:
            self._rows = self._read(args)
        elif self.needed:
            self._rows = self._take_last_rows()
        self._places = {} if self._rows is None else rows_by_key(self._rows)

    @property
    def is_shared(self) -> bool:
        """Whether all keys have the same."""
        return self._rows is None

    def of(self, key: Key, past: Chunk | None) -> Ahead:
        if self._rows is None:
            return Ahead(self._horizon or HORIZON, self.constants)
        rows = self._rows[self._places.get(None if self._rows.keys is None else key, np.empty(0, int))]
        if self.path and rows.time is not None and past is not None and past.time is not None:
            rows = rows[rows.time > past.time[-1]]
        if len(rows) < (self._horizon or 1):
            where = f"{self.path} has {counted(len(rows), 'row')} after the end of the input"
            where = where if self.path else f"the input ends in {counted(len(rows), 'row')} without a value"
            wanted = f", but --horizon is {self._horizon}" if self._horizon else ""
            raise CommandError(f"{where}{of_key(key)}{wanted}; the forecast needs the inputs of each step")
        rows = rows[: self._horizon]
        times = self._data.table.core_times(rows.time)
        return Ahead(len(rows), rows.inputs | self.constants, None if times is None else shown(times), rows.lines)

    def _take_last_rows(self) -> Chunk:
        data = self._data
        empty: Array = np.isnan(data.rows.y.reshape(len(data.rows), -1)).min(axis=1)
        ahead: Array = np.zeros(len(empty), bool)
        for places in data.streams().values():
            ahead[places] = np.logical_and.accumulate(empty[places][::-1])[::-1]
        if not ahead.any() or ahead.all():
            raise CommandError(
                f"the forecast needs future values of {listed(self.needed)}: give a table of them with --future FILE, "
                f"end the input with rows that have them and no observation, or hold one with --set {self.needed[0]}=1"
            )
        note(f"forecasting the {counted(int(ahead.sum()), 'row')} at the end without an observation")
        future, data.rows = data.rows[ahead], data.rows[~ahead]
        return future

    def _read(self, args: argparse.Namespace) -> Chunk:
        main = self._data.table
        if not self.needed:
            raise CommandError("--future gives a model's inputs, and this one needs no more; give --horizon instead")
        if args.future == "-" and args.input in (None, "-"):
            raise CommandError("the input and --future cannot both be standard input")
        first, *others = self.needed
        # Flags that say how values are written hold for both files. Those of the layout belong to the input alone.
        shared = {name: getattr(args, name) for name in ("encoding", "decimal", "time_format", "timezone", "na")}
        settings = Settings([first], no_time=main.time_name is None, **shared)
        try:
            with self._open(settings, others) as table:
                rows = all_rows(table)
                note(f"read {counted(len(rows), 'row')} of inputs from {args.future}")
                if table.time_name and (table.has_dates, bool(table.zoned)) != (main.has_dates, bool(main.zoned)):
                    raise CommandError(f"its times are {_kind(table)}, but those of the input are {_kind(main)}")
        except InputError as error:
            message = str(error).replace("--column", "the model's input").partition(" (--errors skip")[0]
            raise CommandError(f"--future {args.future}: {message}") from None
        return dataclasses.replace(rows, inputs={first: rows.y, **rows.inputs})

    def _open(self, settings: Settings, others: list[str]) -> Table:
        """With the input's columns of times and keys, if it has them too."""
        main, names = self._data.table, None
        if os.path.isfile(self.path):
            with Table(
                self.path, dataclasses.replace(settings, no_time=True, time_format=None, timezone=None), others
            ) as table:
                names = table.names

        def has(columns: tuple[str, ...]) -> bool:
            return names is not None and all(best_matches(names, name) for name in columns)

        key = main.key_names if names is None or has(main.key_names) else None
        time = main.time_names if has(main.time_names) else None
        if names is not None and not has(main.key_names) and any(best_matches(names, name) for name in main.key_names):
            raise CommandError(f"it needs all of the key's columns, {listed(list(main.key_names))}, or none")
        return Table(self.path, dataclasses.replace(settings, key=key, time=time), others)


def _kind(table: Table) -> str:
    return f"dates {'with' if table.zoned else 'without'} a zone" if table.has_dates else "numbers"


def _is_default(data: Recorded, name: str) -> bool:
    """Whether the column, such as an intercept, never leaves the value that it would have anyway."""
    values, default = data.rows.inputs[name], bind(data.model).inputs[name].default
    return default is not None and bool((np.isnan(values) | (values == default)).all())


def _constants(texts: list[str], model: BaseModel) -> dict[str, float]:
    names, constants = list(bind(model).inputs), dict[str, float]()
    for text in texts:
        name, _, given = text.rpartition("=")
        if len(found := best_matches(names, name)) != 1:
            known = f"its inputs are {listed(names)}" if names else "it has none"
            raise CommandError(f"--set takes NAME=VALUE for an input of the model, not {quoted(text)}; {known}")
        value = read_options([f"value={given}"])["value"] if given.strip() else None
        if not isinstance(value, int | float) or not math.isfinite(value):
            raise CommandError(f"--set {text} needs a number")
        if constants.get(names[found[0]], value) != value:
            note(f"warning: an earlier --set {name} is dropped for the later --set {text}, since only one can hold")
        constants[names[found[0]]] = float(value)
    return constants
