"""Random sums of components, for several series with gaps and repeated times, by each exact route."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import streamssm as ssm
from streamssm import offline
from tests.support.crossed import Case


def assert_close(found, expected):
    """Wherever the data determine what is expected."""
    known = ~np.isnan(expected)
    np.testing.assert_allclose(np.reshape(found, expected.shape)[known], expected[known], rtol=1e-6, atol=1e-6)


@pytest.fixture(scope="module", params=range(25))
def case(request):
    return Case(request.param)


@pytest.mark.parametrize(
    "kind", [ssm.KalmanFilter, ssm.LaplaceFilter, ssm.ExtendedKalmanFilter, ssm.UnscentedKalmanFilter]
)
def test_a_filter_is_exact(case, kind):
    f, exact, ahead = kind(case.model), case.posterior(), slice(case.n, None)
    f.run(case.data(slice(5)), **case.given(slice(5)))
    for i in range(5, case.n):
        f.update(case.data(i), **case.given(i))
    assert f.loglik == pytest.approx(exact.loglik)
    forecast, (mean, cov) = f.forecast(3, case.inputs(ahead)), exact.of(case.observed, ahead)
    assert_close(forecast.mean, mean)
    assert_close(forecast.var, cov.diagonal())


@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_the_smoother_is_exact_for_a_model_from_a_file_under_other_names(case, tmp_path):
    case.model.save(tmp_path / "model.json")
    model = ssm.load_model(tmp_path / "model.json").with_series(["mid", "west", "east"][: case.p])
    smoothed, exact = offline.smooth(model, case.y, **case.given()), case.posterior()
    assert smoothed.loglik == pytest.approx(exact.loglik)
    for name, share in case.shares.items():
        mean, cov = exact.of(share, slice(case.n))
        assert_close(smoothed.components[name], mean)
        assert_close(smoothed.components_var[name], cov.diagonal())


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_prior_that_crosses_a_unit_root_gives_one_posterior_in_any_units(unit):
    y, prior = ssm.Model(ssm.AR(1, [0.9], 1.0), ssm.Gaussian(1.0)).simulate(40, seed=5).y, stats.norm(0.7, 0.3)
    grid = np.linspace(0.6, 1.25, 40)
    wide = [offline.loglik(ssm.LinearGaussian(coef, 1.0, 1.0, 1.0, initial=(0, 1e8)), y).value for coef in grid]
    model = ssm.LinearGaussian(prior, 1.0, unit**2, unit**2)
    found = offline.mcmc(model, y * unit, n_draws=600, n_chains=1, warmup=100, seed=1, n_jobs=1)
    posterior, ess = found.params["linear.transition"], found.ess["linear.transition"]
    assert abs(posterior.mean - softmax(wide + prior.logpdf(grid)) @ grid) < 4 * posterior.sd / np.sqrt(ess)
