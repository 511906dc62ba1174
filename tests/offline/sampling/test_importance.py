"""The importance likelihood and its paths, against a grid filter and the Kalman smoother."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import streamssm as ssm
from streamssm.filters.series import whole_series
from streamssm.models.systems.base import bind
from streamssm.offline.sampling.importance import ImportanceLikelihood
from tests.support.posterior import family_loglik


def sweeps(model, y, count, **more):
    system = bind(model)
    likelihood = ImportanceLikelihood(system, whole_series(system, y, **more))
    return [likelihood.run(system.values(), 10_000 * key, traces=True) for key in range(count)]


@pytest.mark.parametrize("state", [ssm.AR(1, [0.9], 0.2, -1.0), ssm.AR(2, [0.9, 0.0], 0.2, -1.0)], ids=["one", "two"])
def test_the_estimate_is_unbiased(state):
    model = ssm.Model(state, ssm.Volatility())
    y = model.simulate(200, seed=3).y
    exact = family_loglik(y, lambda value, x: stats.norm.logpdf(value, 0, np.exp(x / 2)), 0.9, np.array([0.2]), -1.0)
    logliks = np.array([sweep.loglik for sweep in sweeps(model, y, 200)])
    assert logliks.std() < 0.3
    assert abs(special.logsumexp(logliks, b=1 / 200) - exact) < 4 * logliks.std() / 200**0.5


def test_paths_of_one_state_have_the_smoothed_law_across_gaps_and_ties():
    state, y, time = ssm.AR(1, [0.8], 0.5, 2.0), np.array([np.nan, 1, 4, 3, np.nan, -1]), [0, 1, 1, 2, 5, 6]
    exact = ssm.offline.smooth(ssm.Model(state, ssm.Gaussian(1.0), initial=(0.0, 4.0)), y, time=time)
    found = sweeps(ssm.Model(state, ssm.StudentT(1e6, 1.0), initial=(0.0, 4.0)), y, 1_000, time=time)
    paths = np.array([sweep.path[1:] for sweep in found])
    assert (abs(paths.mean(axis=0) - exact.mean) < 4 * np.sqrt(exact.var / 1_000)).all()
    assert_allclose(paths.std(axis=0), np.sqrt(exact.var), rtol=0.1)


def test_guided_proposals_are_refused_where_they_mean_nothing():
    prior, y = stats.invgamma(3), [1.0, 2.0]
    with pytest.raises(ValueError, match="no exact likelihood"):
        ssm.offline.mcmc(ssm.Model(ssm.Level(prior), ssm.Gaussian(1.0)), y, proposal="guided")
    blind = ssm.Custom(lambda n, rng, p: np.zeros(n), lambda x, *_: x, lambda y, x, *_: -x[0], {"a": prior})
    with pytest.raises(ssm.ModelError, match="no proposal function"):
        ssm.offline.mcmc(blind, y, proposal="guided")
