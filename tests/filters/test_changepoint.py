"""ChangepointFilter against the sum over all segmentations, with each segment's likelihood found another way."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp

import streamssm as ssm

HAZARD = 0.15
Y = np.array([0.3, -0.5, 0.1, 4.2, 3.6, np.nan, 4.9, -1.0, -2.5])


def levels(obs, prior_var=25.0):
    return ssm.Model(ssm.Level(var=0), obs, initial=(0.0, prior_var))


def every_segmentation(segment_loglik, n):
    """The log-likelihood, and the probability of each run length."""
    segment_loglik, by_length = cache(segment_loglik), np.full(n, -np.inf)
    for code in range(2 ** (n - 1)):
        starts = [0, *(t for t in range(1, n) if code >> (t - 1) & 1)]
        weight = (len(starts) - 1) * np.log(HAZARD) + (n - len(starts)) * np.log1p(-HAZARD)
        weight += sum(map(segment_loglik, starts, [*starts[1:], n]))
        by_length[n - 1 - starts[-1]] = np.logaddexp(by_length[n - 1 - starts[-1]], weight)
    return logsumexp(by_length), np.exp(by_length - logsumexp(by_length))


def check(model, y, segment_loglik, tolerance, inputs=None):
    f = ssm.ChangepointFilter(model, hazard=HAZARD)
    f.run(y, inputs)
    loglik, probs = every_segmentation(segment_loglik, len(y))
    assert f.loglik == pytest.approx(loglik, abs=tolerance)
    assert f.run_length_probs == pytest.approx(probs, abs=tolerance)
    assert f.change_prob == f.run_length_probs[0]


@pytest.mark.parametrize(("last", "change_prob", "loglik"), [(4, 0.869190, -10.098369), (0, 0.024649, -6.227856)])
def test_the_change_probability_follows_the_data(last, change_prob, loglik):
    f = ssm.ChangepointFilter(levels(ssm.Gaussian(var=1.0)), hazard=0.1)
    for y in (0, 0, 0, last):
        f.update(y)
    assert (f.change_prob, f.loglik) == pytest.approx((change_prob, loglik), abs=1e-6)


X = np.linspace(-1, 2, len(Y))
NOISE = ssm.Gaussian(var=0.7)
GAUSSIAN = {
    "drifting level": (ssm.Model(ssm.Level(var=0.2), NOISE, initial=(1.0, 9.0)), Y),
    "trend, started a step early": (ssm.Model(ssm.Trend(0.1, 0.01), NOISE, initial=([0, 1], [9, 1]), initial_lag=1), Y),
    "stationary AR": (ssm.Model(ssm.AR(2, coef=[0.9, -0.3], var=1.0, mean=1.0), NOISE), Y),
    "regression": (ssm.Model(ssm.Level(var=0) + ssm.Regression(["x"]), NOISE, initial=(0.0, 4.0)), Y),
    "very wide start": (levels(NOISE, 1e14), Y),
    "two correlated sensors": (
        ssm.LinearGaussian(
            transition=[[1.0]], design=[[1.0], [2.0]], state_cov=0.1, obs_cov=[[1, 0.6], [0.6, 2]], initial=(0.0, 9.0)
        ),
        np.column_stack([Y, 2 * np.roll(Y, 1)]),
    ),
}


@pytest.mark.parametrize("name", GAUSSIAN)
def test_gaussian_segments_are_exact(name):
    model, y = GAUSSIAN[name]

    def segment_loglik(start, stop):
        return ssm.KalmanFilter(model).run(y[start:stop], {"x": X[start:stop]}).logp.sum()

    check(model, y, segment_loglik, 1e-9, {"x": X})


@pytest.mark.parametrize(
    ("prior", "tolerance"),
    [(stats.invgamma(3, scale=2), 1e-6), (stats.lognorm(1.5), 1e-6), (stats.uniform(0.2, 3), 0.01)],
)
def test_a_prior_on_the_variance_is_integrated_out(prior, tolerance):
    logs = np.linspace(*np.log(prior.ppf([1e-12, 1 - 1e-12])), 4_001)
    var = np.exp(logs)

    def segment_loglik(start, stop):
        y = Y[start:stop][~np.isnan(Y[start:stop])]
        squares = (y @ y - 25 * y.sum() ** 2 / (var + 25 * len(y))) / var
        density = np.exp(-0.5 * (len(y) * np.log(2 * np.pi * var) + np.log1p(25 * len(y) / var) + squares))
        return np.log(integrate.trapezoid(density * prior.pdf(var) * var, logs))

    check(levels(ssm.Gaussian(var=prior)), Y, segment_loglik, tolerance)


COUNTS = np.array([2, 1, 3, 12, 15, np.nan, 9, 0, 1])
T_SCALE = np.sqrt(0.7 * 2 / 4)
FAMILIES = {
    "Poisson": (ssm.Poisson(), COUNTS, lambda y, s: stats.poisson.logpmf(y, np.exp(s))),
    "binomial": (ssm.Binomial(20), COUNTS, lambda y, s: stats.binom.logpmf(y, 20, 1 / (1 + np.exp(-s)))),
    "Student t": (ssm.StudentT(4, 0.7), Y, lambda y, s: stats.t.logpdf(y, 4, s, T_SCALE)),
    "mixture": (
        ssm.GaussianMixture([0.5, 0.5], [0, 0], [1, 2]),
        Y,
        lambda y, s: np.logaddexp(stats.norm.logpdf(y, s), stats.norm.logpdf(y, s, np.sqrt(2))) - np.log(2),
    ),
    "volatility": (ssm.Volatility(), Y, lambda y, s: stats.norm.logpdf(y, 0, np.exp(s / 2))),
}
GRID = np.linspace(-16, 16, 6_401)


def over_the_level(log_density, y):
    terms = log_density(y[~np.isnan(y), None], GRID).sum(axis=0)
    return logsumexp(terms + stats.norm.logpdf(GRID, 0, 2)) + np.log(GRID[1] - GRID[0])


@pytest.mark.parametrize("name", FAMILIES)
def test_other_families_are_close_to_exact(name):
    """Each run is kept Gaussian, which misses the skew and the tails of its first few posteriors."""
    obs, y, log_density = FAMILIES[name]
    check(levels(obs, 4.0), y, lambda start, stop: over_the_level(log_density, y[start:stop]), 0.2)
    first = ssm.ChangepointFilter(levels(obs, 4.0)).update(y[0])
    assert first == pytest.approx(over_the_level(log_density, y[:1]), abs=1e-3)


@pytest.mark.parametrize("df", [2.1, 4, 30, 1_000])
@pytest.mark.parametrize("y", [0.0, 3.0, 40.0, 1e9])
def test_the_t_density_holds_far_into_its_tail(df, y):
    f = ssm.ChangepointFilter(levels(ssm.StudentT(df, 1.0), 0.0))
    assert f.update(y) == pytest.approx(stats.t.logpdf(y, df, scale=np.sqrt((df - 2) / df)), abs=1e-4, rel=1e-4)


def test_student_t_noise_passes_over_an_outlier_but_not_a_shift():
    y = np.random.default_rng(0).normal(size=160) + 10 * (np.arange(160) >= 120)
    y[60] = 12
    robust, plain = (ssm.ChangepointFilter(levels(obs, 100.0)).run(y) for obs in (ssm.StudentT(4, 1.5), NOISE))
    onsets = np.arange(160) - robust.details["run_length"]
    assert set(onsets[65:120]) == {0}
    assert set(onsets[123:]) == {120}
    assert plain.details["run_length"][70] < 11


@pytest.mark.parametrize("obs", [ssm.Gaussian(stats.invgamma(2, scale=2)), ssm.StudentT(8, stats.invgamma(2, scale=2))])
def test_a_change_of_variance_alone(obs):
    f = ssm.ChangepointFilter(levels(obs), max_runs=30)
    f.run(np.random.default_rng(1).normal(size=300) * np.repeat([1, 5], 150))
    assert f.onset == pytest.approx(150, abs=5)
    assert f.noise_var == pytest.approx(25, rel=0.35)


def test_counts_from_zeros_to_millions():
    y = np.concatenate([np.zeros(50), np.random.default_rng(0).poisson(np.repeat([3e6, 4], 30))])
    out = ssm.ChangepointFilter(levels(ssm.Poisson(), 100.0)).run(y)
    assert out.details["run_length"][[79, 109]].tolist() == [29, 29]
    assert out.mean[79, 0] == pytest.approx(np.log(y[50:80].mean()), abs=1e-4)


def test_few_runs_lose_little_and_memory_is_bounded(tmp_path):
    rng = np.random.default_rng(2)
    y = rng.normal(size=1_500) + rng.normal(0, 3, 10).repeat(150)
    few, every = (ssm.ChangepointFilter(levels(ssm.Gaussian(var=1.0)), max_runs=count) for count in (30, 1_500))
    pruned, exact = few.run(y), every.run(y)
    assert few.loglik == pytest.approx(every.loglik, abs=1.0)
    assert abs(pruned.details["change_prob"] - exact.details["change_prob"]).max() < 0.05
    assert len(few.onset_probs) == 30
    assert sum(few.onset_probs.values()) == pytest.approx(1)


def test_a_gap_may_hide_a_change():
    model = ssm.Model(ssm.Level(var=0.1), NOISE, initial=(0.0, 25.0))
    gap, missing = (ssm.ChangepointFilter(model, hazard=0.1, max_runs=5) for _ in range(2))
    gap.run([1.0, 1.2, 6.0], time=[0, 1, 12])
    missing.run([1.0, 1.2, *[None] * 10, 6.0])
    assert gap.loglik == missing.loglik
    assert gap.onset_probs == missing.onset_probs
    far = gap.update(3.0, time=10**12)
    assert far == pytest.approx(stats.norm.logpdf(3, 0, np.sqrt(25.7 + 0.9)), abs=0.02)


def test_the_onset_is_a_date_when_dates_came_in():
    f = ssm.ChangepointFilter(ssm.Model(ssm.Level(var=0), ssm.Gaussian(var=16_000), initial=(1_000, 200**2)))
    f.run(pd.Series(ssm.datasets.nile().y, pd.date_range("1871", periods=100, freq="YS")))
    assert f.onset == pd.Timestamp("1899")


@pytest.mark.parametrize("obs", [NOISE, ssm.Gaussian(stats.invgamma(6, scale=5)), ssm.StudentT(9, 0.7), ssm.Poisson()])
def test_forecasts_agree_with_their_paths_and_with_the_next_density(obs):
    f = ssm.ChangepointFilter(ssm.Model(ssm.Trend(0.01, 0.001), obs, initial=(0.0, [1.0, 0.01])), hazard=0.1)
    f.run([2, 3, 2, 4])
    fc, n = f.forecast(6), 40_000
    paths = fc.sample(n, seed=0)
    assert (abs(paths.mean(axis=0) - fc.mean) < 4 * np.sqrt(fc.var / n)).all()
    assert (paths <= 2).mean(axis=0) == pytest.approx(fc.cdf(2), abs=4 * 0.5 / np.sqrt(n))
    width = 1 if obs.discrete else 1e-4
    assert np.diff(f.forecast().cdf([3 - width, 3])) / width == pytest.approx(np.exp(f.logpdf(3)), rel=2e-3)


def test_refit_does_not_take_the_changes_for_noise():
    y = np.random.default_rng(0).normal(0, 2, 500) + np.repeat([0, 20, -10, 15, 0], 100)
    f = ssm.ChangepointFilter(levels(ssm.Gaussian(ssm.Free(30.0)), 200.0), history=400)
    f.run(y)
    g = ssm.offline.refit(f)
    assert g.model.params["obs.var"] == pytest.approx(y[100:].reshape(4, 100).var(axis=1, ddof=1).mean(), rel=0.02)
    assert (g.steps, g.onset) == (500, 400)

    f = ssm.ChangepointFilter(levels(ssm.Gaussian(stats.invgamma(3, scale=8)), ssm.Free(4.0)), history="all")
    f.run(y[50:350:5])
    g = ssm.offline.refit(f)
    assert g.model.params["obs.var"] is None
    assert g.model.params["initial.cov"] == pytest.approx((20**2 + 10**2 + 15**2) / 4, rel=0.25)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (ssm.Model(ssm.Level(var=0), NOISE), {}, "initial="),
        (levels(ssm.Gaussian()), {}, "obs.var"),
        (levels(ssm.Multinomial()), {}, "ParticleFilter"),
        (levels(NOISE), {"hazard": 100}, "between 0 and 1"),
        (levels(NOISE), {"max_runs": 1}, "max_runs"),
        (levels(NOISE), {"max_runs": 10**9}, "max_runs"),
    ],
)
def test_what_cannot_run_is_named(model, options, words):
    with pytest.raises(ssm.ModelError, match=words):
        ssm.ChangepointFilter(model, **options)


@pytest.mark.parametrize("max_runs", [2, 100])
def test_without_a_hazard_it_is_the_kalman_filter(max_runs):
    model, time = ssm.Model(ssm.Level(0.5), ssm.Gaussian(1.0), initial=(0.0, 25.0)), np.arange(len(Y)) ** 2
    f, kalman = ssm.ChangepointFilter(model, hazard=0, max_runs=max_runs), ssm.KalmanFilter(model)
    np.testing.assert_allclose(f.run(Y, time=time).logp, kalman.run(Y, time=time).logp)
    np.testing.assert_allclose(f.copy().forecast(3).var, kalman.forecast(3).var)
    assert f.change_prob < 1e-300 and f.onset == 0 and np.isfinite(f.forecast(3).sample(5, seed=1)).all()
