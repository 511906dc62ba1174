"""How much each new, revised or withdrawn figure moved an estimate (Bańbura and Modugno 2014)."""

import math
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.series import frame
from streamssm.core.tabulation import number, table, time_text
from streamssm.core.types import Array
from streamssm.filters.gaussian.recent import RecentRows

if TYPE_CHECKING:
    import pandas as pd

_KINDS = "new", "withdrawn", "revised"
_COLUMNS = "value", "expected", "surprise", "weight", "impact"


class News:
    """The change in the estimate of one series at one time, split into the impacts of the figures that changed.

    Each array has an entry for each such figure. A figure's impact is its weight times its surprise, and the impacts
    sum to the `change`. Withdrawals are taken first, then revisions, and then the new figures together.

    Attributes
    ----------
    target : Nowcast
        The law of the series at that time after the change, with its `.series`, `.time`, `.mean` and `.var`.
    previous : Nowcast
        The same before the change.
    time, series : arrays
        Where each figure stands.
    kind : array of str
        "new", "revised" or "withdrawn".
    value : array
        The figure as it is now; NaN if it is withdrawn.
    expected : array
        For a new figure, its mean given the old figures, as revised. For any other, the old figure.
    surprise : array
        `value` less `expected`. For a withdrawn figure, its mean given those that stay takes the place of `value`.
    weight : array
        How far the estimate moves with each unit of surprise.
    impact : array
        `weight` times `surprise`.
    """

    def __init__(self, recent: RecentRows, old: Array) -> None:
        """`old` is as `recent.y` was before the change."""
        new, was_seen, is_seen = recent.y, ~np.isnan(old), ~np.isnan(recent.y)
        self.previous, self.target = recent.estimates(old)[1], recent.estimates(new)[1]
        kept, revised = (np.where(was_seen & is_seen, y, np.nan) for y in (old, new))
        kinds = np.select([is_seen & ~was_seen, was_seen & ~is_seen, was_seen & (old != new)], _KINDS, "")
        expected, surprise, weight = old.copy(), new - old, np.zeros(new.shape)
        # For each kind: the figures that its surprises are measured against, and those among which it is weighed.
        for kind, known, whole in ("new", revised, new), ("withdrawn", kept, old), ("revised", kept, kept):
            if (own := kinds == kind).any():
                mean, without = recent.estimates(known)
                if without.var == math.inf:
                    raise DataError(
                        f"without the new or withdrawn figures the data do not determine series {without.series!r} at "
                        "that time, so there is no estimate for them to move"
                    )
                weight[own] = recent.weights(whole, without.var)[own]
                if kind == "new":
                    expected[own], surprise[own] = mean[own], (new - mean)[own]
                elif kind == "withdrawn":
                    surprise[own] = (mean - old)[own]
        rows, entries = places = np.nonzero(kinds != "")
        self._timeline, self._positions = recent.rows.timeline, recent.rows.index[rows]
        self.time, self.series = self._timeline.labels(self._positions), np.array(recent.names)[entries]
        self.kind = kinds[places]
        self.value, self.expected, self.surprise, self.weight = (a[places] for a in (new, expected, surprise, weight))
        self.impact = self.weight * self.surprise

    @property
    def before(self) -> float:
        """The estimate before the change."""
        return self.previous.mean

    @property
    def after(self) -> float:
        """The estimate after it."""
        return self.target.mean

    @property
    def change(self) -> float:
        """`after` less `before`."""
        return self.after - self.before

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame with a row for each figure, indexed by its time."""
        columns = {name: getattr(self, name) for name in ("series", "kind", *_COLUMNS)}
        return frame(columns, self._timeline.index(self._positions))

    def summary(self) -> str:
        """The change as text, with a table of the figures from the largest impact down."""
        sds = " to ".join(number(math.sqrt(law.var), 4) for law in (self.previous, self.target))
        heading = f"{self._title()}: {number(self.before)} to {number(self.after)} (standard deviation {sds})"
        rows = [["Series", "time", "kind", *_COLUMNS]]
        for i in np.argsort(-abs(self.impact), kind="stable"):
            place = [str(self.series[i]), _shown(self._timeline.label(self._positions[i])), str(self.kind[i])]
            rows.append(place + [number(getattr(self, name)[i], 4) for name in _COLUMNS])
        rows.append(["Total", *[""] * (len(_COLUMNS) + 1), number(self.impact.sum(), 4)])
        return f"{heading}\n\n{table(rows)}"

    def _title(self) -> str:
        name = self.target.series
        return f"{name if isinstance(name, str) else f'Series {name}'} at {_shown(self.target.time)}"

    def __repr__(self) -> str:
        count = len(self.impact)
        return (
            f"<News of {self._title()}: {self.before:.6g} to {self.after:.6g}, by {count} figure{'s' * (count != 1)}>"
        )


def _shown(time: object) -> str:
    return f"{time:.15g}" if isinstance(time, float) else time_text(time)
