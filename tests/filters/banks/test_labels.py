"""Values that carry the keys as labels, and inputs that stand for all keys."""

import numpy as np
import pandas as pd
import pytest

import streamssm as ssm

MODEL = ssm.Model(ssm.Level(), ssm.Gaussian(1.0))


@pytest.mark.parametrize(
    "params",
    [
        {"level.var": pd.Series({"b": 2.0, "a": 1.0})},
        {"level.var": {"c": 3, "b": 2, "a": 1}},
        pd.DataFrame({"level.var": [2.0, 1.0]}, index=["b", "a"]),
        pd.DataFrame({"level.var": [1.0, 2.0]}),
    ],
)
def test_each_key_gets_its_own_value(params):
    assert ssm.Bank(MODEL, ["a", "b"], params=params).params["level.var"].tolist() == [1, 2]


def test_a_key_without_a_value_is_named():
    with pytest.raises(ssm.ModelError, match="no value for the key 'b'"):
        ssm.Bank(MODEL, ["a", "b"], params={"level.var": {"a": 1, "c": 2}})


def test_rows_labelled_by_other_keys_are_not_taken_by_position():
    bank = ssm.Bank(ssm.Model(ssm.Level(1.0) + ssm.FixedEffects(["x"], [1.0]), ssm.Gaussian(1.0)), ["a", "b"])
    with pytest.raises(ssm.DataError, match="y is indexed by"):
        bank.update(pd.Series({"b": 1, "c": 2}), inputs={"x": 1})
    with pytest.raises(ssm.DataError, match="'x' is indexed by"):
        bank.update([1, 2], inputs=pd.DataFrame({"x": {"b": 1, "a": 2}}))
    assert not bank.steps.any()


@pytest.mark.parametrize("noise", [2.0, [[2.0, 1.0], [1.0, 3.0]]])
def test_one_covariance_for_all_keys_means_what_it_does_to_a_filter(noise):
    model = ssm.LinearGaussian(transition=np.eye(2), design=np.eye(2), state_cov=np.eye(2), obs_cov=ssm.Input("R"))
    bank, f, inputs = ssm.Bank(model, 3), ssm.KalmanFilter(model), {"R": noise}
    bank.update(np.ones((3, 2)), inputs=inputs)
    f.update([1, 1], inputs)
    np.testing.assert_allclose(bank.cov[1], f.cov)
    drawn = bank.forecast(1, inputs).sample(20_000, seed=1)[:, 1, 0]
    np.testing.assert_allclose(np.cov(drawn.T), 2 * f.cov + np.eye(2), atol=0.3)
