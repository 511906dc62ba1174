"""Checks of a model that is not linear and Gaussian, from the one-step forecasts of a filter.

Each entry of a vector is judged by its own law, given the earlier rows.
"""

from typing import TypedDict, Unpack

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.floats import user_shape
from streamssm.core.rows import Rows
from streamssm.core.series import Series
from streamssm.core.types import Array, Seed
from streamssm.core.values import Input
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.forecasts.family import FamilyForecast
from streamssm.filters.gaussian.laplace.filter import LaplaceFilter
from streamssm.filters.gaussian.laplace.mixture import is_entrywise
from streamssm.filters.gaussian.nonlinear.unscented import UnscentedKalmanFilter
from streamssm.filters.handle import Handle
from streamssm.filters.output import RunOutput
from streamssm.filters.regimes.switching.filter import SwitchingFilter
from streamssm.filters.smc.particle import ParticleFilter
from streamssm.models.families import Multinomial
from streamssm.models.systems.base import System
from streamssm.models.systems.glarma import GlarmaSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.switching import SwitchingSystem
from streamssm.offline.diagnostics.quantile import QuantileDiagnostics
from streamssm.offline.smoothing.glarma import exact_smooth

_PARTICLES = 5_000
_TOTAL = "total of the categories"  # the name of an input


class Options(TypedDict, total=False):
    bins: int
    lags: int | None
    seed: Seed


class _Probabilities(RunOutput):
    """Keeps P(Y < y) and P(Y <= y) of each forecast, with NaN where y is missing or its forecast diffuse."""

    def __init__(self, system: System, y: Array) -> None:
        super().__init__(len(y), system.state_dim, y.shape[1], 0.5)
        self.system, self.y = system, y
        self.below, self.up_to = np.full((2, *y.shape), np.nan)

    def keep_forecast(self, start: int, forecast: Forecast) -> None:
        system, mean = self.system, forecast.mean.reshape(len(forecast.mean), -1)
        rows = slice(start, start + len(mean))
        at, usable = np.nan_to_num(self.y[rows]), ~np.isnan(self.y[rows])
        if not usable.any():
            return
        usable &= (
            ~forecast.diffuse if isinstance(forecast, FamilyForecast) else np.isfinite(forecast.var).reshape(at.shape)
        )

        def cdf(y: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.where(usable, forecast.cdf(user_shape(y)).reshape(y.shape), np.nan)

        self.up_to[rows] = up_to = cdf(at)
        if isinstance(system, LinearSystem | SwitchingSystem):
            discrete = system.obs.discrete if isinstance(system, LinearSystem) else forecast.discrete
            self.below[rows] = np.minimum(cdf(at - 1), up_to) if discrete else up_to
        else:
            self.below[rows] = cdf(np.nextafter(at, -np.inf))


def _probabilities(fresh: Filter, y: Array, rows: Rows) -> Array:
    """P(Y < y) and P(Y <= y) under the filter's one-step forecasts, (2, n, obs_dim)."""
    handle, done = Handle(fresh), 0
    out = _Probabilities(handle.system.concrete(), y)
    try:
        for done in handle.take_rows(y, rows, out):  # noqa: B007
            pass
    except DataError as error:
        raise error.at(done) from None
    return np.array([out.below, out.up_to])


def laplace_diagnostics(system: LinearSystem, series: Series, **options: Unpack[Options]) -> QuantileDiagnostics:
    system, y, rows = system.concrete(), series.observations, series.rows
    if isinstance(system.obs, Multinomial):  # the likelihood takes each row's total as given
        system = system.with_params({system.obs.declared["trials"].name: Input(_TOTAL)})
        rows = Rows(rows.index, rows.dt, rows.inputs | {_TOTAL: np.nansum(y, axis=1)}, rows.count, rows.timeline)
    found = _probabilities(LaplaceFilter(system.model), y, rows)
    if not is_entrywise(system.obs, system.signal_dim):  # a missing category changes the others' law
        found[:, np.isnan(y).any(axis=1)] = np.nan
    return QuantileDiagnostics(series, found[0], found[1], **options)


def switching_diagnostics(system: System, series: Series, **options: Unpack[Options]) -> QuantileDiagnostics:
    below, up_to = _probabilities(SwitchingFilter(system.model), series.observations, series.rows)
    return QuantileDiagnostics(series, below, up_to, **options)


def unscented_diagnostics(system: System, series: Series, **options: Unpack[Options]) -> QuantileDiagnostics:
    if "obs.df" in system.concrete().parameters:  # the unscented filter's forecasts are Gaussian
        return particle_diagnostics(system, series, **options)
    below, up_to = _probabilities(UnscentedKalmanFilter(system.model), series.observations, series.rows)
    return QuantileDiagnostics(series, below, up_to, **options)


def particle_diagnostics(system: System, series: Series, **options: Unpack[Options]) -> QuantileDiagnostics:
    particles = ParticleFilter(system.model, n_particles=_PARTICLES, seed=options.get("seed", 0))
    edge = 0.5 / _PARTICLES  # a y beyond all the draws is known only to lie beyond them
    below, up_to = _probabilities(particles, series.observations, series.rows).clip(edge, 1 - edge)
    return QuantileDiagnostics(series, below, up_to, **options)


def glarma_diagnostics(system: System, series: Series, **options: Unpack[Options]) -> QuantileDiagnostics:
    """The past fixes the signal, so the one-step law is the family's own."""
    glarma, y = system.concrete(), np.nan_to_num(series.observations).T
    assert isinstance(glarma, GlarmaSystem)
    signal = np.nan_to_num(exact_smooth(glarma, series).signal)[None]
    # The arguments that come with a missing y may be missing too, and are then not used.
    p = {key: np.nan_to_num(v, nan=1.0) for key, v in glarma.obs_arguments(glarma.values(), series.rows).items()}
    with np.errstate(all="ignore"):
        up_to = np.where(np.isnan(series.observations), np.nan, glarma.obs.cdf(y, signal, p).T)
        below = np.minimum(glarma.obs.cdf(y - 1, signal, p).T, up_to)
    return QuantileDiagnostics(series, below, up_to, **options)
