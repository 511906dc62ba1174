"""Checks for nonlinear, custom and switching models, from the one-step forecasts of a filter."""

from typing import Any

import numpy as np

from streamssm.core.series import Series
from streamssm.filters.gaussian.nonlinear.unscented import UnscentedKalmanFilter
from streamssm.filters.regimes.switching.filter import SwitchingFilter
from streamssm.filters.smc.particle import ParticleFilter
from streamssm.offline.diagnostics.quantile import QuantileDiagnostics
from streamssm.offline.dispatch import model_kind

_PARTICLES = 5_000


def replayed_diagnostics(model: Any, series: Series, seed: Any = 0, **options: Any) -> QuantileDiagnostics:
    """Each entry of a vector is judged by its own law, given earlier rows."""
    kind, edge = model_kind(model), 0.0
    if kind == "Switching":
        f: Any = SwitchingFilter(model)
    elif kind == "Nonlinear" and "obs.df" not in model._parameters:
        f = UnscentedKalmanFilter(model)
    else:  # a y beyond all the draws is known only to lie beyond them
        f, edge = ParticleFilter(model, n_particles=_PARTICLES, seed=seed), 0.5 / _PARTICLES
    below, up_to = np.full((2, *series.observations.shape), np.nan)
    for t, (y, step) in enumerate(zip(series.observations, series.rows, strict=True)):
        if not np.isnan(y).all():
            law, at = f._forecast(f._state_at(step), step.rows()), np.nan_to_num(y)[None]
            if kind == "Nonlinear" and model._observation.residual:  # an angle is taken on the forecast's own turn
                at = law._mean + model._observation.difference(at.T, law._mean.T).T
            usable = ~np.isnan(y) & np.isfinite(np.ravel(law.var))
            with np.errstate(all="ignore"):
                below[t, usable] = law._cdf(np.nextafter(at, -np.inf))[0, usable]
                up_to[t, usable] = law._cdf(at)[0, usable]
        f._take(y.copy(), step)
    return QuantileDiagnostics(series, below.clip(edge, 1 - edge), up_to.clip(edge, 1 - edge), seed=seed, **options)
