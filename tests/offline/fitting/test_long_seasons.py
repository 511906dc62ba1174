"""Fits whose diffuse start is ill conditioned: a few harmonics of a long period."""

import numpy as np
import pytest

import streamssm as ssm
from streamssm.offline import fit
from tests.support.data import outside_path


def restricted_loglik(y, harmonics, level_var, seasonal_var, obs_var):
    """By dense generalised least squares, but for a constant."""
    t = np.arange(len(y))
    angles = 2 * np.pi * np.outer(t, np.arange(1, harmonics + 1)) / 365.25
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    root = np.linalg.cholesky(
        np.minimum.outer(t, t) * (level_var + seasonal_var * waves @ waves.T) + obs_var * np.eye(len(y))
    )
    white = np.linalg.solve(root, np.column_stack([np.ones(len(y)), waves, y]))
    *pivots, residual = abs(np.linalg.qr(white, mode="r").diagonal())
    return -np.log(root.diagonal()).sum() - np.log(pivots).sum() - residual**2 / 2


@pytest.mark.parametrize(
    "harmonics", [6, pytest.param(15, marks=pytest.mark.slow), pytest.param(30, marks=pytest.mark.slow)]
)
def test_harmonics_of_a_year_on_daily_data(harmonics):
    model = ssm.Model(ssm.Level() + ssm.Seasonal(365.25, form="trig", harmonics=harmonics))
    y = model.with_params(dict(zip(model.free, [0.05, 1e-3, 1.0], strict=True))).simulate(1095, seed=harmonics).y
    result = fit(model, y)
    assert result.converged and result.n_diffuse == 2 * harmonics + 1
    estimates, se = np.array(list(result.params.values())), np.array(list(result.se.values()))
    assert (se > 0).all()
    # A step along a column of the covariance's root lowers the log-likelihood by half its square, on either side.
    top = restricted_loglik(y, harmonics, *estimates)
    for column in 0.05 * np.linalg.cholesky(result.cov).T:
        drops = [top - restricted_loglik(y, harmonics, *(estimates + sign * column)) for sign in (1, -1)]
        np.testing.assert_allclose(drops, 0.05**2 / 2, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("row", [0, 200])
def test_hourly_series_with_a_day_and_a_week(row):
    y = np.array(outside_path("forecasting/m4_hourly.csv").read_text().splitlines()[row].split(","), float)
    seasons = ssm.Seasonal(24, form="trig", harmonics=8) + ssm.Seasonal(168, form="trig", harmonics=6)
    result = fit(ssm.Model(ssm.Level() + seasons), y)
    assert result.converged and result.n_diffuse == 29
    assert all(result.se[name] > 0 for name, value in result.params.items() if value > 0)
