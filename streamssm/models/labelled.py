"""Arguments that refer to a model's series by name: pandas values, loadings, and the weights of a sum over time."""

from collections.abc import Mapping
from typing import TypeVar

from streamssm.core.described import arguments_of, remade
from streamssm.core.types import Json
from streamssm.models.components.aggregate import Aggregate, unwrapped
from streamssm.models.components.base import Component
from streamssm.models.components.loadings import Loaded, rows_by_name
from streamssm.models.part import Names, Part

_Part = TypeVar("_Part", bound=Part)


def _arguments(part: Part) -> dict[str, Json]:
    return arguments_of(unwrapped(part) if isinstance(part, Component) else part)


def labelled_values(part: Part) -> dict[str, Json]:
    """The parameters that were given as pandas objects, by argument."""
    return {key: value for key, value in _arguments(part).items() if key in part.declared and hasattr(value, "iloc")}


def labels_of(value: Json) -> list[Names]:
    """Along each axis of a pandas object."""
    return [tuple(map(str, axis)) for axis in value.axes]


def reordered(value: Json, series: Names) -> Json:
    """A pandas object, in which each axis that is labelled by the series follows their order."""
    orders = [[*map(own.index, series)] if sorted(own) == sorted(series) else slice(None) for own in labels_of(value)]
    return value.iloc[tuple(orders)]


def in_order(part: _Part, series: Names | None) -> _Part:
    """The part, with its pandas values `reordered`."""
    changes = {key: reordered(value, series) for key, value in labelled_values(part).items()} if series else {}
    return part.with_arguments(changes) if changes else part


def with_weights_by_position(part: _Part) -> _Part:
    """A part of a model, in which any `Aggregate` has a row of weights for each series."""
    if not isinstance(part, Aggregate) or "weights" not in (given := arguments_of(part)):
        return part
    changes: dict[str, object] = {"component": with_weights_by_position(part.component)}
    if given.get("series") is not None or isinstance(given["weights"], Mapping):
        changes |= {"weights": part.weights.tolist(), "series": None}
    return remade(part, changes)


def by_position(part: _Part) -> _Part:
    """A part of a model that has names, which means the same under any other names."""
    changes = {key: value.to_numpy() for key, value in labelled_values(part).items()}
    is_loaded = isinstance(part, Component) and isinstance(unwrapped(part), Loaded)
    if is_loaded and (rows := rows_by_name(_arguments(part).get("loadings"), f"{part.name}.loadings")):
        changes["loadings"] = list(rows.values())
    part = with_weights_by_position(part)
    return part.with_arguments(changes) if changes else part
