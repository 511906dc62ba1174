import math
from decimal import Decimal, getcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from streamssm.core.errors import ModelError
from streamssm.core.values import Free
from streamssm.models import families
from streamssm.models.families import Family, compiled
from streamssm.particles import Generator
from tests.support.families import SCALAR, log_density, values

SIGNAL = np.linspace(-3, 3, 41)[None]
BUILT_IN = [name for name in SCALAR if name != "user"]


def case(name):
    family, law = SCALAR[name]
    p = values(family)
    return family, law, p, family.sample(SIGNAL[:, ::-1] / 2, p, Generator(1))


@pytest.mark.parametrize("name", SCALAR)
def test_density_cdf_and_moments_are_scipys(name):
    family, law, p, y = case(name)
    exact, rough = law(SIGNAL[0]), name == "user"
    assert_allclose(family.log_density(y, SIGNAL, p), log_density(exact, y[0]), rtol=1e-12, atol=1e-13)
    assert_allclose(family.log_density(y[:, :1], SIGNAL, p), log_density(exact, y[0, 0]), rtol=1e-12, atol=1e-13)
    for at in (y, y + 0.5, y - 30, y + 30):
        assert_allclose(family.cdf(at, SIGNAL, p)[0], exact.cdf(at[0]), atol=0.03 if rough else 1e-12)
    mean, var = family.moments(SIGNAL, p)
    assert_allclose(mean[0], exact.mean(), atol=0.06 if rough else 1e-12)
    assert_allclose(var[0], exact.var(), rtol=0.1 if rough else 1e-10)


@pytest.mark.parametrize("name", SCALAR)
def test_draws_follow_the_law(name):
    family, law, p, _ = case(name)
    draws = family.sample(np.full((1, 20_000), 0.4), p, Generator(2))[0]
    points = np.quantile(draws, np.linspace(0.02, 0.98, 15), method="lower")
    assert_allclose((draws[:, None] <= points).mean(axis=0), law(0.4).cdf(points), atol=2 / math.sqrt(draws.size))


@pytest.mark.parametrize("name", SCALAR)
def test_derivatives_match_differences_of_scipys_density(name):
    family, law, p, y = case(name)
    below, centre, above = (log_density(law(SIGNAL[0] + step), y[0]) for step in (-2e-4, 0, 2e-4))
    for slope, hessian, curvature in (family.derivatives(y, SIGNAL, p), Family.derivatives(family, y, SIGNAL, p)):
        assert_allclose(slope[0], (above - below) / 4e-4, rtol=1e-5, atol=1e-6)
        assert_allclose(hessian[0, 0], (above - 2 * centre + below) / 4e-8, rtol=1e-3, atol=1e-5)
        assert (curvature > 0).all()
        assert name in ("student_t", "mixture") or np.array_equal(curvature, -hessian)


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_compiled_density_agrees(name):
    family, law, p, y = case(name)
    density, (arguments,), out = compiled.compiled_density(family), compiled.pack(family, p), np.empty(SIGNAL.size)
    exact = log_density(law(SIGNAL[0]), y[0, 3])
    density.fill_log_density(density.prepare(y[0, 3], arguments), SIGNAL[0], arguments, out)
    assert_allclose(out, exact, rtol=1e-12, atol=1e-13)
    assert_allclose([density.terms(y[0, 3], s, arguments)[0] for s in SIGNAL[0]], exact, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("name", BUILT_IN)
def test_values_may_differ_between_particles_and_entries_add_up(name):
    family, _, p, y = case(name)
    other = {key: value if key == "weights" else 2 * value for key, value in p.items()}
    odd = np.arange(SIGNAL.size) % 2 == 1
    mixed = {key: np.where(odd, other[key], p[key]) for key in p}
    each = [family.log_density(y, SIGNAL, q) for q in (other, p)]
    assert_allclose(family.log_density(y, SIGNAL, mixed), np.where(odd, *each), rtol=1e-12)
    assert family.sample(SIGNAL, mixed, Generator(1)).shape == family.cdf(y, SIGNAL, mixed).shape == SIGNAL.shape
    three = np.vstack([y, y, y * np.nan]), np.vstack([SIGNAL] * 3)
    assert_allclose(family.log_density(*three, p), 2 * each[1], rtol=1e-12)
    assert_allclose(family.derivatives(*three, p).slope, [[1], [1], [0]] * family.derivatives(y, SIGNAL, p).slope)


@pytest.mark.parametrize("name", SCALAR)
def test_a_rough_signal_is_nearly_the_likeliest(name):
    family, law, p, y = case(name)
    best = log_density(law(np.linspace(-20, 20, 2001)[:, None]), y).max(axis=0)
    for rough in (family.rough_signal(y, p), Family.rough_signal(family, y, p)):
        assert (abs(rough) < 15).all()
        assert (log_density(law(rough[0]), y[0]) > best - 1.5).all()


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_numerical_derivatives_do_not_depend_on_units(scale):
    family, y = families.StudentT(4, scale**2), np.array([[1000.0 * scale]])
    signal, p = y + scale * SIGNAL, values(family)
    exact, numerical = family.derivatives(y, signal, p), Family.derivatives(family, y, signal, p)
    assert_allclose(numerical.slope * scale, exact.slope * scale, atol=1e-6)
    assert_allclose(numerical.hessian * scale**2, exact.hessian * scale**2, atol=1e-4)


def one(family, y, signal):
    return family.log_density(np.array([[y]]), np.array([[signal]]), values(family)).item()


def test_extreme_values_keep_their_digits():
    getcontext().prec = 50
    count, signal = Decimal(10) ** 14, math.log(1e14) + 1e-7
    stirling = count * count.ln() - count + (2 * Decimal(math.pi) * count).ln() / 2
    exact = count * Decimal(signal) - Decimal(signal).exp() - stirling
    assert one(families.Poisson(), 1e14, signal) == pytest.approx(float(exact), abs=1e-6)
    assert one(families.NegativeBinomial(1e15), 3, 1.0) == pytest.approx(stats.poisson.logpmf(3, math.e), abs=1e-11)
    assert one(families.StudentT(1e15, 2.0), 1, 0.0) == pytest.approx(stats.norm.logpdf(1, 0, 2**0.5), abs=1e-11)
    assert one(families.Binomial(), 0, 900.0) == -900
    assert one(families.Poisson(0), 0, 900.0) == one(families.Binomial(0), 0, 1.0) == 0
    assert one(families.Volatility(), 0, 1.0) == pytest.approx(stats.norm.logpdf(0, 0, math.exp(0.5)))
    assert one(families.Volatility(df=4), 0, 0.0) == pytest.approx(stats.t.logpdf(0, 4, scale=0.5**0.5))
    assert one(families.GaussianMixture([0, 1], [0, 0], [1, 1]), 1e5, 0.0) == pytest.approx(stats.norm.logpdf(1e5))


@pytest.mark.parametrize(
    ("family", "good", "bad"),
    [
        (families.Poisson(), [0, 3], [-1, 0.5]),
        (families.Poisson(0), [0], [1]),
        (families.NegativeBinomial(2), [0, 3], [-1, 2.5]),
        (families.Binomial(10), [0, 10], [11, -1, 0.5]),
        (families.Gamma(2), [1e-300], [0, -1]),
    ],
)
def test_support(family, good, bad):
    p = values(family)
    outside, _ = family.invalid(np.array([[np.nan, *good, *bad]]), p)
    assert outside.tolist() == [False] * (1 + len(good)) + [True] * len(bad)
    assert not any(family.admits(float(y), p) for y in bad)


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: families.StudentT(2, 1), "obs.df"),
        (lambda: families.StudentT(4, 0), "obs.var"),
        (lambda: families.Binomial(2.5), "obs.trials"),
        (lambda: families.Binomial(Free()), "obs.trials"),
        (lambda: families.Poisson(-1), "obs.exposure"),
        (lambda: families.GaussianMixture([0.5, 0.6], [0, 0], [1, 1]), "obs.weights"),
        (lambda: families.GaussianMixture([0.5, 0.5], [0, 0, 0], [1, 1]), "obs.means"),
        (lambda: families.GaussianMixture(), "vectors"),
    ],
)
def test_a_bad_family_is_named(build, named):
    with pytest.raises(ModelError, match=named):
        build()


def test_a_subclass_with_its_own_density_inherits_no_kernel():
    class Tempered(families.Poisson):
        def log_density(self, y, signal, p):
            return super().log_density(y, signal, p) / 2

    family, y = Tempered(), np.array([[2.0]])
    assert compiled.compiled_density(family) is None
    assert_allclose(family.derivatives(y, SIGNAL, values(family)).slope, (2 - np.exp(SIGNAL)) / 2, atol=1e-7)


def test_a_users_density_of_the_wrong_shape_is_named():
    class Careless(families.Gaussian):
        def log_density(self, y, signal, p):
            return -((y - signal.T) ** 2)

    with pytest.raises(ModelError, match=r"Careless.log_density returned shape \(41, 1\)"):
        Careless(1.0).log_density(np.ones((1, 1)), SIGNAL, {})
