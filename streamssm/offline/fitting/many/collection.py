"""The ways in which many series can be given."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats
from streamssm.core.labels import column_names, pandas_index, series_names
from streamssm.core.times import Times, is_date_index, read_times
from streamssm.core.types import Array, Inputs, Json, Observations, TimesLike
from streamssm.filters.banks.bank import Bank
from streamssm.filters.banks.clocks import pick_times
from streamssm.filters.banks.keys import Key, Keys, key_rows
from streamssm.filters.banks.labels import are_keys, are_row_numbers, by_key, input_columns, is_text, looked_up
from streamssm.filters.handle import streams_of
from streamssm.filters.series import by_name, new_timeline
from streamssm.models.systems.base import System


class Task(NamedTuple):
    """One series as it was given; a worker reads and checks it. `start` holds values of its own for the model."""

    key: Key
    y: Observations
    inputs: Inputs = None
    time: TimesLike | Times | None = None
    start: dict[str, Array] | None = None


def read_tasks(system: System, y: Json, keys: Json, inputs: Json, time: Json) -> list[Task]:
    if isinstance(y, Bank):
        if any(given is not None for given in (keys, inputs, time)):
            raise DataError("a bank's histories carry their own keys, inputs and times; do not give them again")
        return _of_bank(system, y)
    if keys is not None:
        return _of_rows(system, y, keys, inputs, time)
    if (names := column_names(y)) is None:
        if not hasattr(y, "items") or hasattr(y, "dtype"):
            raise DataError(
                "y must map keys to series, be a data frame with a column for each, or come with keys= by row"
            )
        names = list(y.keys())
    own = Keys(names).listed()
    each = zip(own, _inputs_of_each(system, inputs, own), _for_each(time, "time", own), strict=True)
    return [Task(key, y[key], own_inputs, own_time) for key, own_inputs, own_time in each]


def shared_columns(tables: list[Json]) -> tuple[str, ...] | None:
    """The names of the first table's several series, if all tables have those in some order."""
    first = series_names(column_names(tables[0])) if tables else None
    same = first and all(set(series_names(column_names(table)) or ()) == set(first) for table in tables)
    return first if same else None


def _inputs_of_each(system: System, inputs: Json, keys: list[Key]) -> list[Inputs]:
    """From one table for all, a mapping from key to inputs, a long table indexed by key, or each input by key."""
    if not isinstance(inputs, Mapping):
        labels = pandas_index(inputs)
        given = [] if labels is None else labels.get_level_values(0).tolist()
        if not (any(map(is_text, given)) or getattr(labels, "nlevels", 1) > 1) or set(keys).isdisjoint(given):
            return [inputs] * len(keys)
        looked_up(dict.fromkeys(given), "the table of inputs", keys)
        return [inputs.loc[key] for key in keys]
    tables = any(isinstance(own, Mapping) or column_names(own) is not None for own in inputs.values())
    if tables and not (set(keys).isdisjoint(inputs) and not set(system.inputs).isdisjoint(inputs)):
        return [inputs.get(key) for key in keys]
    columns = {name: _for_each(values, f"the input {name!r}", keys) for name, values in inputs.items()}
    return [{name: values[i] for name, values in columns.items()} for i in range(len(keys))]


def _for_each(values: Json, what: str, keys: list[Key]) -> list[Json]:
    """Each key's own from a mapping, a frame's columns or a pandas index; otherwise the same for all."""
    if isinstance(values, Mapping):
        return looked_up(values, what, keys)
    if (columns := column_names(values)) is not None and are_keys(columns, keys, strict=False):
        return looked_up({key: values[key] for key in columns}, what, keys)
    labels = pandas_index(values)
    given = [] if labels is None or are_row_numbers(labels) or is_date_index(labels) else labels.tolist()
    if are_keys(given, keys, strict=False) and (any(map(is_text, given)) or len(given) == len(keys)):
        ordered = by_key(values, what, lambda: keys)
        return [ordered.iloc[i] for i in range(len(keys))]
    return [values] * len(keys)


def _of_bank(system: System, bank: Bank) -> list[Task]:
    keyed = streams_of(bank.copy())
    if keyed.log is None:
        raise DataError("refitting a bank needs its histories: make it with history=n or history='all'")
    own = keyed.own_params() if system.model is bank.model else {}
    return [
        Task(key, keyed.series(slot), start={name: values[slot] for name, values in own.items()})
        for slot, key in enumerate(keyed.keys.listed())
    ]


def _of_rows(system: System, y: Json, keys: Json, inputs: Json, time: Json) -> list[Task]:
    """One long table, in which each key's rows are in order."""
    rows, index = key_rows(keys), pandas_index(keys)
    slots, names = Keys().place(rows)
    y = by_key(y, "y", rows.tolist, index, strict=False)
    index = pandas_index(y) if index is None else index
    time = index if time is None and is_date_index(index) else by_key(time, "time", rows.tolist, index, strict=False)
    times = None if time is None else read_times(time)._replace(freq=None)
    wanted: Mapping[str, object] = system.inputs
    if system.takes_any_input and inputs is not None:
        wanted = dict.fromkeys(column_names(inputs) or inputs.keys())
    columns = input_columns(inputs, wanted, rows.tolist, index, False, times)
    given = {name: as_floats(columns[name], f"the input {name!r}", many=True) for name in wanted if name in columns}
    y = by_name(as_floats(y, "y", many=True), series_names(column_names(y)), new_timeline(system))[0]
    lengths = {"y": y.shape[:1], "time": times and times.values.shape} | {k: v.shape[:1] for k, v in given.items()}
    for name, length in lengths.items():
        if length != slots.shape and (length or name == "y"):
            raise DataError(f"there are {len(slots)} keys, but {name} has {length[0] if length else 'no'} rows")
    groups = np.split(np.argsort(slots, kind="stable"), np.bincount(slots).cumsum())
    return [
        Task(key, y[own], {k: v[own] if v.ndim else v for k, v in given.items()}, times and pick_times(times, own))
        for key, own in zip(names, groups, strict=False)
    ]
