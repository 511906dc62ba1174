"""What `diagnose` returns for a Gaussian model."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamssm.core.aliases import Aliased
from streamssm.core.floats import user_shape
from streamssm.core.series import Series
from streamssm.core.tabulation import number, table
from streamssm.core.timeline import plain
from streamssm.core.types import Array, Time
from streamssm.offline.diagnostics import statistics
from streamssm.offline.diagnostics.statistics import Test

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


class Diagnostics:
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
        self.series, self._width = series, innovations.shape[1]
        self.innovations, self.lags, self.threshold = user_shape(innovations), lags, threshold
        self.n = self._each(np.count_nonzero(~np.isnan(innovations), axis=0))
        spaced = with_gaps(innovations, series.rows.index)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.skewness, self.kurtosis = map(self._each, statistics.shape_moments(innovations))
            self.normality = self._test(statistics.normality(innovations))
            self.heteroscedasticity = self._test(statistics.heteroscedasticity(innovations))
            self.ljung_box = self._test(statistics.ljung_box(spaced, lags, fitted))
            self.durbin_watson = self._test(statistics.durbin_watson(innovations))
            self.acf = user_shape(statistics.autocorrelations(spaced, lags)[0])
            self.acf_band = self._each(1.96 / np.sqrt(np.atleast_1d(self.n)))

    def _each(self, values: Array) -> Array | float:
        return values if self._width > 1 else values.item()

    def _test(self, test: Test) -> Test:
        return Test._make(None if part is None else self._each(np.asarray(part)) for part in test)

    @property
    def time(self) -> Array:
        """The time of each row."""
        return self.series.time

    def summary(self) -> str:
        """The tests as a table, and the largest outliers and breaks."""
        rows = [["Innovations", "statistic", "df", "p-value"]]
        tests: dict[str, tuple[Array | float | None, ...]] = {
            "Normality (Bowman-Shenton)": self.normality,
            "Skewness": (self.skewness, None, None),
            "Kurtosis": (self.kurtosis, None, None),
            "Variance, last third / first": self.heteroscedasticity,
            f"Ljung-Box, {self.lags} lags": self.ljung_box,
            "Durbin-Watson": self.durbin_watson,
        }
        for name, test in tests.items():
            for j in range(self._width):
                statistic, pvalue, df = (None if part is None else np.atleast_1d(part)[j] for part in test)
                shown = ["" if df is None else str(df), "" if pvalue is None else p_text(pvalue)]
                rows.append(
                    [
                        name + f", {self.series.entry_names()[j]}" * (self._width > 1),
                        number(np.nan if statistic is None else statistic, 4),
                        *shown,
                    ]
                )
        flags = [("Outlier", self.outliers), ("Break", self.breaks)]
        found = [
            [f"{kind} in {f.name}", _place(f.at), number(f.size, 4), f"{f.score:.2f}"]
            for kind, own in flags
            for f in own[:_SHOWN]
        ]
        if not found:
            apart = " Those of seasonal states are not judged." * (len(self.watched) < len(self.break_scores))
            return f"{table(rows)}\n\nNo auxiliary residual lies beyond ±{self.threshold:g}.{apart}"
        more = len(self.outliers) + len(self.breaks) - len(found)
        header = [f"Auxiliary residuals beyond ±{self.threshold:g}", "at", "size", "t"]
        return f"{table(rows)}\n\n{table([header, *found])}" + f"\nand {more} more" * (more > 0)

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame indexed by time: `innovation`, `outlier_score`, and `<state>.break_score`."""
        columns = {"innovation": self.innovations, "outlier_score": self.outlier_scores}
        columns |= {f"{name}.break_score": own for name, own in self.break_scores.items()}
        return self.series.frame(columns, Aliased((), getattr(self.break_scores, "aliases", None)))

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"<Diagnostics of {len(self.series)} rows: {len(self.outliers)} outliers, {len(self.breaks)} breaks>"


def flag(series: Series, row: int, name: str, score: float, size: float) -> Flag:
    rows = series.rows
    at = rows.timeline.place(plain(rows.index[row]))
    return Flag(at, int(row), name, float(score), float(size))


def with_gaps(residuals: Array, index: Array) -> Array:
    """With a NaN for each step that the times skip, so that lags count steps. Uneven times leave lags of rows."""
    steps = np.diff(index)
    if (steps == 1).all() or (steps % 1).any() or not steps.all() or steps.mean() > 20:
        return residuals
    spaced = np.full((int(steps.sum()) + 1, residuals.shape[1]), np.nan)
    spaced[np.append(0, steps.cumsum()).astype(int)] = residuals
    return spaced


def p_text(pvalue: float) -> str:
    return "-" if np.isnan(pvalue) else "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def _place(at: Time) -> str:
    return str(at).removesuffix(" 00:00:00")
