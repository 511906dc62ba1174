"""The warning of states that have no noise."""

import warnings

import numpy as np
import pytest

import streamssm as ssm

Y = np.random.default_rng(0).normal(size=150)
NOISE = ssm.Gaussian(1.0)


@pytest.mark.parametrize("make", [ssm.ParticleFilter, ssm.AuxiliaryFilter])
@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_fixed_season_is_warned_of_once(make, unit):
    f = make(ssm.Model(ssm.Level(0.01 * unit**2) + ssm.Seasonal(12, 0.0), ssm.Gaussian(unit**2)), seed=1)
    with pytest.warns(ssm.DegeneracyWarning, match="no noise.*use KalmanFilter") as caught:
        for y in unit * Y:
            f.update(y)
    assert sum("no noise" in str(warning.message) for warning in caught) == 1


def test_for_counts_it_names_the_laplace_filter():
    counts = np.random.default_rng(0).poisson(np.tile(50 + 15 * np.sin(np.arange(12) * np.pi / 6), 10))
    with pytest.warns(ssm.DegeneracyWarning, match="no noise.*use LaplaceFilter"):
        ssm.ParticleFilter(ssm.Model(ssm.Level(0.0) + ssm.Seasonal(12, 0.0), ssm.Poisson()), seed=1).run(counts)


def test_a_constant_coefficient_and_the_smoother_are_covered():
    model, x = ssm.Model(ssm.Level(1.0) + ssm.Regression(["x"], 0.0), NOISE), np.cos(np.arange(150.0))
    with pytest.warns(ssm.DegeneracyWarning, match="no noise"):
        ssm.offline.smooth(model, Y, inputs={"x": x}, method="fixed_lag", n_draws=200, seed=1)


@pytest.mark.parametrize(
    "model",
    [
        ssm.Model(ssm.Trend(0.0, 0.01), NOISE),
        ssm.Model(ssm.AR(3, [0.5, 0.2, 0.1], 0.5), NOISE),
        ssm.Model(ssm.Level(0.5) + ssm.Level(0.0, name="known"), NOISE, initial=([0.0, 1.0], [1.0, 0.0])),
        ssm.Model(ssm.Level(0.5) + ssm.AR(1, [0.3], 0.0), NOISE, initial=(0.0, 1.0)),
        ssm.Model(ssm.Level(0.0), NOISE, initial=(0.0, 1.0)),
    ],
    ids=["noise through the slope", "lags", "known exactly", "forgotten", "still varied"],
)
def test_there_is_no_warning_where_the_filter_is_right(model):
    f, exact = ssm.ParticleFilter(model, n_particles=2_000, seed=1), ssm.KalmanFilter(model)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        f.run(Y)
    exact.run(Y)
    assert (abs(f.mean - exact.mean) <= 0.25 * np.sqrt(exact.cov.diagonal()) + 1e-9).all()
