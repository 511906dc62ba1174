import itertools

import numpy as np
import pytest
from scipy import stats

from streamssm import ModelError
from streamssm.filters.smc.inversion import QuasiGenerator
from streamssm.particles._quasi import _hilbert_places, fill_quasi_uniform, hilbert_order

N = 1024


def points(k, n, key):
    fill_quasi_uniform(out := np.empty((k, n)), key, 0)
    return out


def generator(key=1):
    rng = QuasiGenerator(0)
    rng.n = N
    return rng.rekey(key)


def test_the_points_are_a_net_with_their_numbers_as_a_coordinate():
    coordinates = np.vstack([np.arange(N) / N, points(2, N, 5)])
    for a, b in itertools.product(range(11), repeat=2):
        if a + b <= 10:
            cells = (coordinates * 2.0 ** np.array([[a], [b], [10 - a - b]])).astype(int)
            assert np.unique(cells, axis=1).shape[1] == N


def test_each_point_is_uniform_with_independent_coordinates():
    chosen = np.array([points(65, 6, key)[[0, 1, 64], 5] for key in range(400)]).T
    assert min(stats.kstest(row, "uniform").pvalue for row in chosen) > 0.001
    assert abs(np.corrcoef(chosen) - np.eye(3)).max() < 4 / 400**0.5


@pytest.mark.parametrize(("dim", "bits"), [(2, 4), (3, 3), (5, 2)])
def test_the_curve_visits_every_cell_by_steps_to_a_neighbour(dim, bits):
    cells = np.indices((2**bits,) * dim, np.int64).reshape(dim, -1)
    _hilbert_places(cells.copy(), bits, places := np.empty(cells.shape[1], np.int64))
    assert sorted(places) == list(range(places.size))
    assert (abs(np.diff(cells[:, places.argsort()])).sum(axis=0) == 1).all()


def test_the_order_ignores_units_constant_states_and_dead_particles():
    state, weights = np.random.default_rng(0).normal(size=(2, 50)), np.append(0, np.full(49, 1 / 49))
    other = np.vstack([state * [[2.0**40], [2.0**-40]], np.full(50, 7.0)])
    other[:, 0] = np.nan
    np.testing.assert_array_equal(hilbert_order(other, weights), hilbert_order(state, weights))


DRAWS = {
    "random": (),
    "uniform": (-1, 3),
    "normal": (1, 2),
    "lognormal": (0.3, 0.5),
    "exponential": (2,),
    "gamma": (0.7, 3),
    "chisquare": (3,),
    "beta": (2, 5),
    "weibull": (1.5,),
    "standard_t": (4,),
    "standard_cauchy": (),
    "laplace": (1, 2),
    "logistic": (1, 2),
    "gumbel": (1, 2),
    "poisson": (3.5,),
    "binomial": (9, 0.3),
    "negative_binomial": (2.5, 0.4),
    "geometric": (0.3,),
    "integers": (2, 7),
    "choice": ([3, 5, 9],),
}


@pytest.mark.parametrize("name", DRAWS)
def test_a_draw_has_numpys_law_and_type(name):
    ours = getattr(generator(), name)(*DRAWS[name], size=N)
    theirs = getattr(np.random.default_rng(0), name)(*DRAWS[name], size=40_000)
    assert ours.dtype == theirs.dtype
    assert stats.ks_2samp(ours, theirs, method="asymp").statistic < 0.012


def test_draws_at_the_ends_of_their_range():
    rng, zeros = generator(), np.zeros(N, int)
    for draws in (rng.poisson(zeros), rng.binomial(zeros, 0.3), rng.binomial(zeros + 5, 0), rng.gamma(zeros)):
        assert not draws.any()
    assert (rng.binomial(zeros + 5, 1) == 5).all() and (rng.geometric(zeros + 1) == 1).all()
    assert (rng.choice(3, N, p=[0, 1, 0]) == 1).all()
    with pytest.raises(ValueError, match="outside their range"):
        rng.poisson(zeros - 1)


def test_the_particles_may_lie_along_any_axis():
    np.testing.assert_array_equal(generator().normal(size=(N, 3)).T, generator().normal(size=(3, N)))
    cov = [[2, 0.6], [0.6, 1]]
    np.testing.assert_allclose(np.cov(generator().multivariate_normal([1, 2], cov, N).T), cov, atol=0.03)


def test_what_cannot_be_inverted_is_refused():
    with pytest.raises(ModelError, match=r"no rng\.vonmises"):
        generator().vonmises(0, 1, N)
    with pytest.raises(ModelError, match="an axis for all 1024 particles"):
        generator().normal(size=7)
