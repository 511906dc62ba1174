"""The compiled search on the differenced series, against the Kalman filter and the general search."""

import numpy as np
import pytest

import streamssm as ssm
from streamssm.filters.series import whole_series
from streamssm.models.systems.base import bind
from streamssm.offline import fit, loglik
from streamssm.offline.fitting.gaussian.objective import GaussianObjective

NONE = ssm.Gaussian(0.0)
ARMA = {"arima.ar": [0.6], "arima.ma": [0.3], "arima.seasonal_ma": [-0.5], "arima.seasonal_ar": [0.4]}
MODELS = {
    "level": ssm.Model(ssm.Level()),
    "lagged start": ssm.Model(ssm.Trend(level_var=0.0), initial_lag=1),
    "random walk": ssm.Model(ssm.Level(), NONE),
    "dummy season": ssm.Model(ssm.Trend() + ssm.Seasonal(7)),
    "harmonics": ssm.Model(ssm.Level() + ssm.Seasonal(6.5, form="trig", harmonics=2, per_harmonic=True)),
    "kinematic": ssm.Model(ssm.Kinematic(1)),
    "differences alone": ssm.Model(ssm.ARIMA((0, 2, 0)), NONE),
    "ARMA": ssm.Model(ssm.ARIMA((1, 0, 1), (1, 0, 0, 4)), NONE),
    "airline": ssm.Model(ssm.ARIMA((0, 1, 1), (0, 1, 1, 4)), NONE),
}


def simulated(model, n, seed=0):
    shapes = {name: bind(model).parameters[name].shape for name in model.free}
    truth = {name: ARMA.get(name, np.full(shape, 1.0 if name == "obs.var" else 0.05)) for name, shape in shapes.items()}
    return model.with_params(truth).simulate(n, seed=seed).y


def compiled(model, y, **options):
    return GaussianObjective(bind(model), whole_series(bind(model), y, **options)).compiled_estimate(1e-8)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("unit", [1e-30, 1e6])
def test_it_finds_the_general_search_s_maximum(name, unit):
    model = MODELS[name]
    y = unit * simulated(model, 120)
    found, general = compiled(model, y), fit(model, y, max_iter=500)
    assert found.loglik == pytest.approx(loglik(model.with_params(found.values), y).value, abs=1e-7)
    assert found.loglik == pytest.approx(general.loglik, abs=1e-6)
    for key, value in general.params.items():
        np.testing.assert_allclose(found.values[key], value, rtol=3e-3)
    assert fit(model, y).n_diffuse == general.n_diffuse


def test_limits_are_reached_exactly():
    noise = np.random.default_rng(1).normal(size=100)
    assert compiled(MODELS["level"], noise).values["level.var"] == 0
    assert compiled(ssm.Model(ssm.ARIMA((0, 1, 1)), NONE), noise).values["arima.ma"] == -1


def test_a_warm_start_on_a_limit_does_not_stay_there():
    y = simulated(MODELS["level"], 200)
    warm = MODELS["level"].with_params({"level.var": 0.0, "obs.var": 1.0})
    assert fit(warm, y).loglik == pytest.approx(fit(MODELS["level"], y, max_iter=500).loglik, abs=1e-6)


def test_it_leaves_other_cases_to_the_general_search():
    y = simulated(MODELS["level"], 100)
    assert compiled(MODELS["level"], np.where(np.arange(100) == 50, np.nan, y)) is None
    assert compiled(MODELS["level"], y, time=np.delete(np.arange(101), 50)) is None
    for state in ssm.Level(ssm.Free(bounds=(0, 1))), ssm.Level() + ssm.AR(1, [0.5]), ssm.Trend(slope_var=0.1):
        assert compiled(ssm.Model(state), y) is None


def test_repeated_unit_roots_over_many_rows_cost_no_digits():
    y = np.arange(20_000.0) + np.random.default_rng(0).normal(size=20_000)
    result = fit(ssm.Model(ssm.Trend()), y)
    assert result.converged
    assert result.loglik == pytest.approx(loglik(result.model, y).value, abs=1e-6)


def test_standard_errors_of_a_long_season_are_those_of_the_exact_score():
    model = ssm.Model(ssm.Level() + ssm.Seasonal(52))
    y = simulated(model, 400)
    bounded = model.with_params({"obs.var": ssm.Free(bounds=(0, None))})
    assert compiled(bounded, y) is None
    assert fit(model, y).se == pytest.approx(fit(bounded, y).se, rel=2e-3)


def test_a_long_season_with_gaps():
    model = ssm.Model(ssm.Level() + ssm.Seasonal(52))
    y = 1e4 + simulated(model, 300)
    y[[0, 1, 30, 82, 150, 151, 299]] = np.nan
    found, general, seen = compiled(model, y), fit(model, y, max_iter=500), np.flatnonzero(~np.isnan(y))
    assert found.loglik == pytest.approx(loglik(model.with_params(found.values), y).value, abs=1e-7)
    assert found.loglik == pytest.approx(general.loglik, abs=1e-6)
    assert compiled(model, y[seen], time=seen).loglik == found.loglik
    y[30::52] = np.nan  # one week of the year is never seen
    assert compiled(model, y) is None


def test_a_yearly_season_on_four_years_of_days():
    model = ssm.Model(ssm.Level() + ssm.Seasonal(365))
    rng = np.random.default_rng(0)
    y = np.tile(rng.normal(0, 3, 365), 4) + rng.normal(0, 0.3, 1460).cumsum() + rng.normal(size=1460)
    result = fit(model, y)
    assert result.converged and result.n_diffuse == 365
    for name, truth in {"level.var": 0.09, "obs.var": 1.0}.items():
        assert abs(result.params[name] - truth) < 3 * result.se[name] < truth
