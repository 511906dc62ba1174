"""The vector sine, cosine and arctangent against NumPy's."""

from itertools import product

import numpy as np
from numpy.testing import assert_allclose

from streamssm import particles
from streamssm.particles._trigonometry import arctan2

RNG = np.random.default_rng(0)
X = np.r_[RNG.normal(size=50_000) * 10 ** RNG.uniform(-9, 8.5, 50_000), np.arange(99) * np.pi / 4, np.nan, np.inf]


def test_sine_cosine_and_arctangent():
    with np.errstate(invalid="ignore"):
        assert_allclose(particles.sin(X), np.sin(X), rtol=0, atol=3e-16)
        assert_allclose(particles.cos(X), np.cos(X), rtol=0, atol=3e-16)
    assert_allclose(particles.arctan(X), np.arctan(X), rtol=4 * 2.0**-52)


def test_arctan2_in_every_quadrant_and_at_the_ends_of_the_range():
    sizes = [0.0, 5e-324, 1e-310, 0.3, 1.0, 1e308, 1.7e308, np.inf]
    pairs = np.array(list(product([*sizes, *np.negative(sizes), np.nan], repeat=2)))
    assert_allclose([arctan2(*pair) for pair in pairs], np.arctan2(*pairs.T), rtol=1e-15, atol=1e-300)
