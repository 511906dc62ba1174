"""Common factors, and the map that keeps their autoregression stationary."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

import streamssm as ssm
from streamssm.io.formula import from_formula
from streamssm.models.vector_autoregression import StationaryVector, spectral_radius

COEF = np.array([[0.5, 0.2, 0.1, 0.0], [-0.3, 0.4, 0.0, 0.2]])
LOADINGS, MEAN = np.array([[1.0, 0.0], [0.5, 2.0], [-1.0, 1.0]]), np.array([0.0, 5.0, -2.0])
MODEL = ssm.Model(ssm.Factors(2, 3, 2, loadings=LOADINGS, coef=COEF, mean=MEAN), ssm.Gaussian([1.0, 0.5, 2.0]))


def test_the_likelihood_is_that_of_the_autocovariances():
    transition, y = np.vstack([COEF, np.eye(2, 4)]), MODEL.simulate(6, seed=0).y
    start = linalg.solve_discrete_lyapunov(transition, np.diag([1.0, 1, 0, 0]))
    lags = [LOADINGS @ (np.linalg.matrix_power(transition, lag) @ start)[:2, :2] @ LOADINGS.T for lag in range(6)]
    cov = np.block([[lags[t - s] if t >= s else lags[s - t].T for s in range(6)] for t in range(6)])
    law = stats.multivariate_normal(np.tile(MEAN, 6), cov + np.diag(np.tile([1.0, 0.5, 2.0], 6)))
    assert_allclose(ssm.offline.loglik(MODEL, y).value, law.logpdf(y.ravel()))


@pytest.mark.parametrize("mask", [np.ones((2, 4), bool), COEF != 0])
def test_any_coordinates_give_a_stationary_process(mask):
    transform = StationaryVector(mask, np.zeros((2, 4)))
    z = np.random.default_rng(0).normal(size=(transform.size, 40)) * np.geomspace(0.1, 5, 40)
    coef = transform.constrain(z)
    assert 0.999 < spectral_radius(coef).max() < 1 and not coef[~mask].any()
    assert_allclose(transform.unconstrain(coef), z, rtol=1e-6)
    assert np.isnan(transform.unconstrain(3 * coef[..., -1:])).all()
    for point, found in zip(z.T[:30], transform.log_jacobian(z), strict=False):
        up, down = (transform.constrain(point[:, None] + h * np.eye(len(point)))[mask] for h in (1e-6, -1e-6))
        assert_allclose(found, np.linalg.slogdet((up - down) / 2e-6)[1], atol=1e-4)


def test_other_variances_are_one_a_series_unless_they_say_otherwise():
    model = ssm.Model(ssm.Factors(1, 4) + ssm.AR(1, dim=4))
    shapes = {name: p.shape for name, p in model.__system__.parameters.items()}
    assert shapes["obs.var"] == shapes["ar.var"] == (4,)
    assert ssm.Model(ssm.Factors(1, 2), ssm.Gaussian(ssm.Free(np.eye(2)))).params["obs.var"].shape == (2, 2)


def test_known_unit_roots_start_diffuse():
    walk, y = {"loadings": [1.0, 2.0]}, MODEL.simulate(6, seed=0).y[:, :2]
    states = ssm.Factors(1, 2, coef=1.0, mean=0.0, **walk), ssm.Level(1.0, **walk)
    assert_allclose(*(ssm.offline.loglik(ssm.Model(state, ssm.Gaussian(1.0)), y).value for state in states))


def test_factors_are_saved_and_written_as_a_formula(tmp_path):
    y = MODEL.simulate(6, seed=0).y
    MODEL.save(tmp_path / "model.json")
    formula = f"factors(2, 3, 2, loadings={LOADINGS.tolist()}, coef={COEF.tolist()}, mean={MEAN.tolist()})"
    for other in ssm.load_model(tmp_path / "model.json"), from_formula(f"{formula} + gaussian([1, 0.5, 2])"):
        assert ssm.offline.loglik(other, y).value == ssm.offline.loglik(MODEL, y).value


def test_loadings_may_name_their_series():
    factors = ssm.Factors(2, 3, loadings={"c": [1.0, 2.0], "a": [3.0, 4.0]}, coef=np.zeros((2, 2)), mean=0.0)
    model = ssm.Model(factors, ssm.Gaussian(1.0), series=["a", "b", "c"])
    assert_array_equal(model.matrices().design, [[3, 4], [0, 0], [1, 2]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ssm.Factors(100, 3), r"the arguments are Factors\(k, dim\)"),
        (lambda: ssm.Factors(0, 3), "number of factors"),
        (lambda: ssm.Factors(1, 3, 0), "order"),
        (lambda: ssm.Factors(1, 10**9), "above the limit"),
        (lambda: ssm.Factors(1, 3, loadings=[1.0, 2.0]), "2 rows, but dim is 3"),
        (lambda: ssm.Factors(2, 3, coef=[0.5, 0.5]), r"needs \(2, 2\)"),
        (lambda: ssm.Factors(1, 3, mean=[0.5, 0.5]), r"needs \(3,\)"),
        (lambda: ssm.Factors(1, 3, loadings=ssm.Input("x")), "cannot be an Input"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ssm.ModelError, match=message):
        make()
