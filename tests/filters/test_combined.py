"""Transformed and averaged models, against their members' own filters and SciPy's distributions."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import streamssm as ssm
from streamssm.io import from_formula

Y = np.exp(np.random.default_rng(1).normal(size=40).cumsum() / 5 + 2)
LEVEL = ssm.Model(ssm.Level(0.04), ssm.Gaussian(0.02), initial=(2.0, 4.0))
PLAIN = [ssm.Model(ssm.Level(var), ssm.Gaussian(1.0), initial=(7.0, 9.0)) for var in (0.1, 4.0)]


def after(kind, model, y=Y):
    f = kind(model)
    return f, f.run(y).logp


def test_a_log_model_is_lognormal():
    (f, logp), (inner, inner_logp) = (
        after(ssm.TransformedFilter, ssm.Transformed(LEVEL)),
        after(ssm.KalmanFilter, LEVEL, np.log(Y)),
    )
    np.testing.assert_allclose(logp, inner_logp - np.log(Y))
    ours, law = f.forecast(3), stats.lognorm(inner.forecast(3).var ** 0.5, scale=np.exp(inner.forecast(3).mean))
    np.testing.assert_allclose([ours.mean, ours.var, ours.quantile(0.1)], [law.mean(), law.var(), law.ppf(0.1)])
    np.testing.assert_allclose(ours.cdf(Y[-1]), law.cdf(Y[-1]))


@pytest.mark.parametrize("power", [0.3, 1, 2])
def test_a_power_gives_a_density_on_the_scale_of_the_data(power):
    f, _ = after(ssm.TransformedFilter, ssm.Transformed(LEVEL, power, scale=Y.min() / 2))
    forecast = f.forecast()
    grid = np.linspace(*forecast.quantile([1e-9, 1 - 1e-9])[0], 201)
    density = np.exp([f.logpdf(y) for y in grid])
    assert integrate.simpson(density, x=grid) == pytest.approx(1, rel=1e-5)
    assert integrate.simpson(density * grid, x=grid) == pytest.approx(forecast.mean[0], rel=1e-5)


def test_a_fit_on_logs_is_the_fit_of_the_logs():
    model = ssm.Model(ssm.Level())
    ours, inner = ssm.offline.fit(ssm.Transformed(model), Y), ssm.offline.fit(model, np.log(Y))
    assert ours.params == pytest.approx(inner.params)
    assert ours.se["level.var"] == pytest.approx(inner.se["level.var"], rel=1e-2)
    assert ours.loglik == pytest.approx(inner.loglik - np.log(Y).sum())
    assert ours.filter().loglik == pytest.approx(ours.loglik)
    np.testing.assert_allclose(ours.forecast(2).quantile(0.5), np.exp(inner.forecast(2).mean))


@pytest.mark.parametrize("forgetting", [None, 0.9, 1.0])
def test_the_weights_follow_the_discounted_likelihoods(forgetting):
    logps = np.array([after(ssm.KalmanFilter, model)[1] for model in PLAIN])
    model = ssm.Average(PLAIN, [3, 1], forgetting=forgetting)
    f, logp = after(ssm.AverageFilter, model)
    scores = logps @ forgetting ** np.arange(len(Y))[::-1] if forgetting else 0
    np.testing.assert_allclose(f.weights, special.softmax(np.log([3, 1]) + scores))
    if forgetting is None:
        np.testing.assert_allclose(np.exp(logp), [0.75, 0.25] @ np.exp(logps))
    if forgetting == 1:
        assert f.loglik == pytest.approx(special.logsumexp(logps.sum(axis=1), b=[0.75, 0.25]))
    streamed = ssm.AverageFilter(model)
    np.testing.assert_allclose([streamed.update(y) for y in Y], logp)


def test_the_forecast_is_the_mixture():
    forecast = after(ssm.AverageFilter, ssm.Average(PLAIN, [3, 1]))[0].forecast(2)
    parts = [after(ssm.KalmanFilter, model)[0].forecast(2) for model in PLAIN]
    at = forecast.quantile(0.9)
    np.testing.assert_allclose(np.dot([0.75, 0.25], [stats.norm.cdf(at, p.mean, p.var**0.5) for p in parts]), 0.9)
    paths = forecast.sample(20_000, seed=0)
    assert (abs(paths.mean(axis=0) - forecast.mean) < 4 * np.sqrt(forecast.var / 20_000)).all()
    np.testing.assert_allclose(paths.var(axis=0), forecast.var, rtol=0.06)


def test_a_model_that_cannot_take_a_value_skips_it():
    model, y = ssm.Average([ssm.Transformed(LEVEL), PLAIN[1]]), [*Y[:5], 0.0]
    run, streamed = after(ssm.AverageFilter, model, y)[0], ssm.AverageFilter(model)
    for value in y:
        streamed.update(value)
    assert run.weights.tolist() == streamed.weights.tolist() == [0, 1]
    assert run.loglik == pytest.approx(streamed.loglik)
    run.update(5.0)
    assert run.weights.tolist() == [0.5, 0.5]
    with pytest.raises(ssm.DataError, match="above 0"):
        ssm.AverageFilter(ssm.Average([ssm.Transformed(LEVEL)])).update(0.0)


def test_a_limit_and_whole_numbers_hold_until_the_data_break_them():
    f, _ = after(ssm.AverageFilter, ssm.Average(PLAIN, lower=0, whole=True), [1, 0, 2, 0, 0])
    forecast = f.forecast(5)
    for values in (forecast.quantile([0.01, 0.9]), forecast.sample(50, seed=0)):
        assert values.min() == 0 and not (values % 1).any()
    f.update(-0.5)
    assert f.forecast().quantile(0.01) < 0 and f.forecast().quantile(0.9) % 1


def test_an_average_fits_each_model_on_its_own():
    y, models = ssm.datasets.nile().y, [ssm.Model(ssm.Level()), ssm.Transformed(ssm.Model(ssm.Level()))]
    fit = ssm.offline.fit(ssm.Average(models), y)
    for j, model in enumerate(models):
        assert fit.params[f"model{j}.obs.var"] == pytest.approx(ssm.offline.fit(model, y).params["obs.var"])
    assert ssm.offline.refit(fit.filter()).loglik == pytest.approx(fit.loglik)
    assert ssm.offline.loglik(fit.model, y).value == pytest.approx(fit.loglik)


def test_formulas_and_files(tmp_path):
    text = "average([transformed(level + seasonal(4), log), arima((0,1,1), drift=true), intermittent], forgetting=0.9)"
    model = from_formula(text)
    assert {"model0.seasonal_4.var", "model1.arima.drift", "model2.intermittent.discount"} <= set(model.free)
    model.save(tmp_path / "model.json")
    assert ssm.load_model(tmp_path / "model.json").free == model.free


@pytest.mark.parametrize(
    "make",
    [
        lambda: ssm.Transformed(LEVEL, "exp"),
        lambda: ssm.Transformed(LEVEL, -1),
        lambda: ssm.Transformed(ssm.Model(ssm.Level(dim=2))),
        lambda: ssm.Average([]),
        lambda: ssm.Average(PLAIN, [1]),
        lambda: ssm.Average(PLAIN, [1, -1]),
        lambda: ssm.Average(PLAIN, forgetting=0),
    ],
)
def test_bad_arguments_are_refused(make):
    with pytest.raises(ssm.ModelError):
        make()
