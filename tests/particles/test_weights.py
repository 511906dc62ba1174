import numpy as np
import pytest
from scipy import special

from streamssm.particles import ess, moments, normalize, quantile


@pytest.mark.parametrize("n", [1, 7, 1024, 1025, 70_001])
@pytest.mark.parametrize("offset", [0, -1e6, 1e6])
def test_normalize_matches_scipy(n, offset):
    logs = np.random.default_rng(n).normal(offset, 30, n)
    logs[1 : n // 2] = -np.inf
    weights, log_sum = normalize(logs)
    np.testing.assert_allclose(weights, special.softmax(logs), rtol=1e-13)
    assert log_sum == pytest.approx(special.logsumexp(logs), rel=1e-14)
    assert ess(weights) == pytest.approx(1 / (weights**2).sum())


def test_weights_sum_to_one_when_their_logs_swamp_the_sum():
    np.testing.assert_array_equal(normalize([-1e300] * 4)[0], 0.25)


@pytest.mark.parametrize("bad", [np.nan, -np.nan, np.inf])
@pytest.mark.parametrize("rest", [0.0, -np.inf])
@pytest.mark.parametrize("position", [0, 1500, 2999])
def test_one_bad_log_weight_is_found(bad, rest, position):
    logs = np.full(3000, rest)
    logs[position] = bad
    with pytest.raises(ValueError, match="NaN"):
        normalize(logs)


def test_no_weight_at_all():
    with pytest.raises(ValueError, match="every log weight"):
        normalize([-np.inf] * 3)


def test_moments_match_numpy_far_from_zero_and_ignore_dead_particles():
    rng = np.random.default_rng(0)
    cloud, weights = rng.normal(size=(3, 3)) @ rng.normal(size=(3, 2500)), rng.random(2500)
    weights[5] = 0
    expected = np.average(cloud, 1, weights), np.cov(cloud, aweights=weights, ddof=0)
    cloud[:, 5] = np.nan
    mean, cov = moments(cloud + 1e9, weights)
    np.testing.assert_allclose(mean - 1e9, expected[0], atol=1e-5)
    np.testing.assert_allclose(cov, expected[1], atol=1e-6)
    with pytest.raises(ValueError, match=r"\(2500, 3\)"):
        moments(cloud.T, weights)


def test_quantiles_are_those_of_the_repeated_sample():
    rng = np.random.default_rng(1)
    cloud, counts, levels = rng.normal(size=(2, 50)), rng.integers(0, 4, 50), [0, 0.123, 0.777, 1]
    expected = np.quantile(np.repeat(cloud, counts, 1), levels, axis=1, method="inverted_cdf")
    np.testing.assert_array_equal(quantile(cloud, counts, levels), expected)
    with pytest.raises(ValueError, match="between 0 and 1"):
        quantile(cloud, counts, np.nan)
