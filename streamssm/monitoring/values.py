"""Reads the values that a monitor is given: numbers, vectors, or metrics by name."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.floats import as_floats
from streamssm.core.types import Array, Json
from streamssm.filters.base import Filter
from streamssm.filters.handle import Handle

Names: TypeAlias = list[str | int] | None
MOST_METRICS = 1_000


def _read_names(names: Sequence[Hashable]) -> list[str | int]:
    plain = [name.item() if isinstance(name, np.generic) else name for name in names]
    if wrong := [name for name in plain if type(name) not in (str, int)]:
        raise DataError(f"a metric's name must be text or a whole number, not {wrong[0]!r:.60}")
    if len(set(plain)) < len(plain):
        raise DataError(f"two metrics have the same name, among {plain!r:.200}")
    return plain  # type: ignore[return-value]


def _by_name(y: Json) -> tuple[list[str | int], Array] | None:
    """The names and values of a data frame, a mapping of columns, or rows that are mappings; None for other data."""
    if hasattr(y, "columns") and not hasattr(y, "keys"):  # polars or Arrow
        y = {name: y[name] for name in getattr(y, "column_names", y.columns)}
    if isinstance(y, Mapping) or hasattr(y, "columns"):
        names = _read_names(list(y.keys()))
        columns = [as_floats(y[name], f"the metric {name!r}", many=True) for name in y.keys()]  # noqa: SIM118
        if not columns or len({column.shape for column in columns}) > 1 or columns[0].ndim != 1:
            raise DataError("y must have one or more metrics, each with one number for every row")
        return names, np.column_stack(columns)
    if isinstance(y, list | tuple) and y and all(isinstance(row, Mapping) for row in y):
        names = _read_names(list(dict.fromkeys(name for row in y for name in row)))
        return names, as_floats([[row.get(name) for name in names] for row in y], "y", many=True)
    return None


def read_values(
    y: Json, names: Names, width: int | None, allow_infinite: bool = False, series: Sequence[str] = ()
) -> tuple[Array, Names]:
    """Rows as a new array (n, width), and the metrics' names, which the first rows fix as they do the width.

    Metrics that have names are matched by them. One that a row lacks is missing. The `series` of a monitor's
    filter, if it has names for them, fix the metrics before any row does.
    """
    if found := _by_name(y):
        given, table = found
        if names is None and series and given != list(range(len(given))):
            own = {str(name): name for name in given}
            names = [own.get(name, name) for name in series]
        if names is None and width is not None:
            if len(given) > 1 and given != list(range(width)):
                raise DataError(f"y names its metrics, {given!r:.200}, but the monitor's first rows did not")
            values = table
        else:
            names = names or given
            if unknown := [name for name in given if name not in names]:
                raise DataError(f"y has the metric {unknown[0]!r}, but the monitor watches {names!r:.200}")
            values = np.full((len(table), len(names)), np.nan)
            values[:, [names.index(name) for name in given]] = table
    else:
        values = np.array(as_floats(y, "y", many=True))
        if values.ndim == 1:
            values = np.repeat(values[:, None], width if width and np.isnan(values).all() else 1, axis=1)
    if values.ndim != 2 or values.shape[1] != (width or max(values.shape[1], 1)):
        needed = "one number" if width == 1 else f"{width} numbers" if width else "a number or a vector"
        raise DataError(f"y has shape {values.shape}, but the monitor needs {needed} for each row")
    if values.shape[1] > MOST_METRICS:
        raise DataError(
            f"a row has {values.shape[1]:,} metrics, and the limit is {MOST_METRICS:,}; for many rows use run()"
        )
    if (infinite := np.isinf(values)).any():
        if not allow_infinite:
            i = int(infinite.any(axis=1).argmax())
            raise DataError(f"y is {values[i][infinite[i]][0]}, which is not finite; use NaN for a missing value", i)
        values[infinite] = np.nan
    return values, names


def series_of(filter: Filter | None) -> tuple[str, ...]:
    """The names by which a filter matches its series, if it has any."""
    handle = None if filter is None else Handle(filter)
    return () if handle is None or handle.system.sensors else handle.timeline.names.columns or ()


def has_names(y: object) -> bool:
    """Whether y, one row or many, names its metrics."""
    first = y[0] if isinstance(y, list | tuple) and y else y
    return isinstance(first, Mapping) or hasattr(y, "columns")


def as_one_row(y: Json) -> object:
    """One observation as rows that `read_values` takes. A pandas series with text labels is a mapping."""
    if hasattr(y, "iloc") and y.ndim == 1 and not hasattr(y.index, "step"):
        y = dict(zip(_read_names(list(y.index)), y.tolist(), strict=True))
    if isinstance(y, Mapping):
        return [y] if y else [None]
    values = as_floats(y, "y")
    return y if hasattr(y, "columns") and len(y) == 1 else values.reshape(1, -1) if values.ndim else values[None]


def refuse_inputs(inputs: Json) -> None:
    if inputs is not None and (not hasattr(inputs, "keys") or len(inputs.keys())):
        raise DataError("a monitor without a filter takes no inputs; give Monitor a filter whose model uses them")
