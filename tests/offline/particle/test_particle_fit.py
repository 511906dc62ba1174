import pickle
from functools import cache

import numpy as np
import pytest
from scipy import optimize, stats

import streamssm as ssm
from streamssm import Free, offline
from streamssm.filters.series import whole_series
from streamssm.filters.smc.binding import dynamics_of
from streamssm.models.systems.base import bind
from streamssm.offline.fitting.particle.iterated import filter_swarm
from streamssm.offline.fitting.space import Space
from tests.support.functions import custom_ar, linear_ar, nonlinear_ar
from tests.support.grid import ar1_grid

Y = linear_ar().simulate(80, seed=1).y
Y[[0, 30, 31]] = np.nan


def positive(value):
    return Free(value, bounds=(0, None))


@cache
def exact_fit():
    return offline.fit(ssm.Parametric(linear_ar, coef=Free(0.5), sd=positive(1.0)), Y)


def assert_agrees(found, exact):
    assert found.converged and found.likelihood == "particle"
    assert np.all(
        abs(found.to_pandas().estimate.values - exact.to_pandas().estimate.values) < 0.35 * exact.to_pandas().se
    )
    np.testing.assert_allclose(found.cov.diagonal() ** 0.5, exact.cov.diagonal() ** 0.5, rtol=0.25)
    assert abs(found.loglik - exact.loglik) < 0.1 + 4 * found.details["loglik_se"]


def test_iterated_filtering_alone_climbs_from_far_away():
    model, rng = custom_ar(Free(-0.5), positive(3.0)), np.random.default_rng(1)
    space, series = Space(bind(model)), whole_series(bind(model), Y)
    swarm = space.coordinates(model.params)[:, None].repeat(2_000, axis=1)
    for size in np.geomspace(0.5, 0.03, 20):
        swarm = filter_swarm(dynamics_of(bind(model)), space, series, swarm, np.full(2, size), False, False, rng)
    for name, value in exact_fit().params.items():
        assert abs(space.batch(swarm)[name].mean() - value) < 0.5 * exact_fit().se[name]


@pytest.mark.parametrize("sd", [positive(20.0), positive(0.02), Free(1.0)], ids=["wide", "narrow", "unbounded"])
def test_a_custom_model_matches_the_exact_fit(sd):
    assert_agrees(offline.fit(custom_ar(Free(0.0), sd), Y, seed=1), exact_fit())


@pytest.mark.slow
def test_a_parametric_model_matches_the_exact_fit():
    model = ssm.Parametric(custom_ar, coef=Free(0.0), sd=positive(2.0))
    assert_agrees(offline.fit(model, Y, seed=1), exact_fit())


@pytest.mark.slow
def test_a_nonlinear_model_matches_the_exact_fit():
    model = nonlinear_ar(Free(0.0), Free(4.0))
    assert_agrees(offline.fit(model, Y, likelihood="particle", seed=1), offline.fit(model, Y, likelihood="extended"))


@pytest.mark.slow
def test_a_diffuse_level_in_any_units():
    y, model = ssm.datasets.nile().y, ssm.Model(ssm.Level())
    for scale in (1e-9, 1e6):
        found = offline.fit(model, scale * y, likelihood="particle", n_draws=500, seed=1)
        assert_agrees(found, offline.fit(model, scale * y))
        assert found.n_diffuse == 1


def test_a_location_in_large_units_is_found_from_zero():
    model = ssm.Custom(
        lambda n, rng, p: rng.normal(0, 1e5, (1, n)),
        lambda x, step, rng, p: rng.normal(0, 1e5, x.shape),
        lambda y, x, step, p: -0.5 * ((y - x[0] - p["mean"]) / 2e5) ** 2,
        {"mean": Free(0.0)},
    )
    y, se = np.random.default_rng(1).normal(3e6, 5**0.5 * 1e5, 50), 1e5 * (5 / 50) ** 0.5
    found = offline.fit(model, y, n_draws=500, seed=1)
    assert found.converged and abs(found.params["mean"] - y.mean()) < 0.3 * se
    assert found.se["mean"] == pytest.approx(se, rel=0.2)


def test_counts_reach_the_peak_of_the_grid_likelihood():
    y = ssm.Model(ssm.AR(1, [0.7], 0.3, 1.0), ssm.Poisson()).simulate(100, seed=2).y

    def loss(v):
        return -ar1_grid(y, lambda t, y, x: y * x - np.exp(x), np.tanh(v[0]), v[1] ** 2, 1.0, n_nodes=100).loglik

    best = optimize.minimize(loss, [0.8, 0.5])
    found = offline.fit(ssm.Model(ssm.AR(1, mean=1.0), ssm.Poisson()), y, likelihood="particle", seed=1)
    assert found.converged
    assert loss([np.arctanh(found.params["ar.coef"][0]), found.params["ar.var"] ** 0.5]) < best.fun + 0.1
    step = 1e-3
    hessian = optimize.approx_fprime(best.x, lambda v: optimize.approx_fprime(v - step, loss, step), step)
    assert found.se["ar.var"] == pytest.approx(2 * best.x[1] * np.linalg.inv(hessian)[1, 1] ** 0.5, rel=0.25)


def test_map_follows_a_strong_prior():
    prior = stats.norm(0.2, 0.05)
    found = offline.fit(custom_ar(prior), Y, method="map", seed=1)
    assert_agrees(found, offline.fit(ssm.Parametric(linear_ar, coef=prior), Y, method="map"))


def test_a_variance_on_its_limit_has_no_standard_error():
    y = np.tile([1.0, -1.0], 20)
    found = offline.fit(ssm.Model(ssm.Level(), initial=(0.0, 1.0)), y, likelihood="particle", seed=1)
    assert found.converged and found.params["level.var"] == 0 and np.isnan(found.se["level.var"])
    assert found.params["obs.var"] == pytest.approx(1.0, abs=0.1)


@pytest.mark.slow
def test_a_parameter_that_does_nothing_has_no_standard_error():
    model = ssm.Custom(
        **bind(custom_ar()).functions, params=custom_ar().params | {"coef": Free(0.5), "idle": Free(1.0)}
    )
    found = offline.fit(model, Y, n_draws=500, seed=1)
    assert np.isnan(found.se["idle"]) and 0.05 < found.se["coef"] < 0.15


@pytest.mark.parametrize(("options", "reason"), [({"max_iter": 2}, "max_iter"), ({"n_draws": 5}, "")], ids=str)
def test_a_fit_that_fails_says_so(options, reason):
    with pytest.warns(ssm.ConvergenceWarning, match=reason or "did not converge"):
        found = offline.fit(custom_ar(Free(0.0), positive(5.0)), Y, seed=1, **options)
    assert not found.converged and "DID NOT CONVERGE" in found.summary()


def test_a_seed_fixes_it_and_zero_tolerance_runs_every_iteration():
    first, second = (
        offline.fit(nonlinear_ar(Free(0.0)), Y, likelihood="particle", n_draws=100, seed=3, tol=0, max_iter=5)
        for _ in range(2)
    )
    assert first.params == second.params and first.iterations == 5


def test_a_start_with_no_likelihood_is_named():
    with pytest.raises(ssm.ModelError, match=r"starting values.*scale"):
        offline.fit(custom_ar(sd=Free(-1.0)), Y)


def test_refit_of_a_particle_filter():
    f = ssm.ParticleFilter(custom_ar(Free(0.1), positive(2.0)), seed=1, history="all")
    f.run(Y)
    g = offline.refit(f, n_draws=500)
    assert type(g) is ssm.ParticleFilter and g.steps == f.steps and f.model.params["coef"] == 0.1
    assert abs(g.loglik - exact_fit().loglik) < 2 < g.loglik - f.loglik
    assert offline.refit(f, n_draws=500).model.params == g.model.params


def test_a_result_pickles():
    found = offline.fit(ssm.Model(ssm.Level(), ssm.Gaussian(0.25)), Y, likelihood="particle", n_draws=200, seed=1)
    assert pickle.loads(pickle.dumps(found)).se == found.se


@pytest.mark.slow
def test_the_bootstrap_has_the_spread_of_the_exact_one():
    found = offline.fit(custom_ar(Free(0.5), positive(1.0)), Y, n_draws=500, seed=1).bootstrap(60, seed=1, n_jobs=1)
    exact = exact_fit().bootstrap(300, seed=1, kind="parametric", n_jobs=1)
    assert found.se == pytest.approx(exact.se, rel=0.35) and found.converged.mean() > 0.9


@pytest.mark.slow
def test_the_growth_model_is_recovered():
    def growth(gain, state_cov, obs_cov):
        return ssm.Nonlinear(
            lambda x, step, p: x / 2 + p["gain"] * x / (1 + x**2) + 8 * np.cos(1.2 * step.index), lambda x: x**2 / 20,
            state_cov, obs_cov, initial=(0.0, 5.0), params={"gain": gain},
        )  # fmt: skip

    y = growth(25.0, 10.0, 1.0).simulate(150, seed=1).y
    found = offline.fit(growth(Free(10.0), Free(1.0), Free(10.0)), y, likelihood="particle", seed=1)
    assert found.converged
    for name, value in {"gain": 25, "state.cov": 10, "obs.var": 1}.items():
        assert abs(found.params[name] - value) < 3 * found.se[name] < 1.5 * value
