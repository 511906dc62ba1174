import numpy as np
import pytest
from scipy import linalg, stats

import streamssm as ssm
from streamssm.filters.gaussian.laplace.correction import correct_signal
from streamssm.models.families.compiled import compiled_density

STRUCTURAL = ssm.Trend() + ssm.Seasonal(4)


def seasonal_data(n, seed=0):
    return ssm.Model(ssm.Trend(0.1, 0.001) + ssm.Seasonal(4, 0.05), ssm.Gaussian(1.0)).simulate(n, seed=seed).y


def textbook(y, transition, design, blocks, mean, cov, df, estimate, beta):
    """West and Harrison's recursions with a learnt variance; a missing value keeps the last evolution variance."""
    logp, drift, fresh = [], None, True
    for value in y:
        mean, cov = transition @ mean, transition @ cov @ transition.T
        if fresh:
            drift = linalg.block_diag(*((1 / discount - 1) * cov[span, span] for span, discount in blocks))
        cov, fresh = cov + drift, not np.isnan(value)
        if not fresh:
            logp.append(0)
            continue
        q, e = design @ cov @ design + estimate, value - design @ mean
        logp.append(stats.t.logpdf(e, df, scale=q**0.5))
        gain, new = cov @ design / q, estimate * (df + e * e / q) / (df + 1)
        mean, cov = mean + gain * e, new / estimate * (cov - q * np.outer(gain, gain))
        df, estimate = beta * (df + 1), new
    return logp, mean, cov * df / (df - 2)


@pytest.mark.parametrize("beta", [1.0, 0.95])
def test_against_the_textbook(beta):
    y = seasonal_data(80)
    y[[20, 21, 22, 50]] = np.nan
    transition = linalg.block_diag([[1, 1], [0, 1]], [[-1, -1, -1], [1, 0, 0], [0, 1, 0]])
    blocks = [(slice(0, 2), 0.9), (slice(2, 5), 0.97)]
    # The start's covariance is its true one: the textbook's scale times df / (df - 2).
    logp, mean, cov = textbook(y, transition, np.array([1, 0, 1, 0, 0]), blocks, np.zeros(5), np.eye(5), 6, 2.0, beta)
    model = ssm.Model(STRUCTURAL, ssm.Gaussian(stats.invgamma(3, scale=6)), initial=(0.0, 1.5), initial_lag=1)
    f = ssm.DiscountFilter(model, discount={"trend": 0.9, "seasonal_4": 0.97}, variance_discount=beta)
    np.testing.assert_allclose(f.run(y).logp, logp, atol=1e-9)
    np.testing.assert_allclose(f.mean, mean, atol=1e-9)
    np.testing.assert_allclose(f.cov, cov, atol=1e-9)


def test_without_discount_it_is_least_squares():
    rng = np.random.default_rng(1)
    x = rng.normal(size=20)
    y, design = 3 + 2 * x + rng.normal(size=20), np.column_stack([np.ones(20), x])
    f = ssm.DiscountFilter(ssm.Model(ssm.Level() + ssm.Regression(["x"])), discount=1)
    f.run(y, {"x": x})
    coef, (squares,), *_ = np.linalg.lstsq(design, y)
    np.testing.assert_allclose(f.mean, coef)
    assert f.noise_var == pytest.approx(squares / 16)
    new = np.array([1, 0.7])
    law = stats.t(18, new @ coef, np.sqrt(squares / 18 * (1 + new @ np.linalg.solve(design.T @ design, new))))
    forecast = f.forecast(1, {"x": 0.7})
    np.testing.assert_allclose(np.ravel(forecast.interval(0.9)), law.interval(0.9))
    assert (forecast.var[0], forecast.cdf(4.0)[0]) == pytest.approx((law.var(), law.cdf(4.0)))
    assert f.update(4.0, {"x": 0.7}) == pytest.approx(law.logpdf(4.0))


def test_a_level_becomes_exponential_smoothing_and_a_settled_gain_changes_no_bit():
    y, f = seasonal_data(400), ssm.DiscountFilter(ssm.Model(ssm.Level()), discount=0.8)
    other = f.copy()
    for value in y:
        before, other = f.mean[0], other.copy()
        assert f.update(value) == other.update(value)
    assert f.mean[0] == pytest.approx(0.8 * before + 0.2 * y[-1])
    assert f.forecast(3).var.tolist() == other.forecast(3).var.tolist()


def test_paths_follow_the_forecast():
    f = ssm.DiscountFilter(ssm.Model(STRUCTURAL), discount=0.85)
    f.run(seasonal_data(20))
    forecast = f.forecast(6)
    below = forecast.sample(20_000, seed=1) <= forecast.quantile(0.9)
    np.testing.assert_allclose(below.mean(axis=0), 0.9, atol=0.01)


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_results_are_free_of_units_and_offset(scale, offset):
    y = seasonal_data(60)
    plain, moved = (ssm.DiscountFilter(ssm.Model(STRUCTURAL), discount="auto") for _ in range(2))
    first, second = plain.run(y, interval=0.9), moved.run(scale * y + offset, interval=0.9)
    assert moved.discounts == plain.discounts
    np.testing.assert_allclose((second.upper[8:] - offset) / scale, first.upper[8:], atol=1e-4)
    np.testing.assert_allclose(second.logp[5:] + np.log(scale), first.logp[5:], atol=1e-4)


def test_auto_finds_the_discount_of_the_true_steady_gain():
    y = ssm.Model(ssm.Level(0.05), ssm.Gaussian(1.0)).simulate(3000, seed=2).y  # the gain is 0.2
    f = ssm.DiscountFilter(ssm.Model(ssm.Level()), discount="auto", history="all")
    out = f.run(y, interval=0.9)
    assert f.discounts == {"level": 0.8} and out.details["level.discount"][-1] == 0.8
    assert f.noise_var == pytest.approx(1, rel=0.08)
    assert np.mean((out.lower <= y) & (y <= out.upper)) == pytest.approx(0.9, abs=0.02)
    fixed = ssm.offline.refit(f, discount={"level": [0.5, 0.8, 0.9]})
    np.testing.assert_allclose(fixed.mean, f.mean)
    assert "level.discount" not in fixed.run([0.0]).details


@pytest.mark.parametrize("rest", [0.0, 1.0])
def test_regressors_that_stand_still_do_not_blow_up(rest):
    rng = np.random.default_rng(3)
    x = {name: np.concatenate([rng.normal(size=100), np.full(20_000, rest), rng.normal(size=100)]) for name in "ab"}
    y = 5 + 2 * x["a"] - x["b"] + rng.normal(size=20_200)
    f = ssm.DiscountFilter(ssm.Model(ssm.Level() + ssm.Regression(["a", "b"])), discount=0.95)
    out = f.run(y, x, interval=0.9)
    assert np.isfinite(out.var[10:]).all() and (rest or out.var[100:].max() < 1)
    assert np.std((y - out.forecast)[1000:20_100]) < 1.1
    np.testing.assert_allclose(f.mean, [5, 2, -1], atol=0.6)


def test_a_constant_stream():
    f = ssm.DiscountFilter(ssm.Model(STRUCTURAL))
    f.run(np.full(500, 7.1))
    assert f.noise_var == 0 and f.forecast().mean[0] == pytest.approx(7.1)
    assert np.isfinite(f.update(8.1)) and f.noise_var > 0


@pytest.mark.parametrize("value", [0.0, 7.1])
def test_a_drifting_noise_variance_outlasts_a_long_constant_stretch(value):
    """The sum of squares shrinks by a fifth at each row, which takes it past the least float."""
    y, model = np.random.default_rng(0).normal(size=400), ssm.Model(ssm.Level(), ssm.Gaussian(1.0))
    f, fresh = (ssm.DiscountFilter(model, discount=0.8, variance_discount=0.8) for _ in range(2))
    assert np.isfinite(f.run(np.append(np.full(5_000, value), y)).logp).all()
    assert fresh.run(y).details["noise_var"][-1] == pytest.approx(f.noise_var)


def test_counts_discount_the_signals_variance():
    f = ssm.DiscountFilter(ssm.Model(ssm.Level(), ssm.Poisson(), initial=(1.0, 0.3)), discount=0.9)
    mean, var = 1.0, 0.3 * 0.9
    for y in (2.0, 0.0, 5.0, 3.0):
        logp, mean, var = correct_signal(compiled_density(ssm.Poisson()), y, np.ones(1), mean, var / 0.9)
        assert (f.update(y), f.mean[0], f.cov[0, 0]) == pytest.approx((logp, mean, var))


@pytest.mark.parametrize("family", [ssm.Poisson(), ssm.Binomial(30)])
def test_counts_recover_from_a_long_run_of_zeros(family):
    f = ssm.DiscountFilter(ssm.Model(ssm.Level(), family), discount=0.9)
    assert f.run(np.zeros(20_000)).var.max() < 3 and f.forecast().mean[0] < 0.01
    f.run(np.full(60, 12))
    assert f.forecast().mean[0] == pytest.approx(12, rel=0.05)


def test_a_stationary_component_keeps_its_own_variance():
    model = ssm.Model(ssm.Level(0.0) + ssm.AR(1, coef=[0.6], var=2.0), ssm.Gaussian(4.0))
    y = model.simulate(40, seed=4).y
    np.testing.assert_allclose(ssm.DiscountFilter(model, discount=1).run(y).mean, ssm.KalmanFilter(model).run(y).mean)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (ssm.Model(ssm.Level()), {"discount": 1.2}, "from 0.01 to 1"),
        (ssm.Model(ssm.Level()), {"discount": [0.9, 0.8]}, "mapping"),
        (ssm.Model(ssm.Level()), {"discount": {"trend": 0.9}}, "only level"),
        (ssm.Model(ssm.Level()), {"variance_discount": 0.5}, "variance_discount"),
        (ssm.Model(ssm.Level(), ssm.StudentT(4, 1.0)), {}, "LaplaceFilter"),
        (ssm.Model(ssm.Level(dim=2)), {}, "one series"),
        (ssm.Model(ssm.AR(1, coef=[0.5])), {}, "stationary"),
        (ssm.Model(ssm.ARIMA((0, 1, 1), ma=[0.5])), {}, "defines arima"),
        (ssm.Model(ssm.AR(1)), {}, "ar.coef has no value"),
        (ssm.Model(ssm.Level(), ssm.Gaussian(stats.lognorm(1))), {}, "invgamma"),
        (ssm.Model(ssm.Level(1), ssm.Gaussian(0)), {}, "cannot be 0; use KalmanFilter"),
    ],
)
def test_what_it_cannot_run_is_named(model, options, words):
    with pytest.raises(ssm.ModelError, match=words):
        ssm.DiscountFilter(model, **options)
