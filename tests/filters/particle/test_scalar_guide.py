"""The compiled Laplace guide against the general one, and against quadrature."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm, poisson

import streamssm as ssm
from streamssm.core.rows import UNIT_ROW
from streamssm.filters.smc import guided
from streamssm.filters.smc.algebra import Affine
from streamssm.models.systems.base import bind

CASES = [
    (ssm.Poisson(), [0, 3, 1e6]),
    (ssm.NegativeBinomial(5), [0, 400]),
    (ssm.Binomial(50), [0, 17, 50]),
    (ssm.Gamma(2), [1e-4, 300]),
    (ssm.StudentT(3, 0.01), [0.3, 40]),
    (ssm.Volatility(), [0, 0.1, 500]),
    (ssm.Volatility(df=5), [0, 500]),
]
each_case = pytest.mark.parametrize(("family", "y"), [(family, y) for family, ys in CASES for y in ys], ids=repr)


def parts(family, var):
    system = bind(ssm.Model(ssm.Level(var), family))
    p = system.obs_arguments(system.values(), UNIT_ROW)
    one, zero = np.ones((1, 1, 1)), np.zeros((1, 1))
    return system.obs, p, np.ones(1, bool), Affine(one, zero, var * one), Affine(one, zero)


@each_case
@pytest.mark.parametrize("var", [0.0, 0.04, 4.0])
def test_it_equals_the_general_guide(family, y, var):
    compiled, general = guided.guide(*parts(family, var)), guided.LaplaceGuide(*parts(family, var))
    assert type(compiled) is guided.ScalarLaplaceGuide
    state, y = np.random.default_rng(0).normal(size=(1, 301)), np.array([[float(y)]])
    with np.errstate(all="ignore"):
        ours, theirs = (
            [guide.lookahead(y, state), *guide.propose(y, state, 1, lambda: ssm.particles.Generator(2))]
            for guide in (compiled, general)
        )
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(("family", "y"), [(family, ys[1]) for family, ys in CASES[:4]], ids=repr)
def test_its_weights_average_to_the_predictive_density_over_many_blocks(family, y):
    guide, y, n = guided.guide(*parts(family, 1.0)), np.array([[float(y)]]), 100_001
    weights = np.exp(guide.propose(y, np.full((1, n), 0.5), 1, lambda: ssm.particles.Generator(2))[1])
    u = np.linspace(-12, 12, 24_001)
    exact = np.trapezoid(np.exp(guide.family.log_density(y, 0.5 + u[None], guide.p) - u**2 / 2), u) / np.sqrt(2 * np.pi)
    assert abs(weights.mean() - exact) < 4 * weights.std() / np.sqrt(n) < 0.02 * exact


@pytest.mark.parametrize("make", [guided.ScalarLaplaceGuide, guided.LaplaceGuide])
def test_it_follows_y_where_the_density_of_the_move_underflows(make):
    guide, y, n = make(*parts(ssm.Poisson(), 0.04)), np.array([[1e6]]), 20_000
    state, u = np.zeros((1, n)), np.linspace(68, 70, 20_001)  # y lies 69 standard deviations out
    exact = logsumexp(poisson.logpmf(1e6, np.exp(0.2 * u)) + norm.logpdf(u)) + np.log(u[1] - u[0])
    with np.errstate(all="ignore"):
        weights = np.exp(guide.propose(y, state, 1, lambda: ssm.particles.Generator(2))[1] - exact)
        assert abs(guide.lookahead(y, state[:, :1]).item() - exact) < 0.01
    assert abs(weights.mean() - 1) < 4 * weights.std() / np.sqrt(n) < 0.02
