import numpy as np
import pytest
from numba import njit

from streamssm.particles import _resampling, resample
from streamssm.particles._block_resampling import systematic_blocks
from streamssm.particles._resampling import SCHEMES
from streamssm.particles._weights import join_blocks, new_sums, sum_blocks

METHODS = list(_resampling.SCHEMES)


def offspring(weights, method, runs, n=None):
    return np.array(
        [np.bincount(resample(weights, n, method=method, seed=seed), minlength=len(weights)) for seed in range(runs)]
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [4, 3, 25])
def test_unbiased(method, n):
    weights = np.array([0.55, 0.3, 0.1, 0.05])
    counts = offspring(weights, method, 4000, n)
    assert (np.abs(counts.mean(0) - n * weights) <= 4 * counts.std(0) / 4000**0.5).all()


def test_each_scheme_has_its_own_spread():
    weights = np.array([0.15, 0.3, 0.35, 0.2])
    # The second parent covers (0.6, 1.8) of four strata, and has 0.2 of the two residual draws.
    variances = {"multinomial": 4 * 0.3 * 0.7, "residual": 2 * 0.1 * 0.9, "stratified": 0.24 + 0.16, "systematic": 0.16}
    for method, variance in variances.items():
        assert offspring(weights, method, 6000)[:, 1].var() == pytest.approx(variance, rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_sorted_in_range_and_never_a_zero_weight(method):
    rng = np.random.default_rng(0)
    for seed in range(300):
        weights = rng.random(rng.integers(1, 40)) ** 20
        weights[rng.random(weights.size) < 0.5] = 0
        weights[rng.integers(weights.size)] = 0.1
        ancestors = resample(weights * 1e-300, rng.integers(0, 60), method=method, seed=seed)
        assert (weights[ancestors] > 0).all()
        assert (np.diff(ancestors, prepend=0) >= 0).all()


@pytest.mark.parametrize("method", ["systematic", "stratified", "residual"])
@pytest.mark.parametrize("n", [1, 49, 1000])
def test_equal_weights_keep_every_particle(method, n):
    np.testing.assert_array_equal(resample(np.ones(n), method=method, seed=1), np.arange(n))


def test_a_cumulative_sum_short_of_one_with_bounds_checks_on():
    checked = njit(boundscheck=True)(_resampling.systematic_at_rate.py_func)
    for weights in ([0.1] * 10, [0.1] * 10 + [0.0], [0.0] + [0.1] * 10):
        for offset in (2.0**-53, 1 - 2.0**-53):
            padded = np.full(len(weights) + 2, -1, np.int32)
            checked(np.array(weights), float(len(weights)), offset, padded[1:-1])
            assert padded[0] == padded[-1] == -1
            assert (np.array(weights)[padded[1:-1]] > 0).all()


@pytest.mark.parametrize("weights", [[], [0, 0], [1, -1], [1, np.nan], [1, np.inf], [[1, 2]]])
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="weights must"):
        resample(weights)


def test_unknown_method():
    with pytest.raises(ValueError, match="stratified"):
        resample([1], method="best")


@pytest.mark.parametrize("n", [1, 700, 1024, 5_000])
@pytest.mark.parametrize("spread", [0.0, 1.0, 400.0])
def test_systematic_by_blocks_rounds_each_expected_count(n, spread):
    logs = spread * np.random.default_rng(n).standard_normal(n)
    logs[1024:2048] = logs[4000:] = logs[1::7] = -np.inf
    sums, whole, parts = new_sums(n, 0), np.full(n, -1, np.int32), np.full(n, -1, np.int32)
    sum_blocks(logs, np.empty(0), 0.0, np.empty((0, n)), sums, kept := np.empty(n), 0, n)
    peak, total, _ = join_blocks(sums)
    weights, plain = np.exp(logs - peak) / total, np.empty(n, np.int32)
    for key in range(5):
        systematic_blocks(logs, True, sums, peak, total, key, whole, 0, n)
        for start in reversed(range(0, n, 2048)):
            systematic_blocks(kept, False, sums, peak, total, key, parts, start, min(start + 2048, n))
        SCHEMES["systematic"](weights, key, plain)
        assert np.array_equal(whole, parts) and np.array_equal(whole, plain)
        assert (abs(np.bincount(whole, minlength=n) - n * weights) < 1).all()
