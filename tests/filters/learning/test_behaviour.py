"""Degeneracy, refits, refusals and edge cases of the learners."""

import gc
import sys
import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import streamssm as ssm
from tests.support.posterior import assert_close, local_level, local_level_posterior
from tests.support.problems import LEVEL, SMALL, VARIANCE, problem

LIU_WEST, STORVIK, LEARNING, SMC2 = ssm.LiuWestFilter, ssm.StorvikFilter, ssm.ParticleLearningFilter, ssm.SMC2Filter
ALL = [LIU_WEST, STORVIK, LEARNING, SMC2]
KNOWN = ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0), initial=(0.0, 1.0))
pytestmark = pytest.mark.filterwarnings("ignore::streamssm.core.errors.DegeneracyWarning")


def ran(f, y, **more):
    f.run(y, **more)
    return f


def test_an_overconfident_learner_warns_once_and_a_refit_mends_it():
    y = local_level(5_000, 0)
    exact, f = local_level_posterior(y, VARIANCE), STORVIK(LEVEL, n_particles=1_000, seed=0, history="all")
    with pytest.warns(ssm.DegeneracyWarning, match="refit") as caught:
        f.run(y)
    assert len(caught) == 1 and f.degenerate and f.diversity < 5
    before = f.params["level.var"].mean
    g = ssm.offline.refit(f, n_jobs=1)
    assert_close(exact, g.params, 0.2, 0.15)
    assert (g.steps, g.time, g.loglik, g.forgotten, g.degenerate) == (5_000, 4_999, f.loglik, 0, False)
    assert g.diversity > 900 and f.params["level.var"].mean == before and len(g.history) == 5_000


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize(
    "name", ["diffuse_level", *(pytest.param(name, marks=pytest.mark.slow) for name in ("volatility", "heavy_tails"))]
)
def test_a_refitted_learner_goes_on_from_the_exact_posterior(name, kind, tmp_path):
    model, y, exact, _ = problem(name)
    f = ran(kind(model, n_particles=2_000, seed=1, history="all"), y[:30])
    g = ssm.offline.refit(f, n_draws=300 if name == "diffuse_level" else 1_200, warmup=200, n_jobs=1)
    assert abs(g.mean - f.mean) < 0.3 * np.sqrt(f.cov[0])
    g.save(tmp_path / "refitted.npz")
    loaded = ssm.load(tmp_path / "refitted.npz")
    assert_close(exact, ran(g, y[30:]).params, 0.35, 0.25)
    assert ran(loaded, y[30:]).loglik == g.loglik


@pytest.mark.parametrize("kind", [LIU_WEST, STORVIK, LEARNING])
def test_a_refit_on_a_bounded_history_says_what_it_forgot(kind):
    y = local_level(600, 1) * np.repeat([3, 1], [450, 150])
    with pytest.warns(UserWarning, match="forgotten the first 500"):
        g = ssm.offline.refit(ran(kind(LEVEL, n_particles=2_000, seed=1, history=100), y), n_draws=200, n_jobs=1)
    assert (g.forgotten, g.steps) == (500, 600)
    g.update(None)
    y[:500] = np.nan
    assert_close(local_level_posterior(y, VARIANCE), g.params, 0.25, 0.2)


def test_a_refit_needs_a_history():
    with pytest.raises(ssm.DataError, match="history="):
        ssm.offline.refit(ran(LIU_WEST(LEVEL, n_particles=50, seed=1), [1.0, 2.0]))


@pytest.mark.parametrize("kind", [STORVIK, LEARNING])
@pytest.mark.parametrize(
    ("model", "named"),
    [
        (ssm.Model(ssm.Level(stats.lognorm(1)), ssm.Gaussian(VARIANCE)), r"level.var, lognorm"),
        (ssm.Model(ssm.Level(1.0), ssm.Gaussian(stats.invgamma(3, loc=1))), "obs.var"),
        (ssm.Model(ssm.AR(1, stats.beta(2, 2), VARIANCE), ssm.Poisson()), "ar.coef, beta"),
        (ssm.Model(ssm.AR(1, [0.5], 1.0) + ssm.FixedEffects(["x"], stats.norm()), ssm.Poisson()), "fixed_effects.coef"),
        (ssm.Model(ssm.Cycle(stats.norm(9), 0.9, VARIANCE), ssm.Gaussian(1.0)), "cycle.period"),
        (ssm.LinearGaussian(np.eye(2), [1, 0], VARIANCE, 1.0, selection=[[1, 1], [0, 1]]), "linear.cov"),
        (ssm.Nonlinear(np.sin, np.cos, VARIANCE, 1.0, initial=(0.0, 1.0)), "Nonlinear"),
    ],
)
def test_a_prior_that_is_not_conjugate_is_named(kind, model, named):
    with pytest.raises(ssm.ModelError, match=f"{named}.*LiuWestFilter (and|or) SMC2Filter"):
        kind(model)


@pytest.mark.parametrize("kind", ALL)
def test_bad_options_and_unknowns_without_priors(kind):
    with pytest.raises(ssm.ModelError, match=r"level\.var has none"):
        kind(ssm.Model(ssm.Level(), ssm.Gaussian(VARIANCE)))
    for options in ({"forgetting": 0}, {"forgetting": 1.1}, {"n_particles": 0}, {"resampling": "best"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            kind(LEVEL, **options)


@pytest.mark.parametrize("kind", ALL)
def test_the_posterior_as_users_read_it(kind):
    model = ssm.Model(ssm.AR(2, stats.norm(0, 0.7), SMALL), ssm.Gaussian(0.3))
    f = kind(model, n_particles=500, seed=1)
    assert_allclose(f.params["ar.var"].mean, SMALL.mean(), rtol=0.15)
    out = f.run(local_level(40, 0))
    var, coef = f.params["ar.var"], f.params["ar.coef"]
    assert list(f.params) == model.free and type(var.mean) is type(var.sd) is type(var.quantile(0.5)) is float
    assert coef.mean.shape == coef.sd.shape == (2,) and coef.quantile([0.1, 0.5, 0.9]).shape == (3, 2)
    assert_allclose(coef.particles @ f.weights, coef.mean)
    assert var.interval(0.9)[0] < var.mean < var.interval(0.9)[1] and "mean=" in repr(coef)
    assert_array_equal([out.details["ar.coef"][-1], out.details["ar.coef.sd"][-1]], [coef.mean, coef.sd])
    assert f.particles.shape == (2, 500) and (f.quantile(0.1) < f.mean).all()
    # A random walk pushes the coefficients against the edge of the stationary region.
    first, second = coef.particles
    assert (abs(first) < 1 - second).all() and (second > -1).all() and (var.particles > 0).all()


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize(
    ("y", "time", "mean", "loglik"),
    [
        ([1, 2, 3], None, 2.384615, -5.231598),
        ([1, np.nan, 3], None, 2.285714, -3.953689),
        ([1, 2, 3], [0, 0.5, 3], 2.5625, -5.338422),
        ([1, 2, 3], [0, 1, 1], 2.0, -5.296536),
    ],
)
def test_with_nothing_to_learn_it_is_the_kalman_filter(kind, y, time, mean, loglik):
    f = ran(kind(KNOWN, n_particles=20, seed=1), y, time=time)
    assert_allclose([*f.mean, f.loglik], [mean, loglik], atol=1e-6)


@pytest.mark.parametrize("kind", ALL)
def test_no_observation_noise(kind):
    f = kind(ssm.Model(ssm.Level(VARIANCE), ssm.Gaussian(0.0)), n_particles=5_000, seed=1)
    out = f.run([1, 2, 4])
    assert_allclose([*out.mean[:, 0], *out.var[:, 0]], [1, 2, 4, 0, 0, 0], atol=1e-9)
    assert_allclose(f.params["level.var"].quantile(0.5), stats.invgamma(4, scale=4.5).median(), rtol=0.06)


@pytest.mark.parametrize("kind", [LIU_WEST, STORVIK, LEARNING])
def test_all_weights_underflow(kind):
    with pytest.warns(ssm.DegeneracyWarning):
        f = ran(kind(LEVEL, n_particles=500, seed=1), [0, 1e6, 0])
    assert np.isfinite([*f.weights, *f.mean, f.loglik, f.params["obs.var"].mean]).all()


def test_smc2_takes_a_shock_in_stages():
    y = np.append(local_level(30, 0), 25)
    f = ran(SMC2(LEVEL, seed=1), y)
    assert_close(local_level_posterior(y, VARIANCE), f.params, 0.2, 0.2)
    assert not f.degenerate


@pytest.mark.parametrize("kind", [LEARNING, SMC2])
def test_a_vague_prior(kind):
    y, vague = local_level(200, 0), stats.invgamma(0.1, scale=0.1)
    f = ran(kind(ssm.Model(ssm.Level(vague), ssm.Gaussian(vague), initial=(0.0, 10.0)), seed=1), y)
    assert_close(local_level_posterior(y, vague), f.params, 0.3, 0.2)


@pytest.mark.parametrize("kind", ALL)
def test_units_do_not_matter(kind):
    def estimates(unit):
        prior = stats.invgamma(3, scale=2 * unit**2)
        model = ssm.Model(ssm.AR(1, stats.norm(0.5, 0.3), prior, stats.norm(1e3 * unit, unit)), ssm.Gaussian(prior))
        f = ran(kind(model, n_particles=300, seed=1), (local_level(25, 0) + 1e3) * unit)
        return f.mean[0] / unit, f.params["obs.var"].mean / unit**2, f.params["ar.coef"].sd[0]

    assert_allclose(estimates(1e-6), estimates(1e6), rtol=1e-5)


@pytest.mark.parametrize("kind", ALL)
def test_a_robust_learner_does_not_lock_out(kind):
    model = ssm.Model(ssm.Level(stats.invgamma(50, scale=0.5)), ssm.StudentT(4, 1.0), initial=(0.0, 1.0))
    f = ran(kind(model, n_particles=30 if kind is SMC2 else 1_000, seed=1), np.repeat([0.0, 20.0], [100, 300]))
    assert abs(f.mean[0] - 20) < 0.5


@pytest.mark.parametrize("kind", [LIU_WEST, STORVIK, LEARNING])
def test_memory_is_flat(kind):
    f, y = kind(LEVEL, n_particles=100, seed=1), local_level(1_600, 0).tolist()
    f.run(y[:300])
    tracemalloc.start()
    sizes = []
    with warnings.catch_warnings(action="ignore"):
        for part in (y[300:556], y[556:1_580]):
            for value in part:
                f.update(value)
            gc.collect()  # empties the interpreter's lists of free objects
            sys._clear_type_cache()  # holds up to 4,096 attribute names, which Numba's dispatcher makes anew each call
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 8 * 1_024  # less than a number a step


@pytest.mark.parametrize("kind", ALL)
def test_an_intervention_by_date_that_stays_diffuse_for_long(kind):
    y, dates = local_level(150, 0) + 5 * (np.arange(150) >= 140), np.datetime64("2024-01-01") + np.arange(150)
    f, g = (
        kind(ssm.Model(ssm.Level(VARIANCE) + ssm.Intervention(at), ssm.Gaussian(1.0)), n_particles=500, seed=1)
        for at in ("2024-05-20", 140)
    )
    assert ran(f, y[:140], time=dates[:140]).diffuse
    assert ran(f, y[140:], time=dates[140:]).loglik == pytest.approx(ran(g, y).loglik)
    assert abs(f.mean[1] - 5) < 3 * np.sqrt(f.cov[1, 1]) < 5


def test_a_checkpoint_of_another_size_is_refused(tmp_path):
    f = ran(LEARNING(LEVEL, n_particles=50, seed=1), [1.0, 2.0])
    f._state.each["sums"] = f._state.each["sums"][:, :7].copy()
    f.save(tmp_path / "cut.npz")
    with pytest.raises(ssm.CheckpointError, match="do not fit"):
        ssm.load(tmp_path / "cut.npz")
