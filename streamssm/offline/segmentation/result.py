"""What `segment` returns."""

import datetime
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.series import Series, frame
from streamssm.core.tabulation import time_text
from streamssm.core.types import Array
from streamssm.models.base import BaseModel

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Segment:
    """One stretch, from the position `start`, in the rows `rows`.

    t steps after its start the signal is `level + slope * t + curve * t**2`, plus a stationary AR process with the
    coefficients `coef` and the innovation variance `var`.
    """

    start: float | datetime.datetime
    rows: range
    level: float
    slope: float
    curve: float
    coef: tuple[float, ...]
    var: float

    @property
    def order(self) -> int:
        return len(self.coef)


@dataclass(frozen=True, eq=False, repr=False)
class Segmentation:
    """The segments of a series, as `segment` returns them.

    Attributes
    ----------
    segments : tuple of Segment
        Each has a `start`, `rows`, `level`, `slope`, `curve`, AR `coef` and innovation `var`.
    mdl, method : float and str
        The description length in nats, and the search that found it.
    outliers, outlier_rows : list and array
        The positions or dates that were left out, and their row numbers.
    period : float or None
        The period of the season that was removed.
    log_origin : float or None
        If it is a number, the segments describe log(y - log_origin).
    growth : (size, rate) or None
        If it is given, they describe y less `size * exp(rate * t)`, t steps after its first value.
    fitted : array of shape (n,)
        Each row's level and trend: in the units of y for Gaussian data, and otherwise a log rate or log variance.
    series, model : Series and Model
        The observations, and a model that holds their family.

    Examples
    --------
    >>> import streamssm as ssm
    >>> [round(segment.level) for segment in ssm.offline.segment(ssm.datasets.nile().y).segments]
    [1098, 850]
    """

    segments: tuple[Segment, ...]
    mdl: float
    method: str
    outliers: list[float | datetime.datetime]
    period: float | None
    log_origin: float | None
    growth: tuple[float, float] | None
    fitted: Array = field(repr=False)
    series: Series
    model: BaseModel
    outlier_rows: Array

    @property
    def breaks(self) -> list[float | datetime.datetime]:
        """The first position of each new segment: steps from the first observation, or dates when dates came in."""
        return [segment.start for segment in self.segments[1:]]

    @property
    def orders(self) -> list[int]:
        """Each segment's AR order."""
        return [segment.order for segment in self.segments]

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame with a row for each segment, indexed by its start."""
        columns = {"length": np.array([len(segment.rows) for segment in self.segments])}
        for name in ("level", "slope", "curve", "order", "var"):
            columns[name] = np.array([getattr(segment, name) for segment in self.segments])
        return frame(columns, [segment.start for segment in self.segments])

    def __repr__(self) -> str:
        breaks = ", ".join(map(time_text, self.breaks))
        return f"<Segmentation breaks=[{breaks}] orders={self.orders} mdl={self.mdl:.4f} method={self.method!r}>"
