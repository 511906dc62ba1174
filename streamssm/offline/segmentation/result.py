"""What `segment` returns."""

import datetime
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.series import Series, frame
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
    """The segments of a series, their description length `mdl` in nats, and the `method` that found them.

    `outliers` are the positions left out, and `period` is that of the season removed, if any. If `log_origin` is a
    number, the segments describe log(y - log_origin). If `growth` is (size, rate), they describe y less
    `size * exp(rate * t)`, t steps after its first value.

    `fitted` (n,) is each row's level and trend: in the units of y
    for Gaussian data, and as a log rate or log variance otherwise.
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
        breaks = ", ".join(str(place).removesuffix(" 00:00:00") for place in self.breaks)
        return f"<Segmentation breaks=[{breaks}] orders={self.orders} mdl={self.mdl:.4f} method={self.method!r}>"
