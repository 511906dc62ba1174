"""Values that carry keys or dates are matched to a bank's rows by those labels, or refused."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.labels import column_names, pandas_index
from streamssm.core.timeline import Timeline
from streamssm.core.times import Times, is_date_index, read_times
from streamssm.core.types import Array, Json
from streamssm.filters.alignment import dates_of, rows_by_date
from streamssm.filters.banks.keys import Key

if TYPE_CHECKING:
    import pandas as pd

KeyList = Callable[[], list[Key]]  # a list of a million keys is made only if there are labels to match


def is_text(key: object) -> bool:
    """Row numbers can equal a few numeric keys by chance; text and tuples cannot."""
    return isinstance(key, str | tuple)


def are_row_numbers(labels: "pd.Index") -> bool:
    """Whether this is the index that pandas gives by default, which labels nothing."""
    return (getattr(labels, "start", None), getattr(labels, "step", None)) == (0, 1)


def looked_up(values: Mapping[Key, Json], what: str, keys: list[Key]) -> list[Json]:
    for key in keys:
        if key not in values:
            raise DataError(f"{what} has no value for the key {key!r:.60}")
    return [values[key] for key in keys]


def are_keys(labels: Sequence[Key], keys: list[Key], strict: bool) -> bool:
    """Whether the labels are meant as keys. If `strict`, any text is, where the keys are text."""
    wanted = set(keys)
    shared = wanted.intersection(labels)
    if any(map(is_text, shared)) or (strict and any(map(is_text, labels)) and any(map(is_text, keys))):
        return True
    # Numbers must include every key, and either be nothing else or be too many or too few to go by position.
    return bool(shared) and shared == wanted and (len(labels) == len(shared) or len(labels) != len(keys))


def by_key(values: Json, what: str, keys: KeyList, index: "pd.Index | None" = None, strict: bool = True) -> Json:
    """A mapping, or a pandas object indexed by keys, as one row for each of the keys. Anything else stays as it is.

    `index` is that of the table which the rows come from: whatever shares it is in order already.
    """
    if isinstance(values, Mapping):
        return looked_up(values, what, keys())
    labels = pandas_index(values)
    if labels is None or (index is not None and labels.equals(index)):
        return values
    if not are_row_numbers(labels) and (given := labels.tolist()) != (own := keys()) and are_keys(given, own, strict):
        if not labels.is_unique:
            raise DataError(f"{what} has several values for the key {labels[labels.duplicated()][0]!r:.60}")
        return values.iloc[looked_up(dict(zip(given, range(len(given)), strict=True)), what, own)]
    if index is not None and len(index) == len(labels) and set(index) == set(labels):
        raise DataError(f"{what} has the rows' index in another order; align them first")
    return values


def key_column(table: Json, keys: KeyList, inputs: Mapping[str, object]) -> list[Key] | None:
    """The column of a table of inputs that holds keys: the keys themselves, or text among which are some."""
    found, own = None, None
    for name in column_names(table) or ():
        if name not in inputs and (column := np.asarray(table[name])).ndim == 1 and column.dtype.kind in "OUiu":
            given, own = column.tolist(), own or keys()
            if given == own:
                return given
            if found is None and given and isinstance(given[0], str) and not set(own).isdisjoint(given):
                found = given
    return found


def input_columns(
    inputs: Json, names: Mapping[str, object], keys: KeyList, index: "pd.Index | None", strict: bool, times: Json
) -> dict[str, Json]:
    """The given inputs by name, each in the order of the rows, whose keys, pandas index and times these are."""

    def matched(values: Json, what: str) -> Json:
        labels = pandas_index(values)
        if labels is not None and index is not None and labels.equals(index):
            return values
        if (found := by_key(values, what, keys, index, strict)) is not values or (dates := dates_of(values)) is None:
            return found
        if isinstance(times, Times) and times.dated:
            n = len(keys()) if len(times.values) == 1 else len(times.values)
            rows = rows_by_date(dates, Timeline(dated=True, zone=times.zone), np.full(len(times.values), np.nan), times)
            return taken(values, np.broadcast_to(rows, n))
        if is_date_index(index) or (
            labels is not None and is_date_index(labels) and not labels.is_monotonic_increasing
        ):
            raise DataError(f"{what} is indexed by other dates than its rows; give time=, or pass plain arrays")
        return values

    if (columns := column_names(inputs)) is None:
        if inputs is not None and not hasattr(inputs, "keys"):
            raise DataError(f"inputs must be a mapping by name or a data frame, not {type(inputs).__name__}")
        given = () if inputs is None else inputs.keys()
        return {name: matched(inputs[name], f"the input {name!r}") if name in names else None for name in given}
    if (labels := key_column(inputs, keys, names)) is None:
        inputs = matched(inputs, "the table of inputs")
    elif labels != keys():
        rows = dict(zip(labels, range(len(labels)), strict=True))
        if len(rows) < len(labels):
            raise DataError("the table of inputs has a column of keys in another order than the rows; align them first")
        inputs = taken(inputs, np.array(looked_up(rows, "the table of inputs", keys()), np.intp))
    return {name: inputs[name] if name in names else None for name in columns}


def in_order_of_keys(
    keys: Sequence[Key], index: "pd.Index | None", y: Json, time: Json, inputs: Json
) -> tuple[Json, Json, Json]:
    """y, the times and all the inputs, with a row for each of the keys, which came with this pandas `index`.

    A mapping as y names its series, and not its keys.
    """
    own = partial(list[Key], keys)
    if not isinstance(y, Mapping):
        ordered = by_key(y, "y", own, index, strict=False)
        y, index = ordered, pandas_index(y) if index is None and ordered is y else index
    time = by_key(time, "time", own, index, strict=False)
    if (names := list(inputs) if isinstance(inputs, Mapping) else column_names(inputs)) is not None:
        given: Json = index if time is None and is_date_index(index) else time
        tables = inputs.values() if isinstance(inputs, Mapping) else [inputs]
        is_dated = given is not None and any(dates_of(table) is not None for table in tables)
        times = read_times(given if isinstance(given, Times) or np.ndim(given) else [given]) if is_dated else None
        numeric = dict.fromkeys(name for name in names if not _holds_text(inputs[name]))
        found = input_columns(inputs, numeric, own, index, False, times)
        inputs = {name: inputs[name] if found[name] is None else found[name] for name in names}
    return y, time, inputs


def _holds_text(column: Json) -> bool:
    return not isinstance(column, Mapping) and any(map(is_text, np.asarray(column, object).ravel()[:1]))


def taken(table: Json, rows: Array) -> Json:
    """Some rows of a table or a column of pandas, Arrow or polars."""
    return table.take(np.array(rows)) if hasattr(table, "take") else table[np.array(rows)]
