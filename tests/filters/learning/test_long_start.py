"""Batched Kalman filters under an ill-conditioned diffuse start, against dense generalised least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamssm as ssm
from streamssm.filters.learning.batched import BatchedKalman
from streamssm.filters.series import whole_series
from streamssm.models.systems.base import bind
from tests.support.structural import LeastSquares, long_season, seasonal_data

Y = seasonal_data(500)
Y[[3, 50, 51]] = np.nan


@pytest.mark.parametrize("harmonics", [1, 2, 3, 20])
def test_likelihoods_and_states_at_once_and_step_by_step(harmonics):
    model, noises = long_season(harmonics, 0.01), [1.0, np.nan, 2.5]
    system = bind(model)
    series = whole_series(system, Y)
    filters = BatchedKalman(system, system.known | {"obs.var": np.array(noises)}, 3)
    whole = filters.run(filters.start(series.rows), series.observations, series.rows)
    moments, total = filters.start(series.rows), 0
    for y, step in zip(series.observations, series.rows, strict=True):
        moments, logp = filters.step(moments, y, step)
        total = total + logp
    for i in (0, 2):
        exact = LeastSquares(model.with_params({"obs.var": noises[i]}), Y)
        mean, cov = exact.state(len(Y) - 1)
        for found, loglik in (whole, (moments, total)):
            assert (loglik[1], found.streams) == (-np.inf, None)
            assert_allclose(loglik[i], exact.loglik, rtol=0, atol=1e-6)
            assert_allclose(found.mean[:, i], mean, rtol=0, atol=1e-6)
            assert_allclose(found.cov[..., i], cov, rtol=0, atol=1e-6)


@pytest.mark.filterwarnings("ignore::streamssm.core.errors.DegeneracyWarning")
@pytest.mark.parametrize("kind", [ssm.LiuWestFilter, ssm.SMC2Filter])
def test_a_learner_has_the_evidence_and_goes_on_from_a_checkpoint(kind, tmp_path):
    def model(noise):
        return long_season(6, 0.01, ssm.Gaussian(noise))

    f = kind(model(stats.uniform(1, 1e-9)), n_particles=8, seed=1, ess_threshold=1)
    f.run(Y[:30])
    f.save(tmp_path / "learner")
    f = ssm.load(tmp_path / "learner")
    f.run(Y[30:400])
    exact = LeastSquares(model(1.0), Y[:400])
    assert_allclose(f.loglik, exact.loglik, rtol=0, atol=1e-6)
    assert_allclose(f.mean, exact.state(399)[0], rtol=0, atol=1e-6)


def test_smc2_moves_particles_during_the_start():
    model = long_season(4, 0.01, ssm.Gaussian(stats.lognorm(1)))
    f = ssm.SMC2Filter(model, n_particles=100, seed=1)
    f.run(Y[:200])
    grid = np.exp(np.linspace(-0.6, 0.6, 13))
    logs = (
        np.array([LeastSquares(model.with_params({"obs.var": v}), Y[:200]).loglik for v in grid])
        - np.log(grid) ** 2 / 2
    )
    mean = np.average(grid, weights=np.exp(logs - logs.max()))
    posterior = f.params["obs.var"]
    assert abs(posterior.mean - mean) < 4 * posterior.sd / np.sqrt(f.diversity)


def test_paths_that_lose_digits_are_not_drawn_in_silence():
    system = bind(long_season(20))
    series, filters = whole_series(system, Y), BatchedKalman(system, system.known, 1)
    with pytest.warns(RuntimeWarning, match="lose digits"):
        next(filters.paths(filters.start(series.rows), series.observations, series.rows, 0))
