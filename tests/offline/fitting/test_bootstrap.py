import numpy as np
import pytest
from scipy import stats

import streamssm as ssm
from streamssm.filters.series import whole_series
from streamssm.models.systems.base import bind
from streamssm.offline import diagnose, fit, likelihood_ratio
from streamssm.offline.fitting.gaussian.objective import GaussianObjective
from streamssm.offline.fitting.result import estimator_of
from tests.support.dense import random_case

NILE = ssm.datasets.nile().y


@pytest.mark.parametrize("seed", range(20))
def test_innovations_and_series_determine_each_other(seed):
    model, _, y, inputs = random_case(seed, n=20)
    source = GaussianObjective(bind(model), whole_series(bind(model), y, inputs))._innovations
    np.testing.assert_allclose(source.series_from(source.standardised), y, atol=1e-8)
    drawn = np.where(np.isnan(source.standardised), np.nan, source.shuffled(np.random.default_rng(0), 0))
    found = diagnose(model, source.series_from(drawn), inputs=inputs).innovations
    np.testing.assert_allclose(found.reshape(y.shape), drawn, atol=1e-7)


def test_the_bootstrap_of_a_sample_mean():
    y = np.random.default_rng(0).exponential(size=40)
    result = fit(ssm.Model(ssm.FixedEffects(["intercept"])), y)
    resampled, normal = (result.bootstrap(150, seed=1, kind=kind, n_jobs=1) for kind in (None, "parametric"))
    assert resampled.kind == "innovations"
    for each in (resampled, normal):
        assert each.se["fixed_effects.coef"] == pytest.approx(y.std() / np.sqrt(40), rel=3 / np.sqrt(300))
    # Only resampling keeps the data's kurtosis, which widens the spread of the variance.
    spreads = y.var() * np.sqrt(np.array([stats.kurtosis(y) + 2, 2]) / 40)
    np.testing.assert_allclose([resampled.se["obs.var"], normal.se["obs.var"]], spreads, rtol=0.2)
    assert normal.corrected["obs.var"] == pytest.approx(result.params["obs.var"] - normal.bias["obs.var"])
    low, high = normal.interval(0.9)["obs.var"]
    assert np.mean((low <= normal.draws["obs.var"]) & (normal.draws["obs.var"] <= high)) == pytest.approx(0.9, abs=0.01)
    assert list(normal.to_pandas()) == ["fixed_effects.coef", "obs.var", "converged"]


def test_a_seed_fixes_the_draws_for_any_number_of_processes():
    model = ssm.Parametric(
        lambda var: ssm.Model(ssm.Level(var), ssm.Gaussian(10 * var)), var=ssm.Free(bounds=(0, None))
    )
    result = fit(model, NILE)
    alone, shared, chosen = (result.bootstrap(6, seed=3, n_jobs=n).draws["var"] for n in (1, 2, None))
    assert alone.tolist() == shared.tolist() == chosen.tolist()
    assert not set(alone) & set(result.bootstrap(6, seed=4, n_jobs=1).draws["var"])


def test_held_rows_and_gaps_stay():
    y = np.where(np.arange(100) % 9 == 5, np.nan, NILE)
    drawn = (
        estimator_of(fit(ssm.Model(ssm.Level()), y))
        .objective()
        .resample("innovations", np.random.default_rng(0), hold=4)[:, 0]
    )
    np.testing.assert_allclose(drawn[:4], y[:4])
    assert (np.isnan(drawn) == np.isnan(y)).all()
    assert not np.isclose(drawn[10:], y[10:]).any()


def test_bad_requests():
    result = fit(ssm.Model(ssm.Level()), NILE)
    for options, text in [({"n": 1}, "n must"), ({"kind": "wild"}, "'parametric'"), ({"hold": 100}, "hold")]:
        with pytest.raises(ValueError, match=text):
            result.bootstrap(**options)


def test_likelihood_ratio_of_a_regressor():
    rng = np.random.default_rng(1)
    x = rng.normal(size=50)
    y = 0.3 * x + rng.normal(size=50)
    fits = [fit(ssm.Model(ssm.FixedEffects(["intercept", "x"][:k])), y, inputs={"x": x}) for k in (1, 2)]
    test, statistic = likelihood_ratio(*fits), -50 * np.log(1 - np.corrcoef(x, y)[0, 1] ** 2)
    assert (test.statistic, test.pvalue) == pytest.approx((statistic, stats.chi2.sf(statistic, 1)), rel=1e-5)
    assert (test.df, test.boundary) == (1, 0)


def test_likelihood_ratio_on_the_boundary():
    y = np.log(ssm.datasets.seatbelts().y)[:100]

    def fitted(slope, season):
        return fit(ssm.Model(ssm.Trend(0.0, slope) + ssm.Seasonal(12, season, "trig")), y)

    none, one, both = fitted(0.0, 0.0), fitted(None, 0.0), fitted(None, None)
    test = likelihood_ratio(none, one)
    assert (test.boundary, test.pvalue) == (1, pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, rel=1e-9, abs=0))
    assert likelihood_ratio(none, one, boundary=0).pvalue / test.pvalue == pytest.approx(2)
    test = likelihood_ratio(none, both)
    assert test.pvalue / (stats.chi2.sf(test.statistic, [1, 2]) @ [0.5, 0.25]) == pytest.approx(1)


def test_a_simulated_p_value_agrees_with_an_exact_one():
    y = np.random.default_rng(2).normal(size=8) + 0.4
    fits = [fit(ssm.Model(ssm.FixedEffects(["intercept"], coef)), y) for coef in ([0.0], None)]
    exact = stats.ttest_1samp(y, 0).pvalue
    simulated = likelihood_ratio(*fits, n_draws=120, seed=0, n_jobs=1).pvalue
    assert simulated == pytest.approx(exact, abs=3 * np.sqrt(exact * (1 - exact) / 120))


def test_fits_that_do_not_compare():
    level, flat = fit(ssm.Model(ssm.Level()), NILE), fit(ssm.Model(ssm.Level(0.0)), NILE)
    for null, alternative, cause in [
        (level, flat, "fewer parameters"),
        (level, fit(ssm.Model(ssm.Trend()), NILE), "diffuse"),
        (flat, fit(ssm.Model(ssm.Level()), NILE[::-1]), "different data"),
        (fit(ssm.Model(ssm.Level(1469.0)), NILE), fit(ssm.Model(ssm.Level(ssm.Free(bounds=(0, 9)))), NILE), "nested"),
    ]:
        with pytest.raises(ValueError, match=cause):
            likelihood_ratio(null, alternative)


def test_simulated_series_whose_fits_fail_are_not_dropped_in_silence():
    rare = [0, 0, 0, 0, 1, 0, 0, 0]  # about a third of the series drawn at this rate are all 0
    inputs = {"one": 1.0, "x": [1, -1, 1, -1, 0, 1, -1, 0]}
    models = [ssm.Model(ssm.FixedEffects(names), ssm.Poisson()) for names in (["one"], ["one", "x"])]
    fits = [fit(model, rare, inputs=inputs) for model in models]
    with pytest.warns(ssm.ConvergenceWarning, match="of the 20 simulated series did not converge"):
        likelihood_ratio(*fits, n_draws=20, seed=0, n_jobs=1)
