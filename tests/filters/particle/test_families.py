"""Particle filters converge to a grid filter for every family, and to the published likelihoods."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import streamssm as ssm
from tests.support.data import outside, table
from tests.support.families import SCALAR, log_density
from tests.support.grid import ar1_grid

FILTERS = {
    "bootstrap": ssm.ParticleFilter,
    "guided": partial(ssm.ParticleFilter, proposal="guided"),
    "auxiliary": ssm.AuxiliaryFilter,
}
each_filter = pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)
each_family = pytest.mark.parametrize("name", SCALAR)
STATE = ssm.AR(1, [0.8], 0.3, mean=0.5)


def assert_matches(out, grid):
    """To about five standard errors at 10,000 particles, if a third of them count."""
    mean, var = grid.moments()
    assert_allclose(out.logp, grid.logp, atol=0.08)
    assert_allclose((out.mean[:, 0] - mean) / np.sqrt(var), 0, atol=0.09)
    assert_allclose(out.var[:, 0], var, rtol=0.15)


@each_filter
@each_family
def test_against_a_grid(make, name):
    family, law = SCALAR[name]
    model = ssm.Model(STATE, family)
    y = model.simulate(12, seed=5).y
    y[[4, -1]] = np.nan
    grid = ar1_grid(y, lambda t, y, x: log_density(law(x), y), 0.8, 0.3, 0.5)
    f = make(model, n_particles=10_000, seed=1)
    assert_matches(f.run(y), grid)

    ahead = ar1_grid([*y, np.nan], lambda t, y, x: log_density(law(x), y), 0.8, 0.3, 0.5).predicted[-1]
    forecast, given = f.forecast(), law(grid.nodes)
    mean = ahead @ (given.mean() + 0 * ahead)
    var = ahead @ (given.var() + (given.mean() - mean) ** 2)
    assert forecast.mean[0] == pytest.approx(mean, abs=0.05 * var**0.5)
    assert forecast.var[0] == pytest.approx(var, rel=0.2)
    upper = forecast.quantile(0.8)[0]
    assert forecast.cdf(upper)[0] == pytest.approx(ahead @ given.cdf(upper), abs=0.02)
    assert ahead @ given.cdf(upper - family.discrete) - 0.02 < 0.8 < ahead @ given.cdf(upper) + 0.02
    assert np.mean(forecast.sample(10_000, seed=1) <= upper) == pytest.approx(ahead @ given.cdf(upper), abs=0.025)


@each_filter
def test_multinomial_against_a_grid(make):
    model = ssm.Model(ssm.Level(0.2, loadings=[1, -0.5]), ssm.Multinomial(6), initial=(0.0, 1.0))
    y = model.simulate(8, seed=1).y

    def density(t, y, x):
        return stats.multinomial.logpmf(y, 6, special.softmax(np.outer(x, [1, -0.5, 0]), axis=1))

    f = make(model, n_particles=10_000, seed=1)
    assert_matches(f.run(y), ar1_grid(y, density, 1.0, 0.2, initial=(0.0, 1.0)))
    assert_allclose(f.forecast(2).mean.sum(axis=1), 6)


@each_family
def test_a_diffuse_start_is_a_very_wide_one(name):
    family, law = SCALAR[name]
    y = np.array([4.0, 5, 3, 4, 6, 4])
    grid = ar1_grid(y, lambda t, y, x: log_density(law(x), y), 1.0, 0.3, initial=(2.0, 900.0), n_nodes=900, width=1)
    out = ssm.ParticleFilter(ssm.Model(ssm.Level(0.3), family), n_particles=30_000, seed=1).run(y)
    exact = not family.discrete and name != "user"
    mean, var = grid.moments()
    assert_allclose((out.mean[:, 0] - mean) / np.sqrt(var), 0, atol=0.06 if exact else 0.55)
    assert out.logp.sum() == pytest.approx(grid.loglik + np.log(30), abs=0.06 if exact else 0.3)


@each_filter
@pytest.mark.parametrize(
    ("state", "family", "zero"),
    [
        (ssm.Level(0.1), ssm.Poisson(), 0.0),
        (ssm.Trend(0.1, 0.001), ssm.NegativeBinomial(5), 0.0),
        (ssm.Level(0.1), ssm.Binomial(9), 0.0),
        (ssm.Level(0.1), ssm.Volatility(), 0.0),
        (ssm.Level(0.1, dim=2), ssm.Multinomial(), [0.0, 0.0, 0.0]),
        (ssm.Level(0.1, loadings=[1, 1]), ssm.Poisson(), [0.0, 0.0]),
    ],
)
def test_a_diffuse_start_from_zeros(make, state, family, zero):
    f = make(ssm.Model(state, family), seed=1)
    f.run([zero] * 3 + [np.add(zero, 2)] * 40)
    assert np.isfinite(f.loglik) and not f.diffuse
    forecast = f.forecast()
    typical = forecast.var**0.5 if isinstance(family, ssm.Volatility) else forecast.mean
    assert_allclose(typical, 1 / 3 if isinstance(family, ssm.Multinomial) else 2, rtol=0.3)


def test_a_guide_finds_a_huge_count_from_afar():
    f = ssm.ParticleFilter(ssm.Model(ssm.Level(1.0), ssm.Poisson(), initial=(0.0, 10.0)), proposal="guided", seed=1)
    assert f.update(1000) == pytest.approx(stats.norm.logpdf(np.log(1000), 0, 10**0.5) - np.log(1000), abs=0.05)
    assert f.ess > 800


@each_filter
def test_a_zero_return(make):
    f = make(ssm.Model(ssm.Level(1.0), ssm.Volatility(), initial=(0.0, 1.0)), n_particles=100_000, seed=1)
    assert f.update(0.0) == pytest.approx(-0.793939, abs=0.007)


@each_filter
def test_a_robust_filter_does_not_lock_out(make):
    f = make(ssm.Model(ssm.Level(0.01), ssm.StudentT(4, 1.0), initial=(0.0, 1.0)), n_particles=2_000, seed=1)
    means = f.run([0.0] * 100 + [20.0] * 300).mean[:, 0]
    assert means[100] == pytest.approx(0.018, abs=0.04)
    assert means[-1] == pytest.approx(20, abs=0.5)


@each_filter
def test_polio(make):
    t = np.arange(1, 169)
    waves = {
        f"{wave.__name__}{period}": wave(2 * np.pi * t / period) for period in (12, 6) for wave in (np.cos, np.sin)
    }
    inputs = {"trend": t / 1000} | waves
    effects = ssm.FixedEffects(["intercept", *inputs], [0.239, -3.746, 0.161, -0.480, 0.414, -0.011])
    f = make(ssm.Model(ssm.AR(1, [0.661], 0.272) + effects, ssm.Poisson()), n_particles=10_000, seed=1)
    out = f.run(table("polio")["cases"].to_numpy(), inputs)
    assert f.loglik == pytest.approx(-248.2540501, abs=4 * 0.13)
    assert_allclose(out.mean[[0, 34, 83, 167], 0], [-0.485961, 1.629063, -0.261164, 1.058723], atol=0.05)


def test_pound_dollar():
    y = outside("pound_dollar").iloc[:, -1].to_numpy()
    f = ssm.ParticleFilter(
        ssm.Model(ssm.AR(1, [0.975], 0.16**2, mean=-0.9), ssm.Volatility()), n_particles=100_000, seed=1
    )
    out, at = f.run(y - y.mean()), [0, 99, 499, 944]
    assert f.loglik == pytest.approx(-918.7376371, abs=4 * 0.23 / 10**0.5)
    assert_allclose(out.mean[at, 0] + 0.9, [-0.162136, -0.406993, -0.592722, 1.068515], atol=0.012)
    assert_allclose(out.var[at, 0], [0.473510, 0.185009, 0.200890, 0.140947], rtol=0.035)
