"""Checks for counts and other families that are not Gaussian, from each observation's one-step law."""

from typing import Any

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.floats import user_shape
from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.core.values import whole_number
from streamssm.filters.gaussian.laplace.filter import REFUSED, LaplaceFilter
from streamssm.filters.gaussian.laplace.mixture import MixtureForecast, is_entrywise
from streamssm.kernels.kalman.filtering import NO_ROWS
from streamssm.models.families import Multinomial
from streamssm.models.systems.tables import chunks
from streamssm.offline.diagnostics import statistics
from streamssm.offline.diagnostics.result import _spaced, p_text
from streamssm.offline.diagnostics.statistics import Test
from streamssm.offline.tabulation import number, table

_EDGE = 1e-16  # a probability closer to 1 than this is 1, so residuals end at ±8.2


class QuantileDiagnostics:
    """Where each y fell in the law that the earlier ones gave it.

    `pit` holds the heights of the histogram of the probability integral transform, in the form without randomness of
    Czado, Gneiting and Held (2009); all are near 1 if the model holds. A U shape means too little spread in the model.
    `pit_edges` are its bins' ends.

    `residuals`, shaped like y, are Dunn and Smyth's (1996) randomised quantile residuals: independent standard normals
    if the model holds, and NaN where y is missing or its forecast diffuse. `normality`, `heteroscedasticity` and
    `ljung_box` test them; `acf` holds lags from 1, and `acf_band` the half width of their 95% band.
    """

    def __init__(
        self, series: Series, below: Array, up_to: Array, bins: int = 10, lags: int | None = None, seed: Any = 0
    ) -> None:
        """`below` is P(Y < y) and `up_to` P(Y <= y), both (n, obs_dim)."""
        from scipy.special import ndtri

        bins, seen = whole_number(bins, "bins", 2, ValueError), ~np.isnan(up_to)
        if not seen.any():
            raise ModelError("no observation has a proper forecast to be judged by; give more data, or initial=")
        n = int(seen.any(axis=1).sum())
        self.lags = max(1, min(int(n**0.5), 40)) if lags is None else whole_number(lags, "lags", 1, ValueError)
        self._series, self._width, self.pit_edges = series, up_to.shape[1], np.linspace(0, 1, bins + 1)
        low, width = below[seen], np.maximum(up_to - below, 1e-300)[seen]
        shares = [((edge - low) / width).clip(0, 1).mean() for edge in self.pit_edges[1:-1]]
        self.pit = np.diff([0, *shares, 1]) * bins
        uniform = below + np.random.default_rng(seed).random(below.shape) * (up_to - below)
        residuals = ndtri(uniform.clip(_EDGE, 1 - _EDGE))
        self.residuals, self.n = user_shape(residuals), self._each(seen.sum(axis=0))
        spaced = _spaced(residuals, series.rows.index)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.normality = Test(*map(self._each, statistics.normality(residuals)))
            self.heteroscedasticity = Test(*map(self._each, statistics.heteroscedasticity(residuals)))
            self.ljung_box = Test(*map(self._each, statistics.ljung_box(spaced, self.lags, 0)))
            self.acf = user_shape(statistics.autocorrelations(spaced, self.lags)[0])
            self.acf_band = self._each(1.96 / np.sqrt(seen.sum(axis=0)))

    def _each(self, values: Array) -> Any:
        return values if self._width > 1 else values.item()

    @property
    def time(self) -> Array:
        return self._series.time

    def summary(self) -> str:
        """The tests as a table, and the histogram's heights."""
        rows = [["Quantile residuals", "statistic", "df", "p-value"]]
        tests = {
            "Normality (Bowman-Shenton)": self.normality,
            "Variance, last third / first": self.heteroscedasticity,
            f"Ljung-Box, {self.lags} lags": self.ljung_box,
        }
        for name, test in tests.items():
            for j, (statistic, pvalue, df) in enumerate(zip(*map(np.atleast_1d, test), strict=True)):
                rows.append([name + f", y[{j}]" * (self._width > 1), number(statistic, 4), str(df), p_text(pvalue)])
        return f"{table(rows)}\n\nPIT histogram (1 is even): {' '.join(f'{height:.2f}' for height in self.pit)}"

    def to_pandas(self) -> Any:
        """A data frame of y and the `residual`, indexed by time."""
        return self._series.frame({"y": self._series.y, "residual": self.residuals})

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"<QuantileDiagnostics of {len(self._series)} rows>"


def _judged(series: Series, cdf: Any, discrete: bool, usable: Any, options: dict[str, Any]) -> QuantileDiagnostics:
    y = np.nan_to_num(series.observations)
    with np.errstate(all="ignore"):
        up_to = np.where(usable & ~np.isnan(series.observations), cdf(y), np.nan)
        below = np.minimum(cdf(y - 1), up_to) if discrete else up_to
    return QuantileDiagnostics(series, below, up_to, **options)


def _arguments(model: Any, series: Series) -> Any:
    """The family's; those that come with a missing y may be missing too, and are then not used."""
    p = {key: np.nan_to_num(v, nan=1.0) for key, v in model._obs_arguments(model._values(), series.rows).items()}
    return p | {"trials": np.nansum(series.observations, axis=1)} if isinstance(model.obs, Multinomial) else p


def glarma_diagnostics(model: Any, series: Series, **options: Any) -> QuantileDiagnostics:
    """The past fixes the signal, so the one-step law is the family's own."""
    from streamssm.offline.smoothing.glarma import exact_smooth

    signal, p = np.nan_to_num(exact_smooth(model, series).signal)[None], _arguments(model, series)
    return _judged(series, lambda y: model.obs.cdf(y.T, signal, p).T, model.obs.discrete, True, options)


def latent_diagnostics(model: Any, series: Series, **options: Any) -> QuantileDiagnostics:
    """By the one-step laws of `LaplaceFilter`. Each entry of a vector is judged by its own law, given earlier rows."""
    mean, var, roots = _signal_forecasts(model, series)
    with np.errstate(all="ignore"):
        law = MixtureForecast(model.obs, _arguments(model, series), mean, var, series.rows, None, roots)  # type: ignore[arg-type]
    usable = ~law._diffuse
    if roots is not None:  # a missing category changes the others' law
        usable = usable & ~np.isnan(series.observations).any(axis=1, keepdims=True)
    return _judged(series, law._cdf, model.obs.discrete, usable, options)


def _signal_forecasts(model: Any, series: Series) -> tuple[Array, Array, Array | None]:
    """The signal's mean and variance (n, signal_dim) before each row, and its roots if the family joins its entries."""
    f, rows, y, p = LaplaceFilter(model), series.rows, series.observations, model.signal_dim
    mean, var = np.empty((2, len(y), p))
    roots, work = None if is_entrywise(model.obs, p) else np.empty((len(y), p, p)), f._start(rows.step(0))
    if f._density is None:
        for t, step in enumerate(rows):
            law: Any = f._forecast(work, step.rows()) if not np.isnan(y[t]).all() else None
            mean[t] = law._centre.ravel() if law else 0.0
            var[t] = np.where(law._diffuse.any(), np.inf, law._sd.ravel() ** 2) if law else np.inf
            if roots is not None:
                roots[t] = law._roots[0] if law else 0.0
            work = f._advance(work, y[t], step)[0]
        return mean, var, roots
    for start, stop in chunks(model, len(y)):
        part, outputs = slice(start, stop), (np.empty(stop - start), NO_ROWS, NO_ROWS)
        done = f._run(work, f._matrices(rows.part(start, stop)), y[part], *outputs, mean[part], var[part])
        if start + done < stop:
            raise DataError(REFUSED, start + done)
    return np.nan_to_num(mean), np.where(np.isnan(var), np.inf, var), roots
