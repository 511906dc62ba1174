"""Stages on their own, against independent answers."""

import numpy as np
import pytest
from scipy import stats

from streamssm._jit.as_written import kernel
from streamssm.monitoring import calibration
from streamssm.monitoring.detectors import breaks, joint
from streamssm.monitoring.forecasters.periods import Lags
from tests.support.monitoring import noise


@kernel
def fitted_level(tails, values, depth):
    for value in values:
        calibration.count(tails[0], value, 1.0)
    tails[0].total = len(values)
    calibration.fit(tails[0], 1.0, 0.001)
    level = calibration.level(tails[0], depth)
    return level, calibration.log_return_period(tails[0], level)


@kernel
def distances(covariance, missing):
    joint.factorise(covariance, 1e12)
    whole = joint.distance(covariance)
    return whole, joint.contribution(covariance, missing), joint.impute(covariance, missing)


@kernel
def break_fits(n, m, rest, step_w, ramp_w, flat, trend):
    return breaks._break_fits(n, m, rest, step_w, ramp_w, flat, trend)


@pytest.mark.parametrize("rest", [1.0, 0.25, 0.0])
@pytest.mark.parametrize("after", [2, 17, 34])
def test_the_sums_of_squares_of_a_break_are_those_of_least_squares(rest, after):
    n, w = 40, noise(40)
    w, t = w - w.mean(), np.arange(n) - (n - 1) / 2
    step = np.r_[np.zeros(n - after - 1), 1, np.full(after, rest)]
    ramp = step.cumsum()

    def left(*columns):
        return np.linalg.lstsq(np.column_stack([np.ones(n), *columns]), w, rcond=None)[1][0]

    found = break_fits(float(n), float(after), rest, step @ w, ramp @ w, w @ w, w @ t / (t @ t))
    np.testing.assert_allclose(found, [left(step), left(t, step), left(t, ramp), left(t, ramp) - left(t, ramp, step)])


@pytest.mark.parametrize("law", [stats.norm(), stats.t(5), stats.t(3), stats.laplace()])
def test_a_tail_is_extrapolated_ten_times_beyond_its_highest_quantile_and_errs_on_the_safe_side(law):
    tails = np.zeros(1, calibration.TAIL)
    tails["prior"] = 0, 1, 0, 0, 0.6, 3, 0
    level, depth = fitted_level(tails, law.rvs(200_000, random_state=0), np.log(5_000))
    assert 0.2 < 5_000 * law.sf(level) < 1.3 and depth == pytest.approx(np.log(5_000))


def test_the_joint_distance_is_mahalanobis_and_a_missing_metric_is_marginalised():
    cov, z = np.cov(noise((5, 9))) + np.eye(5) / 4, noise(5, 1)
    state = np.zeros(joint.shape_for(5)[1:])
    state[:5], state[-1] = np.tril(cov), z
    whole, term, rest = distances(state, 2)
    cov, others = cov + joint.RIDGE * np.eye(5), [0, 1, 3, 4]
    assert 5 * whole**2 == pytest.approx(z @ np.linalg.solve(cov, z))
    assert term == pytest.approx(z[2] * np.linalg.solve(cov, z)[2])
    assert 5 * rest**2 == pytest.approx(z[others] @ np.linalg.solve(cov[np.ix_(others, others)], z[others]))


def test_the_distance_at_each_lag_is_the_variance_of_the_differences():
    x = noise(200)
    x[[5, 60, 61]] = np.nan
    lags = Lags(x, 0.0)
    tamed = np.where(lags.present == 1, lags.x, np.nan)
    np.testing.assert_allclose(lags.distance[1:40], [np.nanvar(tamed[lag:] - tamed[:-lag]) for lag in range(1, 40)])


def test_a_cycle_is_found_under_a_wandering_level_and_seldom_made_up():
    walks = [noise(1_000, seed).cumsum() for seed in range(100)]
    assert sum(Lags(walk, 0.003).period() is not None for walk in walks) <= 2
    found = Lags(walks[0] + 6 * np.sin(2 * np.pi * np.arange(1_000) / 37.3), 0.003).period()
    assert abs(found.length - 37.3) <= found.error < 1
