"""`forecast --state`: the filters of an earlier run, which take the rows that have come since."""

import argparse
import json
import math

import numpy as np

from streamssm.cli import automatic, inputs, methods
from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.cli.recorded import Key, Recorded, of_key
from streamssm.cli.wording import in_flags
from streamssm.core.encoding import describe, rebuild
from streamssm.core.errors import CheckpointError, Code, DataError
from streamssm.core.series import Series
from streamssm.core.types import Array, Tree
from streamssm.filters.base import Filter
from streamssm.filters.handle import fresh
from streamssm.io.keyed import Keyed
from streamssm.io.messages import counted
from streamssm.io.table import Chunk
from streamssm.monitoring.monitor import Monitor
from streamssm.offline.forecasting.jobs import Outcome
from streamssm.offline.forecasting.streams import Stream
from streamssm.runtime import Checkpoint, FileStore, KeyedState, PerKey, TableSource
from streamssm.runtime.batch import time_numbers

_SETTLED = 50  # a fit on fewer values than this is made again whenever their number has doubled


class Memory:
    """What a state file holds: a filter with its whole history for each key, and the flags that made them.

    Without a `store` it holds nothing, and every stream is new.
    """

    def __init__(self, args: argparse.Namespace, store: FileStore | None) -> None:
        self._args, self._store, self._saved = args, store, None if store is None else store.load()
        self.models = automatic.given_models(args, args.key or args.state)
        self.events = automatic.read_holidays(args.holidays)
        self._filters: dict[Key, Filter] = {}
        self._fitted_on: dict[str, int] = {}  # the number of values at each key's fit; 0 if it failed
        self._latest: dict[str, float] = {}  # each key's last time as it was read, which its filter may have rounded
        self._source: TableSource | None = None
        self.is_resumed = self._saved is not None
        if self._saved is not None:
            self._resume(self._saved)
        automatic.check_flags(args, self.models.model)

    def _flags(self) -> Tree:
        args, model = self._args, self.models.model
        own = {"model": model and describe(model), "holidays": self.events, "values": self.models.kept().get("values")}
        return own | {name: getattr(args, name) for name in ("period", "inputs")} | methods.method_flags(args)

    def _resume(self, saved: Checkpoint) -> None:
        args, made, item = self._args, saved.options, saved.state.item
        inputs.check_command(args, saved, "forecast")
        is_auto = args.model == "auto"
        for name, value in self._flags().items():
            is_given = value is not None or (name == "model" and is_auto)
            if is_given and _plain(value) != made.get(name) and (name == "inputs" or not args.refit):
                flag, remedy = name.replace("values", "model").replace("_", "-"), "give --refit, " * (name != "inputs")
                message = f"{args.state} was made with another --{flag}; leave the flag out, {remedy}or start anew"
                raise CheckpointError(message, code=Code.OTHER_STATE)
        is_same_kind = args.model is None or is_auto == (made["model"] is None)
        if args.model is None and made["model"] is not None:
            params = {name: np.array(values) for name, values in made["params"].items()}
            self.models = Keyed(rebuild(made["model"]), tuple(made["keys"]), params)
        for name in ("period", "inputs", *methods.method_flags(args)) if is_same_kind else ():
            setattr(args, name, made[name] if getattr(args, name) is None else getattr(args, name))
        self.events = self.events or (made["holidays"] if is_same_kind else None)
        args.duplicates = args.duplicates or made["duplicates"]
        held = item.items.items() if isinstance(item, PerKey) else [(None, item)]
        self._filters = {key: f for key, f in held if isinstance(f, Filter)}
        self._fitted_on, self._latest = dict(made["fitted_on"]), dict(made["latest"])
        note(f"resuming from {args.state}")

    def read(self) -> Recorded:
        """The input. Where it has times, each key's own clock says later which rows are new."""
        args, saved, model = self._args, self._saved, automatic.reader(self._args, self.models.model)
        if self._store is None:
            skips_late_rows = args.errors == "skip" and args.key is None and self.models.model is not None
            return Recorded(args, model, in_any_order=not skips_late_rows, keeps_faults=True)
        required, optional, dim = inputs.columns_of(model)
        series = inputs.series_of(model)
        all_new = args.all_new or saved is None or bool(saved.options["has_times"])
        self._source = source = TableSource(
            *inputs.input_of(args), required, optional, dim or 1, all_new=all_new, series=series
        )
        if saved is not None:
            source.resume(saved)
        with source:
            inputs.check_columns(source.table, dim, series, self.models.model is not None)
            inputs.check_keys(args, self.models, source.table)
            spacing = None if saved is None else saved.state.spacing
            return Recorded(args, model, in_any_order=True, source=source, spacing=spacing)

    def take(self, data: Recorded) -> dict[Key, tuple[Stream, Filter | None]]:
        """Each stream so far, with its filter if that has taken it and is to be kept."""
        places = data.streams()
        if self._store is None:
            return {key: (data.stream(own), None) for key, own in places.items()}
        streams: dict[Key, tuple[Stream, Filter | None]] = {}
        taken = old = revised = 0
        for key in dict.fromkeys([*self._filters, *places]):
            own, f = places.get(key, np.empty(0, int)), self._filters.get(key)
            rows = _up_to_last_value(data.rows[own])
            if f is None:
                if len(rows) or key is not None:
                    streams[key] = data.stream(own[: len(rows) or None]), None
                    self._note_latest(key, data.rows[own[: len(rows) or None]])
                continue
            if rows.time is not None:
                is_new = time_numbers(rows) > self._latest[key or ""]
                old, revised = old + (~is_new).sum(), revised + _changes(f.history, data, rows[~is_new])
                rows = rows[is_new]
            rows = _run(f, data, rows)
            taken += len(rows)
            self._note_latest(key, rows)
            stream = Stream.of(f.history)
            streams[key] = stream, None if self._is_due(key, stream) else f
        if self.is_resumed:
            new = len(streams.keys() - self._filters.keys())
            again = sum(f is None for _, f in streams.values()) - new
            parts = [f"took {counted(taken, 'new row')}", f"skipped {old:,} from before" * bool(old)]
            parts += [f"found {counted(new, 'new key')}" * bool(new), f"fitting {again:,} series again" * bool(again)]
            note("; ".join(filter(None, parts)))
        if revised:
            note(
                f"warning: {counted(revised, 'skipped row')} came late or with another value than the state took; "
                "to take them, start a new state from the whole history"
            )
        return streams

    def _note_latest(self, key: Key, rows: Chunk) -> None:
        if len(rows):
            self._latest[key or ""] = float(time_numbers(rows)[-1])

    def _is_due(self, key: Key, stream: Stream) -> bool:
        before = self._fitted_on.get(key or "", 0)
        return self._args.refit or (before < _SETTLED and _count(stream) >= 2 * before)

    def save(self, data: Recorded, outcomes: dict[Key, Outcome]) -> None:
        """Saves the filters. Call it after the output is written, so that a run which fails can be made again."""
        if self._store is None or self._source is None:
            return
        filters = {}
        for key, own in outcomes.items():
            if own.mark == "empty" and data.table.time_name:  # its values may yet come
                continue
            if (f := own.filter or self._filters.get(key)) is None:
                note(f"warning: the state keeps nothing{of_key(key)}, as no filter could take its rows")
                continue
            filters[key] = f
            if own.filter and (own.fitted or key is None) and own.filter is not self._filters.get(key):
                self._fitted_on[key or ""] = _count(Stream.of(f.history))
        if not filters:
            return
        first = next(iter(filters.values()))
        if len(set(map(type, filters.values()))) > 1:
            raise CommandError(f"{self._args.state} is left as it was, since the new model cannot take every key")
        by_key: dict[str, Filter | Monitor] = {str(key): f for key, f in filters.items()}
        state = KeyedState(first if None in filters else PerKey(fresh(first, first.model), by_key))
        state.spacing = data.spacing
        kept = self._flags() | {"duplicates": self._args.duplicates, "fitted_on": self._fitted_on}
        kept |= {"command": "forecast", "has_times": bool(data.table.time_name)}
        params = {name: values.tolist() for name, values in self.models.params.items()}
        kept |= {"latest": self._latest, "keys": self.models.keys, "params": params}
        if self._saved and self._args.model is None:
            kept["values"] = self._saved.options["values"]
        self._store.save(Checkpoint(state, self._source.position(), kept))


def _plain(value: object) -> object:
    """As it comes back from a file."""
    return json.loads(json.dumps(value))


def _count(stream: Stream) -> int:
    return int(_has_value(stream.y).sum())


def _has_value(y: Array) -> Array:
    """Which rows have at least one entry that is not missing."""
    return np.any(~np.isnan(y.reshape(len(y), -1)), axis=1)


def _up_to_last_value(rows: Chunk) -> Chunk:
    """Dated rows at the end that have no value yet may get one in a later export."""
    if rows.time is None or not len(rows):
        return rows
    return rows[: np.flatnonzero(_has_value(rows.y)).max(initial=-1) + 1]


def _changes(known: Series, data: Recorded, rows: Chunk) -> int:
    """How many of the rows have a value that the stream does not have at their step."""
    if not len(rows) or (times := data.times(rows)) is None:
        return 0
    with data.naming_lines(rows):
        positions = known.rows.timeline.positions(times)
    since = known.rows.index >= positions[0]
    seen, given = (
        np.column_stack([at, y]).tolist() for at, y in ((known.rows.index[since], known.y[since]), (positions, rows.y))
    )
    held = set(map(tuple, seen))
    return sum(tuple(row) not in held and not math.isnan(sum(row)) for row in given)


def _run(f: Filter, data: Recorded, rows: Chunk) -> Chunk:
    """Gives the filter the rows, and returns those that it took. A row that it refuses is a bad row of the input."""
    is_taken, start = np.ones(len(rows), bool), 0
    while len(rest := rows[start:]):
        try:
            f.run(rest.y, rest.inputs or None, data.times(rest))
            break
        except DataError as error:
            bad = start + (error.index or 0)
            data.table.reject(int(rows.lines[bad]), in_flags(error.reason))
            is_taken[bad], start = False, bad + 1
    return rows[is_taken]
