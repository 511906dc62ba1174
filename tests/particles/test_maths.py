import math

import numpy as np
import pytest
from scipy import special

from streamssm import particles
from streamssm.particles import _maths

rng = np.random.default_rng(0)
EDGES = [0.0, -0.0, 1.0, -1.0, -2.0, np.nan, -np.nan, np.inf, -np.inf, 5e-324, -5e-324, 2e-308, 1.79e308, -1.79e308]
EDGES += [709.78, 709.79, -708.4, -745.13, -745.14, 1e-17, -1 + 1e-16, 2.0**53]
VALUES = np.concatenate(
    [
        np.repeat(EDGES, 33),
        rng.uniform(-750, 715, 50_000),
        rng.uniform(-1, 2, 50_000),
        np.exp(rng.uniform(-744, 709, 50_000)),
        -np.exp(rng.uniform(-50, 0, 10_000)),
        EDGES,
    ]
)


@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_within_two_ulp_of_numpy_over_the_whole_range(name):
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(VALUES)
    got, finite = getattr(particles, name)(VALUES), np.isfinite(expected)
    np.testing.assert_array_equal(got[~finite], expected[~finite])
    np.testing.assert_array_max_ulp(got[finite], expected[finite], 2)


def test_takes_scalars_integers_and_strided_or_read_only_arrays():
    table = np.arange(1, 13).reshape(3, 4)
    assert particles.exp(0) == 1
    assert particles.exp([]).shape == (0,)
    np.testing.assert_allclose(particles.log(table.T[::2]), np.log(table.T[::2]))
    np.testing.assert_allclose(particles.log(np.broadcast_to(2.0, (3,))), math.log(2))
    with pytest.raises(ValueError, match="complex"):
        particles.exp([1j])


@pytest.mark.parametrize("x", [1e-300, 1e-5, 0.5, 1.0, 2.0, 9.99, 10.0, 33.3, 1e9, 1e300])
def test_log_gamma(x):
    assert _maths.log_gamma(x) == pytest.approx(math.lgamma(x), rel=1e-14, abs=2e-14)


@pytest.mark.parametrize("a", [0.01, 3.0, 1e6, 1e15])
def test_rising_factorial_keeps_its_digits_at_large_arguments(a):
    assert _maths.log_rising(a, 7.0) == pytest.approx(np.log1p(np.arange(7) / a).sum(), abs=3e-14)


@pytest.mark.parametrize("x", [-800.0, -40.0, -1e-9, 0.0, 0.3, 2.0, 40.0, 800.0])
def test_softplus_and_expm1(x):
    expected = np.logaddexp(0, x), special.expit(x), special.expit(-x)
    np.testing.assert_allclose(_maths.softplus(x), expected, rtol=1e-15)
    np.testing.assert_allclose(_maths.expm1(x), special.expm1(x), rtol=1e-15)
