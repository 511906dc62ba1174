"""Values that carry the keys as labels, and inputs that stand for all keys."""

import numpy as np
import pandas as pd
import polars as pl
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
    with pytest.raises(ssm.DataError, match="no value for the key 'a'"):
        bank.update([1, 2], inputs=pd.DataFrame({"x": {"b": 1, "c": 2}}))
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


PRICED = ssm.Model(ssm.FixedEffects(["price"], [1.0]), ssm.Gaussian(1.0))  # its forecast is the price
PRICES = pd.Series({"app": 2.0, "other": 9.0, "web": 1.0})
DAYS = pd.date_range("2025-02-01", periods=14)


@pytest.mark.parametrize(
    "inputs",
    [
        {"price": PRICES},
        {"price": PRICES.drop("other")},
        {"price": PRICES.to_dict()},
        PRICES.to_frame("price"),
        PRICES.rename_axis("shop").reset_index(name="price"),
        pl.DataFrame({"shop": ["app", "web"], "price": [2.0, 1.0]}),
        pl.DataFrame({"shop": ["web", "app"], "price": [1.0, 2.0]}),
    ],
)
def test_inputs_go_by_key(inputs):
    bank = ssm.Bank(PRICED, ["web", "app"])
    for y, keys in [([0, 0], None), ({"web": 0, "app": 0}, None), ([0, 0], ["web", "app"])]:
        assert bank.run(y, keys, inputs, interval=0.9).forecast.tolist() == [1, 2]
    assert bank.run([0, 0, 0], ["app", "web", "app"], inputs, interval=0.9).forecast.tolist() == [2, 1, 2]
    for horizon in (1, 2, 3):
        assert bank.forecast(horizon, inputs).mean.tolist() == [[1] * horizon, [2] * horizon]
    assert bank.forecast(1, inputs, keys=["app"]).mean.tolist() == [[2]]


def test_numeric_keys_are_labels_but_row_numbers_are_not():
    bank = ssm.Bank(PRICED, [20, 10])
    prices = {"price": pd.Series({10: 1.0, 20: 2.0})}
    assert bank.run([0, 0], inputs=prices, interval=0.9).forecast.tolist() == [2, 1]
    assert bank.forecast(2, prices).mean.tolist() == [[2, 2], [1, 1]]
    table = pd.DataFrame({"key": [0, 1, 2], "y": 0.0, "price": [5.0, 6.0, 7.0]}, index=[2, 0, 1])
    for y, keys in [(table.y, table.key), (table.y.to_numpy(), table.key.to_numpy())]:
        assert ssm.Bank(PRICED).run(y, keys, table, interval=0.9).forecast.tolist() == [5, 6, 7]


def test_y_and_times_go_by_key():
    bank = ssm.Bank(MODEL.with_params({"level.var": 1.0}), ["web", "app"])
    bank.update(PRICES, ["web", "app"], time=pd.Series({"app": 20, "web": 10}))
    assert (bank.mean[:, 0].tolist(), bank.time.tolist()) == ([1, 2], [10, 20])
    bank.update([1, 2], time={"app": 22, "web": 11})
    assert bank.time.tolist() == [11, 22]
    assert bank.forecast(2).cdf(PRICES).tolist() == [[0.5, 0.5]] * 2


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda b: b.update([0, 0], inputs={"price": PRICES.drop("app")}), "no value for the key 'app'"),
        (lambda b: b.update([0, 0], inputs={"price": pd.Series({"x": 1, "z": 2})}), "no value for the key 'web'"),
        (lambda b: b.update([0, 0], inputs={"price": pd.concat([PRICES] * 2)}), "several values"),
        (lambda b: b.update(pd.Series({"x": 1, "z": 2}), inputs={"price": 1}), "y is indexed by"),
        (lambda b: b.update(pd.Series([1, 2]), pd.Series(["web", "app"])[::-1], {"price": 1}), "another order"),
        (lambda b: b.forecast(2, {"price": PRICES.drop("app")}), "no value for the key 'app'"),
        (lambda b: b.forecast(2, {"price": 1}, time=PRICES.drop("other")), "labelled by keys"),
        (lambda b: b.forecast(2, {"price": pd.Series([1, 2], DAYS[1::-1])}), "not in order"),
    ],
)
def test_labels_that_do_not_match_are_refused(call, cause):
    with pytest.raises(ssm.DataError, match=cause):
        call(bank := ssm.Bank(PRICED, ["web", "app"]))
    assert not bank.steps.any()


def test_parameters_with_some_other_keys_are_not_taken_by_position():
    with pytest.raises(ssm.ModelError, match="no value for the key 'a'"):
        ssm.Bank(MODEL, ["a", "b"], params={"level.var": pd.Series({"b": 1.0, "c": 2.0})})


def test_dated_inputs_go_by_each_keys_own_dates():
    bank, by_day = ssm.Bank(PRICED, freq="D"), pd.Series(DAYS.day, DAYS, float)[::-1]
    out = bank.run([0, 0], ["web", "app"], {"price": by_day}, DAYS[[8, 3]], interval=0.9)
    assert out.forecast.tolist() == [9, 4]
    assert bank.forecast(2, {"price": by_day}).mean.tolist() == [[10, 11], [5, 6]]
    assert bank.forecast(1, by_day.to_frame("price"), time=DAYS[12]).mean.tolist() == [[13], [13]]
    wide = pd.DataFrame({"app": -by_day, "web": by_day})
    long = wide.rename_axis(index="date", columns="shop").stack().to_frame("price")
    flat = long.reset_index()
    polars = pl.DataFrame({name: flat[name].to_numpy() for name in ("date", "price")} | {"shop": list(flat.shop)})
    for inputs in ({"price": wide}, {"price": wide.T}, {"price": dict(wide)}, long, long.swaplevel(), flat, polars):
        assert bank.forecast(2, inputs).mean.tolist() == [[10, 11], [-5, -6]]
    with pytest.raises(ssm.DataError, match=r"key 'web'.*lack 2025-02-15"):
        bank.forecast(6, {"price": by_day})


def test_tables_keep_keys_times_and_names():
    bank = ssm.Bank(ssm.Model(ssm.Level(np.eye(2), dim=2), ssm.Gaussian(np.eye(2))), freq="D")
    y = pd.DataFrame({"in": [1.0, np.inf, 3.0], "out": [10.0, 20.0, 30.0]})
    table = bank.run(y, ["a", "a", "b"], time=DAYS[:3], errors="skip", interval=0.9).to_pandas()
    assert table.key.tolist() == ["a", "a", "b"]
    assert table.time.tolist() == [DAYS[0], pd.NaT, DAYS[2]]
    assert {"forecast[in]", "upper[out]"} <= set(table)
    table = bank.run(pl.DataFrame({"out": [10.0, 30.0], "in": [1.0, 3.0]})).to_pandas()
    assert (table.key.tolist(), table.time.tolist()) == (["a", "b"], [DAYS[1], DAYS[3]])
    ahead = bank.copy().forecast().to_pandas()
    assert ahead.index.tolist() == [DAYS[2], DAYS[4]]
    assert ahead[["key", "mean[in]", "mean[out]"]].values.tolist() == [["a", 1, 10], ["b", 3, 30]]
