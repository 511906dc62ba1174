"""Components that several series share through loadings, which may name those series."""

import re
from collections.abc import Mapping, Sequence
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.described import remade
from streamssm.core.errors import ModelError
from streamssm.core.types import Array, Batch, Json
from streamssm.core.values import Free, Value, show, whole_number
from streamssm.models.components.base import Component
from streamssm.models.matrices import Measure, apply, product
from streamssm.models.parameter import shape_of
from streamssm.models.part import Names, check_state_count
from streamssm.models.starting import SignalSummary

Loadings: TypeAlias = Value | Mapping[str, Value] | Sequence[str | Sequence[str]]


class Loaded(Component):
    """A component with `dim` values, its copies. Each is one series' signal, or `loadings` (series, dim) share them.

    Without `dim`, the shapes of the loadings or of the variances tell it. Loadings that name series stand for those
    series alone, until a model places them among its own.
    """

    def __init__(self, name: str, dim: int | None, loadings: Loadings, *variances: Value) -> None:
        super().__init__(name)
        self._by_name = None if loadings is None else rows_by_name(loadings, f"{name}.loadings")
        self._may_go_by_position = hasattr(loadings, "iloc")
        matrix: Json = loadings if self._by_name is None else list(self._by_name.values())
        shape = None if matrix is None else shape_of(matrix, f"{name}.loadings")
        if matrix is not None and (not shape or len(shape) > 2 or 0 in shape):
            raise ModelError(f"{name}.loadings needs a value that shows its shape, (series,) or (series, dim)")
        if dim is None and shape:
            dim = (*shape, 1)[1]
        elif dim is None:
            dim = max([1, *((shape_of(variance, f"the variance of {name}") or (1,))[0] for variance in variances)])
        self.dim = self.signal_dim = whole_number(dim, f"dim of {name}", 1)
        check_state_count(self.dim, name)
        if self._by_name is not None and shape and shape[1] != self.dim:
            raise ModelError(f"{name} has {self.dim} copies, but its loadings name the series of {shape[1]}")
        self._states: list[tuple[str, int | None]] = []
        self._copy_axes: dict[str, int] = {}  # how many of a parameter's first axes run over the copies
        if shape:
            self.signal_dim, self.noise_enters_signal = shape[0], False
            self.declare("loadings", matrix, shape=(shape[0], self.dim))

    def _name_states(self, states: Sequence[tuple[str, int | None]]) -> None:
        """Each state's name, and the copy that it belongs to."""
        check_state_count(len(states), self.name)
        self._states = list(states)
        self.state_names = self.named_states(None)

    def _declare_noise(self, argument: str, value: Value) -> None:
        self.declare_variance(argument, value, self.dim)
        self._copy_axes[argument] = 2

    def _loaded(self, p: Batch, own: Measure) -> Measure:
        """What the series see, given the copies' values."""
        if "loadings" not in p:
            return own
        return Measure(
            product(p["loadings"], own.design), None if own.offset is None else apply(p["loadings"], own.offset)
        )

    def reach(self) -> Array:
        """Which series can see which copy, (signal_dim, dim)."""
        if (p := self.declared.get("loadings")) is None:
            return np.eye(self.dim, dtype=bool)
        return (p.transform.base != 0) | p.transform.entries if p.free else p.typical() != 0

    def copy_labels(self, series: Names | None) -> Names:
        """A copy that only one series sees has that series' name, and any other its number.

        Parameters
        ----------
        series : tuple of str or None
            The names of the series, if they have any.
        """
        labels = numbers = tuple(map(str, range(self.dim)))
        if series is not None and "loadings" not in self.declared:
            labels = series[: self.dim]
        elif series is not None:
            reach = self.reach()
            labels = tuple(series[own.argmax()] if own.sum() == 1 else str(i) for i, own in enumerate(reach.T))
        return labels if len(set(labels)) == self.dim else numbers

    def named_states(self, series: Names | None) -> Names:
        if self.dim == 1:
            return tuple(stem for stem, _ in self._states)
        labels = self.copy_labels(series)
        return tuple(stem if i is None else f"{stem}[{labels[i]}]" for stem, i in self._states)

    def axis_labels(self, argument: str, series: Names) -> list[Names]:
        copies = self.copy_labels(series)
        return [series, copies] if argument == "loadings" else [copies] * self._copy_axes.get(argument, 0)

    def placed(self, series: Names | None, stated_start: bool) -> Self:
        if self._by_name is None or tuple(self._by_name) == series or (series is None and self._may_go_by_position):
            return self
        rows = {place_of(name, series, f"{self.name}.loadings"): row for name, row in self._by_name.items()}
        return remade(self, {"loadings": {name: rows.get(i, [0.0] * self.dim) for i, name in enumerate(series or ())}})

    def starting_value(self, argument: str, data: SignalSummary) -> ArrayLike | None:
        if argument != "loadings":
            return super().starting_value(argument, data)
        # Each copy is in the units of the first series on which its loading is fixed.
        fixed, sizes = self.declared[argument].transform, np.sqrt(data.step_variance)
        known = np.where(fixed.entries, 0.0, fixed.base)
        anchors = (known != 0).argmax(axis=0)
        scales = known[anchors, np.arange(self.dim)]
        steps = np.nan_to_num(np.diff(data.signal, axis=0))
        signs = np.where(steps.T @ steps[:, anchors] < 0, -1.0, 1.0)
        shares = 0.5 + 0.5 * np.eye(self.signal_dim, self.dim)
        return signs * sizes[:, None] / sizes[anchors] * np.where(scales == 0, 1.0, scales) * shares

    def _rough_copies(self, data: SignalSummary) -> Array:
        """A rough estimate (n, dim) of each copy: the series that tells most of it, over its loading."""
        if (p := self.declared.get("loadings")) is None:
            return data.signal
        loadings = p.value
        if loadings is None:
            guess = np.asarray(Loaded.starting_value(self, "loadings", data))
            loadings = np.where(p.transform.entries, guess, p.transform.base)
        reach = loadings != 0
        told = (reach / np.maximum(reach.sum(axis=1, keepdims=True), 1)) * np.isfinite(data.signal).sum(axis=0)[:, None]
        best = told.argmax(axis=0)
        return data.signal[:, best] / np.where(reach, loadings, 1.0)[best, np.arange(self.dim)]


def place_of(key: object, series: Names | None, what: str, count: int = 0) -> int:
    """Where a series stands among the model's, by its name or, if the `count` of series is given, by its index."""
    if series is not None and str(key) in series:
        return series.index(str(key))
    if count and re.fullmatch(r"-?\d+", str(key)):
        if not -count <= (index := int(str(key))) < count:
            raise ModelError(f"{what} names series {key}, but there are only {count}, counted from 0")
        return index % count
    if series is None:
        raise ModelError(
            f"{what} names the series {key!r}, so the model needs all of their names, as in "
            "Model(..., series=frame.columns)"
        )
    raise ModelError(f"{what} names the series {key!r}, but the model's series are {list(series)!r:.300}")


def rows_by_name(loadings: Json, what: str) -> dict[str, list[object]] | None:
    """Each named series' row of the loadings; None if they name no series."""
    if hasattr(loadings, "iloc") and all(isinstance(label, str) for label in loadings.index):
        loadings = dict(zip(loadings.index, loadings.to_numpy(), strict=True))
    if isinstance(loadings, Mapping):
        if not all(isinstance(name, str) for name in loadings):
            raise ModelError(f"the keys of {what} must be names of series, not {list(loadings)}; or give an array")
        rows = {name: list(row) if _is_list(row) else [row] for name, row in loadings.items()}
        if len({len(row) for row in rows.values()}) != 1:
            raise ModelError(f"{what} needs as many entries for each series, not {show(loadings)}")
        return {name: [Free() if entry is None else entry for entry in row] for name, row in rows.items()}
    listed = [loadings] if isinstance(loadings, str) else loadings if _is_list(loadings) else ()
    groups = [list(group) if _is_list(group) else [group] for group in listed]
    named = [isinstance(name, str) for group in groups for name in group]
    if not any(named):
        return None
    if not all(named) or not all(groups):
        raise ModelError(f"{what} must list, for each copy, one or more names of series, not {show(loadings)}")
    return {str(name): [float(name in other) for other in groups] for group in groups for name in group}


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (hasattr(value, "__array__") and np.iterable(value))
