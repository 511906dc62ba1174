import numpy as np
import pytest
from scipy import stats

import streamssm as ssm
from streamssm import offline
from streamssm.models.systems.base import bind
from tests.support.functions import custom_ar, linear_ar, nonlinear_ar
from tests.support.grid import ar1_grid, grid_filter

Y = linear_ar().simulate(40, seed=1).y
Y[[0, 7, 8, 39]] = np.nan
TIME = np.r_[0:20, 19, 23:42]
METHODS = pytest.mark.parametrize("options", [{"method": "particle"}, {"method": "fixed_lag", "lag": 8}], ids=str)


def assert_close(found, mean, var, limit=0.07):
    """Root mean square errors. 400 independent draws would give 0.05 for both the mean and the log sd times 1.4."""
    errors = np.array([(found.mean - mean) / np.sqrt(var), np.log(found.var / var) / 2])
    assert np.sqrt(np.mean(errors**2, axis=1)).max() < limit and abs(errors).max() < 5 * limit


@METHODS
@pytest.mark.parametrize("model", [linear_ar(), custom_ar(), nonlinear_ar()], ids=["linear", "custom", "nonlinear"])
def test_every_kind_matches_the_kalman_smoother_through_gaps_and_repeats(model, options):
    exact = offline.smooth(linear_ar(), Y, time=TIME)
    found = offline.smooth(model, Y, time=TIME, seed=1, **options)
    assert_close(found, exact.mean, exact.var)
    assert found.method == options["method"] and abs(found.loglik - exact.loglik) < 0.6


def test_a_start_one_step_before_the_data():
    exact = offline.smooth(linear_ar(initial_lag=1), Y)
    assert_close(offline.smooth(nonlinear_ar(initial_lag=1), Y, method="particle", seed=1), exact.mean, exact.var)


@METHODS
@pytest.mark.parametrize("proposal", ["guided", "bootstrap"])
def test_a_diffuse_trend(options, proposal):
    model = ssm.Model(ssm.Trend(0.3, 0.2), ssm.Gaussian(0.5))
    exact, found = offline.smooth(model, 1e6 + Y), offline.smooth(model, 1e6 + Y, seed=1, proposal=proposal, **options)
    assert_close(found, exact.mean, exact.var, 0.1)
    np.testing.assert_allclose(found.cov[:, 0, 1], exact.cov[:, 0, 1], atol=0.2)
    np.testing.assert_allclose(found.signal, exact.signal, rtol=0, atol=0.3)


@METHODS
def test_counts_match_the_grid(options):
    model = ssm.Model(ssm.AR(1, coef=[0.8], var=0.3, mean=0.5), ssm.Poisson())
    y = model.simulate(80, seed=3).y
    mean, var = ar1_grid(y, lambda t, y, x: stats.poisson.logpmf(y, np.exp(x)), 0.8, 0.3, 0.5).moments("smoothed")
    assert_close(offline.smooth(model, y, seed=1, **options), mean[:, None], var[:, None])


def test_a_posterior_with_two_modes_matches_the_grid():
    model = ssm.Nonlinear(lambda x: 0.3 + 0.7 * x, np.square, 1.0, 1.0, initial=(0.0, 1.0))
    y = model.simulate(40, seed=2).y
    grid = grid_filter(
        y, np.linspace(-9, 9, 600), stats.norm.pdf, lambda new, old: stats.norm.pdf(new, 0.3 + 0.7 * old),
        lambda t, y, x: stats.norm.logpdf(y, x**2),
    )  # fmt: skip
    draws = offline.sample_states(model, y, n_draws=8_000, seed=1)[..., 0]
    negative = grid.smoothed[:, grid.nodes < 0].sum(axis=1)
    assert negative.max() > 0.3
    np.testing.assert_allclose((draws < 0).mean(axis=0), negative, atol=0.05)


def test_draws_are_joint_and_stay_diverse_far_from_the_end():
    y = linear_ar().simulate(600, seed=2).y
    draws = offline.sample_states(custom_ar(), y, n_draws=500, n_particles=500, seed=1)[..., 0]
    exact = offline.sample_states(linear_ar(), y, n_draws=500, seed=1)[..., 0]
    assert draws.shape == (500, 600) and len(np.unique(draws[:, 0])) > 100
    assert np.diff(draws).var(axis=0).mean() == pytest.approx(np.diff(exact).var(axis=0).mean(), rel=0.05)


def test_work_is_linear_in_the_particles():
    pairs, functions = [], bind(custom_ar()).functions

    def counted(new, x, step, p):
        pairs.append(new.shape[1])
        return functions["log_transition"](new, x, step, p)

    model = ssm.Custom(**functions | {"log_transition": counted}, params=custom_ar().params)
    offline.smooth(model, Y, n_draws=1_000, n_particles=1_000, seed=1)
    assert sum(pairs) < 6 * 1_000 * len(Y)


@pytest.mark.parametrize(
    "model",
    [
        custom_ar(density=False),
        ssm.Model(ssm.AR(2, [0.5, 0.2], 0.5), ssm.StudentT(5, 0.3)),
        ssm.Nonlinear(lambda x: x[::-1] / 2, lambda x: x[0], [1.0, 0.0], 1.0, initial=([0.0, 0.0], 1.0)),
    ],
    ids=["custom", "linear", "nonlinear"],
)
def test_without_a_density_the_error_names_what_works(model):
    for function in (offline.smooth, offline.sample_states):
        with pytest.raises(ssm.ModelError, match="method='fixed_lag'"):
            function(model, Y, method="particle")
    assert np.isfinite(offline.smooth(model, Y, method="fixed_lag", n_draws=500, seed=1).cov).all()


@pytest.mark.parametrize("lag", [0, 3, 9, 10, 50])
def test_fixed_lag_sees_exactly_that_far(lag):
    model, y = ssm.Model(ssm.AR(2, [0.6, 0.3], 0.1), ssm.Gaussian(1.0)), Y[10:20]
    found = offline.smooth(model, y, method="fixed_lag", lag=lag, n_draws=40_000, seed=1)
    exact = [offline.smooth(model, y[: t + lag + 1]) for t in range(len(y))]
    mean, var = (np.array([getattr(own, name)[t] for t, own in enumerate(exact)]) for name in ("mean", "var"))
    assert_close(found, mean, var, 0.02)


@METHODS
def test_an_improper_posterior_is_refused(options):
    for model, y in (
        (ssm.Model(ssm.Level(0.1), ssm.Poisson()), np.zeros(9)),
        (ssm.Model(ssm.Level(0.1), ssm.Binomial(3)), np.full(9, 3)),
        (ssm.Model(ssm.Trend(1.0, 1.0), ssm.Gaussian(1.0)), [np.nan, 1.0]),
    ):
        with pytest.raises(ssm.ModelError, match="initial="):
            offline.smooth(model, y, n_draws=100, **options)


@METHODS
def test_a_seed_fixes_it_and_one_row_is_enough(options):
    first, second = (offline.smooth(custom_ar(), [1.0], seed=1, **options) for _ in range(2))
    np.testing.assert_array_equal(first.mean, second.mean)
    assert_close(first, 0.8, 0.2)


def test_an_impossible_row_keeps_its_index_across_a_gap():
    functions = bind(custom_ar()).functions | {"loglik": lambda y, x, step, p: np.where(y < 9, 0 * x[0], -np.inf)}
    with pytest.raises(ssm.DataError) as caught:
        offline.smooth(ssm.Custom(**functions, params=custom_ar().params), [0.0, 1.0, 10.0, 0.0], time=[0, 5, 9, 10])
    assert caught.value.index == 2
