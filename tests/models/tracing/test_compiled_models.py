"""Models with `compile=True` beside the plain ones, through the methods that take them."""

import copy
import pickle
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import gammaln

import streamssm as ssm
from streamssm.models.tracing import program, tracer

LINEAR = ssm.Model(ssm.AR(1, coef=[0.8], var=0.25), ssm.Gaussian(var=1.0), initial=(0.0, 1.0))
Y = LINEAR.simulate(25, seed=1).y
Y[7] = np.nan


def gaussian(x, mean, sd):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def proposal(y, state, step, rng, p):
    mean = 0.8 * p["coef"] * state + 0.2 * y
    new = rng.normal(mean, 0.45)
    return new, (gaussian(new, p["coef"] * state, 0.5) - gaussian(new, mean, 0.45))[0]


def autoregression(coef=0.8, compile=True):
    return ssm.Custom(
        lambda n, rng, p: rng.standard_normal((1, n)),
        lambda state, step, rng, p: rng.normal(p["coef"] * state, 0.5),
        lambda y, state, step, p: gaussian(y, state[0], 1.0),
        {"coef": coef},
        sample_y=lambda state, step, rng, p: rng.normal(state),
        proposal=proposal,
        log_transition=lambda new, state, step, p: gaussian(new[0], p["coef"] * state[0], 0.5),
        compile=compile,
    )


@pytest.mark.parametrize("make", [ssm.ParticleFilter, ssm.AuxiliaryFilter])
def test_particle_filters_agree_with_the_kalman_filter(make):
    times = np.r_[0:10, 12:27]
    exact, f = ssm.KalmanFilter(LINEAR), make(autoregression(), n_particles=40_000, seed=1)
    assert_allclose(f.run(Y, time=times).mean, exact.run(Y, time=times).mean, atol=0.03)
    assert f.loglik == pytest.approx(exact.loglik, abs=0.06)
    assert_allclose(f.forecast(2).mean, exact.forecast(2).mean, atol=0.03)


def test_a_stream_a_batch_and_their_copies_agree_to_the_bit(tmp_path):
    f, whole = (ssm.ParticleFilter(autoregression(), seed=1) for _ in range(2))
    for y in Y[:10].tolist():
        f.update(y)
    f.save(path := tmp_path / "f.ckpt")
    copies = [f, copy.deepcopy(f), ssm.load(path, model=autoregression()), pickle.loads(cloudpickle.dumps(f))]
    whole.run(Y)
    for own in copies:
        for y in Y[10:].tolist():
            own.update(y)
        assert own.loglik == whole.loglik and np.array_equal(own.particles, whole.particles)
    assert ssm.load(path, model=autoregression(compile=False)).steps == 10


def test_closed_over_values_are_frozen_and_new_values_trace_nothing(monkeypatch):
    shift, scale = np.array([1.0]), 2.0
    model = ssm.Nonlinear(
        lambda x, step, p: p["a"] * x + shift * scale, lambda x: x, 0.0, 1.0, initial=(1.0, 0.0), params={"a": 1.0},
        compile=True,
    )  # fmt: skip

    def mean(model):
        return ssm.ParticleFilter(model, seed=1).run([0.0, 0.0, 0.0]).mean[-1, 0]

    shift[0], scale = 100.0, 100.0
    assert mean(model) == mean(pickle.loads(cloudpickle.dumps(model))) == 5
    monkeypatch.setattr(tracer, "write", None)
    monkeypatch.setattr(program, "uncompiled", None)
    assert mean(copy.deepcopy(model).with_params({"a": 2.0})) == 10


def test_a_learner_gives_each_particle_its_own_values():
    prior, grid = stats.uniform(0, 1), np.linspace(0.02, 0.98, 25)
    logs = [ssm.KalmanFilter(LINEAR.with_params({"ar.coef": [c]})).run(Y).logp.sum() for c in grid]
    f = ssm.LiuWestFilter(autoregression(prior), n_particles=20_000, seed=1)
    f.run(Y)
    assert f.params["coef"].mean == pytest.approx(np.average(grid, weights=np.exp(logs)), abs=0.03)


def test_the_backward_smoother_agrees_with_the_exact_one():
    found = ssm.offline.smooth(autoregression(), Y, n_particles=2_000, seed=1)
    assert_allclose(found.mean, ssm.offline.smooth(LINEAR, Y).mean, atol=0.15)


def epidemic(compile):
    def transition(state, step, rng, p):
        susceptible, ill, _ = state
        new = rng.binomial(susceptible, -np.expm1(-p["rate"] * step.inputs["contact"] * ill / 2_000))
        return np.array([susceptible - new, ill + new - rng.binomial(ill, 0.2), new])

    def loglik(y, state, step, p):
        return y * np.log(state[2] + 0.1) - (state[2] + 0.1) - gammaln(y + 1)

    def initial(n, rng, p):
        return np.array([[1_970], [30], [8]]).repeat(n, axis=1)

    return ssm.Custom(initial, transition, loglik, {"rate": 0.5}, compile=compile)


def test_an_epidemic_on_integer_states_has_the_same_law():
    y, inputs = [8, 15, 18, 25, 30, 41, 35, 40], {"contact": np.repeat([1.0, 0.7], [6, 2])}
    plain, quick = (ssm.ParticleFilter(epidemic(c), n_particles=20_000, seed=1).run(y, inputs) for c in (False, True))
    assert_allclose(quick.logp, plain.logp, atol=0.03)
    assert (abs(quick.mean - plain.mean) <= 0.06 * np.sqrt(plain.var) + 1e-9).all()
    assert_allclose(quick.var, plain.var, rtol=0.08, atol=1e-9)


def test_draws_have_the_laws_of_numpys():
    def transition(state, step, rng, p):
        n = state.shape[1]
        mixed = rng.multivariate_normal([0, 1], [[1, 0.8], [0.8, 2]], n).T
        return np.stack([
            rng.uniform(1, 3, n), rng.gamma(0.4, 2, n), rng.negative_binomial(3, 0.1, n), rng.standard_t(3, n),
            rng.beta(0.5, 2, n), rng.choice([1, 4, 9], n, p=[0.2, 0.3, 0.5]), rng.integers(2, 6, n),
            rng.laplace(size=n), mixed[0] - mixed[1], rng.exponential(2, n) * rng.random(n),
        ])  # fmt: skip

    def cloud(compile):
        parts = lambda n, rng, p: np.zeros((10, n)), transition, lambda y, state, step, p: 0 * state[0]
        f = ssm.ParticleFilter(ssm.Custom(*parts, compile=compile), n_particles=20_000, seed=compile + 1)
        f.run([None, None])
        return f.particles

    assert stats.ks_2samp(cloud(True), cloud(False), axis=1, method="asymp").pvalue.min() > 1e-3


def test_a_draw_that_all_particles_would_share_is_refused():
    with pytest.raises(ssm.ModelError, match="all particles would share"):
        ssm.Custom(
            lambda n, rng, p: np.zeros(n), lambda x, s, rng, p: x + rng.normal(), lambda y, x, s, p: x[0], compile=True
        )


def sensed(compile, **changes):
    def cov(step, p):
        return p["q"] * np.array([[step.dt**3 / 3, step.dt**2 / 2], [step.dt**2 / 2, step.dt]])

    sensors = {
        "both": ssm.Sensor(lambda x: x, [[1.0, 0.4], [0.4, 0.5]]),
        "heading": ssm.Sensor(lambda x: x[0] + 3, 0.3, angles=[0]),
    }
    options = {"state_cov": cov, "initial": ([0.0, 0.1], 0.2), "params": {"q": 0.1}, "compile": compile} | changes
    return ssm.Nonlinear(lambda x, step: np.stack([x[0] + step.dt * x[1], x[1]]), sensors, **options)


@pytest.mark.parametrize(
    "changes",
    [{}, pytest.param({"state_cov": [[0.2, 0.1], [0.1, 0.1]], "state_df": 5.0, "obs_df": 4.0}, marks=pytest.mark.slow)],
)
def test_a_nonlinear_model_with_sensors_has_the_same_law(changes):
    y = np.array([[0.1, 0, 3], [0.4, 0.3, -3], [np.nan, np.nan, -2.7], [1.2, np.nan, -2], [1.5, 0.4, -1.7]])
    filters = (ssm.ParticleFilter(sensed(c, **changes), n_particles=30_000, seed=1) for c in (False, True))
    plain, quick = (f.run(y, time=[0, 1, 1.5, 2, 4]) for f in filters)
    assert_allclose(quick.logp, plain.logp, atol=0.04)
    assert_allclose(quick.mean, plain.mean, atol=0.025)
    assert_allclose(quick.var, plain.var, rtol=0.08)


@pytest.mark.slow
def test_a_new_process_gives_the_same_result():
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    f = ssm.ParticleFilter(autoregression(), seed=1)
    code = "import pickle, sys; f, y = pickle.load(sys.stdin.buffer); f.run(y); print(f.loglik)"
    done = subprocess.run(
        [sys.executable, "-c", code], input=cloudpickle.dumps((f, Y)), capture_output=True, check=True
    )
    f.run(Y)
    assert float(done.stdout) == f.loglik


def test_a_function_of_the_position_gets_it_in_a_stream():
    model = ssm.Nonlinear(lambda x, step: x + step.index, lambda x: x, 0.0, 1.0, initial=(0.0, 0.0), compile=True)
    f = ssm.ParticleFilter(model, seed=1)
    for _ in range(6):
        f.update(1.0)
    assert f.mean == pytest.approx([15])


def test_a_likelihood_may_see_the_previous_state():
    parts = (
        lambda n, rng, p: np.ones(n),
        lambda x, step, rng, p: 2 * x,
        lambda y, x, before, step, p: (x - y * before)[0],
    )
    model = ssm.Custom(*parts, sees_previous=True, compile=True)
    assert ssm.ParticleFilter(model).run([3.0, 3.0, 3.0]).logp == pytest.approx([-1, -2, -4])
