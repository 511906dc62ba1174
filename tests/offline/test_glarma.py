"""GLARMA against the fits of Dunsmuir's notes and R's glarma, and against a plain loop."""

import numpy as np
import pytest
from scipy import special, stats

import streamssm as ssm
from streamssm.filters.series import whole_series
from streamssm.models.systems.base import bind
from streamssm.offline import fit, loglik, refit, serial_dependence, smooth
from streamssm.offline.fitting.glarma.derivatives import GRADIENT, OBSERVED, derivatives, spans
from tests.support.data import outside

POLIO = ssm.datasets.polio()
NAMES = list(POLIO.inputs)


def fit_polio(*arguments, information="observed", **options):
    return fit(ssm.GLARMA(NAMES, *arguments, **options), POLIO.y, inputs=POLIO.inputs, information=information)


def estimates(result):
    return np.concatenate([np.ravel(value) for value in result.params.values()])


# The family, MA lags and residuals; the estimates; loglik; the trend's standard errors; the printed AIC.
PUBLISHED = [
    (
        (ssm.Poisson(), [1, 2, 5], "pearson"),
        "0.129975 -3.928371 -0.099126 -0.530844 0.211128 -0.393230 0.218460 0.127231 0.087286",
        (-259.3526140, {"observed": 2.176399, "scoring": 2.145184}, 536.705),
    ),
    (
        (ssm.Poisson(), [1, 2, 5], "score"),
        "0.043794 -3.899761 -0.007278 -0.588309 0.293552 -0.283751 0.300328 0.236693 0.018243",
        (-252.3331371, {"observed": 2.734938, "scoring": 2.327169}, 522.6663),
    ),
    (
        (ssm.Poisson(), [1, 2], "score"),
        "0.047663 -4.031864 -0.024226 -0.589661 0.302714 -0.285160 0.301809 0.234760",
        (-252.4342559, {"observed": 2.675900, "scoring": 2.298232}, 520.8685),
    ),
    (
        (ssm.NegativeBinomial(), [1, 2], "pearson"),
        "0.147061 -4.236790 -0.094021 -0.536806 0.282689 -0.312720 0.319312 0.213676 2.281233",
        (-246.7635024, {"observed": 2.708252}, 509.527),
    ),
    (
        (ssm.NegativeBinomial(), [1, 2], "score"),
        "0.093122 -4.701402 -0.042641 -0.587304 0.293540 -0.259305 0.275072 0.234941 2.867815",
        (-244.0787966, {"observed": 2.924022, "scoring": 2.661989}, 504.1576),
    ),
    (
        (ssm.Poisson(), [1, 2], ssm.Free()),
        "0.081911 -3.983494 -0.002427 -0.518217 0.267430 -0.271145 0.283590 0.227509 1.141091",
        (-252.1196514, {"observed": 2.730867}, 522.2393),
    ),
]


@pytest.mark.parametrize(("form", "values", "figures"), PUBLISHED)
def test_polio(form, values, figures):
    (obs, lags, residuals), (value, errors, aic) = form, figures
    for information, error in errors.items():
        result = fit_polio(obs, ma_lags=lags, residuals=residuals, information=information)
        assert result.se["glarma.coef"][1] == pytest.approx(error, rel=1e-4)
    assert result.converged
    assert estimates(result) == pytest.approx(np.array(values.split(), float), rel=1e-4, abs=3e-5)
    assert result.loglik == pytest.approx(value, abs=1e-6)
    assert result.aic == pytest.approx(aic + 2 * ("obs.size" in result.params), abs=1e-3)  # printed without the size


def test_a_power_of_one_divides_by_the_negative_binomial_variance():
    assert fit_polio(ssm.NegativeBinomial(), ma_lags=[1, 2], residuals=1).loglik == pytest.approx(-243.634482, abs=1e-5)


@pytest.mark.parametrize(
    ("ar", "ma", "aic"),
    [
        ([], [1], 198.6714),
        ([], [1, 2], 190.6238),
        ([], [1, 2, 3], 192.1197),
        ([1], [], 192.7923),
        ([1, 2], [], 192.6801),
        ([1, 2, 3], [], 191.6395),
        ([1], [2], 189.8285),
    ],
)
def test_boat_race(ar, ma, aic):
    races = outside("boat_race")[:152]
    result = fit(ssm.GLARMA(["intercept", "weight_diff"], ssm.Binomial(), ar, ma), races["cambridge_win"], inputs=races)
    assert result.aic == pytest.approx(aic, abs=2e-4)
    if ar and ma:
        assert estimates(result) == pytest.approx([0.111911, 0.093523, 0.334362, 0.446948], abs=1e-4)


def test_asthma():
    days = outside("asthma")
    poisson, overdispersed = (
        fit(ssm.GLARMA(list(days.columns[2:]), obs, ma_lags=[7]), days["count"], inputs=days)
        for obs in (ssm.Poisson(), ssm.NegativeBinomial())
    )
    values = """0.583408 0.197262 0.229550 -0.214468 0.175901 0.169138 -0.104498 0.199735 0.131873 0.086994 0.171936
        0.254030 0.307966 0.439250 0.115766 0.042317"""
    assert estimates(poisson) == pytest.approx(np.array(values.split(), float), abs=1e-4)
    assert poisson.se["glarma.ma"] == pytest.approx([0.018205], rel=0.02)
    assert (poisson.loglik, overdispersed.loglik) == pytest.approx((-2421.9530319, -2420.7557014), abs=1e-4)
    assert estimates(overdispersed)[-2:] == pytest.approx([0.043919, 37.19], rel=2e-3)


def test_robbery_convictions():
    data = outside("robbery_convictions")
    month = data["date"].str[5:7].astype(int)
    inputs = data.assign(early=month.between(2, 7), late=month >= 8)
    model = ssm.GLARMA(["intercept", "step_2001", "early", "late"], ssm.Binomial(ssm.Input("lower_cases")), ar_lags=[1])
    result = fit(model, data["lower_convictions"], inputs=inputs)
    assert estimates(result) == pytest.approx([-0.274684, 0.822033, -0.356772, -0.500387, 0.081752], abs=1e-4)
    assert result.loglik == pytest.approx(-335.3380104, abs=1e-5)


def test_serial_dependence_in_polio():
    result = fit_polio(ma_lags=[1, 2, 5])
    tests = serial_dependence(result)
    assert tests.null.loglik == pytest.approx(-272.948915, abs=1e-5)
    assert tests.likelihood_ratio == pytest.approx((27.1926, stats.chi2.sf(27.1926, 3), 3), rel=1e-4)
    single = fit_polio(ma_lags=[1], residuals=ssm.Free())
    ratio = single.params["glarma.ma"] / single.se["glarma.ma"]
    assert serial_dependence(single).wald.statistic == pytest.approx(ratio.item() ** 2)
    assert "Wald" in tests.summary()
    with pytest.raises(ssm.ModelError, match="AR or MA"):
        serial_dependence(tests.null)


@pytest.mark.slow
def test_the_tests_have_their_size():
    rng, model, count = np.random.default_rng(0), ssm.GLARMA(["intercept"], ma_lags=[1, 2]), 400
    found = [serial_dependence(fit(model, rng.poisson(3, 300))) for _ in range(count)]
    rates = np.mean([(tests.wald.pvalue < 0.1, tests.likelihood_ratio.pvalue < 0.1) for tests in found], axis=0)
    assert rates == pytest.approx([0.1, 0.1], abs=3.5 * np.sqrt(0.09 / count))


X = np.random.default_rng(0).normal(size=60)
INPUTS = {"x": X, "m": np.arange(60) % 7}
FAMILIES = [ssm.Poisson(ssm.Input("m")), ssm.NegativeBinomial(3.0), ssm.Binomial(ssm.Input("m"))]


def example(obs, residuals="pearson"):
    return ssm.GLARMA(
        ["intercept", "x"], obs, [3, 1], [1, 4], residuals, coef=[0.6, 0.3], ar=[0.1, 0.15], ma=[-0.1, 0.1]
    )


@pytest.mark.parametrize("obs", FAMILIES)
def test_simulation_filter_and_smoother_follow_the_definition(obs):
    model = example(obs)
    drawn = model.simulate(60, INPUTS, seed=1)
    y, (z, e), total = drawn.y.copy(), np.zeros((2, 64)), 0.0
    y[40] = np.nan
    for t, m in enumerate(INPUTS["m"]):
        z[t] = 0.1 * (z + e)[t - 3] + 0.15 * (z + e)[t - 1] - 0.1 * e[t - 1] + 0.1 * e[t - 4]
        w = 0.6 + 0.3 * X[t] + z[t]
        laws = stats.poisson(m * np.exp(w)), stats.nbinom(3, 3 / (3 + np.exp(w))), stats.binom(m, special.expit(w))
        law = laws[FAMILIES.index(obs)]
        if t != 40 and (m or obs is FAMILIES[1]):
            e[t], total = (y[t] - law.mean()) / law.std(), total + law.logpmf(y[t])
    states, smoothed, f = np.column_stack([z, e])[:60], smooth(model, y, inputs=INPUTS), ssm.GlarmaFilter(model)
    assert drawn.states[:40] == pytest.approx(states[:40])
    assert f.run(y, INPUTS).mean == pytest.approx(states)
    assert smoothed.signal == pytest.approx(0.6 + 0.3 * X + z[:60])
    assert [f.loglik, loglik(model, y, inputs=INPUTS).value] == pytest.approx([total, total])


@pytest.mark.parametrize("obs", [ssm.Poisson(), ssm.NegativeBinomial(2.0), ssm.Binomial(12)])
def test_draws_have_standard_residuals(obs):
    n = 20_000
    residuals = ssm.GLARMA(["intercept"], obs, [1], coef=[1.0], ar=[0.2]).simulate(n, seed=0).states[:, 1]
    assert abs(residuals.mean()) < 4 / np.sqrt(n)
    assert abs(residuals.var() - 1) < 4 * np.std(residuals**2) / np.sqrt(n)


@pytest.mark.parametrize("obs", FAMILIES)
@pytest.mark.parametrize("residuals", [0.7, "score"])
def test_derivatives_are_exact_through_gaps_and_repeats(obs, residuals):
    model = example(obs, residuals)
    y, time = example(obs).simulate(60, INPUTS, seed=2).y, np.cumsum(np.resize([1, 1, 1, 0, 1, 3, 1, 1], 60))
    y[9] = np.nan
    series, values = whole_series(bind(model), y, INPUTS, time), bind(model).values()
    gradient, hessian = derivatives(bind(model), values, series, OBSERVED)
    for name, span in spans(bind(model)).items():
        for i in range(values[name].size if name in values else 0):
            nudge = 1e-6 * np.eye(values[name].size)[i].reshape(values[name].shape[:-1])
            up, down = (model.with_params({name: model.params[name] + sign * nudge}) for sign in (1, -1))
            slope = (loglik(up, series).value - loglik(down, series).value) / 2e-6
            above, below = (derivatives(at, at.values(), series, GRADIENT)[0] for at in map(bind, (up, down)))
            assert gradient[span.start + i] == pytest.approx(slope, rel=1e-5, abs=1e-6)
            assert hessian[span.start + i] == pytest.approx((above - below) / 2e-6, rel=1e-5, abs=1e-5)


def test_the_second_step_of_a_forecast_sums_over_the_first():
    f = ssm.GlarmaFilter(ssm.GLARMA(["intercept"], ssm.Poisson(), ma_lags=[1], coef=[1.0], ma=[0.4]))
    f.update(5)
    fc, counts = f.forecast(2), np.arange(60)
    first = np.exp(1 + 0.4 * (5 - np.e) / np.sqrt(np.e))
    second, weights = np.exp(1 + 0.4 * (counts - first) / np.sqrt(first)), stats.poisson.pmf(counts, first)
    assert fc.mean[0] == fc.var[0] == pytest.approx(first)
    assert fc.mean[1] == pytest.approx(weights @ second, abs=4 * np.sqrt(np.cov(second, aweights=weights) / 10_000))
    assert fc.cdf(3)[1] == pytest.approx(weights @ stats.poisson.cdf(3, second), abs=0.01)


def test_files_refits_and_bootstraps(tmp_path):
    result = fit_polio(ssm.NegativeBinomial(), ma_lags=[1, 2], residuals=ssm.Free(bounds=(0.3, 2)))
    result.model.save(tmp_path / "model.json")
    model = ssm.load_model(tmp_path / "model.json")
    assert (model.free, loglik(model, POLIO.y, inputs=POLIO.inputs).value) == (result.model.free, result.loglik)

    f = ssm.GlarmaFilter(fit_polio(ma_lags=[1]).model, history=100)
    f.run(POLIO.y, POLIO.inputs)
    recent = fit(ssm.GLARMA(NAMES, ma_lags=[1]), POLIO.y[68:], inputs={k: v[68:] for k, v in POLIO.inputs.items()})
    g = refit(f)
    assert (g.steps, g.loglik) == (168, pytest.approx(recent.loglik))

    drawn = ssm.GLARMA(["intercept"], ma_lags=[1], coef=[2.0], ma=[0.2]).simulate(400, seed=0)
    result = fit(ssm.GLARMA(["intercept"], ma_lags=[1]), drawn.y)
    assert result.bootstrap(60, seed=0, n_jobs=1).se["glarma.ma"] == pytest.approx(result.se["glarma.ma"], rel=0.35)


def test_tied_parameters_and_priors():
    def tied(ma):
        return ssm.GLARMA(["intercept"], ma_lags=[1, 2], coef=[0.2], ma=[ma, ma / 2])

    result = fit(ssm.Parametric(tied, ma=ssm.Free(0.1)), POLIO.y)
    assert result.loglik == pytest.approx(
        max(loglik(tied(ma), POLIO.y).value for ma in np.arange(0, 0.4, 1e-3)), abs=1e-3
    )
    shrunk = fit(ssm.GLARMA(["intercept"], ma_lags=[1], ma=stats.norm(0, 1e-3)), POLIO.y, method="map")
    assert abs(shrunk.params["glarma.ma"][0]) < 1e-3


@pytest.mark.parametrize(("unit", "level"), [(1e-6, 0.0), (1e6, 0.0), (1.0, 12.0)])
def test_the_fit_copes_with_units_and_huge_counts(unit, level):
    x = np.random.default_rng(0).normal(size=500)
    truth = ssm.GLARMA(["intercept", "x"], ssm.NegativeBinomial(20.0), [1], coef=[1 + level, 0.3], ar=[0.15])
    model = ssm.GLARMA(["intercept", "x"], ssm.NegativeBinomial(), [1])
    result = fit(model, truth.simulate(500, {"x": x}, seed=1).y, inputs={"x": x * unit})
    errors = np.sqrt(result.cov.diagonal())
    assert result.converged
    assert (abs(estimates(result) - [1 + level, 0.3 / unit, 0.15, 20]) < 4 * errors).all()


def test_a_count_that_would_overflow_the_recursion_is_refused():
    model = ssm.GLARMA(["intercept"], ma_lags=[2], coef=[0.0], ma=[0.5])
    f = ssm.GlarmaFilter(model)
    with pytest.raises(ssm.DataError, match=r"index 2.*overflows"):
        f.run([1, 3, 10**6, 1])
    assert (f.steps, f.mean.tolist()) == (2, [0, 2])
    with pytest.raises(ssm.ModelError, match="unstable"):
        model.with_params({"glarma.ma": [30.0]}).simulate(500, seed=0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"obs": ssm.Gaussian()}, "Poisson"),
        ({"residuals": "deviance"}, "pearson"),
        ({"ma_lags": [0]}, "ma_lags"),
        ({"ar_lags": [1, 1]}, "distinct"),
        ({"ma": [0.1]}, "ma_lags"),
        ({"ma_lags": [1, 2], "ma": [0.1]}, "shape"),
    ],
)
def test_a_bad_model_is_named(options, words):
    with pytest.raises(ssm.ModelError, match=words):
        ssm.GLARMA(["intercept"], **options)


def test_each_model_is_sent_to_its_own_filter():
    with pytest.raises(ssm.ModelError, match="GlarmaFilter"):
        ssm.KalmanFilter(example(ssm.Poisson()))
    with pytest.raises(ssm.ModelError, match="KalmanFilter"):
        ssm.GlarmaFilter(ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0)))
