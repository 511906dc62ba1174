"""The compiled interface of the bootstrap step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamssm as ssm
from streamssm._jit.decorators import borrowing
from streamssm.core.rows import Step
from streamssm.filters.smc.binding import dynamics_of
from streamssm.filters.smc.step import CompiledModel, Particles, bound_step
from streamssm.models.systems.base import bind
from streamssm.particles._calls import log_density_address, move_address
from streamssm.particles._linear import NO_PARENTS
from streamssm.particles._random import fill_normal


@borrowing
def grow(parameters, old, at, noise, new, first, size):
    for i in range(size):
        new[0, first + i] = old[0, at + i] / (1 + old[0, at + i] ** 2) + parameters[0] * noise[0, i]


@borrowing
def see_square(parameters, y, state, first, log_weights, scratch):
    largest = -np.inf
    for i in range(log_weights.size):
        log_weights[i] -= abs(y[0] - state[0, first + i] ** 2)
        largest = max(largest, log_weights[i])
    return largest


def clouds(dim, n, resampled):
    rng, old = np.random.default_rng(0), Particles.zeros(dim, n)
    old.state[...], old.log_weights[...] = rng.normal(size=(dim, n)), rng.normal(size=n)
    parents = np.sort(rng.integers(n, size=n, dtype=np.int32)) if resampled else NO_PARENTS
    return old, parents, Particles.zeros(dim, n), 0.0 if resampled else old.log_weights - 0.5


@pytest.mark.parametrize("resampled", [False, True])
@pytest.mark.parametrize("n", [2_501, 40_000])
def test_any_two_functions_drive_it(n, resampled):
    model = CompiledModel(move_address(grow), np.array([3.0]), 1, log_density_address(see_square), np.empty(0), 2)
    old, parents, new, carried = clouds(1, n, resampled)
    peak, total, _ = bound_step(model, n, [])(np.ones(1), 7, old, 0.5, parents, new)
    fill_normal(noise := np.empty(n), 7, 0)
    x = old.state[0, parents] if resampled else old.state[0]
    assert_allclose(new.state[0], x / (1 + x**2) + 3 * noise, atol=1e-13)
    assert_allclose(new.log_weights, carried - abs(1 - new.state[0] ** 2), atol=1e-12)
    assert np.exp(peak) * total == pytest.approx(np.exp(new.log_weights).sum())


@pytest.mark.parametrize("resampled", [False, True])
@pytest.mark.parametrize(
    ("state", "family", "y"),
    [
        (ssm.Trend(0.3, 0.0) + ssm.Seasonal(4, 0.1) + ssm.AR(1, [0.0], 0.0, mean=2.0), ssm.Poisson(), [3.0]),
        (ssm.Level([[1.0, 0.5], [0.5, 1.0]], dim=2), ssm.Multinomial(), [1.0, 0.0, 4.0]),
    ],
    ids=["sparse", "categories"],
)
def test_a_linear_model_takes_the_step_of_its_separate_parts(state, family, y, resampled):
    dynamics, step, y = dynamics_of(bind(ssm.Model(state, family))), Step(1, 1.0, {}), np.array(y)
    old, parents, new, carried = clouds(dynamics.dim, 1_501, resampled)
    bound_step(dynamics.compiled(y, step, False), 1_501, [])(y, 7, old, 0.5, parents, new)
    assert_allclose(new.state, dynamics.move(old.state, step, 7, parents), atol=1e-13)
    assert_allclose(new.log_weights, carried + dynamics.log_density(y, new.state, step), atol=1e-9)
