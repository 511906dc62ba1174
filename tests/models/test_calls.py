"""Mistakes in the user's functions are named."""

import numpy as np
import pytest

import streamssm as ssm


def custom(**changes):
    functions = {
        "initial": lambda n, rng, p: rng.normal(3, 1, (2, n)),
        "transition": lambda state, step, rng, p: rng.normal(state, p["sd"]),
        "loglik": lambda y, state, step, p: -((y - state[0]) ** 2),
    }
    return ssm.Custom(**functions | changes, params={"sd": 1.0})


def nonlinear(transition, observation=lambda x: x[0], **options):
    return ssm.Nonlinear(transition, observation, 1.0, 1.0, initial=([3.0, 4.0], 0.0), **options)


def to_circle(x):
    return 5 * x / np.linalg.norm(x)


@pytest.mark.parametrize(
    ("make", "model", "name"),
    [
        (ssm.ParticleFilter, custom(transition=lambda x, step, rng, p: rng.normal(to_circle(x))), "transition"),
        (ssm.AuxiliaryFilter, custom(transition=lambda x, step, rng, p: x + 1e-3 * x.mean()), "transition"),
        (ssm.ParticleFilter, custom(transition=lambda x, s, rng, p: np.roll(x, 1) * s.inputs["u"]), "transition"),
        (ssm.ParticleFilter, custom(loglik=lambda y, x, step, p: y[1] * x[0] - np.sum(x**2)), "loglik"),
        (ssm.UnscentedKalmanFilter, nonlinear(to_circle), "transition"),
        (ssm.ExtendedKalmanFilter, nonlinear(lambda x: x, lambda x: x[0] / np.linalg.norm(x)), "observation"),
        (ssm.ParticleFilter, nonlinear(to_circle), "transition"),
    ],
)
def test_a_function_that_mixes_particles_is_refused(make, model, name):
    with pytest.raises(ssm.ModelError, match=f"{name} mixes particles"):
        make(model)


def redrawn(state, step, rng, p):
    new = rng.normal(state)
    while (low := new < 3).any():
        new[low] = rng.normal(3, 1, low.sum()) - 0.4
    return new


@pytest.mark.parametrize(
    "transition",
    [
        redrawn,
        lambda x, step, rng, p: rng.poisson(abs(30 * x)) + rng.poisson(abs(x)),
        lambda x, step, rng, p: x + np.random.default_rng().integers(2, size=x.shape),
        lambda x, step, rng, p: 5 * x / np.linalg.norm(x, axis=0),
    ],
)
def test_the_probe_passes_functions_that_keep_particles_apart(transition):
    assert np.isfinite(ssm.ParticleFilter(custom(transition=transition), seed=1).run([3.0, None]).mean).all()


def test_the_extended_filter_with_a_jacobian_takes_one_state_at_a_time():
    f = ssm.ExtendedKalmanFilter(nonlinear(to_circle, transition_jacobian=lambda x: np.eye(2)))
    assert f.run([None, None]).mean[-1] == pytest.approx([3, 4])


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: custom(transition=lambda state, rng: state), r"called as transition\(state, step, rng, p\)"),
        (lambda: custom(initial=lambda n: np.zeros(n)), r"called as initial\(n, rng, p\)"),
        (lambda: custom(loglik=lambda y, x, step, p: x[0] * p["sdd"]), r"p\['sdd'\], but p has 'sd'"),
        (lambda: nonlinear(lambda x, step, p: x * p["a"], params={"b": 1}), r"p\['a'\], but p has 'b'"),
        (lambda: nonlinear(lambda x, dt: np.array([[1, dt], [0, 1]]) @ x), r"the time step is step\.dt"),
        (lambda: nonlinear(lambda x, dt: x + dt * x, compile=True), r"the time step is step\.dt"),
    ],
)
def test_errors_say_what_was_expected(make, named):
    with pytest.raises(ssm.ModelError, match=named):
        ssm.ParticleFilter(make(), seed=1).run([3.0, 3.0])


def test_integer_states_serve_as_counts_and_as_indices():
    chance = np.array([0.0, 1.0])
    model = custom(
        initial=lambda n, rng, p: np.array([[7], [1]]).repeat(n, axis=1),
        transition=lambda x, step, rng, p: np.stack([rng.binomial(x[0], chance[x[1]]), 1 - x[1]]),
    )
    assert ssm.ParticleFilter(model).run([7, 7, 0]).mean == pytest.approx(np.array([[7, 1], [7, 0], [0, 1]]))


@pytest.mark.parametrize("compile", [False, True])
def test_a_function_that_changes_the_state_is_told_to_copy_it(compile):
    def move(x):
        x[0] += 1
        return x

    with pytest.raises(ValueError, match=r"state = state\.copy\(\)"):
        model = ssm.Nonlinear(move, lambda x: x, 1.0, 1.0, initial=(0.0, 1.0), compile=compile)
        ssm.UnscentedKalmanFilter(model).run([1.0, 2.0])
