import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import streamssm as ssm
from streamssm import Free
from streamssm.filters.series import whole_series
from streamssm.models.systems.base import bind
from streamssm.offline import fit, loglik
from streamssm.offline.fitting.gaussian.objective import GaussianObjective
from tests.offline.fitting.cases import COV, NAMES, case

NILE = ssm.datasets.nile().y
LEVEL = ssm.Model(ssm.Level())

pytestmark = pytest.mark.filterwarnings("error::streamssm.ConvergenceWarning")


@pytest.mark.parametrize("name", NAMES)
def test_the_score_is_the_slope_of_the_likelihood(name):
    _, truth, y, inputs = case(name, gaps=True, n=40)
    time = np.cumsum(np.random.default_rng(0).choice([0, 1, 1, 1, 3], 40)) if name != "arima" else None
    objective = GaussianObjective(bind(truth), whole_series(bind(truth), y, inputs, time))
    space, function = objective.space, objective.function(False)
    z = space.coordinates(truth.params)
    function.axes(z, function.loglik(z))
    height, score = function.with_gradient(z)

    def at(point):
        return loglik(truth.with_params(space.values(point)), y, inputs=inputs, time=time).value

    assert height == pytest.approx(at(z), rel=1e-12)
    np.testing.assert_allclose(score, [(at(z + h) - at(z - h)) / 2e-6 for h in 1e-6 * np.eye(len(z))], 1e-5, 1e-6)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_starts_from_the_data_do_as_well_as_the_truth(name, gaps):
    blank, truth, y, inputs = case(name, gaps)
    result = fit(blank, y, inputs=inputs)
    assert result.loglik == pytest.approx(loglik(result.model, y, inputs=inputs).value, rel=1e-10)
    assert result.loglik > fit(truth, y, inputs=inputs).loglik - 1e-5
    assert 0 < result.loglik - loglik(truth, y, inputs=inputs).value < stats.chi2.isf(1e-3, result.n_params) / 2
    assert result.model.free == blank.free == list(result.params)


@pytest.mark.parametrize("factor", [1e-6, 1e6, 1e-60])
@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("stated", "crossed")])
def test_units_do_not_matter(name, factor):
    blank, _, y, inputs = case(name)
    plain, scaled = (fit(blank, y * scale, inputs=inputs) for scale in (1, factor))
    shift = (plain.n_obs - plain.n_diffuse) * np.log(factor)
    assert scaled.loglik + shift == pytest.approx(plain.loglik, abs=1e-5)
    for own in plain.params:
        if own.endswith(("var", "cov")):
            np.testing.assert_allclose(scaled.params[own] / factor**2, plain.params[own], rtol=1e-3, atol=1e-6)
            np.testing.assert_allclose(scaled.se[own] / factor**2, plain.se[own], rtol=1e-2)


def test_an_offset_and_the_units_of_a_regressor_do_not_matter():
    assert fit(LEVEL, NILE + 1e11).params == pytest.approx(fit(LEVEL, NILE).params, rel=1e-3)
    blank, _, y, inputs = case("effects")
    plain, moved = fit(blank, y, inputs=inputs), fit(blank, y + 1e7, inputs={"x": inputs["x"] * 1e-8})
    assert moved.loglik == pytest.approx(plain.loglik, abs=1e-5)
    np.testing.assert_allclose(moved.se["fixed_effects.coef"] * [1, 1e-8], plain.se["fixed_effects.coef"], rtol=0.01)


@pytest.mark.parametrize("start", [(1e-12, 1e-12), (1e12, 1e-3), (0.0, 1.0), (1.0, 0.0), (0.0, 0.0)])
def test_poor_current_values_do_no_harm(start):
    model = LEVEL.with_params(dict(zip(LEVEL.free, start, strict=True)))
    assert fit(model, NILE).loglik == pytest.approx(-633.4645636, abs=1e-6)


def test_a_start_on_a_unit_root_can_leave_it():
    _, _, y, _ = case("damped")
    best = fit(ssm.Model(ssm.Trend(0.0, None, Free())), y).loglik
    assert fit(ssm.Model(ssm.Trend(0.0, None, Free(1.0))), y).loglik == pytest.approx(best)
    _, _, y, _ = case("crossed")
    assert fit(ssm.LinearGaussian(Free(1.0), 1), y).loglik == pytest.approx(fit(ssm.Model(ssm.AR(1)), y).loglik)


def test_least_squares_and_its_standard_errors():
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(60), 1990 + np.arange(60), rng.normal(size=60)])
    y = x @ [5, 0.1, 1] + rng.normal(size=60)
    result = fit(ssm.Model(ssm.FixedEffects(["intercept", "year", "x"])), y, inputs={"year": x[:, 1], "x": x[:, 2]})
    coef, (squares,), *_ = np.linalg.lstsq(x, y)
    np.testing.assert_allclose(result.params["fixed_effects.coef"], coef, rtol=1e-5)
    np.testing.assert_allclose(result.cov[:3, :3], squares / 60 * np.linalg.inv(x.T @ x), rtol=1e-3)
    assert result.se["obs.var"] == pytest.approx(squares / 60 * np.sqrt(2 / 60), rel=1e-3)
    assert result.labels == [*(f"fixed_effects.coef[{i}]" for i in range(3)), "obs.var"]
    assert list(result.to_pandas().index) == result.labels


def test_standard_errors_of_a_covariance_matrix():
    y = np.random.default_rng(2).multivariate_normal([0, 0], COV, 200) * [1e-4, 1e4]
    result = fit(ssm.Model(ssm.FixedEffects(["intercept"], dim=2)), y)
    cov = np.cov(y.T, ddof=0)
    np.testing.assert_allclose(result.params["obs.var"], cov, rtol=1e-4)
    np.testing.assert_allclose(result.se["obs.var"], np.sqrt((cov**2 + np.outer(*[cov.diagonal()] * 2)) / 200), 1e-3)


def test_fixed_entries_stay_and_have_no_error():
    blank, _, y, _ = case("masked")
    result = fit(blank, y)
    assert result.params["linear.transition"][0, 1] == result.se["linear.transition"][0, 1] == 0
    assert result.params["obs.var"][0, 1] == result.se["obs.var"][0, 1] == 0
    assert result.n_params == 8


def test_estimates_on_a_limit_are_exact_and_have_no_standard_error():
    result = fit(ssm.Model(ssm.Level(Free(bounds=(10, 500)))), NILE)
    assert result.params["level.var"] == 500
    assert np.isnan(result.se["level.var"])
    assert result.se["obs.var"] == pytest.approx(fit(ssm.Model(ssm.Level(500.0)), NILE).se["obs.var"], rel=1e-3)
    noise = np.random.default_rng(1).normal(size=100)
    overdifferenced = fit(ssm.Model(ssm.ARIMA((0, 1, 1)), ssm.Gaussian(0.0)), noise)
    assert overdifferenced.params["arima.ma"] == pytest.approx([-1], abs=1e-3)
    assert fit(overdifferenced.model, noise).loglik == pytest.approx(overdifferenced.loglik)


def test_correlated_trends_can_turn_out_common():
    rng = np.random.default_rng(3)
    y = rng.normal(size=(300, 1)).cumsum(axis=0) * [1, -2] + rng.normal(size=(300, 2))
    cov = fit(ssm.Model(ssm.Level(dim=2)), y).params["level.var"]
    assert cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]) == pytest.approx(-1, abs=1e-3)


def test_parameters_that_the_data_cannot_tell_apart_have_no_standard_error():
    result = fit(ssm.Model(ssm.Level() + ssm.Level(name="twin")), NILE)
    assert result.params["level.var"] + result.params["twin.var"] == pytest.approx(1469.18, rel=1e-3)
    assert np.isnan([result.se["level.var"], result.se["twin.var"]]).all()
    assert result.se["obs.var"] == pytest.approx(3146, rel=0.01)
    hidden_mean = fit(ssm.Model(ssm.Level() + ssm.AR(1, [0.5], 100.0, Free())), NILE)
    assert np.isnan(hidden_mean.se["ar.mean"])
    assert hidden_mean.loglik == pytest.approx(fit(ssm.Model(ssm.Level() + ssm.AR(1, [0.5], 100.0)), NILE).loglik)


def test_map_of_a_variance_is_the_conjugate_mode():
    y = np.random.default_rng(4).normal(size=30) * 3
    model = ssm.Model(ssm.FixedEffects(["intercept"], [0.0]), ssm.Gaussian(stats.invgamma(3, scale=2)))
    result = fit(model, y, method="map")
    assert result.params["obs.var"] == pytest.approx((2 + y @ y / 2) / (3 + 15 + 1), rel=1e-4)
    assert result.loglik == pytest.approx(stats.norm(0, np.sqrt(result.params["obs.var"])).logpdf(y).sum())
    assert result.details["log_prior"] == pytest.approx(stats.invgamma(3, scale=2).logpdf(result.params["obs.var"]))
    assert fit(model, y).params["obs.var"] == pytest.approx(y @ y / 30, rel=1e-4)


def test_map_of_a_covariance_is_the_conjugate_mode():
    y = np.random.default_rng(4).multivariate_normal([0, 0], COV, 20)
    model = ssm.Model(ssm.FixedEffects(["intercept"], [[0.0], [0.0]]), ssm.Gaussian(stats.invwishart(5, np.eye(2))))
    np.testing.assert_allclose(fit(model, y, method="map").params["obs.var"], (np.eye(2) + y.T @ y) / 28, rtol=1e-3)


def test_map_agrees_with_a_general_optimiser():
    _, _, y, _ = case("crossed")
    priors = {"ar.coef": stats.beta(2, 5), "ar.var": stats.gamma(3), "ar.mean": stats.norm(1, 0.1)}
    model = ssm.Model(ssm.AR(1, *priors.values()), ssm.Gaussian(1.0))

    def cost(x):
        prior = sum(p.logpdf(value) for p, value in zip(priors.values(), x, strict=True))
        return -prior - loglik(model.with_params(dict(zip(priors, x, strict=True))), y).value

    best = optimize.minimize(cost, [0.5, 1, 1], bounds=[(0.01, 0.99), (0.1, 9), (-5, 5)], tol=1e-12).x
    np.testing.assert_allclose(np.hstack(list(fit(model, y, method="map").params.values())), best, rtol=1e-3)


@pytest.mark.parametrize("name", ["structural", "autoregression", "arima", "correlated"])
def test_the_concentrated_likelihood_has_the_same_maximum(name):
    blank, _, y, _ = case(name, gaps=True)
    result = fit(blank, y, likelihood="concentrated")
    assert result.loglik == pytest.approx(fit(blank, y).loglik, abs=1e-6)
    assert result.loglik == pytest.approx(loglik(result.model, y).value)


def test_a_search_that_is_cut_short_says_so():
    blank, _, y, _ = case("cycle")
    with pytest.warns(ssm.ConvergenceWarning, match="max_iter=2"):
        result = fit(blank, y, max_iter=2)
    assert (result.converged, result.iterations) == (False, 2)
    assert "DID NOT CONVERGE" in result.summary()
    assert fit(LEVEL, NILE, max_iter=40, tol=0).iterations == 40


@pytest.mark.parametrize(
    ("state", "y", "method"),
    [
        (ssm.Level(dim=2), np.column_stack([NILE, 2 * NILE]), "mle"),
        (ssm.Cycle(), np.sin(np.arange(40.0)), "mle"),
        (ssm.Level(stats.gamma(0.5, scale=100)), np.random.default_rng(0).normal(size=60), "map"),
    ],
)
def test_a_likelihood_without_a_maximum_is_not_reported_as_converged(state, y, method):
    with pytest.warns(ssm.ConvergenceWarning):
        assert not fit(ssm.Model(state), y, method=method, max_iter=150).converged


@pytest.mark.parametrize(
    ("model", "y", "cause"),
    [
        (LEVEL, [], "empty"),
        (LEVEL, [np.nan] * 9, "missing"),
        (LEVEL, [7.0] * 30, "constant"),
        (LEVEL, [0.0] * 30, "constant"),
        (ssm.Model(ssm.AR(1)), [7e-9, np.nan] * 30, "constant"),
        (ssm.Model(ssm.ARIMA((1, 1, 1))), [7.0] * 30, "constant"),
        (case("tied")[0], [7.0] * 30, "constant"),
        (ssm.Model(ssm.Level(dim=2)), np.column_stack([NILE, NILE * 0]), "column 1 of y is constant"),
        (ssm.Model(ssm.Trend() + ssm.Seasonal(4)), np.arange(40) * 0.1 + np.tile([1, 5, 2, 3], 10), "exactly"),
        (LEVEL, NILE * 1e200, "change its units"),
        (LEVEL, [1.0], "too short"),
        (ssm.Model(ssm.ARIMA((2, 1, 2))), NILE[:4], "too short"),
        (ssm.Model(ssm.Trend() + ssm.Seasonal(12)), NILE[:10], "too short"),
        (ssm.Model(ssm.Trend() + ssm.Seasonal(12)), NILE[:15], "too short.* 2 observed values after the 13"),
    ],
)
def test_a_series_that_cannot_be_fitted_gets_its_cause(model, y, cause):
    with pytest.raises(ssm.DataError, match=cause):
        fit(model, y)


def test_a_constant_series_can_be_fitted_where_noise_is_given():
    assert fit(ssm.Model(ssm.Level(), ssm.Gaussian(1.0)), [7.0] * 30).params == {"level.var": 0}
    prior = stats.invgamma(2)
    assert fit(ssm.Model(ssm.Level(prior), ssm.Gaussian(prior)), [7.0] * 30, method="map").converged


def test_collinear_regressors():
    x = np.random.default_rng(5).normal(size=100)
    inputs = {"a": x, "b": 3e6 * x, "c": x**2}
    for state, cause in [
        (ssm.FixedEffects(["a", "c", "b"]), "'a', 'b' are collinear"),
        (ssm.FixedEffects(["a", "intercept"]), "'intercept' and the model's diffuse states are collinear"),
    ]:
        with pytest.raises(ssm.DataError, match=cause):
            fit(ssm.Model(ssm.Level() + state), NILE, inputs=inputs)
    both, one = (
        fit(ssm.Model(ssm.Level() + ssm.Regression(names)), NILE, inputs=inputs) for names in (["a", "b"], "a")
    )
    assert both.params == pytest.approx(one.params, rel=1e-3)
    assert both.details == {"unidentified_states": "regression.a, regression.b"}
    assert "collinear" in both.summary()


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"method": "newton"}, ssm.ModelError, "'mle', 'map', 'em'"),
        ({"likelihood": "best"}, ssm.ModelError, "'exact'"),
        ({"method": "map"}, ssm.ModelError, "needs a prior"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_iter": 1.5}, ValueError, "max_iter"),
        ({"maxiter": 5}, TypeError, "no option 'maxiter'"),
    ],
)
def test_bad_options(options, error, text):
    with pytest.raises(error, match=text):
        fit(LEVEL, NILE, **options)


def test_bad_models():
    with pytest.raises(ssm.ModelError, match="wrap components"):
        fit(ssm.Level(), NILE)
    with pytest.raises(ssm.ModelError, match="likelihood='exact'"):
        fit(ssm.Model(ssm.Level(), ssm.Gaussian(1.0)), NILE, likelihood="concentrated")
    with pytest.raises(ssm.ModelError, match="impossible"):
        fit(ssm.Model(ssm.Level(0.0) + ssm.AR(1, None, 0.0), ssm.Gaussian(0.0)), NILE)


def test_a_model_without_unknowns_is_only_scored():
    result = fit(ssm.Model(ssm.Level(1469.1), ssm.Gaussian(15099)), NILE)
    assert (result.params, result.se, result.loglik) == ({}, {}, pytest.approx(-633.4645636))
    assert "Ljung-Box" in result.summary()


def test_gaps_in_dates_count_as_missing_values():
    dated = pd.Series(NILE, pd.date_range("1871", periods=100, freq="YS"))
    kept = np.arange(100) % 7 != 3
    assert fit(LEVEL, dated[kept]).params == pytest.approx(fit(LEVEL, dated.where(kept)).params, rel=1e-3)


def test_a_result_survives_pickling():
    result = fit(LEVEL, NILE)
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.params, copy.se, copy.summary()) == (result.params, result.se, result.summary())


def test_the_summary_reports_effects_that_are_states():
    lines = fit(ssm.Model(ssm.Level() + ssm.Intervention(28, name="dam")), NILE).summary().splitlines()
    words = {line.split()[0]: line.split()[1:] for line in lines if line}
    assert words["dam"] == ["-247.778", "28.44", "-8.71", "<0.001"]
    assert words["level.var"] == ["0", "-"]
    assert words["Log-likelihood"] == ["-619.9471", "(diffuse:", "2", "observations)"]
