"""Options, collapse, random streams, threads and memory."""

import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import streamssm as ssm
from streamssm.core.rows import Step
from streamssm.filters.smc.binding import dynamics_of
from streamssm.filters.smc.cloud import Cloud
from streamssm.models.systems.base import bind

LOCAL_LEVEL = ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0), initial=(0.0, 1.0))
STOCK = ssm.Model(ssm.AR(1, [0.97], 0.04, mean=-1.0), ssm.Volatility())
each_filter = pytest.mark.parametrize("make", [ssm.ParticleFilter, ssm.AuxiliaryFilter])


@pytest.fixture
def threads():
    yield ssm.particles.set_threads
    ssm.particles.set_threads(None)


@pytest.mark.parametrize(
    "options",
    [
        {"n_particles": 0},
        {"n_particles": 2.5},
        {"n_particles": 2**31},
        {"seed": -1},
        {"resampling": "best"},
        {"ess_threshold": 500},
        {"ess_threshold": float("nan")},
        {"proposal": "optimal"},
        {"lag": -1},
    ],
    ids=str,
)
@each_filter
def test_a_bad_option_is_named(make, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make(LOCAL_LEVEL, **options)


def test_estimates_are_those_of_the_weighted_particles():
    f = ssm.ParticleFilter(ssm.Model(ssm.Trend(0.5, 0.1), ssm.Gaussian(1.0), initial=(0, 1)), n_particles=3001, seed=1)
    assert_allclose(f.cov, np.eye(2), atol=0.1)
    f.run([1, 2, 3])
    assert_allclose(f.mean, f.particles @ f.weights)
    assert_allclose(f.cov, np.cov(f.particles, aweights=f.weights, bias=True))
    assert f.ess == pytest.approx(1 / np.sum(f.weights**2))
    assert_allclose((f.particles <= f.quantile(0.3)[:, None]) @ f.weights, 0.3, atol=f.weights.max())


@each_filter
def test_underflow_leaves_finite_weights_and_warns(make):
    f = make(LOCAL_LEVEL, seed=1)
    with pytest.warns(ssm.DegeneracyWarning):
        out = f.run([0, 1e6, 0])
    assert np.isfinite(out.logp).all()
    assert f.weights.sum() == pytest.approx(1)


def test_without_resampling_the_weights_collapse():
    with pytest.warns(ssm.DegeneracyWarning):
        ssm.ParticleFilter(LOCAL_LEVEL, seed=1, ess_threshold=0).run(np.zeros(100))


@each_filter
@pytest.mark.parametrize(("y", "error"), [(1e6, ssm.DegeneracyWarning), (1e200, ssm.DataError)])
def test_a_refused_step_leaves_no_trace(make, y, error):
    f = make(LOCAL_LEVEL, seed=1, ess_threshold=1, lag=1)
    f.run([1, 2])
    twin = f.copy()
    with warnings.catch_warnings(), pytest.raises(error):
        warnings.simplefilter("error")
        f.update(y)
    assert_array_equal(f.weights, twin.weights)
    assert f.update(3) == twin.update(3)
    assert_array_equal(f.lagged.mean, twin.lagged.mean)


def test_an_impossible_count_changes_nothing():
    f = ssm.ParticleFilter(ssm.Model(ssm.AR(1, [0.5], 1.0), ssm.Binomial(10)), seed=1)
    f.update(3)
    twin = f.copy()
    for y in (11, 11.0, 2.5, -1.0, np.inf):
        with pytest.raises(ssm.DataError):
            f.update(y)
    assert f.update(4) == twin.update(4)


@each_filter
@pytest.mark.parametrize("model", [STOCK, ssm.Model(ssm.Level(0.1, dim=2), ssm.Poisson())], ids=["scalar", "vector"])
def test_threads_give_the_same_bits(make, model, threads):
    y, found = model.simulate(4, seed=1).y, []
    for count in (1, 3):
        threads(count)
        f = make(model, n_particles=70_001, seed=1, ess_threshold=0.95)
        found.append((f.run(y).logp, f.particles, f.weights, f.mean))
    for one, three in zip(*found, strict=True):
        assert_array_equal(one, three)


@pytest.mark.parametrize("proposal", ["bootstrap", "guided"])
@pytest.mark.parametrize("model", [STOCK, ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0))], ids=["stationary", "diffuse"])
def test_a_million_particles_take_under_five_times_their_size(model, proposal):
    ssm.ParticleFilter(model, seed=1, ess_threshold=1, proposal=proposal).run([0.1, 0.2, None])
    tracemalloc.start()
    f = ssm.ParticleFilter(model, n_particles=10**6, seed=1, ess_threshold=1, proposal=proposal)
    f.run([0.3, -1.0, None, 0.2])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 8e6 < peak < 5 * 8e6
    assert len(np.unique(f.particles)) == 10**6


def test_memory_does_not_grow():
    f, ys = ssm.ParticleFilter(STOCK, n_particles=200, seed=1, lag=3), STOCK.simulate(3_000, seed=1).y.tolist()
    f.run(ys[:100])
    tracemalloc.start()
    for y in ys:
        f.update(y)
    grown = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert grown < 8 * len(ys)


@pytest.mark.parametrize("guided", [False, True])
def test_each_particle_may_have_its_own_values(guided):
    """Half of the particles hold each of two models; each half's weight is that model's likelihood."""
    model, n, y = ssm.Model(ssm.Level() + ssm.AR(1, mean=None)), 100_000, [1.0, 0.2, 1.5]
    pair = {
        "level.var": [0.2, 0.6],
        "ar.coef": [[0.3, -0.5]],
        "ar.var": [0.5, 0.2],
        "ar.mean": [0, 3],
        "obs.var": [1, 2],
    }
    dynamics = dynamics_of(
        bind(model), {name: np.repeat(np.array(v, float), n // 2, axis=-1) for name, v in pair.items()}
    )
    cloud, loglik = Cloud(2, n), 0.0
    for t, value in enumerate(y):
        loglik += cloud.propagate(dynamics, np.array([value]), Step(t, float(t > 0), {}), 256 * t, guided=guided)
        cloud.commit()
    for k, share in enumerate(cloud.weights().reshape(2, -1).sum(axis=1)):
        kalman = ssm.KalmanFilter(model.with_params({name: np.array(v)[..., k] for name, v in pair.items()}))
        assert loglik + np.log(2 * share) == pytest.approx(kalman.run(y).logp.sum(), abs=0.025)


def test_the_transition_density():
    cov, step = np.array([[0.5, 0.2], [0.2, 0.4]]), Step(2, 2.0, {})
    dynamics = dynamics_of(bind(ssm.Model(ssm.Level(cov, dim=2), ssm.Gaussian(1.0))))
    new, old = np.ones((2, 1)), np.random.default_rng(0).normal(size=(2, 5))
    law = stats.multivariate_normal(cov=2 * cov)
    assert_allclose(dynamics.log_transition(new, old, step), law.logpdf((new - old).T))
    assert_allclose(dynamics.log_transition_bound(step), law.logpdf([0, 0]))
    with pytest.raises(ssm.ModelError, match="lag="):
        dynamics_of(bind(ssm.Model(ssm.Trend(0.0, 1.0), ssm.Gaussian(1.0)))).log_transition(new, old, Step(1, 1.0, {}))


@pytest.mark.parametrize("n", [300, 40_000])
def test_the_short_path_of_update_gives_the_bits_of_run(n):
    y = STOCK.simulate(30, seed=2).y
    y[10] = np.nan
    looped, whole = (ssm.ParticleFilter(STOCK, n_particles=n, seed=1, ess_threshold=0.9, history=9) for _ in range(2))
    assert_array_equal([looped.update(value) for value in y], whole.run(y).logp)
    assert_array_equal(looped.particles, whole.particles)
    assert_array_equal(looped.history.y, whole.history.y)
    assert (looped.time, looped.steps, looped.loglik) == (whole.time, whole.steps, whole.loglik)
    with pytest.warns(ssm.DegeneracyWarning):
        looped.update(1e4)


def test_overflow_is_refused():
    f = ssm.ParticleFilter(ssm.Model(ssm.AR(1, [1.5], 1.0), ssm.Volatility()), seed=1)
    f.update(1.0)
    f.update(1.0)
    with pytest.raises(ssm.DataError, match="overflows"):
        f.update(None, time=10**6)
    with pytest.raises(ssm.DataError, match="no particle"):
        f.update(1e200)
    assert f.steps == 2 and np.isfinite(f.mean).all()
