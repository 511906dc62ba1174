"""Checks for counts and other families that are not Gaussian, from each observation's one-step law."""

from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.floats import user_shape
from streamssm.core.series import Series
from streamssm.core.types import Array, Seed
from streamssm.core.values import whole_number
from streamssm.offline.diagnostics.residuals import ResidualChecks

if TYPE_CHECKING:
    import pandas as pd

_EDGE = 1e-16  # a probability closer to 1 than this is 1, so residuals end at ±8.2


class QuantileDiagnostics(ResidualChecks):
    """Checks of where each y fell in the law that the earlier ones gave it.

    Attributes
    ----------
    pit, pit_edges : arrays of shape (bins,) and (bins + 1,)
        The heights and edges of the histogram of the probability integral transform, in the form without randomness
        of Czado, Gneiting and Held (2009). All heights are near 1 if the model holds, and a U shape means that its
        forecasts are too narrow.
    residuals : array shaped like y
        Dunn and Smyth's (1996) randomised quantile residuals, which are independent standard normals if the model
        holds. They are NaN where y is missing or its forecast diffuse.
    normality, heteroscedasticity, ljung_box : Test
        Each has a `.statistic`, a `.pvalue` and `.df`: numbers, or arrays with an entry for each series.
    acf, acf_band : arrays
        The autocorrelations at lags 1 to `lags`, and the half width of their 95% band.
    lags, n : int
        The numbers of lags and of residuals.
    series : Series
        The data.

    Examples
    --------
    >>> import streamssm as ssm
    >>> checks = ssm.offline.diagnose(ssm.Model(ssm.Level(0.05), ssm.Poisson()), ssm.datasets.polio().y)
    >>> checks.pit.shape, checks.residuals.shape
    ((10,), (168,))
    """

    def __init__(
        self, series: Series, below: Array, up_to: Array, bins: int = 10, lags: int | None = None, seed: Seed = 0
    ) -> None:
        """`below` is P(Y < y) and `up_to` P(Y <= y), both (n, obs_dim)."""
        from scipy.special import ndtri

        bins, seen = whole_number(bins, "bins", 2, ValueError), ~np.isnan(up_to)
        if not seen.any():
            raise ModelError("no observation has a proper forecast to be judged by; give more data, or initial=")
        n = int(seen.any(axis=1).sum())
        lags = max(1, min(int(n**0.5), 40)) if lags is None else whole_number(lags, "lags", 1, ValueError)
        self.pit_edges = np.linspace(0, 1, bins + 1)
        low, width = below[seen], np.maximum(up_to - below, 1e-300)[seen]
        shares = [((edge - low) / width).clip(0, 1).mean() for edge in self.pit_edges[1:-1]]
        self.pit = np.diff([0, *shares, 1]) * bins
        uniform = below + np.random.default_rng(seed).random(below.shape) * (up_to - below)
        residuals = ndtri(uniform.clip(_EDGE, 1 - _EDGE))
        super().__init__(series, residuals, lags, 0)
        self.residuals = user_shape(residuals)

    def summary(self) -> str:
        """The tests as a table, and the histogram's heights."""
        tests = {
            "Normality (Bowman-Shenton)": self.normality,
            "Variance, last third / first": self.heteroscedasticity,
            f"Ljung-Box, {self.lags} lags": self.ljung_box,
        }
        heights = " ".join(f"{height:.2f}" for height in self.pit)
        return f"{self._table('Quantile residuals', tests)}\n\nPIT histogram (1 is even): {heights}"

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame of y and the `residual`, indexed by time."""
        return self.series.frame({"y": self.series.y, "residual": self.residuals})

    def __repr__(self) -> str:
        return f"<QuantileDiagnostics of {len(self.series)} rows>"
