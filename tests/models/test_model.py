import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamssm as ssm


def rich_model():
    state = ssm.Trend(ssm.Free(0.5, bounds=(0, np.inf)), stats.invgamma(3, scale=2)) + ssm.Seasonal(52.18, 0, "trig", 2)
    state += ssm.AR(2, ssm.Free([0.5, 0], mask=[True, False]), ssm.Input("v")) + ssm.Intervention(
        "2024-02-01", name="law"
    )
    return ssm.Model(state, ssm.StudentT(4, ssm.Free(prior=stats.lognorm(1))), initial=(0, np.arange(1, 10)))


def test_names_values_and_unknowns():
    model = ssm.Model(ssm.Trend() + ssm.Seasonal(12, 0.1) + ssm.FixedEffects(["x"]), initial=(ssm.Free(), 1))
    assert model.free == ["trend.level_var", "trend.slope_var", "fixed_effects.coef", "obs.var", "initial.mean"]
    changed = model.with_params({"obs.var": 2, "seasonal_12.var": 0.3, "initial.mean": np.ones(13)})
    assert (changed.params["obs.var"], changed.params["seasonal_12.var"], changed.free) == (2, 0.3, model.free)
    assert (model.params["obs.var"], model.params["seasonal_12.var"]) == (None, 0.1)
    with pytest.raises(ssm.ModelError, match=r"no parameter 'obs\.sd'.*obs\.var"):
        model.with_params({"obs.sd": 1})


def test_a_model_does_not_follow_the_arrays_it_was_made_from():
    cov = np.eye(2)
    model = ssm.LinearGaussian(np.eye(2), [1, 0], cov, None)
    cov[0, 0] = 5
    assert model.with_params({"obs.var": 1}).params["linear.cov"][0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        model.params["linear.cov"][0, 0] = 5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ssm.Level(-1), r"level\.var must be at least 0"),
        (lambda: ssm.Level(np.nan), "finite"),
        (lambda: ssm.Level("1"), "must be a number"),
        (lambda: ssm.Level([[1, 2], [2, 1]]), "semi-definite"),
        (lambda: ssm.LinearGaussian(np.eye(2), [1, 0], np.ones((1, 2)), 1), r"state_cov.*\(1, 2\).*\(2, 2\)"),
        (lambda: ssm.LinearGaussian(np.eye(2), [1, 0, 0], 1, 1), r"design.*\(3,\).*\(1, 2\)"),
        (lambda: ssm.LinearGaussian(1, 1, 1, 1, cross_cov=2), "cross_cov is too large"),
        (lambda: ssm.Model(ssm.Level() + ssm.Level()), "called 'level'"),
        (lambda: ssm.Model(ssm.Level(dim=2) + ssm.AR()), "signal of size 2"),
        (lambda: ssm.Model(ssm.Level(), ssm.Gaussian(np.eye(2))), r"obs\.var has shape \(2, 2\)"),
        (lambda: ssm.Model(ssm.Trend(), initial=([0, 0, 0], 1)), r"initial\.mean has shape \(3,\)"),
        (lambda: ssm.Model(ssm.Level(), ssm.Trend()), r"add components with \+"),
        (lambda: ssm.Level() + ssm.Poisson(), "second argument of Model"),
        (lambda: ssm.AR(2, [0.5]), r"ar\.coef has shape \(1,\)"),
        (lambda: ssm.Seasonal(7.5), "form='trig'"),
        (lambda: ssm.Seasonal(10**9), "above the limit"),
        (lambda: ssm.Seasonal(12, form="trig", harmonics=7), "from 1 to 6"),
        (lambda: ssm.Intervention("soon"), "position or a date"),
        (lambda: ssm.KalmanFilter(ssm.Level(1)), r"Model\(\.\.\.\)"),
        (lambda: ssm.KalmanFilter(ssm.Model(ssm.AR(2, ssm.Free([1, 1]), 1), ssm.Gaussian(1))), "not stationary"),
        (lambda: ssm.Parametric(lambda a: ssm.Model(ssm.Level(a)), a=1), r"left obs\.var without a value"),
    ],
)
def test_bad_models_name_the_cause(build, message):
    with pytest.raises(ssm.ModelError, match=message):
        build()


def test_parametric_models_follow_their_parameters():
    model = ssm.Parametric(lambda sd: ssm.Model(ssm.Level(sd**2), ssm.Gaussian(sd**2)), sd=ssm.Free(bounds=(0, None)))
    with pytest.raises(ssm.ModelError, match="sd has no value"):
        ssm.KalmanFilter(model)
    plain = ssm.Model(ssm.Level(4), ssm.Gaussian(4))
    assert_allclose(
        ssm.offline.loglik(model.with_params({"sd": 2}), [1, 2]).value, ssm.offline.loglik(plain, [1, 2]).value
    )


def test_model_files_and_pickles_keep_everything(tmp_path):
    model, path = rich_model(), tmp_path / "model.json"
    model.save(path)
    for other in (ssm.load_model(path), pickle.loads(pickle.dumps(model))):
        other.save(tmp_path / "again.json")
        assert (tmp_path / "again.json").read_text() == path.read_text()
        assert (other.free, other.state_names, other.input_names) == (model.free, model.state_names, ["v"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content | {"version": 99}, "version 99"),
        (lambda content: content | {"model": {"type": "KalmanFilter", "arguments": {}}}, "not a part of a model"),
        (lambda content: content | {"model": {"prior": "describe", "arguments": {}}}, "not a continuous"),
        (lambda content: content | {"model": 3}, "whole model"),
        (lambda content: content | {"model": {"user": "function"}}, "your own code"),
        (lambda content: [content], "not a streamssm model"),
    ],
)
def test_damaged_model_files(change, message, tmp_path):
    rich_model().save(path := tmp_path / "model.json")
    path.write_text(json.dumps(change(json.loads(path.read_text()))))
    with pytest.raises(ssm.CheckpointError, match=message):
        ssm.load_model(path)


def test_a_model_of_functions_has_no_file(tmp_path):
    with pytest.raises(ssm.ModelError, match="your own functions"):
        ssm.Parametric(lambda: ssm.Model(ssm.Level(1), ssm.Gaussian(1))).save(tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


def test_single_precision_rounding_does_not_spoil_probabilities_or_covariances():
    weights = np.float32([0.9, 0.1])
    kept = ssm.Model(ssm.Level(1), ssm.GaussianMixture(weights, [0, 0], [1, 9])).params["obs.weights"]
    assert_allclose(kept, [0.9, 0.1], rtol=1e-6)
    assert_allclose(kept.sum(), 1, rtol=1e-14)
    for loading in np.random.default_rng(0).normal(size=(20, 3)).astype(np.float32) * np.float32([1e-4, 1, 1e4]):
        singular = np.outer(loading, loading)
        assert_allclose(ssm.Model(ssm.Level(singular)).params["level.var"], singular, rtol=1e-6)
    with pytest.raises(ssm.ModelError, match="semi-definite"):
        ssm.Level(np.float32([[1, 1.0001], [1.0001, 1]]))


def test_input_names_from_a_mapping_are_kept_as_a_list(tmp_path):
    inputs = {"b": 1.0, "a": 2.0}
    model = ssm.Model(ssm.Regression(inputs.keys()))
    inputs["c"] = 3.0
    model.with_params({"regression.var": 1}).save(tmp_path / "model.json")
    assert ssm.load_model(tmp_path / "model.json").input_names == ["b", "a"]
    for unfit in (set(inputs), iter(inputs)):
        with pytest.raises(ssm.ModelError, match="list of input names"):
            ssm.Regression(unfit)
