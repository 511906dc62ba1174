import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import streamssm as ssm
from streamssm import offline
from tests.offline.latent.cases import ar1_cov, dense_laplace
from tests.support.families import SCALAR


def check_against_dense(model, y, mean, cov, flat=None, tolerance=1e-7):
    found = offline.mode(model, y)
    step, loglik = dense_laplace(model, y, found.signal, mean, cov, flat)
    assert found.converged and step < tolerance
    assert offline.loglik(model, y, likelihood="laplace").value == pytest.approx(loglik, abs=10 * tolerance, rel=1e-10)


def walk_cov(n, var):
    """Of a random walk from a proper start, to which a flat one is added."""
    return var * (1 + np.minimum(np.arange(n), np.arange(n)[:, None]))


@pytest.mark.parametrize("name", SCALAR)
@pytest.mark.parametrize("start", ["stationary", "diffuse", "stated"])
def test_every_family_matches_dense_algebra(name, start):
    n, state = 30, ssm.AR(1, [0.8], 0.2, mean=0.3)
    y, cov = ssm.Model(state, SCALAR[name][0]).simulate(n, seed=3).y, ar1_cov(n, 0.8, 0.2)
    y[[0, 7, 8, 29]] = np.nan
    if start == "stationary":
        check_against_dense(ssm.Model(state, SCALAR[name][0]), y, 0.3, cov, tolerance=1e-6)
    elif start == "diffuse":
        model, flat = ssm.Model(state + ssm.Trend(0.05, 0.0), SCALAR[name][0]), np.vander(np.arange(n), 2)
        check_against_dense(model, y, 0.3, cov + walk_cov(n, 0.05), flat, 1e-6)
    else:
        model = ssm.Model(state + ssm.Level(0.05), SCALAR[name][0], initial=([0.3, 1], [cov[0, 0], 4.0]), initial_lag=1)
        check_against_dense(model, y, 1.3, cov + walk_cov(n, 0.05) + 4, tolerance=1e-6)


@pytest.mark.parametrize("family", [ssm.Poisson(), ssm.Multinomial(20), ssm.StudentT(4, 0.3)], ids=repr)
def test_vector_signals(family):
    noise = np.array([[0.3, 0.1], [0.1, 0.2]])
    model = ssm.Model(ssm.Linear(0.7 * np.eye(2), np.eye(2), noise), family)
    y = model.simulate(15, seed=1).y
    y[3], y[5, 0], y[9, -1] = np.nan, np.nan, np.nan
    check_against_dense(model, y, 0, np.kron(ar1_cov(15, 0.7, 1), noise))
    sampled = offline.loglik(model, y, likelihood="importance", n_draws=10_000, seed=1)
    f = ssm.ParticleFilter(model, n_particles=50_000, seed=1)
    f.run(y)
    assert sampled.value == pytest.approx(f.loglik, abs=0.1)
    assert_allclose(offline.smooth(model, y, n_draws=10_000, seed=1).mean[-1], f.mean, atol=0.04)


@pytest.mark.parametrize(
    "y",
    [[1000.0], [1e12, 1.1e12, 0.9e12], [0, 1e9, 0, 0, 3], [0] * 300 + [1] + [0] * 300, [0] * 100 + [5000] * 20],
    ids=["thousand", "huge", "spike", "zeros", "jump"],
)
def test_hard_counts(y):
    y, n = np.array(y, float), len(y)
    check_against_dense(ssm.Model(ssm.AR(1, [0.5], 7.5), ssm.Poisson()), y, 0, ar1_cov(n, 0.5, 7.5), tolerance=1e-6)
    check_against_dense(ssm.Model(ssm.Level(0.1), ssm.Poisson()), y, 0, walk_cov(n, 0.1), np.ones((n, 1)), 1e-6)


@pytest.mark.parametrize("df", [None, 5])
def test_returns_of_exactly_zero(df):
    y = np.array([0, 0, 1.5, 0, 1e-9, -0.3, 0, 2e3, 0])
    model = ssm.Model(ssm.AR(1, [0.9], 0.1), ssm.Volatility(df=df))
    check_against_dense(model, y, 0, ar1_cov(9, 0.9, 0.1))
    check_against_dense(model, 0 * y, 0, ar1_cov(9, 0.9, 0.1))
    diffuse = ssm.Model(ssm.Level(0.1), ssm.Volatility(df=df))
    check_against_dense(diffuse, y, 0, walk_cov(9, 0.1), np.ones((9, 1)), 1e-6)


@pytest.mark.parametrize("likelihood", ["laplace", "importance", "ep", "corrected"])
def test_one_zero_return_has_the_exact_likelihood(likelihood):
    model = ssm.Model(ssm.Level(1.0), ssm.Volatility(), initial=(0.0, 1.0))
    assert offline.loglik(model, [0.0], likelihood=likelihood, seed=1).value == pytest.approx(-0.793939, abs=1e-6)


def test_heavy_tails_ignore_outliers_in_any_units():
    y = ssm.Model(ssm.Level(0.01), ssm.StudentT(4, 1.0)).simulate(200, seed=1).y
    y[[0, 50, 51, 120]] = 40, 1e6, -300, 25
    check_against_dense(ssm.Model(ssm.Level(0.01), ssm.StudentT(4, 1.0)), y, 0, walk_cov(200, 0.01), np.ones((200, 1)))
    found = [
        (offline.mode(ssm.Model(ssm.Level(0.01 * k**2), ssm.StudentT(4, k**2)), k * y + shift).signal - shift) / k
        for k, shift in [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e9)]
    ]
    assert abs(found[0]).max() < 3
    assert_allclose(found[1:], [found[0]] * 3, atol=1e-4)


@pytest.mark.parametrize("function", [offline.mode, offline.loglik, offline.smooth, offline.sample_states])
@pytest.mark.parametrize(
    ("state", "family", "y"),
    [
        (ssm.Level(0.1), ssm.Poisson(), [0] * 20),
        (ssm.Level(0.1), ssm.Binomial(3), [3] * 20),
        (ssm.Level(0.1), ssm.Volatility(), [0] * 20),
        (ssm.Level(0.1), ssm.Poisson(), [np.nan] * 3),
        (ssm.Trend(0.1, 0.0), ssm.Poisson(), [4]),
        (ssm.Trend(0.1, 0.0), ssm.Poisson(), [0, 0, 0, 4]),
    ],
)
def test_an_improper_posterior_names_initial(function, state, family, y):
    with pytest.raises(ssm.ModelError, match="initial="):
        function(ssm.Model(state, family), y)
    function(ssm.Model(state, family, initial=(0.0, 1.0)), y)


def test_a_gap_is_missing_rows_and_inputs_may_be_missing_there():
    model = ssm.Model(ssm.Level(0.1) + ssm.Regression(["x"]), ssm.Poisson(ssm.Input("e")))
    y, inputs = np.array([1, np.nan, np.nan, 4, 2, 9]), {"x": [1, np.nan, 0, 2, 0, 3], "e": [1, np.nan, 1, 2, 2, 1]}
    kept = [0, 3, 4, 5]
    short = {"inputs": {name: np.take(values, kept) for name, values in inputs.items()}, "time": kept}
    assert_allclose(offline.mode(model, y, inputs=inputs).mean[kept], offline.mode(model, y[kept], **short).mean)
    for likelihood in ("laplace", "ep"):
        whole = offline.loglik(model, y, inputs=inputs, likelihood=likelihood).value
        assert whole == pytest.approx(offline.loglik(model, y[kept], likelihood=likelihood, **short).value)
    assert np.isnan(offline.diagnose(model, y, inputs=inputs).residuals).tolist() == [1, 1, 1, 1, 0, 0]


def test_a_model_without_states_is_a_regression():
    x, y = np.linspace(0, 1, 6), np.array([0, 2, 1, 4, 3, 8.0])
    fit = offline.fit(ssm.Model(ssm.FixedEffects(["intercept", "x"]), ssm.Poisson()), y, inputs={"x": x})
    mean = np.exp(offline.mode(fit.model, y, inputs={"x": x}).signal)
    assert_allclose([(y - mean).sum(), x @ (y - mean)], 0, atol=1e-3)
    sampled = offline.loglik(fit.model, y, inputs={"x": x}, likelihood="importance")
    assert sampled[:2] == pytest.approx((stats.poisson.logpmf(y, mean).sum(), 0))


def test_a_search_that_runs_out_says_so():
    with pytest.warns(ssm.ConvergenceWarning, match="mode"):
        found = offline.mode(ssm.Model(ssm.Level(0.1), ssm.Poisson()), [0, 0, 900, 0], max_iter=2)
    assert not found.converged and found.iterations == 2


@pytest.mark.parametrize(("family", "bad"), [(ssm.Poisson(), -1), (ssm.Poisson(), 0.5), (ssm.Binomial(10), 11)])
def test_a_bad_count_is_named_by_its_index(family, bad):
    for function in (offline.mode, offline.loglik, offline.smooth, offline.fit):
        with pytest.raises(ssm.DataError) as caught:
            function(ssm.Model(ssm.Level(ssm.Free(0.1)), family), [1, 2, bad, 3])
        assert caught.value.index == 2


def test_gaussian_and_linear_nonlinear_models_give_the_smoother():
    y, time = [1, 2, np.nan, 3, 5], [0, 1, 2, 5, 5]
    linear = ssm.Model(ssm.Trend(0.0, 0.3), ssm.Gaussian(1.0), initial=(0.0, 2.0))
    nonlinear = ssm.Nonlinear(lambda x: [x[0] + x[1], x[1]], lambda x: x[:1], [0.0, 0.3], 1.0, initial=(0.0, 2.0))
    exact = offline.smooth(linear, y, time=time)
    for model in (linear, nonlinear):
        found = offline.mode(model, y, time=time)
        assert found.converged
        assert_allclose([found.signal, *found.var.T], [exact.signal, *exact.var.T], atol=1e-7)


@pytest.mark.parametrize("df", [None, 4])
def test_a_nonlinear_mode_is_a_general_optimisers(df):
    model = ssm.Nonlinear(lambda x: 0.5 * x + np.sin(x), np.exp, 0.3, 0.5, initial=(1.0, 0.5), obs_df=df)
    y = model.simulate(25, seed=2).y
    noise = stats.norm(0, 0.5**0.5) if df is None else stats.t(df, 0, (0.5 * (df - 2) / df) ** 0.5)

    def cost(x):
        moves = x[1:] - 0.5 * x[:-1] - np.sin(x[:-1])
        return (x[0] - 1) ** 2 + moves @ moves / 0.6 - noise.logpdf(y - np.exp(x)).sum()

    found = offline.mode(model, y)
    assert found.converged
    assert_allclose(found.mean[:, 0], optimize.minimize(cost, np.log(y.clip(0.5)), tol=1e-9).x, atol=1e-5)
    assert_allclose(found.signal, np.exp(found.mean[:, 0]))
