"""The rows to forecast: their inputs, and their times where those are given."""

import argparse
import dataclasses
import math
import os

import numpy as np

from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.cli.recorded import Key, Recorded, all_rows, rows_by_key
from streamssm.core.types import Array
from streamssm.io.errors import InputError
from streamssm.io.formula import read_options
from streamssm.io.messages import counted, listed, quoted
from streamssm.io.table import Chunk, Settings, Table
from streamssm.io.table.layout import best_matches
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import bind
from streamssm.offline.forecasting.jobs import Ahead
from streamssm.offline.forecasting.streams import Stream
from streamssm.runtime.batch import time_numbers

HORIZON = 10


class Future:
    """From `--future`, `--set`, or the last rows of the input if they have inputs but no y; `data` then loses those."""

    def __init__(self, args: argparse.Namespace, data: Recorded, may_be_all: bool = False) -> None:
        self._data, self._horizon, self.path = data, args.horizon, args.future
        self.constants = _constants(args.set, data.model)
        specs = bind(data.model).inputs
        names = dict.fromkeys([*(name for name, spec in specs.items() if spec.default is None), *data.rows.inputs])
        self.needed = [name for name in names if name not in self.constants and not _is_default(data, name)]
        self._shared = Ahead(self._horizon or HORIZON, self.constants)
        self._rows: Chunk | None = None
        if args.future is not None:
            self._rows = self._read(args)
        elif self.needed:
            self._rows = self._take_last_rows(may_be_all)
        self._places = {} if self._rows is None else rows_by_key(self._rows)

    def of(self, key: Key, past: Stream) -> Ahead:
        """It is the same object for all keys that have no rows of their own."""
        if self._rows is None:
            return self._shared
        rows = self._after(key, past)
        if len(rows) < (self._horizon or 1):
            where = f"{self.path} has {counted(len(rows), 'row')} after the end of the input"
            where = where if self.path else f"the input ends in {counted(len(rows), 'row')} without a value"
            wanted = f", but --horizon is {self._horizon}" if self._horizon else ""
            horizon = self._horizon or max(map(len, self._places.values()))
            return Ahead(horizon, fault=f"{where}{wanted}; the forecast needs the inputs of each step")
        rows = rows[: self._horizon]
        if rows.time is not None and len(again := rows.lines[1:][rows.time[1:] == rows.time[:-1]]):
            return Ahead(len(np.unique(rows.time)), fault=f"{self._line(again[0])}: the time of its inputs comes twice")
        return Ahead(len(rows), rows.inputs | self.constants, self._data.table.core_times(rows.time))

    def where(self, step: int | None, past: Stream) -> str:
        """The start of a message about one step ahead of the only stream."""
        return "no forecast" if self._rows is None or step is None else self._line(self._after(None, past).lines[step])

    def _line(self, number: int) -> str:
        return f"--future {self.path}: " * bool(self.path) + f"line {number}"

    def _after(self, key: Key, past: Stream) -> Chunk:
        assert self._rows is not None
        rows = self._rows[self._places.get(None if self._rows.keys is None else key, np.empty(0, int))]
        if rows.time is None or past.time is None:
            return rows
        rows = rows[np.argsort(rows.time, kind="stable")]
        return rows[time_numbers(rows) > past.time.values[-1]]

    def _take_last_rows(self, may_be_all: bool) -> Chunk:
        data = self._data
        empty: Array = np.isnan(data.rows.y) if data.rows.y.ndim == 1 else np.isnan(data.rows.y).min(axis=1)
        ahead: Array = np.zeros(len(empty), bool)
        for places in data.streams().values():
            ahead[places] = np.logical_and.accumulate(empty[places][::-1])[::-1]
        if not ahead.any() or (ahead.all() and not may_be_all):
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
    values, default = data.rows.inputs.get(name, np.empty(0)), bind(data.model).inputs[name].default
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
