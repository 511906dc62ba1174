"""The ways in which many series can be given."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats
from streamssm.core.labels import pandas_index
from streamssm.core.times import is_date_index, read_times
from streamssm.filters.banks.bank import Bank
from streamssm.filters.banks.clocks import pick_times
from streamssm.filters.banks.keys import Keys, key_rows


class Task(NamedTuple):
    """One series as it was given; a worker reads and checks it. `start` holds values of its own for the model."""

    key: Any
    y: Any
    inputs: Any = None
    time: Any = None
    start: Any = None


def read_tasks(model: Any, y: Any, keys: Any, inputs: Any, time: Any) -> list[Task]:
    if isinstance(y, Bank):
        if any(given is not None for given in (keys, inputs, time)):
            raise DataError("a bank's histories carry their own keys, inputs and times; do not give them again")
        return _of_bank(model, y)
    if keys is not None:
        return _of_rows(model, y, keys, inputs, time)
    if not hasattr(y, "items") or hasattr(y, "dtype"):
        raise DataError("y must map keys to series, be a data frame with a column for each, or come with keys= by row")
    names = Keys(list(y.keys())).listed()
    by_key = isinstance(inputs, Mapping) and any(
        hasattr(own, "keys") and not hasattr(own, "dtype") for own in inputs.values()
    )
    return [Task(key, y[key], inputs.get(key) if by_key else inputs, _own_time(time, key)) for key in names]


def _own_time(time: Any, key: Any) -> Any:
    if isinstance(time, Mapping) and key not in time:
        raise DataError(f"time has no entry for the key {key!r:.60}")
    return time[key] if isinstance(time, Mapping) else time


def _of_bank(model: Any, bank: Bank) -> list[Task]:
    if bank._log is None:
        raise DataError("refitting a bank needs its histories: make it with history=n or history='all'")
    own = bank._own_params() if model is bank.model else {}
    return [
        Task(key, bank._series(slot), start={name: values[slot] for name, values in own.items()})
        for slot, key in enumerate(bank.keys)
    ]


def _of_rows(model: Any, y: Any, keys: Any, inputs: Any, time: Any) -> list[Task]:
    """One long table, in which each key's rows are in order."""
    slots, names = Keys().place(key_rows(keys))
    time = pandas_index(y) if time is None and is_date_index(pandas_index(y)) else time
    y, times = as_floats(y, "y", many=True), None if time is None else read_times(time)._replace(freq=None)
    wanted = () if inputs is None else inputs.keys() if model._takes_any_input else model._inputs
    given = {name: as_floats(inputs[name], f"the input {name!r}", many=True) for name in wanted if name in inputs}
    lengths = {"y": y.shape[:1], "time": times and times.values.shape} | {
        name: v.shape[:1] for name, v in given.items()
    }
    for name, length in lengths.items():
        if length != slots.shape and (length or name == "y"):
            raise DataError(f"there are {len(slots)} keys, but {name} has {length[0] if length else 'no'} rows")
    groups = np.split(np.argsort(slots, kind="stable"), np.bincount(slots).cumsum())
    return [
        Task(key, y[rows], {k: v[rows] if v.ndim else v for k, v in given.items()}, times and pick_times(times, rows))
        for key, rows in zip(names, groups, strict=False)
    ]
