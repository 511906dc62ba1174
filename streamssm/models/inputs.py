"""The inputs that a system needs, and reading them as users give them, for one row or many."""

import datetime
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.errors import DataError, ModelError
from streamssm.core.floats import as_floats
from streamssm.core.labels import column_names
from streamssm.core.types import Array, Batch, Inputs, Json
from streamssm.models.constraints import REAL, Constraint
from streamssm.models.parameter import Parameter, same_but_for_ones


@dataclass(frozen=True)
class InputSpec:
    """What a model needs of one input. One that never `moves` the state may be absent where y is missing."""

    shape: tuple[int, ...] = ()
    constraint: Constraint = REAL
    moves: bool = False
    default: float | None = None

    def neutral(self) -> float | Array:
        """An allowed value, for a method that needs only the model's structure."""
        if self.constraint.kind == "covariance":
            return np.eye(self.shape[0])
        value = self.default or (0.0 if self.constraint == REAL else min(self.constraint.low + 1, self.constraint.high))
        value = value if math.isfinite(value) else 0.0
        return np.full(self.shape, value) if self.shape else value

    def fitted(self, rows: Array) -> Array | None:
        """Rows along the first axis in the model's shape, if they fit. A covariance may be one number or a diagonal."""
        if same_but_for_ones(rows.shape[1:], self.shape):
            return rows.reshape(len(rows), *self.shape)
        if self.constraint.kind == "covariance" and rows.shape[1:] in ((), self.shape[:1]):
            return np.where(np.eye(self.shape[0], dtype=bool), rows.reshape(len(rows), 1, math.prod(rows.shape[1:])), 0)
        return None


def parameter_inputs(parameters: Iterable[Parameter], moves: bool) -> list[tuple[str, InputSpec]]:
    return [(p.input, InputSpec(p.shape, p.constraint, moves)) for p in parameters if p.input]


def merge_inputs(needs: Iterable[tuple[str, InputSpec]]) -> dict[str, InputSpec]:
    """One specification a name, that meets every use of it."""
    merged: dict[str, InputSpec] = {}
    for name, spec in needs:
        other = merged.setdefault(name, spec)
        if other.shape != spec.shape:
            raise ModelError(f"the input {name!r} is used with two shapes, {other.shape} and {spec.shape}")
        if other is not spec:
            both = other.constraint & spec.constraint
            merged[name] = InputSpec(spec.shape, both, other.moves or spec.moves, spec.default or other.default)
    return merged


class Columns(dict[str, object]):
    """A table's columns by name, among which may be some of text or dates."""


def _names(given: Inputs) -> Json:
    if given is None:
        return {}
    if hasattr(given, "keys"):
        return given
    if (names := column_names(given)) is None:
        raise DataError(f"inputs must be a mapping by name or a data frame, not {type(given).__name__}")
    return Columns({name: np.asarray(given[name]) for name in names})


def _absent(name: str, given: Json) -> DataError:
    names = [repr(key) for key in given.keys()]  # noqa: SIM118 (a pandas row iterates over its values)
    return DataError(f"the input {name!r} is missing" + (f"; there are only {', '.join(names[:20])}" if names else ""))


def _check(name: str, values: Array, spec: InputSpec, unobserved: bool | np.bool_ | Array, many: bool) -> None:
    flat = values.reshape(math.prod(spec.shape), -1)
    bad = ~spec.constraint.allows(values)
    if not spec.moves:
        bad &= ~(unobserved & np.isnan(flat).any(axis=0))
    if bad.any():
        i = int(bad.argmax())
        fault = "is missing (NaN)"
        if not np.isnan(flat[:, i]).any():
            fault = f"must be {spec.constraint}, not {values[..., i].tolist()}"
        raise DataError(f"the input {name!r} {fault}", i if many else None)


def read_inputs(
    specs: Mapping[str, InputSpec], given: Inputs, unobserved: bool, others: bool
) -> dict[str, float | Array]:
    """One row's inputs, as floats and arrays. `others` keeps those that the model has not declared."""
    named = given if type(given) is dict else _names(given)
    inputs: dict[str, float | Array] = {}
    for name, spec in specs.items():
        value = named.get(name, spec.default)
        if isinstance(value, float) and spec.constraint.low < value < spec.constraint.high and not spec.shape:
            inputs[name] = value
            continue
        if value is None:
            if spec.moves or not unobserved:
                raise _absent(name, named)
            value = np.full(spec.shape, np.nan)
        array = as_floats(value, f"the input {name!r}")
        if (row := spec.fitted(array[None])) is None:
            raise DataError(f"the input {name!r} has shape {array.shape}, but the model needs {spec.shape}")
        _check(name, row.reshape(*spec.shape, 1), spec, unobserved, many=False)
        inputs[name] = row[0].copy() if spec.shape else row.item()
    for name, value in _undeclared(specs, named) if others else ():
        array = as_floats(value, f"the input {name!r}")
        inputs[name] = array.copy() if array.ndim else float(array)
    return inputs


def _undeclared(specs: Mapping[str, InputSpec], given: Json) -> list[tuple[str, object]]:
    """The other inputs, without the columns of text or dates that a data frame or its row has beside them."""
    is_table = hasattr(given, "iloc") or isinstance(given, Columns)
    return [(name, value) for name, value in given.items() if name not in specs and not (is_table and _is_label(value))]


def _is_label(column: ArrayLike) -> bool:
    items = np.ravel(column)
    if items.dtype.kind != "O":
        return items.dtype.kind in "UmM"
    labels = (str, datetime.date, datetime.time, datetime.timedelta)
    has_numbers = any(isinstance(item, numbers.Real) and item == item for item in items)
    return not has_numbers and any(isinstance(item, labels) for item in items)


def _fitted_rows(name: str, array: Array, spec: InputSpec, n: int) -> Array:
    """As (n, *spec.shape)."""
    if array.ndim == 0 and (one := spec.fitted(array[None])) is not None:
        return np.broadcast_to(one, (n, *spec.shape))
    # With as many rows as series, one covariance matrix could be misread as a diagonal for each row.
    unclear = array.shape == spec.shape == (n, n) and np.allclose(array, array.T, atol=0) and np.ptp(array) > 0
    rows = spec.fitted(array) if array.shape[:1] == (n,) and not unclear else None
    if rows is None and n == 1:
        rows = spec.fitted(array[None])
    if rows is None:
        raise DataError(f"the input {name!r} has shape {array.shape}, but {n} rows need {(n, *spec.shape)}")
    return rows


def read_input_rows(
    specs: Mapping[str, InputSpec], given: Inputs, n: int, unobserved: bool | np.bool_ | Array, others: bool
) -> Batch:
    """The inputs of n rows, each with a last axis of length n. A single number stands for all rows."""
    named, inputs = _names(given), {}
    for name, spec in specs.items():
        value = named.get(name, spec.default)
        if value is None:
            raise _absent(name, named)
        array = as_floats(value, f"the input {name!r}", many=True)
        plain = spec.constraint is REAL and not spec.shape and array.shape == (n,)
        if plain and np.count_nonzero(np.isfinite(array)) == n:
            inputs[name] = array.copy()
            continue
        inputs[name] = np.moveaxis(_fitted_rows(name, array, spec, n), 0, -1).copy()
        if n:
            _check(name, inputs[name], spec, unobserved, many=True)
    for name, value in _undeclared(specs, named) if others else ():
        array = as_floats(value, f"the input {name!r}", many=True)
        if array.ndim and len(array) != n:
            raise DataError(f"the input {name!r} has {len(array)} rows, not {n}")
        inputs[name] = np.moveaxis(array, 0, -1).copy() if array.ndim else np.full(n, array)
    return inputs
