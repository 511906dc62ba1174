import numpy as np
import pytest
from scipy import stats

import streamssm as ssm

Y = np.array([0, 0, 3, 0, 0, 1, 0, 4, 0, 0.0])


def test_the_rate_is_a_discounted_mean_and_demand_is_negative_binomial():
    f = ssm.IntermittentFilter(ssm.Intermittent(0.8, 1.5))
    f.run(Y)
    weights = 0.8 ** np.arange(len(Y), 0, -1)
    rate, p = np.average(Y, weights=weights), 1 / (2.5 * (1 + 1 / weights.sum()))
    law = stats.nbinom(rate * p / (1 - p), p)
    np.testing.assert_allclose([f.logpdf(y) for y in range(5)], law.logpmf(range(5)))
    np.testing.assert_allclose(f.forecast().cdf([0, 1, 2.5]), law.cdf([0, 1, 2.5]))
    assert f.forecast().quantile([0.3, 0.9, 0.99]).tolist() == [law.ppf([0.3, 0.9, 0.99]).tolist()]


def test_paths_have_the_moments_of_the_forecast():
    f = ssm.IntermittentFilter(ssm.Intermittent(0.7, 0.5, damping=0.9))
    f.run(Y + 3)
    forecast = f.forecast(6)
    paths = forecast.sample(40_000, seed=0)
    assert not (paths % 1).any()
    assert (abs(paths.mean(axis=0) - forecast.mean) < 4 * np.sqrt(forecast.var / 40_000)).all()
    np.testing.assert_allclose(paths.var(axis=0), forecast.var, rtol=0.06)


def test_a_fit_recovers_the_parameters():
    f = ssm.IntermittentFilter(ssm.Intermittent(0.97, 2.0))
    f.run(start := [5.0] * 30)
    fit = ssm.offline.fit(ssm.Intermittent(), [*start[:1], *f.forecast(600).sample(1, seed=0)[0]])
    for name, truth in [("intermittent.discount", 0.97), ("intermittent.dispersion", 2.0)]:
        assert fit.converged and abs(fit.params[name] - truth) < 3 * fit.se[name]


@pytest.mark.parametrize("y", [-1, 0.5])
def test_only_counts_are_taken(y):
    f = ssm.IntermittentFilter(ssm.Intermittent(0.9, 1.0))
    f.update(1)
    with pytest.raises(ssm.DataError, match="whole numbers"):
        f.update(y)
