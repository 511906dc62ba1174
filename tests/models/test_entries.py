import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import streamssm as ssm

X = np.random.default_rng(0).normal(size=(3, 60))
INPUTS, Y = {"a": X[0], "b": X[1]}, 2 * X[0] - 0.5 * X[1] + X[2]


def regression(coef):
    return ssm.Model(ssm.AR(1, [0.0], 0.5) + ssm.FixedEffects(["a", "b"], coef), ssm.Gaussian(0.5))


def test_a_list_of_priors_of_one_family_is_that_family_with_arrays():
    priors = [stats.norm(0, 3), stats.norm(1, 2)], ssm.Free(prior=[stats.norm(0, 3), stats.norm(1, 2)])
    expected = ssm.StorvikFilter(regression(stats.norm([0, 1], [3, 2])), seed=1).run(Y, INPUTS).logp
    for prior in priors:
        assert_array_equal(ssm.StorvikFilter(regression(prior), seed=1).run(Y, INPUTS).logp, expected)


def test_priors_of_different_families(tmp_path):
    model = regression([stats.norm(0, 0.2), stats.uniform(-3, 6)])
    precision = X[:2] @ X[:2].T + np.diag([25, 0])
    exact = np.linalg.solve(precision, X[:2] @ Y)
    fit = ssm.offline.fit(model, Y, inputs=INPUTS, method="map")
    assert_allclose(fit.params["fixed_effects.coef"], exact, atol=1e-3)
    f = ssm.SMC2Filter(model, n_particles=2000, seed=1)
    f.run(Y, INPUTS)
    assert_allclose(f.params["fixed_effects.coef"].mean, exact, atol=0.03)  # the posterior's sd is about 0.12
    fit.model.save(tmp_path / "model.json")
    assert repr(ssm.load_model(tmp_path / "model.json")) == repr(fit.model)
    with pytest.raises(ssm.ModelError, match="uniform"):
        ssm.StorvikFilter(model)


@pytest.mark.parametrize("unknown", [ssm.Free(), ssm.Free(1.0), ssm.Free(bounds=(-2, 0)), stats.norm(0, 100)])
def test_numbers_beside_unknown_entries_stay_fixed(unknown):
    fit = ssm.offline.fit(regression([1.5, unknown]), Y, inputs=INPUTS)
    assert_allclose(fit.params["fixed_effects.coef"], [1.5, X[1] @ (Y - 1.5 * X[0]) / (X[1] @ X[1])], atol=1e-3)
    assert fit.n_params == 1


@pytest.mark.parametrize("kind", [ssm.StorvikFilter, ssm.LiuWestFilter])
def test_a_learner_keeps_the_fixed_entries(kind):
    f = kind(regression([2, stats.norm(0, 1)]), n_particles=2000, seed=1)
    f.run(Y, INPUTS)
    assert_allclose(f.params["fixed_effects.coef"].mean[0], 2)
    assert_allclose(f.params["fixed_effects.coef"].mean[1], X[1] @ (Y - 2 * X[0]) / (X[1] @ X[1] + 1), atol=0.1)


def test_entries_of_a_matrix():
    def model(transition):
        return ssm.LinearGaussian(transition, [1, 0], 1.0, 1.0, initial=([0, 0], 1))

    masked = model(ssm.Free([[0.1, 1], [0, 0.5]], mask=[[1, 0], [0, 0]]))
    listed, expected = (ssm.offline.fit(m, Y) for m in (model([[ssm.Free(), 1], [0, 0.5]]), masked))
    assert_allclose(listed.params["linear.transition"], expected.params["linear.transition"], atol=1e-3)


@pytest.mark.parametrize(
    ("coef", "cause"),
    [
        ([ssm.Free(), stats.norm()], "have a prior"),
        ([ssm.Free(), ssm.Free(1)], "have a value"),
        ([1, ssm.Input("c")], "whole array"),
        ([stats.norm([0, 1]), stats.norm()], "one number"),
        ([[1, 2], ssm.Free()], "regular"),
        ([stats.norm()] * 3, "shape"),
    ],
)
def test_lists_that_make_no_array(coef, cause):
    with pytest.raises(ssm.ModelError, match=cause):
        regression(coef)
