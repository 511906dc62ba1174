import numpy as np
import pytest

import streamssm as ssm
from streamssm import Free
from streamssm.offline import fit, loglik
from tests.offline.fitting.cases import NAMES, case

NILE = ssm.datasets.nile().y
RUNS = [name for name in NAMES if name not in ("arima", "crossed", "tied")]


@pytest.mark.parametrize("name", RUNS)
def test_no_update_lowers_the_likelihood(name):
    model, _, y, inputs = case(name, gaps=True, n=60)
    result = fit(model, y, inputs=inputs, method="em", max_iter=25, tol=0)
    trace = result.details["trace"]
    assert (np.diff(trace) > 0).all()
    assert trace[-1] == pytest.approx(loglik(result.model, y, inputs=inputs).value, rel=1e-10)
    assert result.details["shortened_steps"] == 0


@pytest.mark.parametrize("seed", range(8))
def test_masks_and_structure_are_kept_with_missing_data(seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(50, 3)).cumsum(axis=0) * 0.3 + rng.normal(size=(50, 3))
    y[rng.random(y.shape) < 0.3] = np.nan
    blocks = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]], bool)
    masks = {"linear.transition": rng.random((3, 3)) < 0.6, "linear.design": np.tri(3, k=-1, dtype=bool)}
    masks |= {"linear.cov": blocks, "obs.var": np.eye(3, dtype=bool) if seed % 2 else np.ones((3, 3), bool)}
    starts = dict.fromkeys(masks, np.eye(3)) | {"linear.transition": rng.normal(0, 0.3, (3, 3))}
    unknowns = [Free(starts[name], mask=mask) for name, mask in masks.items()]
    model = ssm.LinearGaussian(*unknowns, obs_intercept=Free(), initial=(Free(np.zeros(3)), 1.0), initial_lag=seed // 4)
    result = fit(model, y, method="em", max_iter=15, tol=0)
    assert (np.diff(result.details["trace"]) > 0).all()
    assert result.details["shortened_steps"] == 0
    for name, mask in masks.items():
        assert ((result.params[name] != starts[name]) == mask).all()


@pytest.mark.parametrize("name", RUNS)
def test_the_maximum_is_a_fixed_point(name):
    model, _, y, inputs = case(name, gaps=True)
    best = fit(model, y, inputs=inputs)
    again = fit(best.model, y, inputs=inputs, method="em", max_iter=2, tol=0)
    for own, value in best.params.items():
        np.testing.assert_allclose(again.params[own], value, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_it_converges_to_the_maximum_in_any_units(factor):
    result = fit(ssm.Model(ssm.Level()), NILE * factor, method="em")
    assert result.converged
    assert result.loglik + 99 * np.log(factor) == pytest.approx(-633.4645636, abs=2e-4)


def test_a_variance_stuck_at_zero_is_no_convergence():
    with pytest.warns(ssm.ConvergenceWarning, match="stalled 18.2"):
        assert not fit(ssm.Model(ssm.Level(Free(0.0))), NILE, method="em").converged
    with pytest.warns(ssm.ConvergenceWarning, match="max_iter=3"):
        fit(ssm.Model(ssm.Level()), NILE, method="em", max_iter=3)


@pytest.mark.parametrize("name", ["arima", "crossed", "tied"])
def test_what_it_cannot_fit_is_sent_to_the_search(name):
    model, _, y, _ = case(name)
    with pytest.raises(ssm.ModelError, match="method='mle'"):
        fit(model, y, method="em")


def test_an_effect_on_a_series_without_noise_is_refused():
    model = ssm.Model(ssm.AR(1) + ssm.FixedEffects(["intercept"]), ssm.Gaussian(0.0))
    with pytest.raises(ssm.ModelError, match=r"cannot move fixed_effects\.coef"):
        fit(model, NILE, method="em")


def test_inputs_may_be_missing_with_y():
    model, _, y, inputs = case("effects", gaps=True)
    given, lacking = (
        fit(model, y, inputs={"x": x}, method="em", max_iter=5, tol=0) for x in (inputs["x"], inputs["x"] + 0 * y)
    )
    assert lacking.params["fixed_effects.coef"] == pytest.approx(given.params["fixed_effects.coef"], rel=0.01)
    assert lacking.loglik == pytest.approx(given.loglik, abs=0.01)
