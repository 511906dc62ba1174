import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamssm.core.rows import Rows
from streamssm.filters.series import whole_series
from streamssm.kernels.kalman.tables import noise_variances
from streamssm.kernels.smoothing.record import record
from streamssm.kernels.smoothing.sampling import draw_errors
from streamssm.kernels.smoothing.smoother import smooth_back
from streamssm.models.systems.base import bind
from streamssm.models.systems.tables import start_workspace, system_tables
from tests.support.dense import random_case
from tests.support.structural import LeastSquares, long_season, seasonal_data


def setting(seed):
    model, dense, y, inputs = random_case(seed)
    rows = whole_series(bind(model), y, inputs).rows
    system = bind(model)
    return start_workspace(system, system.values(), rows), system_tables(system, system.values(), rows), y, dense


@pytest.mark.parametrize("seed", range(60))
def test_smoother_equals_dense_conditioning(seed):
    start, tables, y, dense = setting(seed)
    loglik, mean, cov = dense.states(y)
    n, m = dense.c.shape
    filtered = record(start, tables, y)
    smoothed, slots = smooth_back(filtered, lagged=True), np.arange(n + 1)
    assert_allclose(filtered.loglik, loglik, rtol=1e-8)
    assert_allclose(smoothed.mean[:, :m], mean, atol=1e-7, rtol=1e-7)
    assert_allclose(smoothed.cov[:, :m, :m], cov[slots, :, slots], atol=1e-7, rtol=1e-7)
    assert_allclose(smoothed.lagged[:, :m, :m], cov[slots[1:], :, slots[:-1]], atol=1e-7, rtol=1e-7)
    assert_allclose(smooth_back(record(start, tables, y)).mean[:, :m], mean, atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize("seed", range(40))
def test_scores_equal_differences_of_the_likelihood(seed):
    start, tables, y, _ = setting(seed)
    scores, rng = smooth_back(record(start, tables, y), scores="tables", slopes=True).scores, np.random.default_rng(0)
    exact_entry = (noise_variances(tables.noise) == 0).any()
    for name, score in scores._asdict().items():
        if name == "design" and exact_entry:
            assert np.isnan(score).any()
            continue
        table = getattr(tables, name)
        direction = rng.normal(size=table.shape)
        if name == "noise" and table.shape[2] == 1:
            direction *= table
        elif name in ("cov", "noise"):  # stay among the covariances
            direction = direction @ table + table @ direction.mT
            direction = table @ direction @ table
        up, down = (record(start, tables._replace(**{name: table + h * direction}), y).loglik for h in (1e-7, -1e-7))
        assert_allclose((score * direction).sum(), (up - down) / 2e-7, rtol=2e-4, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("seed", range(25))
def test_drawn_errors_have_the_joint_smoothed_covariance(seed):
    start, tables, y, dense = setting(seed)
    m, count = len(dense.mean), 4_000
    errors = draw_errors(record(start, tables, y), count, np.random.default_rng(seed))[:, :m].reshape(-1, count)
    cov = dense.states(y)[2].reshape(len(errors), -1)
    sd = np.sqrt(np.maximum(cov.diagonal(), 0)) + 1e-6
    assert abs((errors @ errors.T / count - cov) / sd / sd[:, None]).max() < 5 * np.sqrt(2 / count)


def test_scores_after_an_ill_conditioned_start_equal_those_of_dense_algebra():
    model, y = long_season(20, 0.01), seasonal_data(450)
    system, rows = bind(model), Rows(np.arange(450.0), np.arange(450.0).clip(0, 1), {})
    start, tables = start_workspace(system, system.values(), rows), system_tables(system, system.values(), rows)
    filtered = record(start, tables, y[:, None], False)
    scores = smooth_back(filtered, scores="tables").scores
    assert filtered.n_diffuse == np.count_nonzero(filtered.precision == 0) == 41
    for name, score in {"obs.var": scores.noise.item(), "level.var": scores.cov[0, 0, 0]}.items():
        value = model.params[name]
        up, down = (LeastSquares(model.with_params({name: value * (1 + h)}), y).loglik for h in (1e-4, -1e-4))
        assert_allclose(score, (up - down) / (2e-4 * value), rtol=1e-6)
