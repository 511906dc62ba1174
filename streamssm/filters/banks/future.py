"""The inputs of a bank's forecast: plain arrays by their shape, and labelled ones by key and by date."""

from collections.abc import Mapping

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats
from streamssm.core.labels import column_names, pandas_index
from streamssm.core.times import Times, is_date_index
from streamssm.core.types import Array, Batch, Inputs, Json
from streamssm.filters.alignment import dates_of, matched_inputs, rows_by_date
from streamssm.filters.banks import clocks
from streamssm.filters.banks.keys import Key
from streamssm.filters.banks.labels import are_keys, are_row_numbers, is_text, key_column, looked_up, taken
from streamssm.filters.banks.streams import Streams
from streamssm.models.inputs import InputSpec, read_input_rows


class Future:
    """The next `horizon` steps of each of the streams, or their steps at the `times`."""

    def __init__(self, streams: Streams, keys: list[Key], horizon: int, times: Times | None) -> None:
        self.streams, self.keys, self.horizon, self.times = streams, keys, horizon, times

    def inputs(self, given: Json) -> Batch:
        """Each input with a last axis of n_keys * horizon, key by key."""
        specs = self.streams.system.inputs
        named: Inputs = given
        if specs and (columns := column_names(given)) is not None:
            rows = self._rows(given, "the table of inputs")
            named = {name: self._picked(given[name], name, rows) if name in specs else None for name in columns}
        elif hasattr(given, "keys"):
            named = {name: self._matched(value, name) if name in specs else None for name, value in given.items()}
        if isinstance(named, dict):
            named = {k: self._each_step(v, k, specs[k]) if k in specs else v for k, v in named.items()}
        try:
            return read_input_rows(specs, named, len(self.keys) * self.horizon, False, False)
        except DataError as error:
            raise error.at(None) from None

    def _matched(self, value: Json, name: str) -> Json:
        """One input, as (n_keys, 1 or horizon, *shape) if it has labels."""
        what, spec = f"the input {name!r}", self.streams.system.inputs[name]
        if (columns := column_names(value)) is not None and not spec.shape:
            labels = pandas_index(value)
            if labels is not None and not are_row_numbers(labels) and are_keys(labels.tolist(), self.keys, True):
                value, columns = value.T, labels.tolist()
            elif not are_keys(columns, self.keys, False) or columns == list(range(len(columns))):
                columns = None
            if columns is not None:
                value = {key: value[key] for key in columns}
        if not isinstance(value, Mapping):
            return self._picked(value, name, self._rows(value, what))
        each = []
        for slot, own in enumerate(looked_up(value, what, self.keys)):
            array, dates = as_floats(own, what), dates_of(own)
            array = array if dates is None else array[self._by_date(dates, slot)]
            try:
                each.append(np.broadcast_to(array, (self.horizon, *spec.shape)))
            except ValueError:
                key, needed = self.keys[slot], (self.horizon, *spec.shape)
                raise DataError(f"{what} has shape {array.shape} for the key {key!r:.60}, not {needed}") from None
        return np.reshape(each, (len(each), self.horizon, *spec.shape))

    @staticmethod
    def _picked(column: Json, name: str, rows: Array | None) -> Json:
        return column if rows is None else as_floats(column, f"the input {name!r}")[rows]

    def _rows(self, table: Json, what: str) -> Array | None:
        """Which row of a labelled table or column serves each key and step; None if it has no labels."""
        labels, dates = self._labels(table)
        if labels is None:
            if dates is None or not self.keys:
                return None
            store = self.streams.store
            clock = np.array([store.used(name) for name in ("origin", "last") if name in store]).T
            _, first, which = np.unique(np.nan_to_num(clock, nan=-1), axis=0, return_index=True, return_inverse=True)
            return np.array([self._by_date(dates, slot) for slot in first.tolist()])[which.ravel()]
        groups: dict[Key, list[int]] = {}
        for row, label in enumerate(labels):
            groups.setdefault(label, []).append(row)
        rows = np.empty((len(self.keys), self.horizon), np.intp)
        for slot, (key, own) in enumerate(zip(self.keys, looked_up(groups, what, self.keys), strict=True)):
            found = np.array(own) if dates is None else np.array(own)[self._by_date(taken(dates, np.array(own)), slot)]
            if len(found) not in (1, self.horizon):
                raise DataError(f"{what} has {len(found)} rows for the key {key!r:.60}, not 1 or {self.horizon}")
            rows[slot] = found
        return rows

    def _labels(self, table: Json) -> tuple[list[Key] | None, Json]:
        """Each row's key and its date, where the table has them."""
        index, dates = pandas_index(table), dates_of(table)
        if index is not None and index.nlevels > 1 and set(self.keys).isdisjoint(index):
            dated = [i for i in range(index.nlevels) if is_date_index(index.get_level_values(i))]
            dates = index.get_level_values(dated[0]) if dated else dates
            return index.droplevel(dated[0] if dated else -1).tolist(), dates
        if index is not None and not are_row_numbers(index) and not is_date_index(index):
            labels = index.tolist()
            if are_keys(labels, self.keys, True) and (set(labels) == set(self.keys) or len(labels) != self.horizon):
                return labels, dates
            if any(map(is_text, labels)) and any(map(is_text, self.keys)):
                return labels, dates
        labels = key_column(table, lambda: self.keys, self.streams.system.inputs)
        return labels, dates

    def _by_date(self, dates: Json, slot: int) -> Array:
        """The places of one stream's steps among the dates. A bank without dates takes them in their order."""
        store = self.streams.store
        timeline, last = clocks.timeline_of(store, self.streams.timeline, slot), store["last"][slot]
        positions = np.arange(self.horizon) + (0.0 if np.isnan(last) else last + 1)
        if not timeline.dated:
            matched_inputs(dates.to_series() if is_date_index(dates) else None, timeline, positions)
            return np.arange(len(dates))
        try:
            if self.times is None and np.isnan(last):
                raise DataError("it has no date yet to match the inputs' dates to; give time=")
            return rows_by_date(dates, timeline, positions, self.times)
        except DataError as error:
            raise DataError(f"for the key {self.keys[slot]!r:.60}, {error.reason}") from None

    def _each_step(self, value: Json, name: str, spec: InputSpec) -> Array:
        """An input as (n_keys * horizon, *shape), from one for all, one a step, or one for each key and step."""
        array, shape, n, horizon = as_floats(value, f"the input {name!r}"), spec.shape, len(self.keys), self.horizon
        if array.ndim < len(shape):  # a covariance as one number or a diagonal; to broadcast it would fill the matrix
            unclear = array.shape in ((n,), (horizon,)) and array.size > 1
            if unclear or (one := spec.fitted(array[None])) is None:
                raise DataError(f"the input {name!r} has shape {array.shape}, but the forecast needs matrices {shape}")
            array = one[0]
        lead = array.shape[: array.ndim - len(shape)]
        if lead == (n,) and horizon == 1:
            array = array[:, None]
        elif lead == (horizon,) and n == horizon:
            raise DataError(
                f"the input {name!r} could be one a key or one a step; give it the shape (n, 1) or (1, horizon)"
            )
        try:
            return np.broadcast_to(array, (n, horizon, *shape)).reshape(n * horizon, *shape)
        except ValueError:
            needed = f"{shape or 'one number'}, {(horizon, *shape)} or {(n, horizon, *shape)}"
            raise DataError(f"the input {name!r} has shape {array.shape}, but the forecast needs {needed}") from None
