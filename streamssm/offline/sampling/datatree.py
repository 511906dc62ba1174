"""Posterior draws as an `xarray.DataTree`, which ArviZ reads and netCDF stores."""

import datetime
from collections.abc import Mapping
from importlib import metadata

import numpy as np

from streamssm.core.extras import needing
from streamssm.core.series import Series
from streamssm.core.types import Array

with needing("xarray", "to_datatree()"):
    from xarray import Dataset, DataTree, Variable


def posterior_tree(
    draws: Mapping[str, Array], states: Array | None, state_names: tuple[str, ...], series: Series, method: str
) -> DataTree:
    """The groups `posterior` and `observed_data`. Each of the draws, and the states, begins with (chain, draw)."""
    chains, length = next(iter(draws.values())).shape[:2]
    time, y, columns = _time(series), series.y, series.rows.timeline.names.columns
    coords: dict[str, object] = {"chain": np.arange(chains), "draw": np.arange(length)}
    variables = {
        name: (("chain", "draw", *(f"{name}_dim_{k}" for k in range(values.ndim - 2))), values)
        for name, values in draws.items()
    }
    if states is not None:
        variables["states"] = (("chain", "draw", "time", "state"), states)
        coords |= {"time": time, "state": list(state_names)}
    labels = {"time": time} | ({"y_dim_0": list(columns)} if columns else {})
    groups = {
        "posterior": Dataset(variables, coords, {"inference_library": "streamssm", "method": method}),
        "observed_data": Dataset({"y": (("time", "y_dim_0")[: y.ndim], y)}, labels),
    }
    return _tree_class().from_dict(groups)


def _time(series: Series) -> Variable:
    """netCDF has no zoned dates, so those are in UTC, with their zone as an attribute."""
    time = series.time
    if time.dtype == object:
        utc = [date.astimezone(datetime.UTC).replace(tzinfo=None) for date in time]
        return Variable("time", np.array(utc, "datetime64[us]"), {"timezone": str(time[0].tzinfo), "shown_in": "UTC"})
    is_numbered = time.dtype.kind != "M" and series.labels is not None and series.labels.dtype.kind in "iuf"
    return Variable("time", np.asarray(series.labels) if is_numbered else time)


def _tree_class() -> type[DataTree]:
    try:
        if not metadata.version("arviz").startswith("0."):
            return DataTree
    except metadata.PackageNotFoundError:
        return DataTree
    from arviz import InferenceData

    InferenceData.register(_InferenceTree)
    return _InferenceTree


class _Paths(tuple[str, ...]):
    """A tree's `groups`, which ArviZ calls for their names."""

    def __call__(self) -> list[str]:
        return [path.lstrip("/") for path in self if path != "/"]


class _Group(Dataset):
    """A data set that also answers as a tree's node does."""

    __slots__ = ()

    def to_dataset(self, inherit: bool = True) -> Dataset:
        return Dataset(self.data_vars, self.coords, self.attrs)

    dataset = ds = property(to_dataset)


class _InferenceTree(DataTree):
    """A tree that ArviZ before 1.0 takes for its own `InferenceData`, whose groups are data sets."""

    __slots__ = ()

    @property
    def groups(self) -> _Paths:
        return _Paths(super().groups)

    def __getitem__(self, key: str) -> object:  # type: ignore[override]
        found = super().__getitem__(key)
        return _Group(found.dataset.data_vars, found.dataset.coords, found.attrs) if key in self.children else found

    def __getattr__(self, name: str) -> object:
        if name in ("_groups", "_groups_all"):
            return self.groups()
        return self[name] if name in ("posterior", "observed_data") and name in self else super().__getattr__(name)
