"""Fits of published examples, against values from statsmodels, KFAS and astsa."""

import numpy as np
import pytest

import streamssm as ssm
from streamssm import Free
from streamssm.offline import fit
from tests.support.data import outside, table

NILE = ssm.datasets.nile().y


def close(found, expected, rel=1e-3):
    np.testing.assert_allclose(found, expected, rtol=rel, atol=1e-4 * (np.min(np.abs(expected)) == 0))


def sd_and_its_error(result, name):
    sd = np.sqrt(result.params[name])
    return sd, result.se[name] / (2 * sd)


def flat(*values):
    return np.concatenate([np.ravel(value) for value in values])


@pytest.mark.parametrize("likelihood", ["auto", "diffuse", "concentrated"])
def test_nile_local_level(likelihood):
    result = fit(ssm.Model(ssm.Level()), NILE, likelihood=likelihood)
    close([result.params["obs.var"], result.params["level.var"]], [15098.518, 1469.176])
    assert result.loglik == pytest.approx(-633.4645636, abs=1e-6)
    assert (result.converged, result.n_diffuse, result.n_obs, result.n_params) == (True, 1, 100, 2)
    assert (result.aic, result.bic) == pytest.approx((1270.92913, 1266.92913 + 2 * np.log(99)))


@pytest.mark.parametrize(
    ("year", "noise", "step", "se", "loglik"),
    [(1899, 16300.584, -247.777778, 28.4352, -619.9471420), (1898, 16929.689, -244.269406, 29.3077, -621.7913814)],
)
def test_nile_with_a_step_has_a_constant_level(year, noise, step, se, loglik):
    result = fit(ssm.Model(ssm.Level() + ssm.Intervention(year - 1871)), NILE)
    assert result.params["level.var"] == 0
    assert result.params["obs.var"] == pytest.approx(noise, abs=2)
    assert result.loglik == pytest.approx(loglik, abs=1e-4)
    f = ssm.KalmanFilter(result.model)
    f.run(NILE)
    assert (f.mean[1], np.sqrt(f.cov[1, 1])) == pytest.approx((step, se), abs=0.02)
    assert result.n_diffuse == 2


def test_autoregression_in_noise():
    result = fit(ssm.Model(ssm.AR(1)), table("sim_ar1_noise").y[1:].to_numpy())
    (state, state_se), (noise, noise_se) = (sd_and_its_error(result, name) for name in ("ar.var", "obs.var"))
    close(flat(result.params["ar.coef"], state, noise), [0.813767, 0.850769, 0.874404])
    close(flat(result.se["ar.coef"], state_se, noise_se), [0.080605, 0.175288, 0.142931], 0.01)
    assert result.loglik == pytest.approx(-170.9083057, abs=1e-5)


def test_two_temperature_series_with_a_common_trend():
    y = outside("gtemp")[["gtemp", "gtemp2"]]
    model = ssm.LinearGaussian(1, [[1], [1]], intercept=Free(), initial=(-0.26, 0.01), initial_lag=1)
    result = fit(model, y)
    sd, sd_se = sd_and_its_error(result, "linear.cov")
    close(flat(sd, result.params["linear.intercept"]), [0.03272466, 0.00585148])
    close(result.params["obs.var"], [[0.00717994, 0.01037449], [0.01037449, 0.02001134]])
    close(flat(sd_se, result.se["linear.intercept"]), [0.007487, 0.002919], 0.01)
    close(result.se["obs.var"][0, 0], 2 * 0.08473455 * 0.007818, 0.01)
    assert result.loglik == pytest.approx(267.7167935, abs=1e-5)


@pytest.mark.parametrize(
    ("updates", "expected", "loglik"),
    [
        (0, [0.9087023644, 0.5107053082, 1.0291205220, 0, 2.8], -173.3200864),
        (1, [0.90687835, 0.53251536, 1.05466348, -0.90051261, 0.68556648], -172.3487302),
        (10, [0.86975903, 0.66750787, 0.98744287, -1.31411192, 0.10658573], -170.7391129),
        (73, [0.80975110, 0.85326930, 0.86354668, -1.96487182, 0.02227538], -169.9225852),
    ],
)
def test_em_for_an_autoregression_in_noise(updates, expected, loglik):
    state = ssm.AR(1, coef=Free([0.9087023644]), var=Free(0.5107053082**2))
    model = ssm.Model(state, ssm.Gaussian(Free(1.0291205220**2)), initial=(Free(0.0), Free(2.8)), initial_lag=1)
    result = fit(model, table("sim_ar1_noise").y[1:].to_numpy(), method="em", max_iter=updates, tol=0)
    p = result.params
    found = flat(p["ar.coef"], np.sqrt([p["ar.var"], p["obs.var"]]), p["initial.mean"], p["initial.cov"])
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert result.loglik == pytest.approx(loglik, abs=1e-6)
    assert (result.iterations, result.converged) == (updates, False)


def test_the_maximum_that_em_creeps_to_has_a_known_start():
    model = ssm.Model(ssm.AR(1), initial=(Free(), Free()), initial_lag=1)
    result = fit(model, table("sim_ar1_noise").y[1:].to_numpy())
    close(flat(result.params["ar.coef"], result.params["initial.mean"]), [0.800737, -2.385126])
    assert result.params["initial.cov"] == 0
    assert result.loglik == pytest.approx(-169.8800859, abs=1e-5)


def test_em_for_blood_markers_with_missing_days():
    y, noise = table("blood")[["wbc", "plt", "hct"]].to_numpy(), np.diag([0.01, 0.01, 1])
    start = Free(np.zeros(3)), Free(np.diag([0.1, 0.1, 1]))
    model = ssm.LinearGaussian(
        Free(np.eye(3)), np.eye(3), Free(noise), Free(noise, structure="diagonal"), initial=start, initial_lag=1
    )
    result = fit(model, y, method="em", max_iter=41, tol=0)
    expected = {
        "linear.transition": [
            [0.98052698, -0.03494377, 0.00828701],
            [0.05279121, 0.93299479, 0.00546492],
            [-1.46571679, 2.25780951, 0.79520034],
        ],
        "linear.cov": [
            [0.01378677, -0.00172417, 0.01882951],
            [-0.00172417, 0.00303211, 0.03528162],
            [0.01882951, 0.03528162, 3.61897901],
        ],
        "obs.var": np.diag([0.00712467, 0.01686690, 0.97242471]),
        "initial.mean": [2.11926945, 4.40738978, 23.90503832],
    }
    for name, value in expected.items():
        np.testing.assert_allclose(result.params[name], value, atol=1e-6)
    logliks = [-387.5426234, -120.0416112, -93.6945846, -85.2484085]
    np.testing.assert_allclose(result.details["trace"][[0, 1, 10, 41]], logliks, atol=1e-6, rtol=0)
    later = fit(result.model, y, method="em", max_iter=59, tol=0)
    assert later.loglik == pytest.approx(-83.2823326, abs=1e-6)
    assert fit(later.model, y).loglik > -82.7578863  # what 2,000 updates reach


def test_earnings_with_a_growing_trend():
    growth = ssm.Linear(Free(), 1, name="trend")
    model = ssm.Model(growth + ssm.Seasonal(4), initial=([0.7, 0, 0, 0], 0.04), initial_lag=1)
    result = fit(model, table("jj").eps.to_numpy())
    p = result.params
    close(flat(p["trend.transition"], np.sqrt([p["trend.cov"], p["seasonal_4.var"]])), [1.0350835, 0.139705, 0.220870])
    assert p["obs.var"] == 0
    assert result.loglik == pytest.approx(-44.0913358, abs=1e-5)


def armax(phi, sd, beta, trend):
    """The same noise drives the observation and the next state."""
    transition, loading = np.array([[phi[0], 1], [phi[1], 0]]), phi[:, None]
    return ssm.LinearGaussian(
        transition,
        [1, 0],
        sd**2,
        sd**2,
        cross_cov=sd**2,
        selection=loading,
        inputs=["tempr", "part", "part4", "tau"],
        input_coef=[[*beta, 0], [0, 0, 0, 0]],
        obs_input_coef=[[0, 0, 0, trend]],
        initial=(np.zeros(2), 100 * np.eye(2)),
        initial_lag=1,
    )


def test_mortality_with_correlated_errors():
    data = table("la_mortality")
    inputs = data.assign(tempr=data.tempr.shift(1), part4=data.part.shift(4), tau=(data.week - 254.5) / 52)[4:]
    model = ssm.Parametric(
        armax, phi=Free([0.4, 0.3]), sd=Free(5.0, bounds=(0, None)), beta=Free([-0.1, 0.1, 0.1]), trend=Free(-1.5)
    )
    result = fit(model, (data.cmort - data.cmort.mean())[4:], inputs=inputs)
    close(flat(*result.params.values()), [0.314611, 0.317803, 5.060456, -0.119281, 0.119230, 0.067225, -1.341878])
    close(flat(*result.se.values()), [0.037149, 0.038284, 0.159506, 0.011074, 0.017477, 0.018455, 0.219604], 0.01)
    assert result.loglik == pytest.approx(-1532.9041883, abs=1e-5)


def stochastic_regression(phi, alpha, mean, state_sd, noise_sd):
    options = {"intercept": (1 - phi) * mean, "obs_intercept": alpha, "initial": (1.0, 0.01), "initial_lag": 1}
    return ssm.LinearGaussian(phi, ssm.Input("qintr"), state_sd**2, noise_sd**2, **options)


@pytest.fixture(scope="module")
def inflation():
    data, sd = table("inflation_interest")[:50], {"bounds": (0, None)}
    starts = {"phi": Free(0.84), "alpha": Free(-0.77), "mean": Free(0.85)}
    model = ssm.Parametric(stochastic_regression, **starts, state_sd=Free(0.12, **sd), noise_sd=Free(1.1, **sd))
    return fit(model, data.qinfl, inputs=data[["qintr"]])


def test_inflation_on_interest_with_a_wandering_slope(inflation):
    close(flat(*inflation.params.values()), [0.865370, -0.685607, 0.787928, 0.114551, 1.135326])
    close(flat(*inflation.se.values()), [0.223147, 0.486547, 0.225569, 0.107197, 0.147210], 0.02)
    assert inflation.loglik == pytest.approx(-81.6310421, abs=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::streamssm.ConvergenceWarning")
def test_its_bootstrap():
    data = table("inflation_interest")[:50]
    options = {"intercept": Free(0.13), "obs_intercept": Free(-0.77), "initial": (1.0, 0.01), "initial_lag": 1}
    model = ssm.LinearGaussian(Free(0.84), ssm.Input("qintr"), Free(0.12**2), Free(1.1**2), **options)
    result = fit(model, data.qinfl, inputs=data[["qintr"]])
    draws = result.bootstrap(500, seed=1, hold=3, n_jobs=1).draws
    accepted = {"linear.transition": (0.25, 0.42), "linear.obs_intercept": (0.42, 0.62)}
    accepted |= {"linear.cov": (0.09, 0.17), "obs.var": (0.17, 0.31)}
    for name, (low, high) in accepted.items():
        scale = np.sqrt if name in ("linear.cov", "obs.var") else np.asarray
        assert low < np.sqrt(np.mean((scale(draws[name]) - scale(result.params[name])) ** 2)) < high, name
    assert 0.3 < np.mean(draws["linear.cov"] < 0.01**2) < 0.5


@pytest.mark.parametrize(
    ("trend", "form", "regressors", "diffuse", "variances", "loglik"),
    [
        (ssm.Trend, "dummy", False, 13, [0.00100094, 0, 0, 0.00346783], 171.7018207),
        (ssm.Trend, "trig", False, 13, [0.000989943, 0, 4.84885e-7, 0.00337417], 162.8462254),
        (ssm.Level, "dummy", False, 12, [0.000945643, 0, 0.00351399], 177.7080740),
        (ssm.Level, "trig", False, 12, [0.000935879, 5.00977e-7, 0.00341596], 168.8587517),
        (ssm.Level, "dummy", True, 14, [0.000268077, 0, 0.00403398], 184.2277429),
        (ssm.Level, "trig", True, 14, [0.000267689, 1.16185e-6, 0.00378623], 175.7791856),
    ],
)
def test_structural_models_of_driver_casualties(trend, form, regressors, diffuse, variances, loglik):
    data, state = ssm.datasets.seatbelts(), trend() + ssm.Seasonal(12, form=form)
    inputs = {"petrol": np.log(data.inputs["petrol_price"]), "law": data.inputs["law"]}
    result = fit(
        ssm.Model(state + ssm.Regression(list(inputs)) if regressors else state), np.log(data.y), inputs=inputs
    )
    np.testing.assert_allclose(list(result.params.values()), variances, rtol=1e-3)
    assert result.loglik == pytest.approx(loglik, abs=1e-5)
    assert (result.n_diffuse, result.converged) == (diffuse, True)
