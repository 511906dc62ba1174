import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamssm as ssm
from streamssm.core.rows import Rows
from streamssm.models.systems.base import bind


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
        (lambda content: content | {"model": {"type": "Level", "arguments": {}}}, "whole model"),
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


def test_subclasses_with_arguments_of_their_own_keep_what_they_pass_on():
    class Drifting(ssm.LinearGaussian):
        def __init__(self, coef):
            super().__init__(coef, 1, 1, 1, intercept=5, obs_intercept=2)

    class Noisy(ssm.Gaussian):
        def __init__(self, sd):
            super().__init__(sd**2)

    matrices = Drifting(0.5).matrices()
    assert (matrices.intercept.tolist(), matrices.offset.tolist()) == ([5], [2])
    assert_allclose(ssm.Model(ssm.Level(1.0, dim=2), Noisy(3.0)).matrices().obs_cov, 9 * np.eye(2))


def test_matrices_check_the_step_that_they_are_given():
    model = ssm.Model(ssm.AR(1, [0.5], 1.0) + ssm.FixedEffects(["intercept", "x"], [3.0, 2.0]), ssm.Gaussian(1.0))
    matrices = model.matrices(ssm.Step(0, 2, {"x": 1.0}))
    assert (matrices.transition.item(), matrices.offset.item()) == (0.25, 5)
    for dt, inputs, message in [
        (2.5, {"x": 1.0}, "whole steps"),
        (-1, {"x": 1.0}, "from 0"),
        (1, {}, "'x' is missing"),
    ]:
        with pytest.raises(ssm.DataError, match=message):
            model.matrices(ssm.Step(0, dt, inputs))


@pytest.mark.parametrize("value", [0.0, 2.0])
def test_an_input_with_two_uses_must_suit_both(value):
    model = ssm.Model(ssm.Trend(1.0, 1.0, ssm.Input("u")), ssm.StudentT(4, ssm.Input("u")))
    with pytest.raises(ssm.DataError, match="above 0 and at most 1"):
        model.simulate(3, {"u": value})


def test_a_later_change_to_a_pandas_value_does_not_reach_copies_of_the_model():
    variances = pd.Series([1.0, 2.0])
    model = ssm.Model(ssm.Level(variances), ssm.Gaussian(1.0))
    variances.iloc[0] = 9
    assert pickle.loads(pickle.dumps(model)).params["level.var"].tolist() == [1, 2]


def test_the_shape_of_a_seasonal_variance_tells_its_copies():
    assert ssm.Seasonal(4, [1.0, 2.0]).dim == ssm.Seasonal(4, np.eye(2), "trig").dim == 2
    assert ssm.Seasonal(4, [1.0, 2.0], "trig").dim == 1


def test_a_shared_harmonic_with_a_variance_of_its_own_is_named():
    with pytest.raises(ssm.ModelError, match=r"harmonics=\[1, 3\]"):
        ssm.Model(ssm.Seasonal(12, 1.0, "trig", 2) + ssm.Seasonal(24, [1.0, 2.0, 3.0], "trig", 3))


def test_a_numpy_flag_asks_for_a_drift_as_a_plain_one_does():
    assert "arima.drift" in ssm.Model(ssm.ARIMA((0, 1, 0), drift=np.True_)).free


def test_an_intervention_at_a_missing_date_is_refused():
    with pytest.raises(ssm.ModelError, match="NaT"):
        ssm.Intervention(pd.NaT)


def test_a_conditionally_linear_model_matches_series_by_their_names():
    model = ssm.ConditionallyLinear(
        ssm.Model(ssm.Level([1.0, 2.0]), ssm.Gaussian(ssm.Input("noise")), series=["a", "b"]),
        lambda n, rng, p: np.zeros((1, n)),
        lambda state, step, rng, p: state,
        {"noise": lambda state: np.exp(state[0])},
    )
    f = ssm.ParticleFilter(model, n_particles=20, seed=1)
    f.run(pd.DataFrame({"b": [50.0], "a": [10.0]}))
    assert model.state_names == ("state", "level[a]", "level[b]")
    assert_allclose(f.mean, [0, 10, 50])


def test_a_member_of_an_average_skips_each_of_many_values_that_it_cannot_take():
    level = ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0))
    system = bind(ssm.Average([level, ssm.Transformed(level)]))
    y = np.ones((3_000, 1))
    y[[0, 1, 65, 66, 130, 323, 2_000, 2_999]] = 0
    seen = system.seen_by(system.members[1], y, Rows(np.arange(3_000.0), np.ones(3_000), {}))
    np.testing.assert_array_equal(seen, np.where(y > 0, y, np.nan))
