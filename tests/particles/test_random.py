import copy
import pickle

import numpy as np
import pytest
from scipy import stats

from streamssm.particles import Generator, _random
from streamssm.particles._generator import KeyedGenerator

N = 200_000
LAWS = {
    "uniform": (lambda rng: rng.random(N), stats.uniform()),
    "normal": (lambda rng: rng.normal(3, 2, N), stats.norm(3, 2)),
    **{f"gamma {a}": (lambda rng, a=a: rng.gamma(a, 2, N), stats.gamma(a, scale=2)) for a in (0.05, 1, 2.5, 1e8)},
    **{f"t {df}": (lambda rng, df=df: rng.standard_t(df, N), stats.t(df)) for df in (0.7, 4, 1e15)},
}


@pytest.mark.parametrize("name", LAWS)
def test_draws_follow_their_law_and_are_serially_independent(name):
    draw, law = LAWS[name]
    u = law.cdf(draw(Generator(1)))
    assert stats.kstest(u, "uniform").pvalue > 1e-3
    cells = np.histogram2d(u[::2], u[1::2], bins=16, range=[[0, 1], [0, 1]])[0]
    assert stats.chisquare(cells.ravel()).pvalue > 1e-3


def test_normal_tails():
    z = Generator(2).standard_normal(4_000_000)
    for cut in (3, 4):
        expected = z.size * stats.norm.sf(cut)
        assert abs((z > cut).sum() - expected) < 4 * expected**0.5
        assert abs((z < -cut).sum() - expected) < 4 * expected**0.5


def test_parameters_may_differ_by_particle():
    values = np.tile([0.4, 3.0, 20.0], 30_000)
    assert stats.kstest(stats.gamma.cdf(Generator(3).standard_gamma(values), values), "uniform").pvalue > 1e-3
    assert stats.kstest(stats.t.cdf(Generator(3).standard_t(values), values), "uniform").pvalue > 1e-3


def test_neighbouring_streams_share_no_numbers_and_are_uncorrelated():
    names = [(seed, step, purpose) for seed in (0, 1, 2**70) for step in (0, 1, 2) for purpose in (0, 1)]
    draws = np.array([Generator(*name).random(20_000) for name in names])
    assert np.unique(draws).size == draws.size
    assert np.abs(np.corrcoef(draws) - np.eye(len(names))).max() < 4.5 / 20_000**0.5


def test_one_position_is_uniform_across_steps():
    root, out = _random.root_key(5), np.empty((20_000, 1))
    for step, row in enumerate(out):
        _random.fill_uniform(row, root + step * _random.PURPOSES, 0)
    assert stats.kstest(out[:, 0], "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(out[1:, 0], out[:-1, 0])[0, 1]) < 4 / 20_000**0.5


def test_a_draw_depends_on_its_position_alone():
    whole, rng = Generator(4).standard_normal(1001), Generator(4)
    np.testing.assert_array_equal(np.concatenate([rng.standard_normal(600), rng.standard_normal(401)]), whole)
    assert not np.isin(rng.standard_normal(10), whole).any()


def test_rekeying_copying_and_pickling_cover_numpys_own_methods_too():
    def draws(rng):
        return [rng.normal(), *rng.poisson(50, 5), rng.integers(2**30, dtype=np.int32)]

    rng = Generator(6)
    first = draws(rng)
    twins = [copy.deepcopy(rng), pickle.loads(pickle.dumps(rng))]
    second = draws(rng)
    assert first != second
    assert [draws(twin) for twin in twins] == [second, second]
    assert draws(KeyedGenerator(0).rekey(_random.stream_key(6))) == first
    assert draws(Generator(6, step=1))[1:] != first[1:]
    assert Generator(1).spawn(1)[0].random() != Generator(2).spawn(1)[0].random()


@pytest.mark.parametrize(
    "call",
    [
        lambda rng: rng.normal(),
        lambda rng: rng.normal(size=()),
        lambda rng: rng.normal(np.zeros((2, 1)), np.ones(3)),
        lambda rng: rng.normal([1.0], 2, (4, 3)),
        lambda rng: rng.standard_normal(3, dtype=np.float32),
        lambda rng: rng.random(out=np.empty(2)),
        lambda rng: rng.random(0),
        lambda rng: rng.gamma(2),
        lambda rng: rng.gamma([0, 2], np.ones((3, 1))),
        lambda rng: rng.standard_t([[3], [4]], (2, 5)),
        lambda rng: rng.multivariate_normal([0, 0], np.eye(2), 3),
    ],
)
def test_shapes_and_types_are_numpys(call):
    ours, theirs = call(Generator(0)), call(np.random.default_rng(0))
    assert (type(ours), np.shape(ours), np.result_type(ours)) == (
        type(theirs),
        np.shape(theirs),
        np.result_type(theirs),
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: Generator(-1),
        lambda: Generator(1.5),
        lambda: Generator(1, purpose=256),
        lambda: Generator(1).normal(0, -1),
        lambda: Generator(1).normal(np.zeros(3), 1, 2),
        lambda: Generator(1).gamma(-1),
        lambda: Generator(1).standard_t(0),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(ValueError):
        call()


def test_spread_uniforms_are_uniform_each_and_even_together():
    draws = np.empty((2000, 100))
    for key, row in enumerate(draws):
        _random.fill_spread_uniform(row[:37], key, 0)
        _random.fill_spread_uniform(row[37:], key, 37)
    assert all(stats.kstest(draws[:, i], "uniform").pvalue > 1e-3 for i in (0, 1, 99))
    assert (abs((draws < 0.1).sum(axis=1) - 10) <= 2).all()  # independent draws would have an sd of 3
