"""A checked run of observations: what `run` takes, what a history holds, and what the offline functions read."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.aliases import Axes, aliased, aliases_of, subscript
from streamssm.core.extras import needing
from streamssm.core.floats import user_shape
from streamssm.core.rows import Rows
from streamssm.core.types import Array

if TYPE_CHECKING:
    import pandas as pd

_BY_SERIES = {"y", "forecast", "lower", "upper", "mean", "var", "signal", "signal.var", "crps", "covered"}
_BY_SERIES |= {"innovation", "outlier_score", "residual", "pit"}


class Series:
    """Observations with their inputs and times. A filter's `history` is one, and any offline function takes it as y.

    `y` is (n,) or (n, obs_dim), `inputs` maps names to arrays with a first axis of n, and `time` is (n,). `dropped`
    counts the earlier observations of the stream that are no longer held.
    """

    def __init__(self, observations: Array, rows: Rows, labels: "pd.Index | None" = None) -> None:
        self.observations = observations  # (n, obs_dim), contiguous
        self.rows = rows
        self.labels = labels  # the pandas index that y came with

    def __len__(self) -> int:
        return len(self.observations)

    @property
    def y(self) -> Array:
        return user_shape(self.observations)

    @property
    def inputs(self) -> dict[str, Array]:
        return {name: np.moveaxis(values, -1, 0) for name, values in self.rows.inputs.items()}

    @property
    def time(self) -> Array:
        return self.rows.timeline.labels(self.rows.index)

    @property
    def dropped(self) -> int:
        return self.rows.count

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the entries of y, if they have any."""
        return self.rows.timeline.names.columns

    def entry_names(self) -> list[str]:
        """What reports call each entry of y."""
        width = self.observations.shape[1]
        return [f"y[{label}]" for label in self.names or range(width)] if width > 1 else ["y"]

    def head(self, n: int) -> "Series":
        """The first n rows."""
        return Series(self.observations[:n], self.rows.part(0, n), None if self.labels is None else self.labels[:n])

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame of y and the inputs, indexed by time."""
        return self.frame({"y": self.y, **self.inputs})

    def frame(
        self, columns: Mapping[str, Array], states: Sequence[str] = (), axes: Axes | None = None
    ) -> "pd.DataFrame":
        """The columns as a data frame with the series' index and names."""
        timeline = self.rows.timeline
        index = timeline.index(self.rows.index) if self.labels is None else self.labels
        return frame(columns, index, timeline.names.columns, states, axes=axes)

    def __repr__(self) -> str:
        span = f", from {self.time[0]} to {self.time[-1]}" if len(self) else ""
        return f"<Series of {len(self)} observations{span}>"


def frame(
    columns: Mapping[str, Array],
    index: "Array | pd.Index",
    names: Sequence[str] | None = None,
    labels: Sequence[str] = (),
    index_name: str | None = "time",
    axes: Axes | None = None,
) -> "pd.DataFrame":
    """A data frame; an array with more axes than one becomes the columns name[0], name[1], ...

    Where the series have `names`, those stand in the brackets of each column that has an entry a series. `axes` labels
    the entries of other columns. The numbered names still find them all, as do the aliases of any `labels`, which name
    rows or begin the names of columns.
    """
    with needing("pandas", "to_pandas()"):
        import pandas as pd
    flat, aliases = dict[str, Array](), dict[str, str]()
    for old, new in aliases_of(labels).items():
        aliases |= {old + ending: new + ending for ending in ("", ".var", ".break_score")}
    for name, values in columns.items():
        by_series = names is not None and name in _BY_SERIES and values.shape[1:] == (len(names),)
        own = [names] if names and by_series else (axes or {}).get(name, [])
        places = list(np.ndindex(values.shape[1:]))
        shown = aliased([name + subscript(at, own) for at in places], [name + subscript(at) for at in places])
        flat |= {label: values[(slice(None), *at)] for label, at in zip(shown, places, strict=True)}
        aliases |= aliases_of(shown)
    table = pd.DataFrame(flat, index=index if isinstance(index, pd.Index) else pd.Index(index, name=index_name))
    table = table.infer_objects() if any(values.dtype == object for values in flat.values()) else table
    if aliases:
        from streamssm.core.aliased_frame import AliasedFrame

        table = AliasedFrame(table)
        table.aliases = aliases
    return table
