import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from streamssm.models.families import Family, Gaussian, Multinomial
from streamssm.particles import Generator
from tests.support.families import values

SIGNAL = np.random.default_rng(0).normal(size=(3, 6))
COV = np.array([[1.0, 0.5, -0.3], [0.5, 2.0, 0.2], [-0.3, 0.2, 0.7]])
SHARES = special.softmax(np.vstack([SIGNAL, np.zeros(6)]), axis=0)


@pytest.mark.parametrize(("var", "cov"), [(COV, COV), ([1, 2, 3], np.diag([1.0, 2, 3])), (2, 2 * np.eye(3))])
def test_gaussian_with_any_part_missing(var, cov):
    family = Gaussian(var).for_signal(3)
    p, y = values(family), SIGNAL[::-1] + 1
    y[0, 1] = y[1, 2] = y[:2, 3] = np.nan
    seen = ~np.isnan(y.T)
    exact = [stats.multivariate_normal(SIGNAL[k, i], cov[np.ix_(k, k)]).logpdf(y[k, i]) for i, k in enumerate(seen)]
    assert_allclose(family.log_density(y, SIGNAL, p), exact)
    assert_allclose(family.log_density(y[:, 1:2], SIGNAL, p)[1], exact[1])
    for ours, numerical in zip(
        family.derivatives(y, SIGNAL, p)[:2], Family.derivatives(family, y, SIGNAL, p), strict=False
    ):
        assert_allclose(ours, numerical, atol=1e-5)
    assert_allclose(np.cov(family.sample(np.zeros((3, 100_000)), p, Generator(1))), cov, atol=0.06)
    assert_allclose(family.moments(SIGNAL, p)[1][:, 0], np.diag(cov))


def test_multinomial_is_scipys():
    family, y = Multinomial(9), np.array([[2.0], [0], [3], [4]])
    p = values(family)
    assert_allclose(family.log_density(y, SIGNAL, p), stats.multinomial.logpmf(y[:, 0], 9, SHARES.T))
    assert_allclose(family.cdf(y, SIGNAL, p), stats.binom.cdf(y, 9, SHARES))
    assert_allclose(family.moments(SIGNAL, p), stats.binom.stats(9, SHARES))
    for ours, numerical in zip(family.derivatives(y, SIGNAL, p), Family.derivatives(family, y, SIGNAL, p), strict=True):
        assert_allclose(ours, numerical, atol=1e-5)
    draws = family.sample(np.repeat(SIGNAL[:, :1], 40_000, axis=1), p, Generator(1))
    assert_allclose(draws.mean(axis=1), 9 * SHARES[:, 0], atol=0.03)


def test_multinomial_leaves_out_a_missing_category():
    family, y = Multinomial(), np.array([[2.0], [np.nan], [3], [np.nan]])
    exact = stats.binom.logpmf(2, 5, SHARES[0] / (SHARES[0] + SHARES[2]))
    assert_allclose(family.log_density(y, SIGNAL, values(family)), exact)
    assert not family.log_density(y * np.nan, SIGNAL, values(family)).any()
