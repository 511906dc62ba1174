"""Bad rows, keys, streams as filters, histories and checkpoints."""

import datetime
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import streamssm as ssm
from streamssm.core.checkpoints import read_checkpoint, write_checkpoint
from streamssm.filters.banks import keys as keys_module
from streamssm.filters.banks import streams
from tests.support.banks import LEVEL, TREND, assert_holds, assert_same_bits, close, keyed_rows, separately

COUNTS = ssm.Model(ssm.Level(0.1) + ssm.Regression(["x"]), ssm.Poisson())
DAY = datetime.datetime(2024, 3, 1)

# The last of three rows is bad.
BAD_ROWS = {
    "infinite": ({"y": [1, 2, np.inf]}, "not finite"),
    "text": ({"y": [1, 2, "three"]}, "must be a number"),
    "overflowing": ({"y": [1, 2, 1e200]}, "impossible"),
    "late": ({"time": [9, 9, 8]}, "earlier"),
    "fractional": ({"time": [9, 9, 9.5]}, "snap=True"),
    "timeless": ({"time": [9, 9, None]}, "the time is"),
    "keyless": ({"keys": ["new", "a", None]}, "a key must be"),
    "key of NaN": ({"keys": ["new", "a", np.nan]}, "a key must be"),
    "unhashable key": ({"keys": ["new", "a", ["a"]]}, "a key must be"),
    "bad first row": ({"y": [1, 2, np.inf], "keys": ["new", "a", "newer"]}, "not finite"),
}


def started(**options):
    bank = ssm.Bank(TREND, ["a", "b"], **options)
    bank.update([1.0, 2.0], time=5)
    return bank


@pytest.mark.parametrize("name", BAD_ROWS)
def test_a_bad_row_rejects_the_batch_or_is_skipped(name):
    changes, cause = BAD_ROWS[name]
    rows = {"y": [1, 2, 3], "keys": ["new", "a", "a"], "time": [9, 9, 10]} | changes
    bank, expected = started(history="all"), started()
    with pytest.raises(ssm.DataError, match=cause) as caught:
        bank.update(**rows)
    assert caught.value.index == 2
    assert_same_bits(bank, expected)

    out = bank.run(**rows, errors="skip", interval=0.9)
    assert_array_equal(out.logp, [*expected.update([1, 2], ["new", "a"], time=9), np.nan])
    assert list(out.skipped) == [2]
    assert np.isnan([*out.mean[2], out.forecast[2]]).all()
    assert_same_bits(bank, expected)
    assert bank["a"].history.y.tolist() == [1, 2]


def test_bad_counts_and_inputs():
    bank = ssm.Bank(COUNTS, 5)
    out = bank.run([1, -1, 2.5, 3, None], inputs={"x": [1, 1, 1, np.nan, np.nan]}, errors="skip")
    assert bank.steps.tolist() == [1, 0, 0, 0, 1]
    assert list(out.skipped) == [1, 2, 3]
    assert "'x' is missing" in out.skipped[3]


@pytest.mark.parametrize("errors", ["raise", "skip"])
@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ({"y": [1, 2, 3]}, "3 rows, but the bank has 2 keys"),
        ({"y": [1, 2, 3], "keys": ["a"]}, "1 keys for 3 rows"),
        ({"y": [[1, 2], [3, 4]]}, "shape"),
        ({"y": [1, 2], "time": [6, 7, 8]}, "3 times for 2 rows"),
        ({"y": [1, 2], "time": DAY}, "times are numbers"),
        ({"y": pd.Series([1, 2], ["b", "a"])}, "another order"),
        ({"y": [1, 2], "keys": {"a", "b"}}, "sequence"),
    ],
)
def test_a_fault_of_the_whole_batch_is_never_skipped(rows, cause, errors):
    bank = started()
    with pytest.raises(ssm.DataError, match=cause):
        bank.update(**rows, errors=errors)
    assert_same_bits(bank, started())


row = st.tuples(
    st.sampled_from([0.5, -2.0, 7.0, None, np.inf, 1e200]),
    st.sampled_from("abc"),
    st.sampled_from([0, 1, 1.5, 2, 3, 6, 9]),
)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(row, min_size=1, max_size=25))
def test_skipping_is_as_if_each_row_came_alone(rows):
    filters, expected = {}, []
    for y, key, time in rows:
        f = filters.get(key) or ssm.KalmanFilter(TREND)
        try:
            expected.append(f.update(y, time=time))
            filters[key] = f
        except ssm.DataError:
            expected.append(np.nan)
    bank, (y, keys, time) = ssm.Bank(TREND), zip(*rows, strict=True)
    close(bank.update(y, keys, time=time, errors="skip"), expected)
    assert bank.keys == list(filters)
    assert bank.time.tolist() == [f.time for f in filters.values()]


@pytest.mark.parametrize("rehearsed", [False, True])
def test_a_long_batch_is_all_or_nothing(monkeypatch, rehearsed):
    monkeypatch.setattr(streams, "_UNDO_BYTES", 0 if rehearsed else 2**40)
    bank, y = ssm.Bank(TREND, 70_000), np.arange(70_000.0)
    for _ in range(3):
        bank.update(y)
        before = bank.copy()
        with pytest.raises(ssm.DataError) as caught:
            bank.update(y, time=np.append(np.full(69_999, 50), -1))
        assert caught.value.index == 69_999
        assert_same_bits(bank, before)
    close(bank.mean, np.c_[y, 0 * y])


def test_a_refused_first_batch_does_not_fix_the_kind_of_time():
    bank = ssm.Bank(LEVEL, freq="D")
    with pytest.raises(ssm.DataError):
        bank.update([1, 1e200], ["a", "a"])
    bank.update(1, "a", time=DAY)
    bank.update(2, "a")
    assert bank["a"].time == DAY + datetime.timedelta(1)
    with pytest.raises(ssm.DataError, match="first row needs one"):
        bank.update(1, "b")
    with pytest.raises(ssm.DataError, match="freq="):
        ssm.Bank(LEVEL).update([1, 2], ["a", "a"], time=[DAY, DAY + datetime.timedelta(1)])


def test_keys_as_people_give_them(tmp_path):
    bank = ssm.Bank(LEVEL, np.array([7, 3]))
    bank.update([1, 2, 3], pd.Series(["é", "7", "é"], dtype="category"))
    bank.update({("host", np.int64(1)): 4.0, 3: 5.0, 2**70: None})
    bank.update(6.0, np.str_("7"))
    bank.update([], [])
    bank.save(tmp_path / "bank")
    bank = ssm.load(tmp_path / "bank")
    assert dict(zip(bank, bank.steps, strict=True)) == {7: 0, 3: 1, "é": 2, "7": 2, ("host", 1): 1, 2**70: 1}
    assert np.isnan(bank.time[0])
    with pytest.raises(ssm.DataError, match="'a' is given twice"):
        ssm.Bank(LEVEL, ["a", "b", "a"])


def test_the_number_of_keys_is_limited(monkeypatch):
    with pytest.raises(ssm.DataError, match="limit"):
        ssm.Bank(LEVEL, 10**12)
    monkeypatch.setattr(keys_module, "MAX_KEYS", 3)
    bank = started()
    with pytest.raises(ssm.DataError, match="limit of 3"):
        bank.update([1, 2], ["c", "d"], errors="skip")
    assert bank.keys == ["a", "b"]


def test_a_stream_is_copied_out_and_assigned_back():
    bank, f = started(), ssm.KalmanFilter(TREND)
    f.update(2.0, time=5)
    copy = bank["b"]
    for y, time in [(3.0, 7), (5.0, 8)]:
        close(copy.update(y, time=time), f.update(y, time=time))
    assert bank.steps.tolist() == [1, 1]
    other = ssm.KalmanFilter(ssm.Model(ssm.Trend(level_var=ssm.Free(2.0), slope_var=0.02, damping=1), TREND.obs))
    other.run([4.0, 6.0, 7.0], time=[-3, 0, 1])
    filters = {"a": ssm.KalmanFilter(TREND), "b": copy, "c": other}
    for key, f in filters.items():
        bank[key] = f
    close(
        bank.update([1, 6, 9], time=10),
        [f.update(y, time=10) for y, f in zip([1, 6, 9], filters.values(), strict=True)],
    )
    assert_holds(bank, filters)
    assert bank.params["trend.level_var"].tolist() == [0.3, 0.3, 2.0]


def test_a_filter_that_does_not_fit_is_refused():
    bank, dated = started(), ssm.KalmanFilter(TREND, freq="D")
    dated.update(1.0, time=DAY)
    for f, cause in [(ssm.KalmanFilter(LEVEL), "more than its values"), (3.0, "KalmanFilter"), (dated, "dated=True")]:
        with pytest.raises(ValueError, match=cause):
            bank["c"] = f
    assert_same_bits(bank, started())


def test_deleting_and_starting_again():
    bank = ssm.Bank(LEVEL, ["a", "b", "c", "d"], history=5, params={"obs.var": [1, 2, 3, 4]})
    bank.update([1, 2, 3, 4])
    del bank["a"], bank["c"]
    assert (len(bank), "a" in bank, bank["d"].history.y.tolist()) == (2, False, [4])
    with pytest.raises(KeyError):
        del bank["a"]
    bank.update([9, 8], ["a", "d"])
    assert {key: bank[key].history.y.tolist() for key in bank} == {"b": [2], "d": [4, 8], "a": [9]}
    assert bank.params["obs.var"].tolist() == [2, 4, 1]
    close(bank.forecast(keys=["a", "b"]).mean, [[4.5], [2 / 3]])


@pytest.mark.parametrize("named", [False, True])
def test_keys_come_and_go_as_in_a_dict_and_no_deletion_moves_the_others(named):
    name, rng = (str if named else int), np.random.default_rng(0)
    bank = ssm.Bank(LEVEL, [name(i) for i in range(200)], history=3)
    filters = {key: ssm.KalmanFilter(LEVEL, history=3) for key in bank}
    for turn in range(120):
        before = bank._keyed.streams.store
        del bank[gone := list(filters)[rng.integers(len(filters))]], filters[gone]
        keys = list(filters) if turn % 4 == 0 else [name(i) for i in rng.integers(200 + turn // 50, size=turn // 40)]
        y = rng.normal(size=len(keys))
        expected = [
            filters.setdefault(key, ssm.KalmanFilter(LEVEL, history=3)).update(v)
            for key, v in zip(keys, y, strict=True)
        ]
        close(bank.update(y, None if turn % 4 == 0 else np.array(keys), errors="skip"), expected)
        assert turn >= 50 or bank._keyed.streams.store is before
    assert_holds(bank, filters)
    close(bank.forecast().mean, [f.forecast().mean for f in filters.values()])
    assert [f.history.y.tolist() for f in map(bank.copy().__getitem__, bank)] == [
        f.history.y.tolist() for f in filters.values()
    ]


def test_threads_take_turns():
    bank, alone, y = ssm.Bank(TREND, 20_000), ssm.Bank(TREND, 20_000), np.arange(20_000.0)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(bank.update, [y] * 60))
    for _ in range(60):
        alone.update(y)
    assert_same_bits(bank, alone)


def test_a_mean_that_explodes_is_named_by_its_key():
    bank = ssm.Bank(ssm.Model(ssm.Level(0.01), ssm.Poisson()), ["calm", "wild"], params={"level.var": [0.01, 9.0]})
    bank.update([3, 3])
    with pytest.warns(ssm.ForecastWarning, match="of the key 'wild'"):
        bank.forecast(3)


@pytest.mark.parametrize("history", [3, "all"])
def test_each_key_keeps_its_history(history):
    model = ssm.Model(ssm.Level(0.1) + ssm.Regression(["x"]), ssm.Gaussian(1.0))
    y, keys, inputs, time = keyed_rows(model, 12_000, 30)
    filters, _ = separately(lambda key: ssm.KalmanFilter(model, history=history), y, keys, inputs, time)
    bank = ssm.Bank(model, history=history)
    for rows in np.array_split(np.arange(len(y)), 17):
        bank.update(y[rows], keys[rows], {"x": inputs["x"][rows]}, time[rows])
    bank["moved"] = filters["moved"] = bank["k3"]
    bank["k4"] = filters["k4"] = filters["k5"]
    for holder in (bank, bank.copy()):
        for key, f in filters.items():
            pd.testing.assert_frame_equal(holder[key].history.to_pandas(), f.history.to_pandas())
            assert holder[key].history.dropped == f.history.dropped


def test_a_bounded_history_does_not_grow():
    bank, sizes = ssm.Bank(LEVEL, 500, history=4), []
    for _ in range(200):
        bank.update(np.zeros(500))
        sizes.append(bank._keyed.log._columns["y"].nbytes)
    assert max(sizes[100:]) <= max(sizes[:100])


def reloaded(bank, tmp_path):
    bank.save(tmp_path / "bank.npz")
    return ssm.load(tmp_path / "bank.npz")


@pytest.mark.parametrize(
    "clone", [reloaded, lambda bank, _: bank.copy(), lambda bank, _: pickle.loads(pickle.dumps(bank))]
)
@pytest.mark.parametrize("obs", [ssm.Gaussian(1.0), ssm.StudentT(4, 1.0)])
def test_a_clone_continues_to_the_bit(clone, obs, tmp_path):
    model = ssm.Model(ssm.Trend(0.3, 0.02), obs)
    y, keys, _, steps = keyed_rows(model)
    time = pd.Timestamp(DAY, tz="Europe/Berlin") + pd.to_timedelta(steps, "h")
    bank = ssm.Bank(model, ["k0", "idle"], params={"obs.var": [2.0, 3.0]}, history=7, freq="h")
    bank.update(y[:90], keys[:90], time=time[:90])
    other = clone(bank, tmp_path)
    assert_array_equal(other.update(y[90:], keys[90:], time=time[90:]), bank.update(y[90:], keys[90:], time=time[90:]))
    assert_same_bits(bank, other)
    assert_array_equal(bank["k0"].history.y, other["k0"].history.y)


@pytest.mark.parametrize(
    "damage",
    [
        lambda tree: tree["streams"]["marks"].fill(99),
        lambda tree: tree["streams"].update(moments=np.zeros((2, 2))),
        lambda tree: tree["streams"].update(held=np.array([5, -3])),
        lambda tree: tree["streams"].pop("last"),
        lambda tree: tree["streams"].update({"param obs.var": np.array([1.0, -1.0])}),
        lambda tree: tree.update(keys={"range": [0, 5, 1]}),
    ],
)
def test_a_checkpoint_whose_parts_disagree_is_refused(damage):
    bank, file = started(history=3), io.BytesIO()
    damage(tree := bank._snapshot())
    bank._snapshot = lambda: tree
    write_checkpoint(bank, file)
    with pytest.raises(ssm.CheckpointError):
        read_checkpoint(file, "bank")


def test_bad_models_and_values():
    unknown = ssm.Model(ssm.Level(ssm.Free(bounds=(0, 5))), ssm.Gaussian(1.0))
    for params, cause in [
        (None, "level.var has no value"),
        ({"level.var": [1.0]}, "2 keys need"),
        ({"level.var": [1.0, -1.0]}, "at least 0"),
        ({"level.var": [1.0, 6.0]}, "outside its bounds"),
        ({"slope": [1.0, 1.0]}, "no parameter 'slope'"),
    ]:
        with pytest.raises(ssm.ModelError, match=cause):
            ssm.Bank(unknown, ["a", "b"], params=params)
    bank = ssm.Bank(unknown, ["a"], params={"level.var": [1.0]}).copy()
    with pytest.raises(ssm.DataError, match="'b' is new"):
        bank.update([1, 2], ["a", "b"])
    with pytest.raises(ssm.ModelError, match="ParticleFilter"):
        ssm.Bank(
            ssm.Custom(initial=lambda n, rng, p: np.zeros((1, n)), transition=print, loglik=print, state_names=["x"])
        )


def test_forecast_inputs_are_never_guessed():
    bank = ssm.Bank(ssm.Model(ssm.FixedEffects(["x"], [2.0]), ssm.Gaussian(1.0)), ["a", "b"])
    assert bank.forecast(1, {"x": [1, 2]}).mean.tolist() == [[2], [4]]
    assert bank.forecast(3, {"x": [1, 2, 3]}).mean.tolist() == [[2, 4, 6]] * 2
    assert (
        bank.forecast(2, {"x": [[1], [2]]}).to_pandas()[["key", "mean"]].values.tolist()
        == [["a", 2]] * 2 + [["b", 4]] * 2
    )
    for inputs, cause in [({"x": [1, 2]}, "one a key or one a step"), (None, "'x' is missing")]:
        with pytest.raises(ssm.DataError, match=cause):
            bank.forecast(2, inputs)


def test_one_number_is_a_covariance_input_for_all_rows():
    model = ssm.Model(ssm.Level(np.eye(2), dim=2), ssm.Gaussian(ssm.Input("noise")), initial=(0, 1))
    logp = ssm.Bank(model, 2).update([[1.0, 2.0]] * 2, inputs={"noise": 2.0})
    np.testing.assert_allclose(logp, ssm.KalmanFilter(model).update([1.0, 2.0], {"noise": 2.0}))
