import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamssm as ssm
from streamssm.core.rows import Step
from streamssm.filters.smc.binding import dynamics_of
from streamssm.models.systems.base import bind

EXACT = ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0), initial=(0.0, 1.0))


def initial(n, rng, p):
    return rng.standard_normal((1, n))


def transition(state, step, rng, p):
    return rng.normal(state, np.sqrt(p["var"] * step.dt))


def loglik(y, state, step, p):
    return -0.5 * (y - state[0]) ** 2 - 0.5 * np.log(2 * np.pi)


def sample_y(state, step, rng, p):
    return rng.normal(state[0])


def log_transition(new, state, step, p):
    return stats.norm.logpdf(new[0], state[0], np.sqrt(p["var"] * step.dt))


def proposal(y, state, step, rng, p):
    new = rng.normal((state + y) / 2)
    return new, log_transition(new, state, step, p) - stats.norm.logpdf(new[0], (state[0] + y) / 2)


def poor_lookahead(y, state, step, p):
    return -0.1 * (y - 2 - state[0]) ** 2


def walk(**changes):
    given = {"initial": initial, "transition": transition, "loglik": loglik, "params": {"var": 1.0}}
    return ssm.Custom(**given | changes)


@pytest.mark.parametrize(
    ("make", "functions", "options"),
    [
        (ssm.ParticleFilter, {}, {}),
        (ssm.ParticleFilter, {"proposal": proposal}, {"proposal": "guided"}),
        (ssm.AuxiliaryFilter, {}, {}),
        (ssm.AuxiliaryFilter, {"lookahead": poor_lookahead}, {}),
        (ssm.AuxiliaryFilter, {"lookahead": poor_lookahead, "proposal": proposal}, {"ess_threshold": 0.5}),
    ],
)
def test_it_converges_to_the_kalman_filter(make, functions, options):
    y, time = [1, 2, 3, None, 2.5, 3, 2], [0, 1, 2, 3, 3.5, 3.5, 6]
    f, kalman = (
        make(walk(sample_y=sample_y, **functions), n_particles=100_000, seed=1, **options),
        ssm.KalmanFilter(EXACT),
    )
    out, exact = f.run(y, time=time), kalman.run(y, time=time)
    assert f.loglik == pytest.approx(kalman.loglik, abs=0.03)
    assert_allclose(out.mean, exact.mean, atol=0.02)
    assert_allclose(f.forecast(2).interval(0.8), kalman.forecast(2).interval(0.8), atol=0.06)
    assert_allclose(f.forecast(2).sample(20_000, seed=1).var(axis=0), kalman.forecast(2).var, rtol=0.05)


def test_the_functions_see_steps_inputs_and_values():
    seen = []

    def noting(state, step, rng, p):
        seen.append((step.index, step.dt, step.inputs["u"], p["var"].tolist()))
        return state

    f = ssm.ParticleFilter(walk(transition=noting, params={"var": ssm.Input("v")}), seed=1)
    f.run([0, 0, 0], {"u": [1, 2, 3], "v": [4, 5, 6]}, time=[0, 1, 3.5])
    assert seen == [(1, 1, 2, [5]), (2, 1, 3, [6]), (3, 1, 3, [6]), (3.5, 0.5, 3, [6])]
    with pytest.raises(ssm.DataError, match="'u' is missing"):
        f.update(0, {"v": 1})
    with pytest.raises(ssm.DataError, match="limit"):
        f.update(0, {"u": 1, "v": 1}, time=1e12)


def test_parameters_and_simulation():
    model = walk(sample_y=sample_y, params={"var": stats.invgamma(3)})
    with pytest.raises(ssm.ModelError, match="var has no value"):
        ssm.ParticleFilter(model)
    model = model.with_params({"var": 4.0})
    assert (model.free, model.params) == (["var"], {"var": 4.0})
    run = model.simulate(3_000, seed=1)
    assert np.diff(run.states[:, 0]).var() == pytest.approx(4, rel=0.1)
    assert (run.y - run.states[:, 0]).var() == pytest.approx(1, rel=0.1)


def test_the_transition_density_takes_one_new_state():
    old, dynamics = np.array([[0.0, 1.0]]), dynamics_of(bind(walk(log_transition=log_transition)))
    assert_allclose(dynamics.log_transition(np.ones((1, 1)), old, Step(1, 1.0, {})), stats.norm.logpdf([1, 0]))


def in_place(state, step, rng, p):
    state += 1
    return state


@pytest.mark.parametrize(
    ("change", "error", "named"),
    [
        ({"transition": lambda state, step, rng, p: state.T}, ssm.ModelError, "transition returned shape"),
        ({"transition": lambda state, step, rng, p: None}, ssm.ModelError, "transition must return"),
        ({"transition": in_place}, ValueError, "read-only"),
        ({"loglik": lambda y, state, step, p: 0.0 if y else state[0]}, ssm.ModelError, "loglik returned shape"),
        ({"loglik": lambda y, state, step, p: state[0] * (np.nan if y else 0)}, ssm.ModelError, "NaN"),
        ({"loglik": lambda y, state, step, p: state[0] - (np.inf if y else 0)}, ssm.DataError, "no particle"),
    ],
)
def test_a_bad_function_is_named_and_changes_nothing(change, error, named):
    f = ssm.ParticleFilter(walk(**change), seed=1)
    f.update(0.0)
    before = f.particles
    with pytest.raises(error, match=named):
        f.update(1.0)
    assert f.steps == 1 and np.array_equal(f.particles, before)


@pytest.mark.parametrize(
    ("use", "named"),
    [
        (lambda: walk(initial=lambda n, rng, p: np.zeros((n, 2))), "state_dim, n"),
        (lambda: walk(loglik=3), "loglik"),
        (lambda: walk(state_names=["a", "b"]), "state_names"),
        (lambda: walk().simulate(3), "sample_y"),
        (lambda: ssm.ParticleFilter(walk()).forecast(), "sample_y"),
        (lambda: ssm.ParticleFilter(walk(), proposal="guided"), "bootstrap"),
    ],
)
def test_what_is_lacking_is_named(use, named):
    with pytest.raises(ssm.ModelError, match=named):
        use()


def test_a_particle_that_leaves_the_numbers_dies():
    f = ssm.ParticleFilter(walk(transition=lambda state, step, rng, p: np.where(state > 0, state, np.nan)), seed=1)
    f.run([0.0, 0.0, None])
    assert f.mean[0] == pytest.approx((2 / np.pi / 3) ** 0.5, abs=0.06)
