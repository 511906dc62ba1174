import numpy as np
import pytest

import streamssm as ssm
from streamssm.models.arma_maxima import arma_maxima
from streamssm.models.transforms import partial_autocorrelations
from streamssm.offline import fit, loglik
from streamssm.offline.fitting.function import ObjectiveFunction
from streamssm.offline.fitting.search import maximise


def peak_of(function, *starts):
    size = len(starts[0])
    with np.errstate(all="ignore"):
        function = ObjectiveFunction(function, None, np.full(size, np.inf))
        return maximise(function, [np.array(s, float) for s in starts], lambda z: np.full(size, np.nan), 1e-10, 300)


@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e9)])
def test_a_curved_valley_in_any_units(units):
    a, b = units
    peak = peak_of(lambda z: -100 * (z[1] / b - (z[0] / a) ** 2) ** 2 - (1 - z[0] / a) ** 2, (-1.2 * a, 0))
    assert (peak.failure, peak.z / units) == ("", pytest.approx([1, 1], abs=1e-3))


def test_it_leaves_a_saddle():
    peak = peak_of(lambda z: 4 * z[0] * z[1] - z[0] ** 2 - z[1] ** 2 - z[0] ** 4 - z[1] ** 4, (0, 0))
    assert (peak.failure, peak.loglik) == ("", pytest.approx(0.5))


def test_a_wall_and_an_endless_slope_are_failures():
    assert peak_of(lambda z: np.where(z[0] < 1, -((z[0] - 3) ** 2), -np.inf), (0,)).failure
    assert peak_of(lambda z: np.nan_to_num(np.log(abs(z[0])), nan=-np.inf, posinf=-np.inf), (1,)).failure


def test_the_best_of_several_starts_wins():
    peak = peak_of(lambda z: z[0] - (z[0] ** 2 - 4) ** 2, (-2,), (0.5,))
    assert peak.z[0] > 2
    assert peak_of(lambda z: np.full(z.shape[1], -np.inf), (0,)) is None


@pytest.mark.parametrize("counts", [(2, 0, 0, 0), (0, 0, 3, 0), (3, 0, 2, 0), (1, 1, 1, 1), (0, 2, 1, 0)])
def test_the_arma_survey_climbs_the_exact_likelihood(counts):
    y = np.convolve(np.random.default_rng(sum(counts)).normal(size=80), [1, 0.6, 0.3], "valid")
    model = ssm.Model(ssm.ARIMA((counts[0], 0, counts[2]), (counts[1], 0, counts[3], 4)), ssm.Gaussian(0.0))
    for height, coefs in arma_maxima(y, list(counts), 4, np.zeros(sum(counts))):
        arima = ssm.ARIMA(model.components[0].order, model.components[0].seasonal_order, **coefs)
        best = fit(ssm.Model(arima, ssm.Gaussian(0.0)), y)
        assert height - len(y) / 2 * (np.log(2 * np.pi / len(y)) + 1) == pytest.approx(best.loglik, abs=1e-5)


def test_the_default_fit_of_white_noise_as_arma_matches_many_restarts():
    model = ssm.Model(ssm.ARIMA((2, 0, 2)), ssm.Gaussian(0.0))
    y = np.random.default_rng(7).normal(size=80)
    result = fit(model, y)
    assert result.loglik > fit(model, y, restarts=15, seed=1).loglik - 0.01
    assert abs(partial_autocorrelations(result.params["arima.ar"])).max() < 1
    assert result.loglik == pytest.approx(loglik(result.model, y).value)
