"""What `diagnose` returns for a Gaussian model."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamssm.core.aliases import Aliased
from streamssm.core.floats import user_shape
from streamssm.core.series import Series
from streamssm.core.tabulation import number, table, time_text
from streamssm.core.timeline import plain
from streamssm.core.types import Array, Time
from streamssm.offline.diagnostics import statistics
from streamssm.offline.diagnostics.residuals import ResidualChecks

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 5


class Flag(NamedTuple):
    """A large auxiliary residual. `at` is a position, or a date if dates came in, as `Intervention` takes it.

    `name` is the series or the state, `score` the t statistic of a shock to it there, and `size` that shock's estimate.
    """

    at: Time
    row: int
    name: str
    score: float
    size: float


class Diagnostics(ResidualChecks):
    """Tests of a Gaussian model's standardised innovations, and its auxiliary residuals (Harvey and Koopman 1992).

    Attributes
    ----------
    innovations : array shaped like y
        NaN where y is missing or diffuse. Each entry of a vector is judged given those before it.
    normality, heteroscedasticity, ljung_box, durbin_watson : Test
        Each has a `.statistic`, a `.pvalue` and `.df`: numbers, or arrays with an entry for each series.
    skewness, kurtosis : float or array
    acf, acf_band : arrays
        The autocorrelations at lags 1 to `lags`, and the half width of their 95% band.
    lags, n : int
        The numbers of lags and of residuals.
    series : Series
        The data.
    outlier_scores : array shaped like y
        The t statistic of a shock to y at each row. It is standard normal if the model holds.
    break_scores : dict of arrays of shape (n,)
        The same for a shock to each state, by name.
    watched : list of str
        The states whose breaks are listed and plotted: all but the seasonal ones.
    outliers, breaks : list of Flag
        The scores beyond `threshold`, largest first. Of neighbouring break scores only the peak is listed.
    threshold : float

    Examples
    --------
    >>> import streamssm as ssm
    >>> result = ssm.offline.fit(ssm.Model(ssm.Level()), ssm.datasets.nile().y)
    >>> result.diagnostics().breaks[0].row
    28
    """

    outlier_scores: Array
    break_scores: dict[str, Array]
    watched: list[str]
    outliers: list[Flag]
    breaks: list[Flag]

    def __init__(self, series: Series, innovations: Array, lags: int, fitted: int, threshold: float) -> None:
        super().__init__(series, innovations, lags, fitted)
        self.innovations, self.threshold = user_shape(innovations), threshold
        with np.errstate(divide="ignore", invalid="ignore"):
            self.skewness, self.kurtosis = map(self._each, statistics.shape_moments(innovations))
            self.durbin_watson = self._test(statistics.durbin_watson(innovations))

    def summary(self) -> str:
        """The tests as a table, and the largest outliers and breaks."""
        tests = self._table(
            "Innovations",
            {
                "Normality (Bowman-Shenton)": self.normality,
                "Skewness": (self.skewness, None, None),
                "Kurtosis": (self.kurtosis, None, None),
                "Variance, last third / first": self.heteroscedasticity,
                f"Ljung-Box, {self.lags} lags": self.ljung_box,
                "Durbin-Watson": self.durbin_watson,
            },
        )
        flags = [("Outlier", self.outliers), ("Break", self.breaks)]
        found = [
            [f"{kind} in {f.name}", time_text(f.at), number(f.size, 4), f"{f.score:.2f}"]
            for kind, own in flags
            for f in own[:_SHOWN]
        ]
        if not found:
            apart = " Those of seasonal states are not judged." * (len(self.watched) < len(self.break_scores))
            return f"{tests}\n\nNo auxiliary residual lies beyond ±{self.threshold:g}.{apart}"
        more = len(self.outliers) + len(self.breaks) - len(found)
        header = [f"Auxiliary residuals beyond ±{self.threshold:g}", "at", "size", "t"]
        return f"{tests}\n\n{table([header, *found])}" + f"\nand {more} more" * (more > 0)

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame indexed by time: `innovation`, `outlier_score`, and `<state>.break_score`."""
        columns = {"innovation": self.innovations, "outlier_score": self.outlier_scores}
        columns |= {f"{name}.break_score": own for name, own in self.break_scores.items()}
        return self.series.frame(columns, Aliased((), getattr(self.break_scores, "aliases", None)))

    def __repr__(self) -> str:
        return f"<Diagnostics of {len(self.series)} rows: {len(self.outliers)} outliers, {len(self.breaks)} breaks>"


def flag(series: Series, row: int, name: str, score: float, size: float) -> Flag:
    rows = series.rows
    at = rows.timeline.place(plain(rows.index[row]))
    return Flag(at, int(row), name, float(score), float(size))
