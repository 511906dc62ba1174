"""The tests that the diagnostics of every model share, and their table."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from streamssm.core.floats import user_shape
from streamssm.core.series import Series
from streamssm.core.tabulation import number, table
from streamssm.core.types import Array
from streamssm.offline.diagnostics import statistics
from streamssm.offline.diagnostics.statistics import Test


class ResidualChecks(ABC):
    """Tests of residuals (n, obs_dim) that are independent standard normals if the model holds.

    `fitted` is the number of degrees of freedom that estimates have taken from the Ljung-Box test.
    """

    def __init__(self, series: Series, residuals: Array, lags: int, fitted: int) -> None:
        self.series, self.lags, self._width = series, lags, residuals.shape[1]
        counts = np.count_nonzero(~np.isnan(residuals), axis=0)
        self.n = self._each(counts)
        spaced = _with_gaps(residuals, series.rows.index)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.normality = self._test(statistics.normality(residuals))
            self.heteroscedasticity = self._test(statistics.heteroscedasticity(residuals))
            self.ljung_box = self._test(statistics.ljung_box(spaced, lags, fitted))
            self.acf = user_shape(statistics.autocorrelations(spaced, lags)[0])
            self.acf_band = self._each(1.96 / np.sqrt(counts))

    @property
    def time(self) -> Array:
        """The time of each row."""
        return self.series.time

    @abstractmethod
    def summary(self) -> str:
        """The checks as text."""

    def __str__(self) -> str:
        return self.summary()

    def _each(self, values: Array) -> Array | float:
        """One value for each series, or a plain number if there is one series."""
        return values if self._width > 1 else values.item()

    def _test(self, test: Test) -> Test:
        return Test._make(None if part is None else self._each(np.asarray(part)) for part in test)

    def _table(self, title: str, tests: Mapping[str, tuple[Array | float | None, ...]]) -> str:
        """A line for each test and series. A test is a statistic, a p-value and a df; the last two may be None."""
        rows = [[title, "statistic", "df", "p-value"]]
        for name, (statistic, pvalue, df) in tests.items():
            for j, entry in enumerate(self.series.entry_names()):
                rows.append(
                    [
                        f"{name}, {entry}" if self._width > 1 else name,
                        number(np.ravel(np.asarray(statistic))[j], 4),
                        "" if df is None else str(np.ravel(df)[j]),
                        "" if pvalue is None else p_text(np.ravel(pvalue)[j]),
                    ]
                )
        return table(rows)


def _with_gaps(residuals: Array, index: Array) -> Array:
    """With a NaN for each step that the times skip, so that lags count steps. Uneven times leave lags of rows."""
    steps = np.diff(index)
    if (steps == 1).all() or (steps % 1).any() or not steps.all() or steps.mean() > 20:
        return residuals
    spaced = np.full((int(steps.sum()) + 1, residuals.shape[1]), np.nan)
    spaced[np.append(0, steps.cumsum()).astype(int)] = residuals
    return spaced


def p_text(pvalue: float) -> str:
    return "-" if np.isnan(pvalue) else "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"
